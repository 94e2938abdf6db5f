//! The side that looks for help.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use super::candidate::{Candidate, CandidateState, FIRST_ROUTE_TIMEOUT, MAX_CANDIDATES};
use super::standby::StandbyCheck;
use super::wire::{Kind, Message, Nonce};
use super::{Output, Own, Sessions};
use crate::api::{self, ExchangeReport, HelpRequest, PrefixRange};
use crate::subsystems::bgp::config::{Peer, Relation};
use crate::subsystems::bgp::policy::Policy;
use crate::support::RateLimit;
use crate::support::auth;

const DEFAULT_RETURN_AFTER: Duration = Duration::from_secs(15);
/// A peer may withdraw one route just before it announces another.
const WITHDRAWAL_DEBOUNCE: Duration = Duration::from_millis(40);
const FIRST_RETRY: Duration = Duration::from_millis(125);
const MAX_RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// After the first offer, how long to wait for an allowed provider that has said nothing.
const LATE_OFFER_WAIT: Duration = Duration::from_millis(500);
/// How long other routers get to move off the emergency routes.
const DRAIN_TIME: Duration = Duration::from_secs(2);
const REPLIES_PER_SECOND: u16 = 100;

/// These names are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// The speaker has not had time to hear from the upstream.
    Starting,
    Standby,
    Searching,
    Choosing,
    Peered,
    Returning,
}

pub(super) struct Requester {
    phase: Phase,
    phase_since: Instant,
    /// Whether the upstream is there, and since when that has been so.
    upstream: (bool, Instant),
    nonce: Nonce,
    /// When to ask next, and the wait after that.
    retry: (Instant, Duration),
    /// By link-local address.
    candidates: BTreeMap<Ipv6Addr, Candidate>,
    limit: RateLimit,
    check: StandbyCheck,
}

impl Requester {
    pub fn new(now: Instant) -> Self {
        Self {
            phase: Phase::Starting,
            phase_since: now,
            upstream: (false, now),
            nonce: auth::random(),
            retry: (now, FIRST_RETRY),
            candidates: BTreeMap::new(),
            limit: RateLimit::default(),
            check: StandbyCheck::default(),
        }
    }

    pub fn is_in_emergency(&self) -> bool {
        !matches!(self.phase, Phase::Starting | Phase::Standby)
    }

    /// What the last check found no longer holds.
    pub fn check_again(&mut self) {
        self.check = StandbyCheck::default();
    }

    pub fn start_again(&mut self, now: Instant) {
        if self.is_in_emergency() {
            self.enter(Phase::Searching, now);
        }
    }

    fn enter(&mut self, phase: Phase, now: Instant) {
        match (self.phase, phase) {
            // What has just failed would fail again, so this is no time to hurry.
            (Phase::Choosing | Phase::Peered, Phase::Searching)
                if now - self.phase_since <= 2 * FIRST_ROUTE_TIMEOUT =>
            {
                self.retry = (now + MAX_RETRY_INTERVAL, FIRST_RETRY)
            }
            (_, Phase::Searching) => self.retry = (now, FIRST_RETRY),
            _ => {}
        }
        if matches!(phase, Phase::Searching | Phase::Standby) {
            self.nonce = auth::random();
            self.candidates.clear();
            self.check_again();
        }
        (self.phase, self.phase_since) = (phase, now);
    }

    pub fn receive(&mut self, message: &Message, own: &Own, now: Instant) -> Option<Output> {
        let request = own.settings.spec.request.as_ref()?;
        if self.phase == Phase::Standby {
            return self
                .check
                .receive(message, own, request, now)
                .filter(|_| self.limit.allow(REPLIES_PER_SECOND, now));
        }
        if !matches!(self.phase, Phase::Searching | Phase::Choosing) || message.nonce != self.nonce {
            return None;
        }
        if message.kind == Kind::Challenge {
            return self.challenged(message, own, request, now);
        }
        let is_awaited = |candidate: &&mut Candidate| {
            candidate.owes_answer && Message { kind: message.kind, ..candidate.message } == *message
        };
        let candidate = self.candidates.get_mut(&message.sender.link_local).filter(is_awaited)?;
        (candidate.owes_answer, candidate.offered_at) = (false, now);
        candidate.state = CandidateState::after(message.kind);
        if (self.phase, message.kind) == (Phase::Searching, Kind::Offer) {
            self.enter(Phase::Choosing, now);
        }
        None
    }

    fn challenged(&mut self, message: &Message, own: &Own, request: &HelpRequest, now: Instant) -> Option<Output> {
        let known = self.candidates.get(&message.sender.link_local).map(|known| known.state);
        let state = match known {
            Some(CandidateState::Offered | CandidateState::Failed) => return None,
            None if self.candidates.len() >= MAX_CANDIDATES => return None,
            _ if let Some(unsuited) = CandidateState::unsuited(&message.sender, own, request) => unsuited,
            // It may relent, but until then the status should not change with every round.
            Some(declined @ CandidateState::Declined(_)) => declined,
            _ => CandidateState::Asked,
        };
        let candidate = Candidate::new(*message, state, now);
        let is_worth_asking = candidate.owes_answer;
        self.candidates.insert(message.sender.link_local, candidate);
        (is_worth_asking && self.limit.allow(REPLIES_PER_SECOND, now)).then(|| own.reply(message, Kind::Request))
    }

    pub fn tick(&mut self, own: &Own, sessions: &dyn Sessions, now: Instant) -> Option<Output> {
        let Some(request) = &own.settings.spec.request else {
            self.phase = Phase::Standby;
            self.candidates.clear();
            return None;
        };
        if sessions.has_upstream() != self.upstream.0 {
            self.upstream = (!self.upstream.0, now);
        }
        let with_sessions = self.candidates.values_mut().filter(|candidate| candidate.has_session());
        for candidate in with_sessions {
            candidate.follow(own, request, sessions, now);
        }
        if let Some(next) = self.next_phase(request, sessions, now) {
            self.enter(next, now);
        }
        if let Some(interval) = request.check_interval.filter(|_| self.phase == Phase::Standby) {
            return self.check.tick(own, interval.get(), now);
        }
        let (due, wait) = self.retry;
        (matches!(self.phase, Phase::Searching | Phase::Choosing) && due <= now).then(|| {
            self.retry = (now + wait, MAX_RETRY_INTERVAL.min(2 * wait));
            own.ask_everyone(self.nonce)
        })
    }

    fn next_phase(&mut self, request: &HelpRequest, sessions: &dyn Sessions, now: Instant) -> Option<Phase> {
        let (has_upstream, steady_for, in_phase_for) = (self.upstream.0, now - self.upstream.1, now - self.phase_since);
        let has_session = self.candidates.values().any(Candidate::has_session);
        let return_after = request.return_after.map_or(DEFAULT_RETURN_AFTER, api::Duration::get);
        Some(match self.phase {
            Phase::Standby if has_upstream || steady_for < WITHDRAWAL_DEBOUNCE => return None,
            _ if has_upstream && !has_session => Phase::Standby,
            Phase::Starting if !sessions.has_had_time(now) => return None,
            Phase::Searching => return None,
            _ if !has_session => Phase::Searching,
            Phase::Choosing => self.choose(request, now).map(|()| Phase::Peered)?,
            Phase::Peered if has_upstream && steady_for >= return_after => Phase::Returning,
            Phase::Returning if !has_upstream => Phase::Peered,
            Phase::Returning if in_phase_for >= DRAIN_TIME => Phase::Standby,
            _ => return None,
        })
    }

    /// None while someone who might be better is still to be heard.
    fn choose(&mut self, request: &HelpRequest, now: Instant) -> Option<()> {
        let all = || self.candidates.values();
        let has_answered = |asn: &u32| all().any(|one| one.message.sender.global_asn == *asn);
        let have_all_answered =
            request.allowed_asns.iter().all(has_answered) && all().all(|one| one.state != CandidateState::Asked);
        let is_decidable = (have_all_answered || now - self.phase_since >= LATE_OFFER_WAIT)
            && all().all(|one| !one.has_session() || one.is_measured(now));
        let rank = |one: &Candidate| {
            let listed = request.allowed_asns.iter().position(|asn| *asn == one.message.sender.global_asn);
            (one.routes.hops_to_upstream.unwrap_or(usize::MAX), listed)
        };
        let mut offers: Vec<_> = self.candidates.values_mut().filter(|one| is_decidable && one.has_session()).collect();
        offers.sort_by_key(|one| rank(one));
        let (best, rest) = offers.split_first_mut()?;
        best.state = CandidateState::Chosen;
        for other in rest.iter_mut() {
            other.state = CandidateState::Closed;
        }
        Some(())
    }

    pub fn peers(&self, own: &Own) -> Vec<Peer> {
        let listed =
            own.settings.spec.request.as_ref().map(|request| &request.prefixes).filter(|list| !list.is_empty());
        let peer = |candidate: &Candidate| {
            let mut peer = own.peer(&candidate.message, Relation::Provider)?;
            if candidate.state == CandidateState::Chosen {
                peer.inbound.policy = Policy::of_routes(PrefixRange::everything());
                peer.outbound.policy = Policy::of_routes(listed.cloned().unwrap_or_else(PrefixRange::everything));
                peer.outbound.is_draining = self.phase == Phase::Returning;
            }
            Some(peer)
        };
        self.candidates.values().filter(|candidate| candidate.has_session()).filter_map(peer).collect()
    }

    pub fn report(&self, own: &Own) -> ExchangeReport {
        let candidates: Vec<_> = self.candidates.values().map(|candidate| candidate.describe(own)).collect();
        let provider = candidates.iter().find(|candidate| candidate.state == "Chosen").map(|chosen| chosen.asn);
        let said = candidates.iter().map(|candidate| match candidate.path_length {
            Some(length) => format!("AS {} {} (path length {length})", candidate.asn, candidate.state),
            None => format!("AS {} {}", candidate.asn, candidate.state),
        });
        let said = said.collect::<Vec<_>>().join(", ");
        let message = match (own.settings.spec.request.as_ref().map(|request| request.upstream_asn), self.phase) {
            (None, _) => "it only offers help".to_owned(),
            (Some(asn), Phase::Starting) => format!("waiting for the first route through AS {asn}"),
            (Some(asn), Phase::Standby) => format!("there are routes through AS {asn}"),
            (Some(asn), Phase::Returning) => format!("AS {asn} is back and stable, so traffic is leaving the exchange"),
            (Some(asn), _) if said.is_empty() => {
                format!("AS {asn} is lost, and no provider has answered: check the exchange, and that the keys agree")
            }
            (Some(asn), _) => format!("AS {asn} was lost: {said}"),
        };
        let mut report = ExchangeReport {
            phase: format!("{:?}", self.phase),
            message,
            provider,
            candidates,
            ..ExchangeReport::default()
        };
        if let Some(request) = &own.settings.spec.request
            && request.check_interval.is_some()
            && self.phase == Phase::Standby
        {
            self.check.add_to(&mut report, own, request);
        }
        report
    }
}
