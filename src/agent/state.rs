//! What an agent adds to the dataplane: waiting for its source, and warnings.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Instant;

use super::cluster::Cluster;
use super::query::NOTHING_TO_CONFIRM;
use super::{Dataplane, Report};
use crate::api::{Kind, Object, ObjectId};
use crate::kernel::model::Change;
use crate::source::Update;
use crate::subsystems::{Answer, Query};

/// The most changes of one batch that get a log line each.
const MAX_LOGGED: usize = 20;

pub struct State {
    dataplane: Dataplane,
    /// None when running from files.
    cluster: Option<Cluster>,
    has_read_files: bool,
    /// By their subjects, of which several may have the same one.
    source_warnings: BTreeMap<String, String>,
    /// The source's and the dataplane's, as last logged.
    warnings: BTreeSet<String>,
}

impl State {
    pub fn new(dataplane: Dataplane, cluster: Option<Cluster>) -> Self {
        Self { dataplane, cluster, has_read_files: false, source_warnings: BTreeMap::new(), warnings: BTreeSet::new() }
    }

    pub fn dataplane(&mut self) -> &mut Dataplane {
        &mut self.dataplane
    }

    /// Nothing is written until there are objects to work from.
    pub fn has_started(&self) -> bool {
        self.cluster.as_ref().map_or(self.has_read_files, Cluster::has_started)
    }

    fn is_synced(&self) -> bool {
        self.cluster.as_ref().map_or(self.has_read_files, Cluster::is_synced)
    }

    pub fn has_warnings(&self) -> bool {
        !self.warnings.is_empty()
    }

    pub fn take(&mut self, update: Update) {
        match (update, &mut self.cluster) {
            (Update::Warning { subject, message: Some(message) }, _) => {
                _ = self.source_warnings.insert(subject, message)
            }
            (Update::Warning { subject, message: None }, _) => _ = self.source_warnings.remove(&subject),
            (Update::Secrets(secrets), _) => self.dataplane.keyring().set(secrets, true),
            (update, Some(cluster)) => cluster.take(update, &mut self.dataplane),
            (Update::Node(node), None) => {
                self.dataplane.context().objects.set_node(node);
                self.has_read_files = true;
            }
            (Update::All(kind, objects), None) => self.replace_all(kind, objects),
            // Files say everything at once.
            (_, None) => {}
        }
    }

    fn replace_all(&mut self, kind: Kind, objects: Vec<Object>) {
        let selected = self.dataplane.context().objects;
        let listed: HashSet<&ObjectId> = objects.iter().map(|object| &object.id).collect();
        for id in Vec::from_iter(selected.ids(kind).filter(|id| !listed.contains(id)).cloned()) {
            selected.delete(&id);
        }
        for object in objects {
            selected.put(object);
        }
    }

    /// When there is something to do that no event will tell of.
    pub fn deadline(&self) -> Option<Instant> {
        self.cluster.as_ref()?.deadline()
    }

    /// Comes before each pass. Says whether the report may have changed.
    pub fn prepare(&mut self, now: Instant) -> bool {
        self.cluster.as_mut().is_some_and(|cluster| cluster.prepare(&mut self.dataplane, now))
    }

    /// Does whatever is due. False means that the kernel could not be read.
    pub fn converge(&mut self, now: Instant) -> bool {
        match &mut self.cluster {
            Some(cluster) => cluster.converge(&mut self.dataplane, now).is_ok(),
            None => self.dataplane.converge(now, &mut |changes: Vec<Change>| log(&changes)).is_ok(),
        }
    }

    /// Comes after each pass. Says whether to find out now if the API server can still be reached.
    pub fn finish(&mut self) -> bool {
        self.cluster.as_mut().is_some_and(|cluster| {
            cluster.store(&mut self.dataplane);
            cluster.start_probe()
        })
    }

    pub fn probe_finished(&mut self, reached: bool) {
        if let Some(cluster) = &mut self.cluster {
            cluster.probe_finished(reached, &mut self.dataplane);
        }
    }

    /// Logs each warning that has come or gone, and says whether any has.
    pub fn update_warnings(&mut self) -> bool {
        let of_cluster = self.cluster.iter().flat_map(Cluster::warnings);
        let current: BTreeSet<String> =
            self.source_warnings.values().cloned().chain(self.dataplane.warnings()).chain(of_cluster).collect();
        for new in current.difference(&self.warnings) {
            tracing::warn!("{new}");
        }
        for over in self.warnings.difference(&current) {
            tracing::info!("no longer true: {over}");
        }
        std::mem::replace(&mut self.warnings, current) != self.warnings
    }

    pub fn report(&mut self) -> Report {
        let mut report = self.dataplane.report(|object| self.cluster.as_ref()?.problem(&object.id));
        for warning in &self.warnings {
            report.warn(warning.clone());
        }
        if !self.has_started() {
            (report.objects, report.note) = (Vec::new(), None);
            report.warn("nothing is changed until every object has been read once".to_owned());
            return report;
        }
        if let Some(cluster) = &mut self.cluster {
            cluster.report(&mut report, &mut self.dataplane);
        }
        let cx = self.dataplane.context();
        if let (Some(id), orphans @ 1..) = (cx.objects.never_valid(), cx.delta.orphans()) {
            report.warn_of_orphans(orphans, id);
        }
        report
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

pub(super) fn log(changes: &[Change]) {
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
