//! One provider that has answered a search.

use std::time::{Duration, Instant};

use super::wire::{Kind, Member, Message};
use super::{CandidateRoutes, Own, Progress, Sessions};
use crate::api::{ExchangeMember, HelpRequest};

pub(super) const MAX_CANDIDATES: usize = 32;
/// How long a candidate's table is read before it is judged by the part that has come.
const SAMPLE: Duration = Duration::from_millis(300);
/// How long a candidate may take to send its first route.
pub(super) const FIRST_ROUTE_TIMEOUT: Duration = Duration::from_secs(2);

/// These names are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum CandidateState {
    Asked,
    Offered,
    Chosen,
    Closed,
    Failed,
    NotAllowed,
    NoCommonSubnet,
    Declined(Kind),
}

impl CandidateState {
    /// Why a provider is not worth asking, if that is so.
    pub fn unsuited(provider: &Member, own: &Own, request: &HelpRequest) -> Option<Self> {
        match request.allowed_asns.contains(&provider.global_asn) {
            true => own.ends(provider).is_none().then_some(Self::NoCommonSubnet),
            false => Some(Self::NotAllowed),
        }
    }

    pub fn after(answer: Kind) -> Self {
        if answer == Kind::Offer { Self::Offered } else { Self::Declined(answer) }
    }
}

pub(super) struct Candidate {
    /// Its latest, whose cookie the next must repeat.
    pub message: Message,
    pub state: CandidateState,
    /// It has not answered our request with that cookie.
    pub owes_answer: bool,
    pub offered_at: Instant,
    first_route_at: Option<Instant>,
    pub routes: CandidateRoutes,
}

impl Candidate {
    pub fn new(message: Message, state: CandidateState, now: Instant) -> Self {
        let owes_answer = matches!(state, CandidateState::Asked | CandidateState::Declined(_));
        Self { message, state, owes_answer, offered_at: now, first_route_at: None, routes: CandidateRoutes::default() }
    }

    pub fn describe(&self, own: &Own) -> ExchangeMember {
        let state = match self.state {
            CandidateState::Declined(why) => format!("{why:?}"),
            state => format!("{state:?}"),
        };
        own.describe(&self.message.sender, state, self.routes.hops_to_upstream)
    }

    pub fn has_session(&self) -> bool {
        matches!(self.state, CandidateState::Offered | CandidateState::Chosen)
    }

    pub fn is_measured(&self, now: Instant) -> bool {
        let has_read_for = |time: Duration| self.first_route_at.is_some_and(|first| now - first >= time);
        self.routes.has_sent_table
            || has_read_for(if self.routes.hops_to_upstream.is_some() { SAMPLE } else { FIRST_ROUTE_TIMEOUT })
    }

    pub fn follow(&mut self, own: &Own, request: &HelpRequest, sessions: &dyn Sessions, now: Instant) {
        let progress =
            own.ends(&self.message.sender).map_or(Progress::Ended, |(_, address)| sessions.progress(address, now));
        match progress {
            _ if !request.allowed_asns.contains(&self.message.sender.global_asn) => {
                self.state = CandidateState::NotAllowed
            }
            // Another may still reach the upstream.
            Progress::Up(routes) if self.routes.reaches_upstream && !routes.reaches_upstream => {
                self.state = CandidateState::Failed
            }
            Progress::Up(routes) if routes.has_offered_routes => {
                self.routes = routes;
                self.first_route_at.get_or_insert(now);
            }
            Progress::Up(CandidateRoutes { has_sent_table: false, .. }) | Progress::Waiting
                if now - self.offered_at < FIRST_ROUTE_TIMEOUT => {}
            _ => self.state = CandidateState::Failed,
        }
    }
}
