//! Running the probes and BFD sessions that next hops ask for, and telling the planner how they go.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::api::{Problem, Reason};
use crate::intent::{HopCheck, Input, InputKey, Liveness, Method};
use crate::plan::SelectedObjects;
use crate::subsystems::bfd;
use crate::subsystems::tracking::probe::Prober;

/// A session that is down sends once a second, and its peer may first have to notice that the last one ended.
const BFD_START_TIME: Duration = Duration::from_secs(5);

pub struct Checks {
    /// Each with the time when it started.
    running: BTreeMap<HopCheck, Instant>,
    /// By the index of the device.
    probers: HashMap<u32, Result<Prober, Problem>>,
    bfd: bfd::Client,
    changed: Arc<Notify>,
    /// The planner's revision as last followed. None to try again.
    followed: Option<u64>,
    deadline: Option<Instant>,
}

fn hop_check(key: &InputKey) -> Option<HopCheck> {
    if let InputKey::Hop(check) = key { Some(*check) } else { None }
}

fn bfd_peer(check: &HopCheck) -> Option<bfd::Peer> {
    let Method::Bfd { needs_device } = check.method else { return None };
    Some(bfd::Peer { address: check.target, device: needs_device.then_some(check.device_index) })
}

impl Checks {
    pub fn new(bfd: &bfd::Service) -> Self {
        let changed = Arc::new(Notify::new());
        let notify = changed.clone();
        let bfd = bfd.client(move |_, _| notify.notify_one());
        Self { running: BTreeMap::new(), probers: HashMap::new(), bfd, changed, followed: None, deadline: None }
    }

    /// Ends when it is time to call [`Self::collect`].
    pub async fn changed(&self) {
        match self.deadline {
            Some(deadline) => _ = tokio::time::timeout_at(deadline.into(), self.changed.notified()).await,
            None => self.changed.notified().await,
        }
    }

    /// Starts and stops checks, if the objects have changed.
    pub fn follow(&mut self, objects: &SelectedObjects, now: Instant) {
        if self.followed.replace(objects.revision()) == Some(objects.revision()) {
            return;
        }
        let wanted: BTreeSet<HopCheck> = objects.wanted_inputs().filter_map(hop_check).collect();
        if wanted.is_empty() && self.running.is_empty() {
            return;
        }
        self.follow_probes(&wanted);
        self.follow_bfd(&wanted);
        self.running =
            wanted.into_iter().map(|check| (check, self.running.get(&check).copied().unwrap_or(now))).collect();
        self.changed.notify_one();
    }

    /// A port that was taken may be free by now, and an address that was tentative may be ready.
    pub fn try_again(&mut self, objects: &SelectedObjects, now: Instant) {
        let lacks_session = |peer: bfd::Peer| self.bfd.status(peer).is_none();
        if self.bfd.error.is_some() || self.running.keys().filter_map(bfd_peer).any(lacks_session) {
            self.followed = None;
            self.follow(objects, now);
        }
    }

    fn follow_probes(&mut self, wanted: &BTreeSet<HopCheck>) {
        let mut by_device: HashMap<u32, Vec<HopCheck>> = HashMap::new();
        for check in wanted.iter().filter(|check| bfd_peer(check).is_none()) {
            by_device.entry(check.device_index).or_default().push(*check);
        }
        self.probers.retain(|device, prober| by_device.contains_key(device) && prober.is_ok());
        for (device, checks) in by_device {
            let notify = self.changed.clone();
            let start = || {
                Prober::start(device, move || notify.notify_one()).map_err(|error| {
                    Problem::new(
                        Reason::PortUnavailable,
                        format_args!("cannot send probes: {error}: grant CAP_NET_RAW"),
                    )
                })
            };
            if let Ok(prober) = self.probers.entry(device).or_insert_with(start) {
                prober.set(&checks);
            }
        }
    }

    /// Objects that have the same peer share its session, at the pace of the fastest.
    fn follow_bfd(&mut self, wanted: &BTreeSet<HopCheck>) {
        let mut fastest: HashMap<bfd::Peer, &HopCheck> = HashMap::new();
        for (peer, check) in wanted.iter().filter_map(|check| Some((bfd_peer(check)?, check))) {
            let known = fastest.entry(peer).or_insert(check);
            *known = std::cmp::min_by_key(*known, check, |check| check.interval * check.failures.into());
        }
        for check in self.running.keys() {
            if let Some(peer) = bfd_peer(check).filter(|peer| !fastest.contains_key(peer)) {
                self.bfd.set(check.source, peer, None);
            }
        }
        for (peer, check) in fastest {
            self.bfd.set(
                check.source,
                peer,
                Some(bfd::Timers { interval: check.interval, multiplier: check.failures }),
            );
        }
    }

    pub fn collect(&mut self, objects: &mut SelectedObjects, now: Instant) {
        let deadlines = self.running.iter().filter(|(check, _)| bfd_peer(check).is_some());
        self.deadline =
            deadlines.map(|(_, started)| *started + BFD_START_TIME).filter(|deadline| now < *deadline).min();
        let outcome = |(check, started): (&HopCheck, &Instant)| {
            let liveness = match bfd_peer(check) {
                Some(peer) => self.bfd_outcome(check, peer, now < *started + BFD_START_TIME),
                None => self.probe_outcome(check),
            };
            (InputKey::Hop(*check), Input::Liveness(liveness))
        };
        objects.set_inputs(|key| hop_check(key).is_some(), self.running.iter().map(outcome).collect());
    }

    fn probe_outcome(&self, check: &HopCheck) -> Liveness {
        match self.probers.get(&check.device_index).map(|prober| prober.as_ref().map(|prober| prober.is_up(check))) {
            Some(Ok(Some(true))) => Liveness::Up,
            Some(Ok(Some(false))) => Liveness::Down,
            Some(Err(problem)) => Liveness::Unchecked(problem.clone()),
            Some(Ok(None)) | None => Liveness::Unknown,
        }
    }

    fn bfd_outcome(&self, check: &HopCheck, peer: bfd::Peer, is_starting: bool) -> Liveness {
        match (self.bfd.status(peer).map(|status| (status.state, status.has_failed)), &self.bfd.error) {
            (Some((bfd::State::Up, _)), _) => Liveness::Up,
            (Some((_, Some(true))), _) => Liveness::Down,
            // RFC 5882, section 3.2.
            (Some((_, Some(false))), _) => {
                let advice = format_args!("{check} was turned off by the peer, so the hop is used unchecked");
                Liveness::Unchecked(Problem::new(Reason::PeerDown, advice))
            }
            (_, Some(error)) => Liveness::Unchecked(Problem::new(Reason::PortUnavailable, error)),
            _ if is_starting => Liveness::Unknown,
            _ => Liveness::Down,
        }
    }
}
