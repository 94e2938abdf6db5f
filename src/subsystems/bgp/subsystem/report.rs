//! What the agent says about its speaker.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::drain::{self, Cause};
use super::{Bgp, peering};
use crate::api::{ExchangeReport, Kind, Object, PeerStatus, Problem, Reason, SpeakerReport, Spec};
use crate::plan::{LearnedRoutes, SelectedObjects};
use crate::subsystems::Sections;
use crate::subsystems::bgp::speaker::Drain;
use crate::subsystems::bgp::{Announcement, IgnoredRoute, Running};
use crate::support::metrics::Metrics;

/// One row of `fibula show peers`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PeerRow {
    #[serde(flatten)]
    pub peer: PeerStatus,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uptime_seconds: Option<u64>,
}

impl Bgp {
    /// What only the speaker knows about an object's readiness.
    pub(super) fn problem_of(&self, object: &Object, routes: &LearnedRoutes) -> Option<Problem> {
        match (&object.spec, &self.running) {
            (Ok(Spec::BGPSpeaker(spec)), running) => {
                let tracked = self.drain_cause.filter(|cause| matches!(cause, Cause::DeviceDown(_))).map(|cause| {
                    Problem::new(Reason::DeviceDown, format_args!("the node is drained, because {cause}: bring it up"))
                });
                self.problem
                    .clone()
                    .or(tracked)
                    .or_else(|| routes.problem())
                    .or_else(|| speaker_problem(running.as_ref()?, self.announced.withheld.is_some()))
                    .or_else(|| {
                        Some(Problem::new(Reason::NotAnnounced, self.announced.problem(spec, running.as_ref()?)?))
                    })
            }
            (Ok(Spec::OnDemandPeering(spec)), running) => self.peering.clone()?.err().or_else(|| {
                let [unreachable, ..] = running.as_ref()?.socket_errors();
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
                Announcement::Drained => Some(Problem::new(
                    Reason::NotAnnounced,
                    format_args!("the node is drained, because {}", self.drain_cause?),
                )),
                Announcement::Unheard => Some(Problem::new(
                    Reason::NotAnnounced,
                    "no session is up with a peer whose export.mappings covers it",
                )),
            },
            _ => None,
        }
    }

    pub(super) fn ignored(&self) -> Vec<IgnoredRoute> {
        let mappings = self.learned.borrow();
        let conflicts = mappings.conflicts().map(|(ipv4, conflict)| IgnoredRoute {
            prefix: ipv4.to_string(),
            reason: format!("{conflict:?}"),
            from: mappings.get(ipv4).map(|learned| learned.originator.to_string()).unwrap_or_default(),
        });
        let routes = self
            .running
            .iter()
            .flat_map(|running| running.with_speaker(|speaker, _| speaker.ignored_routes().collect::<BTreeSet<_>>()));
        conflicts.chain(routes).collect()
    }
}

fn speaker_problem(running: &Running, has_withdrawn_translator: bool) -> Option<Problem> {
    if let Some(error) = running.socket_errors().into_iter().flatten().next() {
        return Some(Problem::new(Reason::PortUnavailable, error));
    }
    let (down, without_bfd) =
        running.with_speaker(|speaker, now| (speaker.missing_peers(now), speaker.peers_without_bfd(now)));
    let down = down.split_first().map(|(PeerStatus { name, address, last_error, .. }, others)| {
        let why = last_error.as_deref().unwrap_or("connecting");
        let others = nor_others(others.len());
        let effect = if has_withdrawn_translator { "the translator is not announced, and " } else { "" };
        Problem::new(
            Reason::PeerDown,
            format_args!("{effect}the session with {name} ({address}) is not up{others}: {why}"),
        )
    });
    down.or(without_bfd.first().map(|(name, address)| {
        let others = nor_others(without_bfd.len() - 1);
        let advice = format_args!(
            "BFD with {name} ({address}) is not up{others}, so only the hold timer would notice its failure: turn BFD on at the peer and allow UDP ports 3784 and 4784, or remove bfd"
        );
        Problem::new(Reason::BFDDown, advice)
    }))
}

fn nor_others(count: usize) -> String {
    match count {
        0 => String::new(),
        1 => ", nor with one other peer".to_owned(),
        _ => format!(", nor with {count} other peers"),
    }
}

pub(super) fn speaker(running: &Running, drain_cause: Option<Cause>, routes: &LearnedRoutes) -> SpeakerReport {
    running.with_speaker(|speaker, now| {
        let peers = speaker.peers(now);
        SpeakerReport {
            router_id: speaker.config().identity.router_id.to_string(),
            established: peers.iter().map(|peer| peer.established).sum(),
            installed_routes: routes.installed() as u32,
            drain: drain_cause.map(|cause| {
                let state = if speaker.drain() == Drain::Drained { "Drained" } else { "Draining" };
                let exception = drain::exception(speaker).map(|sentence| format!(". {sentence}")).unwrap_or_default();
                format!("{state}, because {cause}{exception}")
            }),
            peers,
        }
    })
}

pub(super) fn exchange(running: &Running, objects: &SelectedObjects) -> Option<ExchangeReport> {
    Some(ExchangeReport {
        peering: objects.singleton(Kind::OnDemandPeering)?.id.name.to_string(),
        ..running.exchange()?
    })
}

pub(super) fn peer_rows(running: &Running) -> impl Iterator<Item = PeerRow> {
    let sessions = running.with_speaker(|speaker, now| speaker.sessions(now));
    sessions.into_iter().map(|(peer, uptime_seconds)| PeerRow { peer, uptime_seconds })
}

pub(super) fn metrics(sections: &Sections, running: Option<&Running>, metrics: &mut Metrics) {
    let peers = || sections.bgp.iter().flat_map(|speaker| &speaker.peers);
    metrics.gauge("bgp_sessions", "BGP sessions that are up", peers().map(|peer| u64::from(peer.established)).sum());
    let down = peers().filter(|peer| peer.is_down()).count();
    metrics.gauge("bgp_peers_down", "Peers with an address and no session", down as u64);
    let counts = || {
        let of = |peer: &PeerStatus| [("received", peer.received), ("sent", peer.sent), ("ignored", peer.ignored)];
        peers().flat_map(move |peer| of(peer).map(|(state, count)| (peer, state.to_owned(), u64::from(count))))
    };
    let routes = counts().map(|(_, state, count)| ([state], count));
    metrics.gauges("bgp_routes", "Routes and mappings, summed over all sessions", ["state"], routes);
    // A range is one peer here, however many members it has.
    let each = |value: fn(&PeerStatus) -> u64| peers().map(move |peer| ([peer.name.clone()], value(peer)));
    metrics.gauges(
        "bgp_peer_sessions",
        "Sessions that are up with a peer or a range",
        ["peer"],
        each(|peer| peer.established.into()),
    );
    let lacks_bfd = each(|peer| peer.bfd.as_ref().is_some_and(|state| state != "Up").into());
    metrics.gauges("bgp_peer_bfd_down", "1 if a session is up and its BFD is not", ["peer"], lacks_bfd);
    let routes = counts().map(|(peer, state, count)| ([peer.name.clone(), state], count));
    metrics.gauges("bgp_peer_routes", "Routes and mappings of a peer or a range", ["peer", "state"], routes);
    let ends = running.into_iter().flat_map(|running| {
        running.with_speaker(|speaker, _| {
            Vec::from_iter(peers().map(|peer| ([peer.name.clone()], speaker.session_ends(&peer.name))))
        })
    });
    metrics.counters("bgp_peer_session_ends", "Sessions with a peer or a range that have ended", ["peer"], ends);
    let is_drained = sections.bgp.as_ref().is_some_and(|speaker| speaker.drain.is_some());
    metrics.gauge("bgp_drained", "1 while the node is draining or drained", is_drained.into());
    let installed = sections.bgp.as_ref().map_or(0, |speaker| speaker.installed_routes.into());
    metrics.gauge("bgp_installed_routes", "Learned routes in the kernel", installed);
    let is_emergency = sections.exchange.as_ref().is_some_and(|exchange| exchange.is_emergency());
    metrics.gauge("emergency", "1 from the loss of the upstream until the return to it", is_emergency.into());
    let refused = sections.refused_connections.unwrap_or_default();
    metrics.counter("bgp_refused_connections", "Connections from addresses that are not peers", refused);
}
