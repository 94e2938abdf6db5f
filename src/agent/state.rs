//! Everything that a running agent knows, and what it does with each kind of input.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Instant;

use super::bgp::Bgp;
use super::checks::Checks;
use super::keyring::Keyring;
use super::links::Links;
use super::query::{NOTHING_TO_CONFIRM, Query, encode};
use super::rollback::{self, Rollback};
use super::{ObjectReport, Paths, Reconciler, Report, metrics};
use crate::api::{Fingerprint, Kind, Object, ObjectId};
use crate::kernel::model::{Change, Host, Key, TRANSLATOR_DEVICE};
use crate::source::Update;
use crate::subsystems::siit::SlowPath;
use crate::subsystems::{bfd, srv6};

/// The most changes of one batch that get a log line each.
const MAX_LOGGED: usize = 20;

pub struct State {
    pub reconciler: Reconciler,
    /// Only with a cluster is there anything to be locked out of.
    pub rollback: Option<Rollback>,
    keyring: Keyring,
    pub bgp: Bgp,
    pub checks: Checks,
    pub links: Links,
    pub paths: Paths,
    /// What the source has yet to say for the first time. Nothing is written until it has said it all.
    awaited: BTreeSet<&'static str>,
    /// Generations that an earlier run rolled back, with the object if it still exists.
    rolled_back_before: BTreeMap<ObjectId, (i64, Option<Object>)>,
    /// Updates that came before the list of rollbacks.
    early: Vec<Update>,
    warnings: BTreeMap<String, String>,
    /// Whether the next writes come from a change to the objects, rather than from drift.
    has_changed: bool,
    /// The revision of the keyring that the protocols have.
    followed_keyring: Option<u64>,
    slow_path: SlowPath,
    mtu_relay: srv6::Relay,
}

const KERNEL: &str = "kernel";
const NODE: &str = "Node";
const ROLLBACKS: &str = "FibulaNode";

impl State {
    pub fn new(reconciler: Reconciler, rollback: Option<Rollback>, keyring: Keyring, paths: Paths) -> Self {
        let bfd = bfd::Service::default();
        Self {
            checks: Checks::new(&bfd),
            reconciler,
            rollback,
            keyring,
            bgp: Bgp::new(bfd),
            links: Links::default(),
            followed_keyring: None,
            paths,
            awaited: Kind::ALL.iter().map(|kind| kind.name()).chain([NODE, ROLLBACKS]).collect(),
            rolled_back_before: BTreeMap::new(),
            early: Vec::new(),
            warnings: BTreeMap::new(),
            has_changed: false,
            slow_path: SlowPath::default(),
            mtu_relay: srv6::Relay::default(),
        }
    }

    pub fn is_synced(&self) -> bool {
        self.awaited.is_empty()
    }

    pub fn has_warnings(&self) -> bool {
        !self.warnings.is_empty()
    }

    pub fn take(&mut self, update: Update) {
        match update {
            Update::Warning { subject, message } => self.set_warning(&subject, message),
            Update::RolledBack(generations) if self.awaited.remove(ROLLBACKS) => {
                self.rolled_back_before =
                    generations.into_iter().map(|(id, generation)| (id, (generation, None))).collect();
                std::mem::take(&mut self.early).into_iter().for_each(|update| self.take(update));
            }
            Update::RolledBack(_) => {}
            Update::Inherited(report) => self.paths.inherit(report),
            Update::Network(news) => self.paths.network.take(news, Instant::now()),
            Update::Secrets(secrets) => self.keyring.edit(|all| *all = secrets),
            Update::Secret(name, keys) => self.keyring.edit(|all| _ = all.insert(name, keys)),
            update if self.awaited.contains(ROLLBACKS) => self.early.push(update),
            Update::Node(node) => {
                self.awaited.remove(NODE);
                if self.reconciler.objects.set_node(node) {
                    self.has_changed = true;
                    self.rollback
                        .as_ref()
                        .map(Rollback::tracked_objects)
                        .into_iter()
                        .flatten()
                        .for_each(|id| self.changed(&id));
                }
            }
            Update::All(kind, objects) => {
                self.awaited.remove(kind.name());
                let listed: HashSet<&ObjectId> = objects.iter().map(|object| &object.id).collect();
                let gone: Vec<ObjectId> =
                    self.reconciler.objects.ids(kind).filter(|id| !listed.contains(id)).cloned().collect();
                gone.into_iter().for_each(|id| self.take(Update::Delete(id)));
                objects.into_iter().for_each(|object| self.take(Update::Put(object)));
            }
            Update::Put(object) => match self.rolled_back_before.get_mut(&object.id) {
                Some((generation, held)) if *generation == object.generation => *held = Some(object),
                _ => {
                    let id = object.id.clone();
                    if self.rolled_back_before.remove(&id).is_some() | self.reconciler.objects.put(object) {
                        self.changed(&id);
                    }
                }
            },
            Update::Delete(id) => {
                if self.rolled_back_before.remove(&id).is_some() | self.reconciler.objects.delete(&id) {
                    self.changed(&id);
                }
            }
        }
    }

    fn changed(&mut self, id: &ObjectId) {
        self.has_changed = true;
        if let Some(rollback) = &mut self.rollback {
            rollback.forget(id, &mut self.reconciler.delta);
        }
    }

    /// Several subjects may have the same warning, which is logged when the first gets it and when the last loses it.
    fn set_warning(&mut self, subject: &str, message: Option<String>) {
        let is_known =
            |warnings: &BTreeMap<String, String>, message: &String| warnings.values().any(|known| known == message);
        match message {
            Some(message) => {
                if !is_known(&self.warnings, &message) {
                    tracing::warn!("{message}");
                }
                self.warnings.insert(subject.to_owned(), message);
            }
            None => {
                if let Some(over) = self.warnings.remove(subject).filter(|over| !is_known(&self.warnings, over)) {
                    tracing::info!("no longer true: {over}");
                }
            }
        }
    }

    /// Does whatever is due. False means that the kernel could not be read.
    pub fn converge(&mut self, now: Instant) -> bool {
        self.reconciler.objects.select();
        // An edited route must not be written with its old segments.
        if self.paths.is_outdated(&self.reconciler.objects) {
            self.choose_paths();
        }
        if !self.write(now) {
            return false;
        }
        // Paths also depend on this node's own SIDs and routes, which may only just have been written.
        if self.paths.is_due(&self.reconciler.objects, now) {
            self.choose_paths();
        }
        !(self.has_changed || self.reconciler.objects.has_work()) || self.write(now)
    }

    pub fn collect_checks(&mut self) {
        self.checks.collect(&mut self.reconciler.objects, Instant::now());
    }

    fn choose_paths(&mut self) {
        let was_starting = self.paths.is_starting(&self.reconciler.objects);
        self.paths.update(&mut self.reconciler, Instant::now());
        self.has_changed |= was_starting && !self.paths.is_starting(&self.reconciler.objects);
        self.set_warning("computed paths", self.paths.warning());
    }

    /// Changes whenever a report might.
    pub fn revision(&self) -> impl PartialEq + use<> {
        (self.reconciler.revision(), self.paths.revision)
    }

    fn write(&mut self, now: Instant) -> bool {
        self.reconciler.keeps_orphans =
            !self.rolled_back_before.is_empty() || self.paths.is_starting(&self.reconciler.objects);
        let has_changed = std::mem::take(&mut self.has_changed) | self.reconciler.objects.take_edit();
        let mut rollback = self.rollback.as_mut().filter(|_| has_changed);
        let outcome = self.reconciler.converge(now, |mut changes| {
            log(&changes);
            if let Some(rollback) = &mut rollback {
                changes.retain(|change| !change.cause.as_deref().is_some_and(Object::is_protocol));
                rollback.track(changes);
            }
        });
        self.has_changed |= has_changed && outcome.is_err();
        self.set_warning(
            KERNEL,
            outcome
                .as_ref()
                .err()
                .map(|error| format!("cannot read the kernel's state, so nothing is changed: {error}")),
        );
        self.serve_packets();
        self.checks.follow(&self.reconciler.objects, now);
        self.keyring.follow(&self.reconciler.objects);
        self.bgp.follow(&mut self.reconciler, &self.keyring);
        self.links.follow(&mut self.reconciler, &self.keyring);
        self.followed_keyring = Some(self.keyring.revision);
        self.set_warning("leases", self.links.warning.clone());
        outcome.is_ok()
    }

    pub fn has_work(&self) -> bool {
        self.has_changed
            || self.followed_keyring != Some(self.keyring.revision)
            || self.bgp.has_changed
            || self.links.seen.is_none()
            || self.reconciler.has_work()
            || self.paths.is_due(&self.reconciler.objects, Instant::now())
    }

    /// Starts the threads that handle packets, as soon as there is something for them to do.
    fn serve_packets(&mut self) {
        let Reconciler { kernel, delta, objects, .. } = &mut self.reconciler;
        let relay = self.mtu_relay.serve(objects).err();
        let device = kernel.device(TRANSLATOR_DEVICE).filter(|_| delta.observed(&Key::Translator).is_some());
        let slow_path = device.and_then(|device| self.slow_path.serve(device.index, kernel.datapath()).err());
        self.set_warning(
            "slow path",
            slow_path.map(|error| {
                format!("cannot read {}, so ICMP errors and fragments are not translated: {error}", TRANSLATOR_DEVICE)
            }),
        );
        self.set_warning(
            "SRv6 path MTU",
            relay.map(|error| format!("cannot pass on SRv6 path MTU errors, which needs CAP_NET_RAW: {error}")),
        );
    }

    pub fn report(&self) -> Report {
        let Reconciler { kernel, delta, objects, routes, .. } = &self.reconciler;
        let mut report = match self.is_synced() {
            true => Report::new(objects, delta, true, |object| {
                let of_rollback = self.rollback.as_ref().and_then(|rollback| rollback.problem(&object.id));
                of_rollback.or_else(|| self.bgp.problem(object, routes)).or_else(|| self.links.problem(object))
            }),
            false => Report { node: objects.node().name.clone(), ..Report::default() },
        };
        report.set_features(kernel);
        report.exchange = self.bgp.exchange(objects);
        (report.srv6, report.links) = (self.paths.report(), self.links.reports());
        (report.bgp, report.table) = (self.bgp.report(routes), self.reconciler.mapping_table());
        self.warnings.values().collect::<BTreeSet<_>>().into_iter().for_each(|message| report.warn(message.clone()));
        if !self.is_synced() {
            report.warn("nothing is changed until every object has been read once".to_owned());
            return report;
        }

        let held = self
            .rolled_back_before
            .iter()
            .map(|(id, (generation, object))| (id, *generation, object.as_ref().map(|object| object.fingerprint)));
        let rolled_back =
            self.rollback.iter().flat_map(Rollback::rolled_back).flatten().filter(|cause| !objects.applies(&cause.id));
        // No real object has generation 0, so a rolled-back deletion never holds back a new object of its name.
        for (id, generation, fingerprint) in held.chain(rolled_back.map(|cause| (&cause.id, 0, None))) {
            report.objects.push(ObjectReport::new(
                id,
                generation,
                fingerprint.unwrap_or(Fingerprint::default()),
                Some(rollback::rolled_back()),
            ));
            report.ready = false;
        }
        if self.rollback.iter().flat_map(Rollback::rolled_back).any(|cause| cause.is_none()) {
            report.warn("removing what deleted objects left cut this node off from the API server, and was undone: add a route to it, then restart the agent".to_owned());
        }
        if let (Some(id), orphans @ 1..) =
            (objects.unreadable().or(self.rolled_back_before.keys().next()), delta.orphans())
        {
            report.warn(format!("{orphans} things from an earlier run are kept, because they may be the last good state of {id}: mend or delete it"));
        }
        report
    }

    fn report_with_counters(&mut self) -> Report {
        let mut report = self.report();
        report.refused_connections = self.bgp.refused_connections();
        let Reconciler { kernel, delta, .. } = &mut self.reconciler;
        if delta.observed(&Key::Translator).is_some() {
            let unread = kernel.packets_dropped_on_send(TRANSLATOR_DEVICE).unwrap_or_default();
            report.translator = Some(self.slow_path.counters(kernel.datapath(), unread));
        }
        report
    }

    /// Whether this run has taken over from the last, so that a rollout may go on to the next node. A bad object or a
    /// later outage of the API server is no fault of the agent's, and must not hold up the release that mends it.
    fn readiness(&self) -> Result<(), String> {
        match self.warnings.get(KERNEL) {
            _ if !self.is_synced() => Err("not every object has been read yet".to_owned()),
            Some(warning) => Err(warning.clone()),
            None if self.reconciler.is_relearning() => Err("BGP has not caught up yet".to_owned()),
            None => Ok(()),
        }
    }

    pub fn answer(&mut self, query: Query) -> Vec<u8> {
        match query {
            Query::Status => encode(Ok(self.report_with_counters())),
            Query::Metrics => encode(Ok(metrics::render(
                &self.report_with_counters(),
                &self.reconciler.lsp_rows().unwrap_or_default(),
                self.reconciler.statistics,
            ))),
            Query::Confirm => encode(Err::<(), _>(NOTHING_TO_CONFIRM.to_owned())),
            Query::Liveness => encode(Ok("alive")),
            Query::Readiness => encode(self.readiness().map(|()| "ready")),
            Query::Peers => encode(self.bgp.peer_rows()),
            Query::Ignored => encode(Ok(self.bgp.ignored(&self.reconciler))),
            Query::Routes(about) => {
                let mut rows = self.bgp.route_rows(about, &self.reconciler);
                rows.extend(self.reconciler.route_rows(about));
                encode(Ok(rows))
            }
            Query::Leases => encode(Ok(self.links.rows())),
            Query::Paths => encode(Ok(self.paths.all())),
            Query::Topology => encode(Ok(self.paths.drawing())),
            Query::Lsps | Query::Mappings | Query::Explain(_) | Query::ExplainLabel { .. } => {
                self.reconciler.answer(query).unwrap_or_default()
            }
        }
    }
}

fn log(changes: &[Change]) {
    for change in changes.iter().take(MAX_LOGGED) {
        match &change.cause {
            // A busy network's routes and mappings would drown everything else.
            Some(cause) if cause.is_protocol() => tracing::debug!("{change} [{}]", cause.id),
            Some(cause) => tracing::info!("{change} [{}]", cause.id),
            None => tracing::info!("{change}"),
        }
    }
    if changes.iter().skip(MAX_LOGGED).any(|change| !change.cause.as_deref().is_some_and(Object::is_protocol)) {
        tracing::info!("and {} more changes", changes.len() - MAX_LOGGED);
    }
}
