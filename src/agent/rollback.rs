//! Lock-out protection: undoing a change that cuts the node off from the API server. No I/O.
//!
//! Every change is unconfirmed until a probe has reached the server. If the probe fails the change is
//! undone at once, by pinning each of its keys to what the kernel had before. One failure proves
//! nothing, because the server may have gone away by itself. So when it is back the change is tried
//! again, and only a change that keeps coinciding with outages stays undone.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::api::{Object, ObjectId, Problem, Reason};
use crate::kernel::model::{Change, Key, Value};
use crate::plan::Delta;

/// An outage that ends as soon as the change is undone counts double.
const OUTAGES_TO_TRY_ALONE: u32 = 2;
const OUTAGES_TO_ROLL_BACK: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// In force, and waiting for the probe with this number or a later one.
    Verifying(u64),
    /// Undone, and waiting for the server to come back.
    Undone,
    /// Undone, and waiting for its turn to be tried again.
    Queued,
    RolledBack,
}

struct UnconfirmedChange {
    cause: Option<Arc<Object>>,
    /// What each key held before.
    before: BTreeMap<Key, Option<Value>>,
    phase: Phase,
    /// How many outages have begun while it was in force.
    outages: u32,
}

#[derive(Default)]
pub struct Rollback {
    /// By the object that caused the changes. Clearing an earlier run's orphans has none.
    unconfirmed: BTreeMap<Option<ObjectId>, UnconfirmedChange>,
    probes_started: u64,
    is_probing: bool,
    /// Probes that have failed since the changes were undone.
    failures_since_undo: Option<u32>,
}

impl Rollback {
    pub fn track(&mut self, changes: Vec<Change>) {
        let phase = Phase::Verifying(self.probes_started + 1);
        for Change { key, before, cause, .. } in changes {
            let id = cause.as_ref().map(|cause| cause.id.clone());
            let change = self.unconfirmed.entry(id).or_insert(UnconfirmedChange {
                cause,
                before: BTreeMap::new(),
                phase,
                outages: 0,
            });
            if matches!(change.phase, Phase::Verifying(_)) {
                change.phase = phase;
                change.before.entry(key).or_insert(before);
            }
        }
    }

    /// The object has changed, so its earlier outages no longer count.
    pub fn forget(&mut self, id: &ObjectId, delta: &mut Delta) {
        let id = Some(id.clone());
        // One that is being verified stays so: if it is to be undone, then to what was there before both changes.
        if self.unconfirmed.get(&id).is_some_and(|change| !matches!(change.phase, Phase::Verifying(_)))
            && let Some(change) = self.unconfirmed.remove(&id)
        {
            change.reinstate(delta);
        }
    }

    pub fn tracked_objects(&self) -> Vec<ObjectId> {
        self.unconfirmed.keys().flatten().cloned().collect()
    }

    /// Whether to start a probe now. Only one runs at a time.
    pub fn start_probe(&mut self) -> bool {
        let should = !self.is_probing && self.unconfirmed.values().any(|change| change.phase != Phase::RolledBack);
        self.is_probing |= should;
        self.probes_started += u64::from(should);
        should
    }

    pub fn probe_finished(&mut self, reached: bool, delta: &mut Delta) {
        self.is_probing = false;
        if reached {
            self.count_outage();
            let answered = self.probes_started;
            self.unconfirmed
                .retain(|_, change| !matches!(change.phase, Phase::Verifying(needed) if needed <= answered));
            return self.retry(delta);
        }
        self.failures_since_undo = self.failures_since_undo.map(|failures| failures.saturating_add(1));
        for change in self.unconfirmed.values_mut().filter(|change| matches!(change.phase, Phase::Verifying(_))) {
            for (key, value) in &change.before {
                delta.pin(key.clone(), value.clone());
            }
            change.phase = Phase::Undone;
            self.failures_since_undo = Some(0);
        }
    }

    fn count_outage(&mut self) {
        let weight = if self.failures_since_undo.take() == Some(0) { 2 } else { 1 };
        let mut undone: Vec<&mut UnconfirmedChange> =
            self.unconfirmed.values_mut().filter(|change| change.phase == Phase::Undone).collect();
        let was_alone = undone.len() == 1;
        for change in &mut undone {
            change.outages += weight;
            change.phase =
                if was_alone && change.outages >= OUTAGES_TO_ROLL_BACK { Phase::RolledBack } else { Phase::Queued };
        }
    }

    /// Tries again all the changes that have met few outages, or else the next one on its own.
    fn retry(&mut self, delta: &mut Delta) {
        if self.unconfirmed.values().any(|change| matches!(change.phase, Phase::Verifying(_))) {
            return;
        }
        let queued = self.unconfirmed.values_mut().filter(|change| change.phase == Phase::Queued);
        let (together, alone): (Vec<_>, Vec<_>) = queued.partition(|change| change.outages < OUTAGES_TO_TRY_ALONE);
        let next = if together.is_empty() { alone.into_iter().take(1).collect() } else { together };
        for change in next {
            change.reinstate(delta);
            change.phase = Phase::Verifying(self.probes_started + 1);
        }
    }

    pub fn problem(&self, id: &ObjectId) -> Option<Problem> {
        Some(match self.unconfirmed.get(&Some(id.clone()))?.phase {
            Phase::RolledBack => rolled_back(),
            Phase::Verifying(_) => Problem::new(Reason::Verifying, "checking that the API server can still be reached"),
            Phase::Undone | Phase::Queued => Problem::new(
                Reason::Verifying,
                "undone while the API server could not be reached, and will be tried again",
            ),
        })
    }

    /// The causes of the changes that stay undone.
    pub fn rolled_back(&self) -> impl Iterator<Item = Option<&Object>> {
        self.unconfirmed
            .values()
            .filter(|change| change.phase == Phase::RolledBack)
            .map(|change| change.cause.as_deref())
    }
}

impl UnconfirmedChange {
    fn reinstate(&self, delta: &mut Delta) {
        for key in self.before.keys() {
            delta.unpin(key.clone(), self.cause.clone());
        }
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

    struct Scenario {
        rollback: Rollback,
        delta: Delta,
        objects: Vec<Arc<Object>>,
    }

    impl Scenario {
        fn of(count: u32) -> Self {
            let object = |number: u32| {
                Arc::new(Object::new(Kind::StaticRoute, &number.to_string(), Labels::new(), serde_json::Value::Null))
            };
            let mut scenario = Self {
                rollback: Rollback::default(),
                delta: Delta::default(),
                objects: (0..count).map(object).collect(),
            };
            let change = |(label, object): (u32, &Arc<Object>)| Change {
                key: Key::Label(label),
                before: None,
                after: Some(Value::Present),
                cause: Some(object.clone()),
            };
            scenario.rollback.track((0..).zip(&scenario.objects).map(change).collect());
            scenario
        }

        /// Probes until every change is decided. `reaches` gets the probe's number and which changes are in force.
        fn run(mut self, reaches: impl Fn(u32, &[bool]) -> bool) -> Vec<Option<Reason>> {
            for probe in 0..100 {
                if !self.rollback.start_probe() {
                    return self
                        .objects
                        .iter()
                        .map(|object| self.rollback.problem(&object.id).map(|problem| problem.reason))
                        .collect();
                }
                let is_in_force = |object: &Arc<Object>| {
                    self.rollback
                        .unconfirmed
                        .get(&Some(object.id.clone()))
                        .is_none_or(|change| matches!(change.phase, Phase::Verifying(_)))
                };
                let in_force: Vec<bool> = self.objects.iter().map(is_in_force).collect();
                self.rollback.probe_finished(reaches(probe, &in_force), &mut self.delta);
            }
            panic!("some change was never decided");
        }
    }

    #[test]
    fn only_the_cause_stays_undone() {
        assert_eq!(Scenario::of(4).run(|_, in_force| !in_force[2]), [None, None, Some(Reason::RolledBack), None]);
    }

    #[test]
    fn the_cause_is_found_even_if_recovery_takes_a_while() {
        let cut_until = std::cell::Cell::new(0);
        let reasons = Scenario::of(2).run(|probe, in_force| {
            cut_until.set(if in_force[0] { probe + 4 } else { cut_until.get() });
            probe >= cut_until.get()
        });
        assert_eq!(reasons, [Some(Reason::RolledBack), None]);
    }

    #[test]
    fn an_outage_of_any_length_rolls_nothing_back() {
        for (count, length) in [(1, 1), (1, 2), (1, 50), (3, 1), (3, 50)] {
            assert_eq!(Scenario::of(count).run(|probe, _| probe >= length), vec![None; count as usize]);
        }
    }
}
