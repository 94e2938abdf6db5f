//! Which objects got which answer to which question about the node.

use std::collections::{BTreeMap, HashSet};
use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};

use crate::api::{DeviceName, ObjectId};
use crate::intent::Question;
use crate::kernel::model::{Family, Host};
use crate::net::covering_prefixes;

/// A question, and the digest of its answer.
pub(super) type RecordedAnswer = (Question, u64);

#[derive(Default)]
pub struct Answers(BTreeMap<RecordedAnswer, HashSet<ObjectId>>);

impl Answers {
    /// Both lists are sorted.
    pub(super) fn replace(&mut self, id: &ObjectId, old: &[RecordedAnswer], new: &[RecordedAnswer]) {
        for answer in new {
            self.0.entry(*answer).or_default().insert(id.clone());
        }
        for answer in old.iter().filter(|answer| new.binary_search(answer).is_err()) {
            if self.0.get_mut(answer).is_some_and(|askers| askers.remove(id) && askers.is_empty()) {
                self.0.remove(answer);
            }
        }
    }

    /// Asks each question again, and returns the objects that would now get another answer.
    pub(super) fn take_outdated(&mut self, host: &mut dyn Host) -> impl Iterator<Item = ObjectId> {
        self.0.extract_if(.., |(question, digest), _| question.ask(host) != *digest).flat_map(|(_, askers)| askers)
    }

    pub fn questions(&self) -> impl Iterator<Item = Question> {
        self.0.keys().map(|(question, _)| *question)
    }

    pub fn has_asked(&self, question: Question) -> bool {
        self.0.range((question, 0)..=(question, u64::MAX)).next().is_some()
    }

    /// The devices that intents depend on.
    pub fn devices(&self) -> impl Iterator<Item = DeviceName> {
        self.questions().map_while(|question| if let Question::Device(name) = question { Some(name) } else { None })
    }

    /// Whether an intent depends on the route to some address in `prefix`.
    pub fn depend_on(&self, prefix: IpNet) -> bool {
        let any_between =
            |first: Question, last: Question| self.0.range((first, 0)..=(last, u64::MAX)).next().is_some();
        let (first, last) = (prefix.network(), prefix.broadcast());
        let has_searched =
            |around: IpNet| matches!(around, IpNet::V4(around) if self.has_asked(Question::RoutesWithin(around)));
        any_between(Question::PathTo(first), Question::PathTo(last))
            || any_between(Question::DeviceTowards(first, 0), Question::DeviceTowards(last, u32::MAX))
            || (self.has_searches() && covering_prefixes(first).any(has_searched))
    }

    fn has_searches(&self) -> bool {
        let mut onwards = self.0.range((Question::RoutesWithin(Ipv4Net::default()), 0)..);
        matches!(onwards.next(), Some(((Question::RoutesWithin(_), _), _)))
    }

    /// Whether an intent depends on others' routes of this family, whatever their metric.
    pub fn follow_routes(&self, family: Family) -> bool {
        let onwards = self.0.range((Question::PathTo(Ipv4Addr::UNSPECIFIED.into()), 0)..);
        let mut families = onwards.map_while(|((question, _), _)| match question {
            Question::PathTo(address) => Some(Family::of(*address)),
            _ => None,
        });
        families.any(|followed| followed == family)
    }
}
