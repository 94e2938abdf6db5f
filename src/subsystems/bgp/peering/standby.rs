//! Asking the providers whether they would help, so that a wrong key is not first found in an outage.
//!
//! A round starts as a search does. A challenge proves the key. The site then sends a check in place of a request, so
//! the provider answers as it would, but expects no session.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use super::candidate::{Candidate, CandidateState, MAX_CANDIDATES};
use super::wire::{Kind, Message, Nonce};
use super::{Output, Own};
use crate::api::{ExchangeReport, HelpRequest};
use crate::support::auth;

const ROUND: Duration = Duration::from_secs(2);
/// A round asks several times, so that one lost packet raises no alarm.
const ASK_INTERVAL: Duration = Duration::from_millis(500);

/// By link-local address.
type Answers = BTreeMap<Ipv6Addr, Candidate>;

struct Round {
    started: Instant,
    next_question: Instant,
    nonce: Nonce,
    answers: Answers,
}

#[derive(Default)]
pub(super) struct StandbyCheck {
    round: Option<Round>,
    /// When the last round started, and what it found.
    last: Option<(Instant, Answers)>,
}

impl StandbyCheck {
    pub fn tick(&mut self, own: &Own, interval: Duration, now: Instant) -> Option<Output> {
        if let Some(round) = self.round.take_if(|round| now - round.started >= ROUND) {
            self.last = Some((round.started, round.answers));
        }
        if self.round.is_none() && self.last.as_ref().is_none_or(|(started, _)| now - *started >= interval) {
            self.round =
                Some(Round { started: now, next_question: now, nonce: auth::random(), answers: Answers::new() });
        }
        let round = self.round.as_mut().filter(|round| round.next_question <= now)?;
        round.next_question = now + ASK_INTERVAL;
        Some(own.ask_everyone(round.nonce))
    }

    pub fn receive(&mut self, message: &Message, own: &Own, request: &HelpRequest, now: Instant) -> Option<Output> {
        let answers = &mut self.round.as_mut().filter(|round| round.nonce == message.nonce)?.answers;
        let sender = message.sender.link_local;
        if message.kind != Kind::Challenge {
            answers.get_mut(&sender).filter(|asked| asked.state == CandidateState::Asked)?.state =
                CandidateState::after(message.kind);
            return None;
        }
        if answers.len() < MAX_CANDIDATES {
            let state = CandidateState::unsuited(&message.sender, own, request).unwrap_or(CandidateState::Asked);
            answers.entry(sender).or_insert(Candidate::new(*message, state, now));
        }
        (answers.get(&sender)?.state == CandidateState::Asked).then(|| own.reply(message, Kind::Check))
    }

    /// Adds the last round's outcome to a report of the standby phase.
    pub fn add_to(&self, report: &mut ExchangeReport, own: &Own, request: &HelpRequest) {
        let Some((_, answers)) = &self.last else {
            report.check = Some("Pending".to_owned());
            return report.message += ", and the providers are being checked";
        };
        report.candidates = answers.values().map(|candidate| candidate.describe(own)).collect();
        // A provider of the first release proves the key, but does not know of checks.
        let would_help =
            answers.values().any(|one| matches!(one.state, CandidateState::Offered | CandidateState::Asked));
        let silent = request.allowed_asns.iter().filter(|asn| report.candidates.iter().all(|one| one.asn != **asn));
        let said = report.candidates.iter().map(|one| format!("AS {} {}", one.asn, one.state));
        let said = Vec::from_iter(said.chain(silent.map(|asn| format!("AS {asn} is silent")))).join(", ");
        report.check = Some((if would_help { "Passed" } else { "Failed" }).to_owned());
        report.message += &match would_help {
            true => format!(", and a provider would help ({said})"),
            false => {
                format!(", but no provider would help ({said}): check the exchange, the keys and the providers' sites")
            }
        };
    }
}
