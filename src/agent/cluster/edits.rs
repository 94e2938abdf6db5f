//! Passing the cluster's edits on to the planner, each when its rollout allows, and on trial.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Cluster;
use super::inbox::Inbox;
use super::rollback::{Phase, Subject, Suspicion, Trial};
use crate::api::{Fingerprint, Kind, Object, ObjectId, Reason};
use crate::subsystems::Context;

/// The version that was in force, of each object that may have another now.
type Earlier = BTreeMap<ObjectId, Option<Arc<Object>>>;

impl Cluster {
    pub(super) fn apply_inbox(&mut self, cx: &mut Context<'_>) {
        let mut inbox = std::mem::take(&mut self.inbox);
        if inbox.node.is_none() && inbox.objects.is_empty() && inbox.listed.is_empty() {
            return;
        }
        let listed = inbox.listed.clone();
        let known = listed.iter().flat_map(|kind| cx.objects.ids(*kind));
        inbox.note_missing(known.chain(self.rollouts.waiting().map(|object| &object.id)));
        let mut earlier = self.apply_labels(&mut inbox, cx);
        self.apply_objects(inbox.objects, &mut earlier, cx);

        if earlier.keys().any(|id| id.kind.talks_to_peers()) {
            self.look_at_way(cx);
        }
        let has_orphans = cx.delta.orphans() > 0;
        for (id, earlier) in earlier {
            if earlier.is_none() && cx.objects.wanted(&id).is_none() && self.problem(&id).is_none() {
                continue;
            }
            let may_own_orphans = earlier.is_none() && has_orphans && !id.kind.talks_to_peers();
            let can_go_back = self.known_kinds.contains(&id.kind) && !may_own_orphans;
            self.suspects_everything |= !can_go_back;
            self.saved_revision = None;
            let now = cx.now;
            self.rollback.edited(&id, earlier, can_go_back, &mut (&mut *cx).into(), now);
        }
        for kind in listed {
            self.unlisted_kinds.remove(&kind);
            if self.known_kinds.insert(kind) {
                (self.suspects_everything, self.saved_revision) = (true, None);
                self.inherit_rollbacks(kind, cx);
            }
        }
        cx.objects.select();
    }

    fn apply_labels(&mut self, inbox: &mut Inbox, cx: &mut Context<'_>) -> Earlier {
        let Some(node) = inbox.node.take().filter(|node| node != cx.objects.node()) else { return Earlier::new() };
        if node.labels == cx.objects.node().labels && node.name == cx.objects.node().name {
            self.saved_revision = None;
            cx.objects.set_node(node);
            return Earlier::new();
        }
        // A mapping that only follows its Translator is undone with it.
        let is_placed = |id: &&ObjectId| cx.objects.latest(id).is_some_and(|object| !object.is_static_mapping());
        let placed = Kind::ALL.iter().flat_map(|kind| cx.objects.ids(*kind)).filter(is_placed);
        let earlier = placed.map(|id| (id.clone(), cx.objects.selected(id).cloned())).collect();
        for object in self.rollouts.waiting() {
            inbox.objects.entry(object.id.clone()).or_insert_with(|| Some(object.clone()));
        }
        cx.objects.set_node(node);
        self.saved_revision = None;
        earlier
    }

    fn apply_objects(
        &mut self,
        objects: BTreeMap<ObjectId, Option<Object>>,
        earlier: &mut Earlier,
        cx: &mut Context<'_>,
    ) {
        let mut last_kind = None;
        for (id, object) in objects {
            // The Translator that wins decides which mappings concern this node.
            if last_kind.replace(id.kind) != Some(id.kind) {
                cx.objects.select();
            }
            let has_changed = match object {
                Some(object) => self.rollouts.admit(object, cx.objects).is_some_and(|object| cx.objects.put(object)),
                None => {
                    self.rollouts.forget(&id);
                    cx.objects.delete(&id)
                }
            };
            if has_changed {
                earlier.entry(id).or_insert_with_key(|id| cx.objects.selected(id).cloned());
            }
        }
        cx.objects.select();
    }

    /// With no saved objects, as after the first release, only the FibulaNode says what was rolled back.
    fn inherit_rollbacks(&mut self, kind: Kind, cx: &mut Context<'_>) {
        let failed = Fingerprint::decode_set(&self.last_report.failed_set);
        let rolled_back = Reason::RolledBack.to_string();
        for failure in self.last_report.failures.iter().filter(|failure| failure.kind == kind.name()) {
            let id = ObjectId { kind, name: failure.name.as_str().into() };
            let tried = cx.objects.wanted(&id);
            let is_that_one = match cx.objects.latest(&id) {
                Some(object) => tried.is_some() && failed.contains(&object.fingerprint),
                None => failure.generation == 0,
            };
            if failure.reason == rolled_back && is_that_one && self.rollback.problem(&id).is_none() {
                let trial = Trial::new(Subject::Edit(id), tried, cx.now);
                let trial =
                    Trial { phase: Phase::RolledBack, suspicion: Suspicion::Likely, keeps_orphans: true, ..trial };
                self.rollback.restore(trial, &mut (&mut *cx).into());
            }
        }
    }
}
