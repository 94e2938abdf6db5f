//! Running the probes and BFD sessions that next hops ask for, and telling the planner how they go.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::probe::Prober;
use crate::api::{Problem, Reason};
use crate::intent::{HopCheck, Input, InputKey, Liveness, Method};
use crate::subsystems::resync::Resync;
use crate::subsystems::{Context, Keyring, Subsystem, Waker, bfd};

/// A session that is down sends once a second, and its peer may first have to notice that the last one ended.
const BFD_START_TIME: Duration = Duration::from_secs(5);

pub struct Tracking {
    /// Each with the time when it started.
    running: BTreeMap<HopCheck, Instant>,
    /// By the index of the device.
    probers: HashMap<u32, Result<Prober, Problem>>,
    bfd: bfd::Client,
    waker: Waker,
    /// The revision of the objects as last synced.
    resync: Resync<u64>,
    /// When the next BFD session that is still starting counts as down.
    start_deadline: Option<Instant>,
}

fn hop_check(key: &InputKey) -> Option<HopCheck> {
    if let InputKey::Hop(check) = key { Some(*check) } else { None }
}

fn bfd_peer(check: &HopCheck) -> Option<bfd::Peer> {
    let Method::Bfd { needs_device } = check.method else { return None };
    Some(bfd::Peer { address: check.target, device: needs_device.then_some(check.device_index) })
}

impl Subsystem for Tracking {
    fn collect(&mut self, cx: &mut Context<'_>) {
        let sessions = self.running.iter().filter(|(check, _)| bfd_peer(check).is_some());
        self.start_deadline =
            sessions.map(|(_, started)| *started + BFD_START_TIME).filter(|deadline| cx.now < *deadline).min();
        let outcome = |(check, started): (&HopCheck, &Instant)| {
            let liveness = match bfd_peer(check) {
                Some(peer) => self.bfd_outcome(check, peer, cx.now < *started + BFD_START_TIME),
                None => self.probe_outcome(check),
            };
            (InputKey::Hop(*check), Input::Liveness(liveness))
        };
        let outcomes = self.running.iter().map(outcome).collect();
        cx.objects.set_inputs(|key| hop_check(key).is_some(), outcomes);
    }

    fn sync(&mut self, cx: &mut Context<'_>, _: &Keyring) {
        if !self.resync.take_due(cx.objects.revision(), cx.now) {
            return;
        }
        let wanted: BTreeSet<HopCheck> = cx.objects.wanted_inputs().filter_map(hop_check).collect();
        if wanted.is_empty() && self.running.is_empty() {
            return;
        }
        self.follow_probes(&wanted);
        self.follow_bfd(&wanted);
        let started = |check: HopCheck| (check, self.running.get(&check).copied().unwrap_or(cx.now));
        self.running = wanted.into_iter().map(started).collect();
        let lacks_session = self.running.keys().filter_map(bfd_peer).any(|peer| self.bfd.status(peer).is_none());
        let has_failed = lacks_session || self.bfd.error.is_some() || self.probers.values().any(Result::is_err);
        // A session may also be missing because its address is still tentative.
        self.resync.retry_if(has_failed, cx.now);
        self.waker.wake();
    }

    fn deadline(&self) -> Option<Instant> {
        self.start_deadline.into_iter().chain(self.resync.deadline()).min()
    }
}

impl Tracking {
    pub fn new(bfd: &bfd::Service, waker: &Waker) -> Self {
        let (for_bfd, waker) = (waker.clone(), waker.clone());
        let bfd = bfd.client(move |_, _| for_bfd.wake());
        let (running, probers, resync, start_deadline) = Default::default();
        Self { running, probers, bfd, waker, resync, start_deadline }
    }

    fn follow_probes(&mut self, wanted: &BTreeSet<HopCheck>) {
        let mut by_device: HashMap<u32, Vec<HopCheck>> = HashMap::new();
        for check in wanted.iter().filter(|check| bfd_peer(check).is_none()) {
            by_device.entry(check.device_index).or_default().push(*check);
        }
        self.probers.retain(|device, prober| by_device.contains_key(device) && prober.is_ok());
        for (device, checks) in by_device {
            let waker = self.waker.clone();
            let start = || {
                Prober::start(device, move || waker.wake()).map_err(|error| {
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
                self.bfd.end(peer);
            }
        }
        for (peer, check) in fastest {
            self.bfd.set(check.source, peer, bfd::Timers { interval: check.interval, multiplier: check.failures });
        }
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
