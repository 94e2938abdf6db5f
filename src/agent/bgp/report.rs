//! What the agent says about its speaker.

use std::collections::BTreeSet;

use super::{Bgp, peering};
use crate::agent::Reconciler;
use crate::agent::query::{PeerRow, RouteRow};
use crate::api::{ExchangeReport, Kind, Object, Prefix, Problem, Reason, SpeakerReport, Spec};
use crate::plan::{LearnedRoutes, SelectedObjects};
use crate::subsystems::bgp::{Announcement, IgnoredRoute, Running};

impl Bgp {
    /// What only the speaker knows about an object's readiness.
    pub fn problem(&self, object: &Object, routes: &LearnedRoutes) -> Option<Problem> {
        match (&object.spec, &self.running) {
            (Ok(Spec::BGPSpeaker(spec)), running) => {
                let wants_translator = spec.announce.as_ref().is_some_and(|announce| announce.translator == Some(true));
                let withdrawn = (wants_translator && !self.announced.has_translator()).then(|| {
                    let why = "the translator is not announced: this node needs a BorderRelay that is ready, and all its mappings";
                    Problem::new(Reason::NotAnnounced, why)
                });
                self.problem
                    .clone()
                    .or_else(|| routes.problem())
                    .or_else(|| speaker_problem(running.as_ref()?))
                    .or(withdrawn)
            }
            (Ok(Spec::OnDemandPeering(spec)), running) => self.peering.clone()?.err().or_else(|| {
                let [unreachable, _] = running.as_ref()?.socket_errors();
                let unreachable =
                    unreachable.filter(|_| spec.offer.is_some()).map(|why| Problem::new(Reason::PortUnavailable, why));
                unreachable.or(peering::problem(&running.as_ref()?.exchange()?))
            }),
            (Ok(Spec::ExplicitAddressMapping(_)), None) => {
                Some(Problem::new(Reason::NotAnnounced, "no BGPSpeaker is running on this node: create one"))
            }
            (Ok(Spec::ExplicitAddressMapping(spec)), Some(running)) => match running
                .with_speaker(|speaker, _| speaker.announcement(spec.ipv4.0))
            {
                Announcement::Made => None,
                Announcement::Unchecked => Some(Problem::new(Reason::Verifying, "waiting for its first health check")),
                Announcement::Unhealthy => Some(Problem::new(
                    Reason::Unhealthy,
                    format_args!("its health check cannot connect to {}, so it is withdrawn", spec.ipv6.0.addr()),
                )),
                Announcement::Unheard => Some(Problem::new(
                    Reason::NotAnnounced,
                    "no session is up with a peer whose export.mappings covers it",
                )),
            },
            _ => None,
        }
    }

    pub fn report(&self, routes: &LearnedRoutes) -> Option<SpeakerReport> {
        Some(self.running.as_ref()?.with_speaker(|speaker, now| {
            let peers = speaker.peers(now);
            SpeakerReport {
                router_id: speaker.config().identity.router_id.to_string(),
                established: peers.iter().map(|peer| peer.established).sum(),
                installed_routes: routes.installed() as u32,
                peers,
            }
        }))
    }

    pub fn exchange(&self, objects: &SelectedObjects) -> Option<ExchangeReport> {
        Some(ExchangeReport {
            peering: objects.singleton(Kind::OnDemandPeering)?.id.name.to_string(),
            ..self.running.as_ref()?.exchange()?
        })
    }

    pub fn refused_connections(&self) -> Option<u64> {
        self.running.as_ref().map(|running| running.with_speaker(|speaker, _| speaker.refused_connections()))
    }

    pub fn peer_rows(&self) -> Result<Vec<PeerRow>, String> {
        let running = self.running.as_ref().ok_or("no BGPSpeaker is running on this node")?;
        let sessions = running.with_speaker(|speaker, now| speaker.sessions(now));
        let bfd = |address: &str| Some(format!("{:?}", running.bfd_state(address.parse().ok()?)?));
        Ok(sessions
            .into_iter()
            .map(|(peer, uptime_seconds)| PeerRow { bfd: bfd(&peer.address), peer, uptime_seconds })
            .collect())
    }

    pub fn route_rows(&self, about: Option<Prefix>, reconciler: &Reconciler) -> Vec<RouteRow> {
        let Some(running) = &self.running else { return Vec::new() };
        let routes = running.with_speaker(|speaker, _| speaker.routes(about.map(Prefix::get)));
        let rows = routes.into_iter().map(|(prefix, path, place)| RouteRow {
            prefix: prefix.to_string(),
            next_hop: path.gateway(),
            peer: path.peer(),
            as_path: path.attributes.as_path.to_string(),
            local_preference: path.local_preference(),
            med: path.attributes.med,
            best: place == Some(0),
            state: match (place, path.peer()) {
                (None, _) => "Unreachable".to_owned(),
                (Some(1..), _) => "Alternative".to_owned(),
                (_, None) => "Announced".to_owned(),
                _ => reconciler
                    .routes
                    .state(prefix, &reconciler.delta)
                    .map_or("Installed".to_owned(), |why| format!("{why:?}")),
            },
            declared: None,
        });
        rows.collect()
    }

    pub fn ignored(&self, reconciler: &Reconciler) -> Vec<IgnoredRoute> {
        let conflicts = reconciler.learned.conflicts().map(|(ipv4, conflict)| IgnoredRoute {
            prefix: ipv4.to_string(),
            reason: format!("{conflict:?}"),
            from: reconciler.learned.get(ipv4).map(|learned| learned.originator.to_string()).unwrap_or_default(),
        });
        let routes = self
            .running
            .iter()
            .flat_map(|running| running.with_speaker(|speaker, _| speaker.ignored_routes().collect::<BTreeSet<_>>()));
        conflicts.chain(routes).collect()
    }
}

fn speaker_problem(running: &Running) -> Option<Problem> {
    if let Some(error) = running.socket_errors().into_iter().flatten().next() {
        return Some(Problem::new(Reason::PortUnavailable, error));
    }
    let down = running.with_speaker(|speaker, now| speaker.missing_peer(now))?;
    let why = down.last_error.unwrap_or_else(|| "connecting".to_owned());
    Some(Problem::new(
        Reason::PeerDown,
        format_args!("the session with {} ({}) is not up: {why}", down.name, down.address),
    ))
}
