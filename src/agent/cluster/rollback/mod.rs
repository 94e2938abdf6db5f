//! Lock-out protection: undoing a change that cuts the node off from the API server. No I/O.
//!
//! A change is on trial until a probe has reached the server. If the probe fails, the change is undone: an edit by going
//! back to the object's earlier version, and anything else by pinning its keys to what the kernel had. One failure proves
//! nothing, because the server may have gone away by itself. So the change comes back if undoing it does not help, and is
//! tried again if it does. Only a change that keeps coinciding with outages stays undone.

#[cfg(test)]
mod tests;
mod trial;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::trial::{Desired, Phase, Subject, Suspicion, Trial};
use crate::api::{Object, ObjectId, Problem, Reason};
use crate::kernel::model::Change;

/// An outage that ends as soon as the change is undone counts double.
const OUTAGES_TO_TRY_ALONE: u32 = 2;
const OUTAGES_TO_ROLL_BACK: u32 = 3;
/// Each probe is a TLS handshake, and a stream of edits reaches every node at once.
const MIN_PROBE_INTERVAL: Duration = Duration::from_millis(500);
const LONG_OUTAGE: Duration = Duration::from_secs(15);
const ROLLED_BACK: &str = "this change cut the node off from the API server, or from its gateway towards it, and was \
                           undone: edit the object to try again";

#[derive(Clone, Default)]
pub struct Rollback {
    trials: BTreeMap<Subject, Trial>,
    /// When the probe that is running started.
    probe_start: Option<Instant>,
    last_success: Option<Instant>,
    /// No probe has ended since the last undo.
    has_just_undone: bool,
    /// Since when the server cannot be reached, as far as is known.
    away_since: Option<Instant>,
    /// The node has a speaker, and none of its sessions is up.
    pub has_lost_all_peers: bool,
    /// Set it before telling of an edit.
    pub way_needs_peers: bool,
    /// Goes up whenever a trial changes.
    revision: u64,
}

/// Labels aside.
fn is_same(first: Option<&Arc<Object>>, second: Option<&Arc<Object>>) -> bool {
    first.map(|object| (object.fingerprint, &object.spec)) == second.map(|object| (object.fingerprint, &object.spec))
}

impl Rollback {
    pub fn trials(&self) -> impl Iterator<Item = &Trial> {
        self.trials.values()
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn is_decided(&self) -> bool {
        self.trials().all(|trial| trial.phase == Phase::RolledBack)
    }

    pub fn is_server_away(&self) -> bool {
        self.away_since.is_some()
    }

    pub fn set_reachable(&mut self, is_reachable: bool, now: Instant) {
        self.away_since = self.away_since.or(Some(now)).filter(|_| !is_reachable);
    }

    pub fn phase(&self, subject: &Subject) -> Option<Phase> {
        self.trials.get(subject).map(|trial| trial.phase)
    }

    /// Puts a Secret's new contents on trial, or with `is_new` false forgets its trial.
    pub fn secret_changed(&mut self, name: &str, is_new: bool, now: Instant) {
        let subject = Subject::Secret(name.to_owned());
        self.trials.remove(&subject);
        self.trials
            .extend(is_new.then(|| (subject.clone(), Trial::new(subject, None, now).given(self.way_needs_peers))));
        self.revision += 1;
    }

    /// Takes over a trial of an earlier run.
    pub fn restore(&mut self, trial: Trial, desired: &mut Desired<'_>) {
        if trial.phase != Phase::InForce {
            trial.undo(desired);
        }
        self.trials.insert(trial.subject.clone(), trial);
        self.revision += 1;
    }

    /// An object or the node's labels have changed, and `earlier` was in force until then. Unless `can_go_back`, the
    /// kernel may have more of the object than that, so the caller must track the kernel's changes instead.
    pub fn edited(
        &mut self,
        id: &ObjectId,
        earlier: Option<Arc<Object>>,
        can_go_back: bool,
        desired: &mut Desired<'_>,
        now: Instant,
    ) {
        let (subject, wanted) = (Subject::Edit(id.clone()), desired.objects.wanted(id));
        if is_same(self.trials.get(&subject).map_or(&earlier, |trial| &trial.tried).as_ref(), wanted.as_ref()) {
            return;
        }
        let mut trial = Trial { earlier, ..Trial::new(subject.clone(), wanted, now).given(self.way_needs_peers) };
        // If this is undone, then to what was there before all that is still on trial.
        for old in [subject.clone(), Subject::Change(id.clone())].iter().filter_map(|old| self.trials.remove(old)) {
            old.reinstate(desired);
            trial.suspicion = trial.suspicion.max(old.suspicion);
            if old.is_edit() {
                trial.earlier = old.earlier;
            }
            for (key, value) in old.before {
                trial.before.entry(key).or_insert(value);
            }
        }
        if can_go_back && !(trial.before.is_empty() && is_same(trial.earlier.as_ref(), trial.tried.as_ref())) {
            self.trials.insert(subject, trial);
        }
        self.revision += 1;
    }

    /// Puts a change to the kernel on trial, or makes it part of the edit that caused it. Returns that trial.
    pub fn track(&mut self, change: &Change, suspicion: Suspicion, now: Instant) -> Option<&mut Trial> {
        let own = Subject::of(change);
        let edit = own.object().map(|id| Subject::Edit(id.clone()));
        let edit = edit.filter(|edit| self.trials.get(edit).is_some_and(|trial| trial.phase != Phase::RolledBack));
        let subject = edit.unwrap_or(own);
        let is_undo = self.trials.get(&subject).is_some_and(|trial| trial.phase != Phase::InForce);
        if is_undo || (self.is_server_away() && suspicion < Suspicion::Likely) {
            return None;
        }
        // What was made while the server was away did not cause that, but might keep it from ending.
        let useless_undos = self.is_server_away().into();
        let new = || Trial { useless_undos, ..Trial::new(subject.clone(), change.cause.clone(), now) };
        let trial = self.trials.entry(subject.clone()).or_insert_with(new);
        (trial.suspicion, trial.verify_after) = (trial.suspicion.max(suspicion), trial.verify_after.max(now));
        if !trial.is_edit() {
            trial.before.entry(change.key.clone()).or_insert_with(|| change.before.clone());
        }
        self.revision += 1;
        Some(trial)
    }

    /// Undoes what is plainly harmful, tries again what is due, and forgets learned routes for which BGP has another next
    /// hop by now.
    pub fn tick(&mut self, desired: &mut Desired<'_>, now: Instant) {
        let is_outdated = |_: &Subject, trial: &mut Trial| {
            trial.phase != Phase::InForce
                && trial.learned_route().is_some_and(|prefix| !desired.routes.is_pinned(prefix))
        };
        self.revision += self.trials.extract_if(.., is_outdated).count() as u64;
        for trial in self.trials.values_mut().filter(|trial| trial.is_harmful) {
            trial.undo(desired);
            trial.enter(Phase::RolledBack, now);
            self.revision += 1;
        }
        let stranded_at = self.stranded_at();
        for trial in
            self.trials.values_mut().filter(|trial| trial.retry_time(stranded_at).is_some_and(|due| due <= now))
        {
            trial.reinstate(desired);
            trial.enter(Phase::InForce, now);
            (trial.retries, trial.outages) = (trial.retries.saturating_add(1), 1);
            self.revision += 1;
        }
    }

    pub fn has_pins(&self) -> bool {
        self.trials().any(|trial| !trial.is_edit() && trial.phase != Phase::InForce)
    }

    /// What was gone back to has failed too, so there is nothing left to protect.
    pub fn give_up_pins(&mut self, desired: &mut Desired<'_>, now: Instant) {
        for trial in self.trials.values_mut().filter(|trial| !trial.is_edit() && trial.phase != Phase::InForce) {
            trial.give_up_undo(desired, now);
            self.revision += 1;
        }
    }

    /// When there is next something to do, unless a probe ends first.
    pub fn deadline(&self) -> Option<Instant> {
        self.trials().filter_map(|trial| trial.retry_time(self.stranded_at())).chain(self.next_probe()).min()
    }

    /// When the node will have been without the server for long, if it has no session either.
    fn stranded_at(&self) -> Option<Instant> {
        self.away_since.filter(|_| self.has_lost_all_peers).map(|since| since + LONG_OUTAGE)
    }

    /// Only one runs at a time.
    fn next_probe(&self) -> Option<Instant> {
        let has_free_turn = self.has_free_turn();
        let due = self.trials().filter(|_| self.probe_start.is_none()).filter_map(|trial| match trial.phase {
            Phase::InForce => Some(trial.verify_after),
            phase => (phase == Phase::Undone || (phase == Phase::Queued && has_free_turn)).then_some(trial.since),
        });
        due.min().map(|due| self.last_success.map_or(due, |last| due.max(last + MIN_PROBE_INTERVAL)))
    }

    /// Whether to start a probe now.
    pub fn start_probe(&mut self, now: Instant) -> bool {
        let should = self.next_probe().is_some_and(|due| due <= now);
        self.probe_start = self.probe_start.or(should.then_some(now));
        should
    }

    /// Some trial waits for its turn, and none is in force.
    fn has_free_turn(&self) -> bool {
        let has = |phase: Phase| self.trials().any(|trial| trial.phase == phase);
        has(Phase::Queued) && !has(Phase::InForce)
    }

    pub fn probe_finished(&mut self, reached: bool, desired: &mut Desired<'_>, now: Instant) {
        let Some(started) = self.probe_start.take() else { return };
        let was_prompt = std::mem::take(&mut self.has_just_undone);
        self.set_reachable(reached, now);
        if reached {
            self.last_success = Some(now);
            self.trials.retain(|_, trial| !trial.passes(started, self.has_lost_all_peers));
            self.count_outage(if was_prompt { 2 } else { 1 }, now);
            self.retry(desired, now);
            self.revision += 1;
            return;
        }
        let has_suspect = self.trials().any(|trial| match trial.phase {
            Phase::InForce => trial.is_undo_due(now),
            phase => phase == Phase::Undone && !trial.has_undo_failed(now),
        });
        let likeliest = self.trials().filter(|trial| trial.comes_first(now)).map(|trial| trial.suspicion).max();
        for trial in self.trials.values_mut() {
            match trial.phase {
                Phase::InForce if trial.is_undo_due(now) && Some(trial.suspicion) >= likeliest => {
                    trial.undo(desired);
                    trial.enter(Phase::Undone, now);
                    self.has_just_undone = true;
                }
                Phase::Queued if has_suspect => continue,
                Phase::Undone if !trial.has_undo_failed(now) => continue,
                Phase::Undone | Phase::Queued => trial.give_up_undo(desired, now),
                _ => continue,
            }
            self.revision += 1;
        }
    }

    fn count_outage(&mut self, weight: u32, now: Instant) {
        let mut undone = Vec::from_iter(self.trials.values_mut().filter(|trial| trial.phase == Phase::Undone));
        let was_alone = undone.len() == 1;
        for trial in &mut undone {
            (trial.outages, trial.useless_undos) = (trial.outages.saturating_add(weight), 0);
            let is_the_cause = was_alone && trial.outages >= OUTAGES_TO_ROLL_BACK;
            trial.enter(if is_the_cause { Phase::RolledBack } else { Phase::Queued }, now);
        }
    }

    /// Tries again all the changes that have met few outages, or else the next one on its own.
    fn retry(&mut self, desired: &mut Desired<'_>, now: Instant) {
        if !self.has_free_turn() {
            return;
        }
        let queued = self.trials.values_mut().filter(|trial| trial.phase == Phase::Queued);
        let (together, alone): (Vec<_>, Vec<_>) = queued.partition(|trial| trial.outages < OUTAGES_TO_TRY_ALONE);
        let next = if together.is_empty() { alone.into_iter().take(1).collect() } else { together };
        for trial in next {
            trial.reinstate(desired);
            trial.enter(Phase::InForce, now);
        }
    }

    pub fn problem(&self, id: &ObjectId) -> Option<Problem> {
        let subjects = [Subject::Edit(id.clone()), Subject::Change(id.clone())];
        let problems = subjects.iter().filter_map(|subject| self.trials.get(subject)).filter_map(|trial| {
            let verifying = |message: &str| Some(Problem::new(Reason::Verifying, message));
            match trial.phase {
                Phase::InForce if trial.useless_undos > 0 => None,
                Phase::InForce => verifying("checking that the API server can still be reached"),
                Phase::Undone | Phase::Queued => {
                    verifying("undone while the API server could not be reached, and will be tried again")
                }
                Phase::RolledBack => Some(Problem::new(Reason::RolledBack, ROLLED_BACK)),
            }
        });
        problems.min_by_key(|problem| problem.reason)
    }
}
