//! Storing what the next run needs, and taking over what the last one stored.

use std::sync::Arc;
use std::time::Instant;

use super::Cluster;
use super::rollback::{Phase, Subject, Trial};
use super::store::Saved;
use crate::agent::Dataplane;

impl Cluster {
    pub(super) fn restore(&mut self, saved: Option<Saved>, mut trials: Option<Vec<Trial>>, dataplane: &mut Dataplane) {
        let objects = dataplane.context().objects;
        if let Some(saved) = saved {
            objects.set_node(saved.node);
            for object in saved.objects {
                objects.put(Arc::unwrap_or_clone(object));
            }
            (self.known_kinds, self.server) = (saved.kinds, saved.server);
            trials.get_or_insert(saved.rolled_back);
        }
        let trials = trials.unwrap_or_default();
        let edits =
            || trials.iter().filter(|trial| trial.is_edit()).filter_map(|trial| Some((trial.subject.object()?, trial)));
        for (id, trial) in edits() {
            match &trial.tried {
                Some(tried) => objects.put(tried.as_ref().clone()),
                None => objects.delete(id),
            };
            objects.hold(id, trial.tried.clone().filter(|_| !trial.keeps_orphans));
        }
        // What is in the kernel now gets its owners, and so goes when they are deleted or undone.
        dataplane.retain_everything(true);
        if dataplane.refresh(Instant::now()).is_err() {
            dataplane.reconciler().invalidate_all();
        }
        let mut cx = dataplane.context();
        for (id, _) in edits() {
            cx.objects.release(id);
        }
        // Nobody can edit what deleted objects left, so a restart is what tries that again. A Secret is on trial anew
        // when it is read.
        let goes_on = |trial: &Trial| {
            !matches!((&trial.subject, trial.phase), (Subject::Orphans, Phase::RolledBack) | (Subject::Secret(_), _))
        };
        for trial in trials.into_iter().filter(goes_on) {
            self.rollback.restore(trial, &mut (&mut cx).into());
        }
        cx.objects.select();
    }

    /// Stores what has changed. Only objects that have been shown to leave the server in reach are saved.
    pub fn store(&mut self, dataplane: &mut Dataplane) {
        if self.has_started {
            self.store.record_trials(&self.rollback);
            self.store.keep_secrets(self.secrets.confirmed(dataplane.keyring()));
        }
        let is_due = self.saved_revision != Some(self.rollback.revision());
        if !is_due || !self.is_synced() || !self.rollback.is_decided() || self.suspects_everything {
            return;
        }
        let mut cx = dataplane.context();
        if !self.rollback.is_server_away() {
            self.server.note_proven(&mut cx);
        }
        self.saved_revision = Some(self.rollback.revision());
        self.store.save(Saved {
            node: cx.objects.node().clone(),
            kinds: self.known_kinds.clone(),
            objects: cx.objects.all_selected().cloned().collect(),
            rolled_back: self.rollback.trials().cloned().collect(),
            server: self.server.clone(),
        });
    }
}
