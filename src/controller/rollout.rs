//! Whose turn it is in a staged rollout. No I/O.
//!
//! All of its state is in the object's status and in the nodes' reports, so any controller can carry on.

use std::collections::BTreeSet;

use super::view::{Tracked, View};
use crate::api::{Object, RolloutStatus};

/// It keeps a status small, whatever share of a large cluster is allowed.
const MAX_UPDATING: usize = 200;

impl View {
    pub(super) fn is_waiting(&self, object: &Object, node: &str) -> bool {
        self.reports.get(node).is_some_and(|report| report.waiting.binary_search(&object.fingerprint).is_ok())
    }

    /// `unready` are the selected nodes that are not ready with this generation. A dead node neither gets nor keeps a turn.
    pub(super) fn rollout(
        &self,
        Tracked { object, stored, rollout }: &Tracked,
        selected: &BTreeSet<&str>,
        unready: &BTreeSet<&str>,
        has_stopped: bool,
    ) -> Option<RolloutStatus> {
        let at_once = rollout.as_ref().filter(|_| object.spec.is_ok())?.nodes_at_once(selected.len()).min(MAX_UPDATING);
        let last =
            stored.common.rollout.as_ref().filter(|_| stored.common.observed_generation == Some(object.generation));
        let complete = Some(RolloutStatus { complete: true, ..RolloutStatus::default() });
        if object.generation <= 1 || last.is_some_and(|last| last.complete) {
            return complete;
        }
        let has_turn = |node: &str| last.is_some_and(|last| last.updating.iter().any(|name| name == node));
        let alive = self
            .nodes
            .keys()
            .map(String::as_str)
            .filter(|node| self.is_alive(node) || (has_turn(node) && self.may_keep_turn(node)));
        let unfinished = alive.filter(|node| unready.contains(node) || self.is_waiting(object, node));
        // One that has not said yet that it waits counts as busy, so that nobody goes first only by being heard first.
        let (mut queue, busy): (Vec<&str>, Vec<&str>) =
            unfinished.partition(|node| self.is_waiting(object, node) && !has_turn(node));
        // Right after an outage or a restore, no agent may be known to be alive.
        if queue.is_empty()
            && busy.is_empty()
            && !has_stopped
            && (unready.len() < selected.len() || selected.is_empty())
        {
            return complete;
        }

        // A correction goes first to where it is needed, and nodes that lose the object do so last.
        queue.sort_by_key(|node| (self.listed_failure(object, node).is_none(), !selected.contains(node)));
        let is_anyone_selected_left = unready.iter().any(|node| self.is_alive(node));
        let free = if has_stopped { 0 } else { at_once.saturating_sub(busy.len()) };
        let next = queue.iter().take(free).filter(|node| selected.contains(*node) || !is_anyone_selected_left);
        let mut updating = Vec::from_iter(next.map(|node| (*node).to_owned()));
        let waiting = (queue.len() - updating.len()) as u32;
        updating.extend(busy.into_iter().filter(|node| has_turn(node)).map(str::to_owned));
        updating.sort_unstable();
        Some(RolloutStatus { updating, waiting, complete: false })
    }
}

impl RolloutStatus {
    /// What to add to the message of an object that is not ready.
    pub(super) fn describe(&self, has_stopped: bool) -> String {
        let waiting = match self.waiting {
            1 => "1 node is held back".to_owned(),
            count => format!("{count} nodes are held back"),
        };
        match self.updating.first() {
            _ if self.waiting == 0 => String::new(),
            _ if has_stopped => format!("; the rollout has stopped there, and {waiting}"),
            Some(first) => format!("; the rollout waits for {first}, and {waiting}"),
            None => format!("; {waiting}"),
        }
    }
}
