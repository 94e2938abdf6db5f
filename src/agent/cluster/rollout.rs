//! Holding an edit back until the controller gives this node its turn. No I/O.

use std::collections::{BTreeMap, BTreeSet};

use crate::agent::Report;
use crate::api::{FibulaNodeStatus, Fingerprint, Object, ObjectId, Turn};
use crate::plan::SelectedObjects;

#[derive(Default)]
pub struct Rollouts {
    waiting: BTreeMap<ObjectId, Object>,
    /// Those that had their turn here and have not been ready since. Their corrections need no turn, and no controller.
    unproven: BTreeSet<ObjectId>,
    /// What the last run already had in force. Sorted.
    inherited: Vec<Fingerprint>,
}

impl Rollouts {
    pub fn resume(&mut self, last_report: &FibulaNodeStatus) {
        self.inherited =
            [&last_report.ready_set, &last_report.failed_set].map(|set| Fingerprint::decode_set(set)).concat();
        self.inherited.sort_unstable();
    }

    /// Gives the object back unless it has to wait.
    pub fn admit(&mut self, mut object: Object, objects: &SelectedObjects) -> Option<Object> {
        let id = object.id.clone();
        self.waiting.remove(&id);
        let is_new = objects.latest(&id).is_none_or(|latest| latest.fingerprint != object.fingerprint)
            && self.inherited.binary_search(&object.fingerprint).is_err();
        let matters =
            is_new && object.spec.is_ok() && (objects.selected(&id).is_some() || objects.is_concerned_by(&object));
        match object.turn {
            Turn::Awaited if matters && !self.unproven.contains(&id) => {
                self.waiting.insert(id, object);
                return None;
            }
            Turn::Given if matters => _ = self.unproven.insert(id),
            _ => {}
        }
        object.turn = Turn::NotNeeded;
        Some(object)
    }

    pub fn forget(&mut self, id: &ObjectId) {
        self.waiting.remove(id);
        self.unproven.remove(id);
    }

    pub fn waiting(&self) -> impl Iterator<Item = &Object> {
        self.waiting.values()
    }

    /// `leaving` gives the newest version of an object whose removal is still on trial. The node keeps its turn till then.
    pub fn report(&mut self, report: &mut Report, leaving: impl Fn(&ObjectId) -> Option<Fingerprint>) {
        let is_unready = |id: &ObjectId| {
            report
                .objects
                .iter()
                .any(|object| !object.ready && *object.name == *id.name && object.kind == id.kind.name())
        };
        self.unproven.retain(|id| is_unready(id) || leaving(id).is_some());
        report.waiting =
            self.waiting().map(|object| object.fingerprint).chain(self.unproven.iter().filter_map(leaving)).collect();
        if let Some(Object { id, generation, .. }) = self.waiting().next() {
            let others = Some(self.waiting.len() - 1).filter(|count| *count > 0);
            let others = others.map_or(String::new(), |count| format!(", and so do {count} other edits"));
            report.note =
                Some(format!("generation {generation} of {id} waits for this node's turn in its rollout{others}"));
        }
    }
}
