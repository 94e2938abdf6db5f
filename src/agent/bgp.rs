//! Keeping the node's BGP speaker in line with its objects, and collecting what it learns.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::{Ipv4Net, Ipv6Net};
use tokio::sync::Notify;

use super::Reconciler;
use super::keyring::Keyring;
use super::query::PeerRow;
use crate::api::{BGPSpeakerSpec, ExplicitAddressMappingSpec, Object, PeerStatus, SecretKeyRef, SpeakerReport, Spec};
use crate::bgp::{Advertised, Announcement, Config, IgnoredRoute, Password, Running};
use crate::plan::Roster;
use crate::problem::{Problem, Reason};
use crate::siit::Mapping;

const LONGEST_PASSWORD: usize = 80;

#[derive(Default)]
pub struct Bgp {
    running: Option<Running>,
    /// Rung when the speaker has something new.
    pub news: Arc<Notify>,
    advertised: BTreeMap<Ipv4Net, Advertised>,
    /// What is wrong with the speaker's configuration.
    problem: Option<Problem>,
    /// The revisions of the roster's seats and of the keyring, as last followed.
    seen: Option<[u64; 2]>,
}

fn advertised(spec: &ExplicitAddressMappingSpec) -> Option<Advertised> {
    let advertise = spec.advertise.as_ref()?;
    Some(Advertised {
        mapping: Mapping { ipv4: spec.ipv4.0, ipv6: spec.ipv6.0 },
        local_preference: advertise.local_preference.unwrap_or(100),
        communities: advertise.communities.iter().map(|community| community.0).collect(),
        health_check: advertise.health_check.as_ref().map(|check| (check.tcp_port, check.period())),
    })
}

fn mapping_prefix(spec: &BGPSpeakerSpec, roster: &Roster) -> Option<Ipv6Net> {
    let of_translator = || match &roster.translator()?.spec {
        Ok(Spec::Translator(translator)) => Some(translator.prefix).filter(|prefix| prefix.0.prefix_len() == 96),
        _ => None,
    };
    spec.mapping_prefix.or_else(of_translator).map(|prefix| prefix.0)
}

impl Bgp {
    /// Starts, changes or stops the speaker, if the objects that concern it have changed.
    pub fn follow(&mut self, reconciler: &mut Reconciler, keyring: &Keyring) {
        let roster = &reconciler.roster;
        let revisions = [roster.seat_revision, keyring.revision];
        if self.seen.replace(revisions) == Some(revisions) {
            return;
        }
        match (self.config(roster, keyring), &self.running) {
            (Some(config), Some(running)) => running.configure(config),
            (Some(config), None) => match Running::start(config, self.news.clone()) {
                Ok(running) => self.running = Some(running),
                Err(error) => {
                    self.problem =
                        Some(Problem::new(Reason::KernelError, format_args!("cannot start the speaker: {error}")))
                }
            },
            (None, _) => {
                self.running.take().into_iter().for_each(Running::shut_down);
                self.advertised.clear();
                reconciler.learned.forget_all();
            }
        }
        let Some(running) = &mut self.running else { return };
        let wanted = roster.advertised_mappings().filter_map(advertised).map(|own| (own.mapping.ipv4, own)).collect();
        let old = std::mem::replace(&mut self.advertised, wanted);
        for prefix in old
            .keys()
            .chain(self.advertised.keys())
            .filter(|prefix| old.get(prefix) != self.advertised.get(prefix))
            .collect::<BTreeSet<_>>()
        {
            running.advertise(*prefix, self.advertised.get(prefix).cloned());
        }
        running.with_speaker(|speaker, now| speaker.ready_to_finish_starting(now));
    }

    fn config(&mut self, roster: &Roster, keyring: &Keyring) -> Option<Config> {
        let spec = roster.speaker().and_then(|speaker| match &speaker.spec {
            Ok(Spec::BGPSpeaker(spec)) => Some(spec),
            _ => None,
        });
        self.problem = None;
        let Some(prefix) = mapping_prefix(spec?, roster) else {
            self.problem = Some(Problem::new(
                Reason::Mismatch,
                "this node has no Translator with a /96 prefix: set spec.mappingPrefix",
            ));
            return None;
        };
        let password = |reference: &SecretKeyRef| {
            let found = keyring.get(reference, LONGEST_PASSWORD).map_err(|problem| self.problem = Some(problem));
            found.map_or(Password::Missing, Password::Key)
        };
        Some(Config::new(spec?, &roster.node().name, prefix, password))
    }

    /// Passes the speaker's latest best paths to the planner.
    pub fn collect(&self, reconciler: &mut Reconciler) {
        let Some(running) = &self.running else { return };
        // Under one lock, so that what the last run left is not let go before its successors are in.
        let (changes, is_starting) = running.with_speaker(|speaker, _| (speaker.take_changes(), speaker.is_starting()));
        changes.into_iter().for_each(|(ipv4, learned)| reconciler.learned.offer(ipv4, learned));
        if !is_starting {
            reconciler.finish_relearning();
        }
    }

    /// What only the speaker knows about an object's readiness.
    pub fn verdict(&self, object: &Object) -> Option<Problem> {
        match (&object.spec, &self.running) {
            (Ok(Spec::BGPSpeaker(_)), running) => self.problem.clone().or_else(|| speaker_problem(running.as_ref()?)),
            (Ok(Spec::ExplicitAddressMapping(spec)), _) if spec.advertise.is_none() => None,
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

    pub fn report(&self) -> Option<SpeakerReport> {
        Some(self.running.as_ref()?.with_speaker(|speaker, now| {
            let peers = speaker.peers(now);
            SpeakerReport {
                router_id: speaker.config().identity.router_id.to_string(),
                established: peers.iter().map(|peer| peer.established).sum(),
                peers,
            }
        }))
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

    pub fn ignored(&self, reconciler: &Reconciler) -> Vec<IgnoredRoute> {
        let clashes = reconciler.learned.clashes().map(|(ipv4, clash)| IgnoredRoute {
            prefix: ipv4.to_string(),
            reason: format!("{clash:?}"),
            from: reconciler.learned.get(ipv4).map(|learned| learned.originator.to_string()).unwrap_or_default(),
        });
        let routes = self
            .running
            .iter()
            .flat_map(|running| running.with_speaker(|speaker, _| speaker.ignored_routes().collect::<BTreeSet<_>>()));
        clashes.chain(routes).collect()
    }
}

fn speaker_problem(running: &Running) -> Option<Problem> {
    if let Some(error) = running.socket_errors().into_iter().flatten().next() {
        return Some(Problem::new(Reason::PortUnavailable, error));
    }
    let down = running.with_speaker(|speaker, now| speaker.peers(now)).into_iter().find(PeerStatus::is_down)?;
    let why = down.last_error.unwrap_or_else(|| "connecting".to_owned());
    Some(Problem::new(
        Reason::PeerDown,
        format_args!("the session with {} ({}) is not up: {why}", down.name, down.address),
    ))
}
