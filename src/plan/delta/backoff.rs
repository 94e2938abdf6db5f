//! Keys that failed or keep being undone, and when to try each again.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::api::{Problem, Reason};
use crate::kernel::model::Key;

const FIRST_WAIT: Duration = Duration::from_millis(100);
const MAX_WAIT_AFTER_FAILURE: Duration = Duration::from_secs(30);
/// Short, because the route is missing for all of it.
const MAX_WAIT_WHEN_CONTESTED: Duration = Duration::from_secs(2);
/// A key is contested after this many repairs, each within `DRIFT_EXPIRY` of the last.
const REPAIRS_WHEN_CONTESTED: u32 = 8;
const DRIFT_EXPIRY: Duration = Duration::from_secs(30);

struct Failure {
    problem: Problem,
    attempts: u32,
}

struct Drift {
    repairs: u32,
    last: Instant,
}

#[derive(Default)]
pub(super) struct Backoff {
    failures: BTreeMap<Key, Failure>,
    drift: BTreeMap<Key, Drift>,
    waiting: BTreeMap<Key, Instant>,
    drift_repairs: u64,
}

fn doubled(times: u32, limit: Duration) -> Duration {
    (FIRST_WAIT * (1 << times.min(16))).min(limit)
}

impl Backoff {
    pub fn failed(&mut self, key: Key, problem: Problem, now: Instant) {
        let attempts = self.failures.get(&key).map_or(0, |failure| failure.attempts.saturating_add(1));
        self.waiting.insert(key.clone(), now + doubled(attempts, MAX_WAIT_AFTER_FAILURE));
        self.failures.insert(key, Failure { problem, attempts });
    }

    pub fn drifted(&mut self, key: Key, now: Instant) {
        self.drift_repairs += 1;
        let repairs = self.drift.get(&key).map_or(1, |drift| drift.repairs.saturating_add(1));
        if let Some(excess) = repairs.checked_sub(REPAIRS_WHEN_CONTESTED) {
            self.waiting.insert(key.clone(), now + doubled(excess, MAX_WAIT_WHEN_CONTESTED));
        }
        self.drift.insert(key, Drift { repairs, last: now });
    }

    pub fn drift_repairs(&self) -> u64 {
        self.drift_repairs
    }

    pub fn succeeded(&mut self, key: &Key) {
        self.failures.remove(key);
        self.waiting.remove(key);
    }

    pub fn forget(&mut self, key: &Key) {
        self.succeeded(key);
        self.drift.remove(key);
    }

    pub fn must_wait(&self, key: &Key, now: Instant) -> bool {
        self.waiting.get(key).is_some_and(|until| now < *until)
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.waiting.values().min().copied()
    }

    pub fn take_due(&mut self, now: Instant) -> impl Iterator<Item = Key> {
        self.waiting.extract_if(.., move |_, until| *until <= now).map(|(key, _)| key)
    }

    /// Ends the wait of what the kernel refused. What it accepted and then lost must sit its wait out,
    /// or each write would cause the event that causes the next.
    pub fn take_refused(&mut self) -> impl Iterator<Item = Key> {
        let was_refused =
            |failure: &Failure| !matches!(failure.problem.reason, Reason::Unsupported | Reason::Contested);
        let failures = &self.failures;
        self.waiting.extract_if(.., move |key, _| failures.get(key).is_some_and(was_refused)).map(|(key, _)| key)
    }

    /// Says whether any key is no longer contested.
    pub fn expire_drift(&mut self, now: Instant) -> bool {
        self.drift
            .extract_if(.., |_, drift| now >= drift.last + DRIFT_EXPIRY)
            .filter(|(_, drift)| drift.repairs >= REPAIRS_WHEN_CONTESTED)
            .count()
            > 0
    }

    pub fn failed_keys(&self) -> impl Iterator<Item = &Key> {
        self.failures.keys()
    }

    pub fn failures(&self) -> impl Iterator<Item = (&Key, &Problem)> {
        self.failures.iter().map(|(key, failure)| (key, &failure.problem))
    }

    pub fn contested(&self) -> impl Iterator<Item = &Key> {
        self.drift.iter().filter(|(_, drift)| drift.repairs >= REPAIRS_WHEN_CONTESTED).map(|(key, _)| key)
    }
}
