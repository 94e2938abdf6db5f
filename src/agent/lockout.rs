//! Lock-out protection: undoing a change that cuts the node off from the API server. No I/O.
//!
//! Every change is on trial until a probe has reached the server. If the probe fails the change is
//! undone at once, by pinning each of its keys to what the kernel had before. One failure proves
//! nothing, because the server may have gone away by itself. So when it is back the change is tried
//! again, and only a change that keeps coinciding with outages stays undone.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::api::{Object, ObjectId, Problem, Reason};
use crate::kernel::model::{Change, Key, Value};
use crate::plan::Ledger;

/// An outage that ends as soon as the change is undone counts double.
const EVIDENCE_TO_TRY_ALONE: u32 = 2;
const EVIDENCE_TO_CONVICT: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// In force, and waiting for the probe with this number or a later one.
    OnTrial(u64),
    /// Undone, and waiting for the server to come back.
    Undone,
    /// Undone, and waiting for its turn to be tried again.
    Queued,
    Convicted,
}

struct Suspect {
    cause: Option<Arc<Object>>,
    /// What each key held before.
    before: BTreeMap<Key, Option<Value>>,
    phase: Phase,
    evidence: u32,
}

#[derive(Default)]
pub struct Guard {
    /// By the object that caused the changes. Clearing an earlier run's orphans has none.
    suspects: BTreeMap<Option<ObjectId>, Suspect>,
    probes_started: u64,
    is_probing: bool,
    /// Probes that have failed since the changes were undone.
    failures_since_undo: Option<u32>,
}

impl Guard {
    pub fn put_on_trial(&mut self, changes: Vec<Change>) {
        let phase = Phase::OnTrial(self.probes_started + 1);
        for Change { key, before, cause, .. } in changes {
            let id = cause.as_ref().map(|cause| cause.id.clone());
            let suspect =
                self.suspects.entry(id).or_insert(Suspect { cause, before: BTreeMap::new(), phase, evidence: 0 });
            if matches!(suspect.phase, Phase::OnTrial(_)) {
                suspect.phase = phase;
                suspect.before.entry(key).or_insert(before);
            }
        }
    }

    /// The object has changed, so what was held against it no longer counts.
    pub fn pardon(&mut self, id: &ObjectId, ledger: &mut Ledger) {
        let id = Some(id.clone());
        // One that is on trial stays so: if it is to be undone, then to what was there before both changes.
        if self.suspects.get(&id).is_some_and(|suspect| !matches!(suspect.phase, Phase::OnTrial(_))) {
            self.suspects.remove(&id).into_iter().for_each(|suspect| suspect.reinstate(ledger));
        }
    }

    pub fn held_objects(&self) -> Vec<ObjectId> {
        self.suspects.keys().flatten().cloned().collect()
    }

    /// Whether to start a probe now. Only one runs at a time.
    pub fn start_probe(&mut self) -> bool {
        let should = !self.is_probing && self.suspects.values().any(|suspect| suspect.phase != Phase::Convicted);
        self.is_probing |= should;
        self.probes_started += u64::from(should);
        should
    }

    pub fn probe_finished(&mut self, reached: bool, ledger: &mut Ledger) {
        self.is_probing = false;
        if reached {
            self.weigh_evidence();
            let answered = self.probes_started;
            self.suspects.retain(|_, suspect| !matches!(suspect.phase, Phase::OnTrial(needed) if needed <= answered));
            return self.retry(ledger);
        }
        self.failures_since_undo = self.failures_since_undo.map(|failures| failures.saturating_add(1));
        for suspect in self.suspects.values_mut().filter(|suspect| matches!(suspect.phase, Phase::OnTrial(_))) {
            suspect.before.iter().for_each(|(key, value)| ledger.pin(key.clone(), value.clone()));
            suspect.phase = Phase::Undone;
            self.failures_since_undo = Some(0);
        }
    }

    fn weigh_evidence(&mut self) {
        let weight = if self.failures_since_undo.take() == Some(0) { 2 } else { 1 };
        let mut undone: Vec<&mut Suspect> =
            self.suspects.values_mut().filter(|suspect| suspect.phase == Phase::Undone).collect();
        let was_alone = undone.len() == 1;
        for suspect in &mut undone {
            suspect.evidence += weight;
            suspect.phase =
                if was_alone && suspect.evidence >= EVIDENCE_TO_CONVICT { Phase::Convicted } else { Phase::Queued };
        }
    }

    /// Tries again all the changes with little against them, or else the next one on its own.
    fn retry(&mut self, ledger: &mut Ledger) {
        if self.suspects.values().any(|suspect| matches!(suspect.phase, Phase::OnTrial(_))) {
            return;
        }
        let queued = self.suspects.values_mut().filter(|suspect| suspect.phase == Phase::Queued);
        let (together, alone): (Vec<_>, Vec<_>) = queued.partition(|suspect| suspect.evidence < EVIDENCE_TO_TRY_ALONE);
        let next = if together.is_empty() { alone.into_iter().take(1).collect() } else { together };
        for suspect in next {
            suspect.reinstate(ledger);
            suspect.phase = Phase::OnTrial(self.probes_started + 1);
        }
    }

    pub fn verdict(&self, id: &ObjectId) -> Option<Problem> {
        Some(match self.suspects.get(&Some(id.clone()))?.phase {
            Phase::Convicted => rolled_back(),
            Phase::OnTrial(_) => Problem::new(Reason::Verifying, "checking that the API server can still be reached"),
            Phase::Undone | Phase::Queued => Problem::new(
                Reason::Verifying,
                "undone while the API server could not be reached, and will be tried again",
            ),
        })
    }

    /// The causes of the changes that stay undone.
    pub fn convicted(&self) -> impl Iterator<Item = Option<&Object>> {
        self.suspects
            .values()
            .filter(|suspect| suspect.phase == Phase::Convicted)
            .map(|suspect| suspect.cause.as_deref())
    }
}

impl Suspect {
    fn reinstate(&self, ledger: &mut Ledger) {
        self.before.keys().for_each(|key| ledger.unpin(key.clone(), self.cause.clone()));
    }
}

pub fn rolled_back() -> Problem {
    let message = "this change cut the node off from the API server and was undone: edit the object to try again, or if it was deleted, create it again";
    Problem::new(Reason::RolledBack, message)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::{Kind, Labels};

    struct Trial {
        guard: Guard,
        ledger: Ledger,
        objects: Vec<Arc<Object>>,
    }

    impl Trial {
        fn of(count: u32) -> Self {
            let object = |number: u32| {
                Arc::new(Object::new(Kind::StaticRoute, &number.to_string(), Labels::new(), serde_json::Value::Null))
            };
            let mut trial =
                Self { guard: Guard::default(), ledger: Ledger::default(), objects: (0..count).map(object).collect() };
            let change = |(label, object): (u32, &Arc<Object>)| Change {
                key: Key::Label(label),
                before: None,
                after: Some(Value::Present),
                cause: Some(object.clone()),
            };
            trial.guard.put_on_trial((0..).zip(&trial.objects).map(change).collect());
            trial
        }

        /// Probes until the guard is done. `reaches` gets the probe's number and which changes are in force.
        fn run(mut self, reaches: impl Fn(u32, &[bool]) -> bool) -> Vec<Option<Reason>> {
            for probe in 0..100 {
                if !self.guard.start_probe() {
                    return self
                        .objects
                        .iter()
                        .map(|object| self.guard.verdict(&object.id).map(|problem| problem.reason))
                        .collect();
                }
                let is_in_force = |object: &Arc<Object>| {
                    self.guard
                        .suspects
                        .get(&Some(object.id.clone()))
                        .is_none_or(|suspect| matches!(suspect.phase, Phase::OnTrial(_)))
                };
                let in_force: Vec<bool> = self.objects.iter().map(is_in_force).collect();
                self.guard.probe_finished(reaches(probe, &in_force), &mut self.ledger);
            }
            panic!("the guard never came to rest");
        }
    }

    #[test]
    fn only_the_culprit_stays_undone() {
        assert_eq!(Trial::of(4).run(|_, in_force| !in_force[2]), [None, None, Some(Reason::RolledBack), None]);
    }

    #[test]
    fn a_culprit_is_found_even_if_the_way_back_takes_a_while() {
        let cut_until = std::cell::Cell::new(0);
        let verdicts = Trial::of(2).run(|probe, in_force| {
            cut_until.set(if in_force[0] { probe + 4 } else { cut_until.get() });
            probe >= cut_until.get()
        });
        assert_eq!(verdicts, [Some(Reason::RolledBack), None]);
    }

    #[test]
    fn an_outage_of_any_length_convicts_nobody() {
        for (count, length) in [(1, 1), (1, 2), (1, 50), (3, 1), (3, 50)] {
            assert_eq!(Trial::of(count).run(|probe, _| probe >= length), vec![None; count as usize]);
        }
    }
}
