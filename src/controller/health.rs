//! The controller's metrics and probes. No I/O.

use std::time::{Duration, Instant};

use super::view::View;
use crate::support::http::{Page, PageText};
use crate::support::metrics::Metrics;

/// Far longer than any one request may take.
const STUCK_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Health {
    pub last_progress: Option<Instant>,
    pub is_leading: bool,
    written: u64,
    failed: u64,
}

impl Health {
    pub fn note_write(&mut self, succeeded: bool, now: Instant) {
        *(if succeeded { &mut self.written } else { &mut self.failed }) += 1;
        self.last_progress = Some(now);
    }

    pub fn page(&self, page: Page, view: &View, now: Instant) -> PageText {
        match page {
            Page::Liveness if self.last_progress.is_some_and(|last| now - last > STUCK_AFTER) => {
                Err("the loop that writes statuses is stuck".to_owned())
            }
            Page::Liveness => Ok("alive".to_owned()),
            Page::Readiness if view.has_synced => Ok("ready".to_owned()),
            Page::Readiness => Err("not every object has been read yet".to_owned()),
            Page::Metrics => Ok(self.metrics(view)),
        }
    }

    fn metrics(&self, view: &View) -> String {
        let mut metrics = Metrics::default();
        metrics.gauge("controller_leader", "1 while this controller is the one that writes", self.is_leading.into());
        let writes =
            [("written", self.written), ("failed", self.failed)].map(|(result, count)| ([result.to_owned()], count));
        metrics.counters("controller_status_writes", "Writes of an object's status", ["result"], writes);
        let objects = view.objects.iter().map(|(id, tracked)| {
            let holding = tracked.stored.common.conditions.iter().find(|condition| condition.holds());
            let state =
                ["Ready", "Stalled"].into_iter().find(|name| holding.is_some_and(|held| held.condition_type == *name));
            ([id.kind.to_string(), state.unwrap_or("Reconciling").to_owned()], 1)
        });
        metrics.gauges("controller_objects", "Objects in the cluster, by their status", ["kind", "state"], objects);
        let is_silent = |node: &&String| view.has_ever_beaten(node) && !view.is_alive(node) && view.counts(node);
        let silent = view.nodes.keys().filter(is_silent).count();
        metrics.gauge("controller_agents_down", "Nodes whose agent has stopped reporting", silent as u64);
        metrics.text()
    }
}
