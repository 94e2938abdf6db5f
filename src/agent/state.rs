//! What an agent adds to the dataplane: waiting for its source, rollbacks and warnings.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Instant;

use kube::Client;

use super::query::NOTHING_TO_CONFIRM;
use super::reconciler::Trigger;
use super::rollback::{self, Rollback};
use super::{Dataplane, ObjectReport, Report};
use crate::api::{FibulaNodeStatus, Kind, Object, ObjectId, Reason};
use crate::kernel::model::Change;
use crate::source::Update;
use crate::subsystems::{Answer, Query};

/// The most changes of one batch that get a log line each.
const MAX_LOGGED: usize = 20;
const NODE: &str = "Node";
const LAST_REPORT: &str = "FibulaNode";

pub struct State {
    dataplane: Dataplane,
    /// None when running from files. Only with a cluster is there anything to be locked out of.
    client: Option<Client>,
    rollback: Rollback,
    /// What the source has yet to say for the first time. Nothing is written until it has said it all.
    awaited: BTreeSet<&'static str>,
    /// Updates that came before the last run's report, which lists its rollbacks.
    early: Vec<Update>,
    /// Generations that an earlier run rolled back, with the object if it still exists.
    rolled_back_before: BTreeMap<ObjectId, (i64, Option<Object>)>,
    /// By their subjects, of which several may have the same one.
    source_warnings: BTreeMap<String, String>,
    /// The source's and the dataplane's, as last logged.
    warnings: BTreeSet<String>,
}

impl State {
    pub fn new(dataplane: Dataplane, client: Option<Client>) -> Self {
        Self {
            dataplane,
            client,
            rollback: Rollback::default(),
            awaited: Kind::ALL.iter().map(|kind| kind.name()).chain([NODE, LAST_REPORT]).collect(),
            early: Vec::new(),
            rolled_back_before: BTreeMap::new(),
            source_warnings: BTreeMap::new(),
            warnings: BTreeSet::new(),
        }
    }

    pub fn dataplane(&mut self) -> &mut Dataplane {
        &mut self.dataplane
    }

    pub fn is_synced(&self) -> bool {
        self.awaited.is_empty()
    }

    pub fn has_warnings(&self) -> bool {
        !self.warnings.is_empty()
    }

    pub fn take(&mut self, update: Update) {
        match update {
            Update::Warning { subject, message: Some(message) } => _ = self.source_warnings.insert(subject, message),
            Update::Warning { subject, message: None } => _ = self.source_warnings.remove(&subject),
            Update::LastReport(report) => self.resume(&report),
            Update::Secrets(secrets) => self.dataplane.keyring().edit(|all| *all = secrets),
            Update::Secret(name, keys) => self.dataplane.keyring().edit(|all| _ = all.insert(name, keys)),
            update if self.awaited.contains(LAST_REPORT) => self.early.push(update),
            Update::Node(node) => {
                self.awaited.remove(NODE);
                if self.dataplane.context().objects.set_node(node) {
                    for id in self.rollback.tracked_objects() {
                        self.rollback.forget(&id, self.dataplane.context().delta);
                    }
                }
            }
            Update::All(kind, objects) => self.replace_all(kind, objects),
            Update::Put(object) => self.put(object),
            Update::Delete(id) => self.delete(&id),
        }
        self.dataplane.retain_everything(!self.rolled_back_before.is_empty());
    }

    fn resume(&mut self, last_report: &FibulaNodeStatus) {
        if !self.awaited.remove(LAST_REPORT) {
            return;
        }
        for failure in last_report.failures.iter().filter(|failure| failure.reason == Reason::RolledBack.to_string()) {
            let Some(kind) = Kind::named(&failure.kind) else { continue };
            self.rolled_back_before
                .insert(ObjectId { kind, name: failure.name.as_str().into() }, (failure.generation, None));
        }
        if let Some(client) = &self.client {
            self.dataplane.resume(client, last_report);
        }
        for update in std::mem::take(&mut self.early) {
            self.take(update);
        }
    }

    fn replace_all(&mut self, kind: Kind, objects: Vec<Object>) {
        self.awaited.remove(kind.name());
        let listed: HashSet<&ObjectId> = objects.iter().map(|object| &object.id).collect();
        let known = self.dataplane.reconciler().objects().ids(kind);
        for id in Vec::from_iter(known.filter(|id| !listed.contains(id)).cloned()) {
            self.delete(&id);
        }
        for object in objects {
            self.put(object);
        }
    }

    fn put(&mut self, object: Object) {
        let (id, cx) = (object.id.clone(), self.dataplane.context());
        if let Some((_, held)) =
            self.rolled_back_before.get_mut(&id).filter(|(generation, _)| *generation == object.generation)
        {
            *held = Some(object);
        } else if self.rolled_back_before.remove(&id).is_some() | cx.objects.put(object) {
            self.rollback.forget(&id, cx.delta);
        }
    }

    fn delete(&mut self, id: &ObjectId) {
        let cx = self.dataplane.context();
        if self.rolled_back_before.remove(id).is_some() | cx.objects.delete(id) {
            self.rollback.forget(id, cx.delta);
        }
    }

    /// Does whatever is due. False means that the kernel could not be read.
    pub fn converge(&mut self, now: Instant) -> bool {
        let made = |mut changes: Vec<Change>, trigger: Trigger| {
            log(&changes);
            if self.client.is_some() && trigger == Trigger::Edit {
                changes.retain(|change| !change.cause.as_deref().is_some_and(Object::is_learned_owner));
                self.rollback.track(changes);
            }
        };
        self.dataplane.converge(now, made).is_ok()
    }

    /// Whether to find out now if the API server can still be reached.
    pub fn start_probe(&mut self) -> bool {
        self.rollback.start_probe()
    }

    pub fn probe_finished(&mut self, reached: bool) {
        self.rollback.probe_finished(reached, self.dataplane.context().delta);
    }

    /// Logs each warning that has come or gone, and says whether any has.
    pub fn update_warnings(&mut self) -> bool {
        let current: BTreeSet<String> =
            self.source_warnings.values().cloned().chain(self.dataplane.warnings()).collect();
        for new in current.difference(&self.warnings) {
            tracing::warn!("{new}");
        }
        for over in self.warnings.difference(&current) {
            tracing::info!("no longer true: {over}");
        }
        std::mem::replace(&mut self.warnings, current) != self.warnings
    }

    pub fn report(&mut self) -> Report {
        let mut report = self.dataplane.report(|object| self.rollback.problem(&object.id));
        for warning in &self.warnings {
            report.warn(warning.clone());
        }
        if self.is_synced() {
            self.report_rollbacks(&mut report);
        } else {
            (report.objects, report.note) = (Vec::new(), None);
            report.warn("nothing is changed until every object has been read once".to_owned());
        }
        report
    }

    fn report_rollbacks(&mut self, report: &mut Report) {
        let cx = self.dataplane.context();
        let held = self
            .rolled_back_before
            .iter()
            .map(|(id, (generation, object))| (id, *generation, object.as_ref().map(|object| object.fingerprint)));
        let deleted = self.rollback.rolled_back().flatten().filter(|cause| !cx.objects.applies(&cause.id));
        // No real object has generation 0, so a rolled-back deletion never holds back a new object of its name.
        for (id, generation, fingerprint) in held.chain(deleted.map(|cause| (&cause.id, 0, None))) {
            let problem = Some(rollback::rolled_back());
            report.objects.push(ObjectReport::new(id, generation, fingerprint.unwrap_or_default(), problem));
            report.ready = false;
        }
        if self.rollback.rolled_back().any(|cause| cause.is_none()) {
            let warning = "removing what deleted objects left cut this node off from the API server, and was undone: \
                           add a route to it, then restart the agent";
            report.warn(warning.to_owned());
        }
        let possible_owner = cx.objects.never_valid().or(self.rolled_back_before.keys().next());
        if let (Some(id), orphans @ 1..) = (possible_owner, cx.delta.orphans()) {
            report.warn(format!(
                "{orphans} things from an earlier run are kept, because they may be the last good state of {id}: \
                 mend or delete it"
            ));
        }
    }

    pub fn answer(&mut self, query: Query) -> Answer {
        match query {
            Query::Status => Answer::value(self.report()),
            Query::Metrics => {
                let report = self.report();
                Answer::value(self.dataplane.metrics(&report))
            }
            Query::Confirm => Answer::Refused(NOTHING_TO_CONFIRM.to_owned()),
            Query::Liveness => Answer::value("alive"),
            // Ready means that this run has taken over from the last, so that a rollout may go on. A bad object or a
            // later outage of the API server must not hold up the release that mends it.
            Query::Readiness if !self.is_synced() => Answer::Refused("not every object has been read yet".to_owned()),
            Query::Readiness => self.dataplane.not_ready().map_or_else(|| Answer::value("ready"), Answer::Refused),
            query => self.dataplane.answer(query),
        }
    }
}

fn log(changes: &[Change]) {
    for change in changes.iter().take(MAX_LOGGED) {
        match &change.cause {
            // A busy network's routes and mappings would drown everything else.
            Some(cause) if cause.is_learned_owner() => tracing::debug!("{change} [{}]", cause.id),
            Some(cause) => tracing::info!("{change} [{}]", cause.id),
            None => tracing::info!("{change}"),
        }
    }
    if changes.iter().skip(MAX_LOGGED).any(|change| !change.cause.as_deref().is_some_and(Object::is_learned_owner)) {
        tracing::info!("and {} more changes", changes.len() - MAX_LOGGED);
    }
}
