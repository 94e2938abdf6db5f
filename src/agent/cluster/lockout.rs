//! Putting the kernel's changes on trial as they are written.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::rollback::{Desired, Rollback, Suspicion};
use super::store::Store;
use super::way::Way;
use crate::agent::reconciler::Observer;
use crate::agent::state::log;
use crate::kernel::model::{Change, Key};
use crate::subsystems::Context;

const MAX_PROVEN_KEYS: usize = 1000;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Server {
    pub addresses: BTreeSet<IpAddr>,
    /// What has been part of the way there while the server answered.
    proven: BTreeSet<Key>,
}

impl Server {
    /// Call it while the server answers.
    pub fn note_proven(&mut self, cx: &mut Context<'_>) {
        if self.proven.len() > MAX_PROVEN_KEYS {
            self.proven.clear();
        }
        let way = Way::find(&self.addresses, cx.kernel);
        let ours = cx.delta.all_observed().map(|(key, _)| key).filter(|key| way.includes(key));
        self.proven.extend(ours.cloned().chain(way.keys()));
    }
}

impl<'a> From<&'a mut Context<'_>> for Desired<'a> {
    fn from(cx: &'a mut Context<'_>) -> Self {
        Self { objects: cx.objects, delta: cx.delta, routes: cx.routes }
    }
}

/// Watches one pass.
pub struct Guard<'a> {
    pub rollback: &'a mut Rollback,
    pub store: &'a mut Store,
    pub server: &'a Server,
    /// The pass may carry out edits whose earlier versions are not known.
    pub suspects_everything: bool,
    /// As it was before the batch that is being written, with that batch's suspects.
    pub batch: (Way, Vec<(Change, Suspicion)>),
}

impl Guard<'_> {
    fn unless_proven(&self, key: &Key, suspicion: Suspicion) -> Suspicion {
        if self.server.proven.contains(key) { suspicion.min(Suspicion::Possible) } else { suspicion }
    }
}

impl Observer for Guard<'_> {
    fn about_to_write(&mut self, changes: &[Change], cx: &mut Context<'_>) {
        let way = Way::find(&self.server.addresses, cx.kernel);
        let mut suspects = Vec::new();
        for change in changes {
            let is_unknown_edit =
                self.suspects_everything && change.cause.as_ref().is_none_or(|cause| !cause.is_learned_owner());
            let suspicion = way.suspicion(change, cx).or(is_unknown_edit.then_some(Suspicion::Remote));
            if let Some(suspicion) = suspicion.filter(|_| !cx.delta.is_pinned(&change.key)) {
                suspects.push((change.clone(), self.unless_proven(&change.key, suspicion)));
            }
        }
        // Recorded first, so that the next run can undo them if this one is killed.
        if suspects.iter().any(|(_, suspicion)| *suspicion > Suspicion::Remote) {
            let mut expected = self.rollback.clone();
            for (change, suspicion) in &suspects {
                expected.track(change, *suspicion, cx.now);
            }
            self.store.record_trials(&expected);
        }
        self.batch = (way, suspects);
    }

    fn written(&mut self, changes: Vec<Change>, cx: &mut Context<'_>) {
        log(&changes);
        let (way, suspects) = std::mem::take(&mut self.batch);
        if suspects.is_empty() {
            return;
        }
        let accepted: BTreeSet<&Key> = changes.iter().map(|change| &change.key).collect();
        let has_moved = way != Way::find(&self.server.addresses, cx.kernel);
        for (change, suspicion) in suspects.into_iter().filter(|(change, _)| accepted.contains(&change.key)) {
            let suspicion = if has_moved && suspicion == Suspicion::Possible { Suspicion::Likely } else { suspicion };
            self.rollback.track(&change, self.unless_proven(&change.key, suspicion), cx.now);
        }
    }
}
