//! Deciding whether a subsystem's tasks must be compared with its objects again.

use std::time::{Duration, Instant};

const RETRY_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Resync<Revision> {
    synced: Option<Revision>,
    retry_at: Option<Instant>,
}

impl<Revision: Copy + PartialEq> Resync<Revision> {
    /// Whether the revision has changed or a retry is due. Asking resets both.
    pub fn take_due(&mut self, revision: Revision, now: Instant) -> bool {
        let is_retry = self.retry_at.take_if(|due| *due <= now).is_some();
        self.synced.replace(revision) != Some(revision) || is_retry
    }

    /// A task that could not start is tried again: a port that was taken may be free by then.
    pub fn retry_if(&mut self, has_failed: bool, now: Instant) {
        self.retry_at = has_failed.then_some(now + RETRY_INTERVAL);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.retry_at
    }

    pub fn has_synced(&self) -> bool {
        self.synced.is_some()
    }
}
