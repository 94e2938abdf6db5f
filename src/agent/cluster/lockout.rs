//! Putting the kernel's changes on trial as they are written.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::rollback::{Desired, Rollback, Suspicion};
use super::store::Store;
use super::way::{Way, is_learned};
use crate::agent::reconciler::Observer;
use crate::agent::state::log;
use crate::kernel::model::{Change, Key, Value};
use crate::subsystems::Context;
use crate::support::stable_hash;

const MAX_PROVEN_KEYS: usize = 1000;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Server {
    pub addresses: BTreeSet<IpAddr>,
    /// What has been part of the way there while the server answered, each with a hash of its value.
    proven: BTreeSet<(Key, u64)>,
}

fn digest(value: &Value) -> u64 {
    stable_hash(&value.to_string())
}

impl Server {
    /// Call it while the server answers.
    pub fn note_proven(&mut self, cx: &mut Context<'_>) {
        let way = Way::find(&self.addresses, cx);
        for (key, value) in cx.delta.all_observed().filter(|(key, _)| way.includes(key)) {
            self.add_proven(key, value);
        }
        for (key, target) in way.routes().filter_map(|key| Some((key, cx.routes.installed_at(&key)?))) {
            self.add_proven(&Key::Route(key), &Value::Route(target.route().into()));
        }
    }

    fn add_proven(&mut self, key: &Key, value: &Value) {
        if self.proven.len() > MAX_PROVEN_KEYS {
            self.proven.clear();
        }
        self.proven.insert((key.clone(), digest(value)));
    }

    /// Putting back what has worked before is no risk of ours, and undoing it in an outage would cost a route.
    fn unless_proven(&self, change: &Change, suspicion: Suspicion) -> Option<Suspicion> {
        let is_known = self.proven.range((change.key.clone(), 0)..=(change.key.clone(), u64::MAX)).next().is_some();
        match &change.after {
            Some(value) if is_known && self.proven.contains(&(change.key.clone(), digest(value))) => None,
            Some(_) if is_known => Some(suspicion.min(Suspicion::Possible)),
            _ => Some(suspicion),
        }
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
    pub server: &'a mut Server,
    /// The pass may carry out edits whose earlier versions are not known.
    pub suspects_everything: bool,
    /// As it was before the batch that is being written, with that batch's suspects.
    pub batch: (Way, Vec<(Change, Suspicion)>),
}

impl Observer for Guard<'_> {
    fn about_to_write(&mut self, changes: &[Change], cx: &mut Context<'_>) {
        let way = Way::find(&self.server.addresses, cx);
        let mut suspects = Vec::new();
        for change in changes {
            let is_unknown_edit = self.suspects_everything && !is_learned(change);
            let suspicion = way.suspicion(change, cx).or(is_unknown_edit.then_some(Suspicion::Remote));
            if let Some(suspicion) = suspicion.filter(|_| !cx.delta.is_pinned(&change.key)) {
                suspects
                    .extend(self.server.unless_proven(change, suspicion).map(|suspicion| (change.clone(), suspicion)));
            }
            // It may have become the way through no change of ours.
            let was_working =
                !self.rollback.is_server_away() && way.includes(&change.key) && self.rollback.is_decided();
            if let Some(before) = change.before.as_ref().filter(|_| was_working) {
                self.server.add_proven(&change.key, before);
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
        let has_moved = way != Way::find(&self.server.addresses, cx);
        for (change, suspicion) in suspects.into_iter().filter(|(change, _)| accepted.contains(&change.key)) {
            let suspicion = if has_moved && suspicion == Suspicion::Possible { Suspicion::Likely } else { suspicion };
            let Some(suspicion) = self.server.unless_proven(&change, suspicion) else { continue };
            if let Some(trial) = self.rollback.track(&change, suspicion, cx.now) {
                trial.is_harmful |= way.loses_gateway_to(&change);
                if let Some(hold) = way.hold_time_after(&change) {
                    trial.outlast(hold, cx.now);
                }
            }
        }
    }
}
