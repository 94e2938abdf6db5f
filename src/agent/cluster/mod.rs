//! What an agent does only in a cluster: saved objects, staged rollouts and lock-out protection.

mod edits;
mod inbox;
mod lockout;
mod probe;
mod publish;
mod rollback;
mod rollout;
mod store;
mod tasks;
mod way;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use self::inbox::Inbox;
use self::lockout::{Guard, Server};
use self::rollback::{Phase, Rollback, Subject, Trial};
use self::rollout::Rollouts;
pub use self::store::StorePaths;
use self::store::{Saved, Store};
pub use self::tasks::{Subscriptions, follow_cluster};
use super::{Dataplane, ObjectReport, Report};
use crate::api::{FibulaNodeStatus, Fingerprint, Kind, ObjectId, Problem};
use crate::kernel::Error;
use crate::source::Update;

/// How long a server that answers gets to list everything before the saved objects are used.
const SERVER_PATIENCE: Duration = Duration::from_secs(10);

/// What must have been heard once before the cluster's objects are used.
enum Awaited {
    Node,
    LastReport,
    ServerAddresses,
    Kind(Kind),
}

impl Awaited {
    fn is_met_by(&self, update: &Update) -> bool {
        match (self, update) {
            (Self::Kind(awaited), Update::All(kind, _) | Update::Refused(kind)) => awaited == kind,
            (Self::Node, Update::Node(_))
            | (Self::LastReport, Update::LastReport(_))
            | (Self::ServerAddresses, Update::ServerAddresses(_)) => true,
            _ => false,
        }
    }
}

pub struct Cluster {
    inbox: Inbox,
    awaited: Vec<Awaited>,
    /// When to go on with what the last run left in the store. None if it left nothing.
    offline_start: Option<Instant>,
    has_started: bool,
    /// Of these kinds, all that is in force here is known: from the cluster, or from the saved objects.
    known_kinds: BTreeSet<Kind>,
    /// These have not been listed in this run.
    unlisted_kinds: BTreeSet<Kind>,
    last_report: FibulaNodeStatus,
    rollouts: Rollouts,
    rollback: Rollback,
    server: Server,
    /// The next pass carries out edits whose earlier versions are not known.
    suspects_everything: bool,
    store: Store,
    /// The rollback's revision when the objects were last saved. None if something else has changed since.
    saved_revision: Option<u64>,
    /// The keyring's revision when the Secrets were last stored.
    kept_secrets: u64,
}

impl Cluster {
    /// Takes in what the last run stored, and writes nothing.
    pub fn new(paths: StorePaths, dataplane: &mut Dataplane) -> Self {
        let mut store = Store::start(paths, dataplane.waker());
        for (name, keys) in store.load_secrets() {
            dataplane.keyring().set(name, Some(keys));
        }
        let (saved, trials) = (store.load_saved(), store.load_trials());
        let others = [Awaited::Node, Awaited::LastReport, Awaited::ServerAddresses];
        let mut cluster = Self {
            inbox: Inbox::default(),
            awaited: Kind::ALL.iter().copied().map(Awaited::Kind).chain(others).collect(),
            offline_start: (saved.is_some() || trials.is_some()).then(|| Instant::now() + SERVER_PATIENCE),
            has_started: false,
            known_kinds: BTreeSet::new(),
            unlisted_kinds: Kind::ALL.iter().copied().collect(),
            last_report: FibulaNodeStatus::default(),
            rollouts: Rollouts::default(),
            rollback: Rollback::default(),
            server: Server::default(),
            suspects_everything: false,
            store,
            saved_revision: None,
            kept_secrets: dataplane.keyring().revision(),
        };
        if cluster.offline_start.is_some() {
            cluster.restore(saved, trials, dataplane);
        }
        cluster
    }

    fn restore(&mut self, saved: Option<Saved>, mut trials: Option<Vec<Trial>>, dataplane: &mut Dataplane) {
        let objects = dataplane.context().objects;
        if let Some(saved) = saved {
            objects.set_node(saved.node);
            for object in saved.objects {
                objects.put(std::sync::Arc::unwrap_or_clone(object));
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
        // Nobody can edit what deleted objects left, so a restart is what tries that again.
        for trial in
            trials.into_iter().filter(|trial| (&trial.subject, trial.phase) != (&Subject::Orphans, Phase::RolledBack))
        {
            self.rollback.restore(trial, &mut (&mut cx).into());
        }
        cx.objects.select();
    }

    pub fn take(&mut self, update: Update, dataplane: &mut Dataplane) {
        self.awaited.retain(|awaited| !awaited.is_met_by(&update));
        match update {
            Update::Node(node) => self.inbox.node = Some(node),
            Update::All(kind, objects) => self.inbox.replace_all(kind, objects),
            Update::Put(object) => _ = self.inbox.objects.insert(object.id.clone(), Some(object)),
            Update::Delete(id) => _ = self.inbox.objects.insert(id, None),
            Update::LastReport(report) => {
                dataplane.resume(&report);
                self.rollouts.resume(&report);
                self.last_report = *report;
            }
            Update::ServerAddresses(addresses) => (self.server.addresses, self.saved_revision) = (addresses, None),
            Update::Reachable(is_reachable) => {
                self.rollback.is_server_away = !is_reachable;
                self.offline_start = self.offline_start.map(|start| if is_reachable { start } else { Instant::now() });
            }
            Update::Refused(_) | Update::Secrets(_) | Update::Secret(..) | Update::Warning { .. } => {}
        }
    }

    /// Every list has arrived or been refused.
    pub fn is_synced(&self) -> bool {
        self.awaited.is_empty()
    }

    /// There are objects to work from.
    pub fn has_started(&self) -> bool {
        self.has_started
    }

    pub fn deadline(&self) -> Option<Instant> {
        if self.has_started { self.rollback.deadline() } else { self.offline_start }
    }

    /// Hands the dataplane all that has come or is due. Says whether the report may have changed.
    pub fn prepare(&mut self, dataplane: &mut Dataplane, now: Instant) -> bool {
        let before = (self.has_started, self.rollback.revision());
        self.has_started |= self.is_synced() || self.offline_start.is_some_and(|start| start <= now);
        // Subsystems need a first pass even if the kernel needs nothing.
        if self.has_started && !before.0 {
            dataplane.waker().wake();
        }
        if self.is_synced() {
            self.apply_inbox(&mut dataplane.context());
        }
        if self.has_started {
            self.rollback.tick(&mut (&mut dataplane.context()).into(), now);
            self.store.record_trials(&self.rollback);
        }
        let is_unsure = !self.unlisted_kinds.is_empty() || self.possible_owner(dataplane).is_some();
        dataplane.retain_everything(is_unsure);
        before != (self.has_started, self.rollback.revision())
    }

    /// An object that is held back with no earlier version. What an earlier run left may be that version.
    fn possible_owner(&self, dataplane: &mut Dataplane) -> Option<ObjectId> {
        let objects = dataplane.reconciler().objects();
        let rolled_back =
            self.rollback.trials().filter(|trial| trial.keeps_orphans).filter_map(|trial| trial.subject.object());
        let waiting = self.rollouts.waiting().map(|object| &object.id).filter(|id| objects.selected(id).is_none());
        rolled_back.chain(waiting).next().cloned()
    }

    pub fn converge(&mut self, dataplane: &mut Dataplane, now: Instant) -> Result<(), Error> {
        let Self { rollback, store, server, suspects_everything, .. } = self;
        let mut guard =
            Guard { rollback, store, server, suspects_everything: *suspects_everything, batch: Default::default() };
        let outcome = dataplane.converge(now, &mut guard);
        self.suspects_everything &= outcome.is_err();
        outcome
    }

    /// Stores what has changed. Only objects that have been shown to leave the server in reach are saved.
    pub fn store(&mut self, dataplane: &mut Dataplane) {
        if self.has_started {
            self.store.record_trials(&self.rollback);
        }
        let keyring = dataplane.keyring();
        if std::mem::replace(&mut self.kept_secrets, keyring.revision()) != keyring.revision() {
            self.store.keep_secrets(&keyring.in_use());
        }
        let is_due = self.saved_revision != Some(self.rollback.revision());
        if !is_due || !self.is_synced() || !self.rollback.is_decided() || self.suspects_everything {
            return;
        }
        let mut cx = dataplane.context();
        if !self.rollback.is_server_away {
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

    /// Whether to find out now if the API server can still be reached.
    pub fn start_probe(&mut self) -> bool {
        self.has_started && self.rollback.start_probe(Instant::now())
    }

    pub fn probe_finished(&mut self, reached: bool, dataplane: &mut Dataplane) {
        self.rollback.probe_finished(reached, &mut (&mut dataplane.context()).into(), Instant::now());
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let offline = "not every object has been read yet, so those that the last run saved are in force";
        self.store.warnings.iter().cloned().chain((self.has_started && !self.is_synced()).then(|| offline.to_owned()))
    }

    pub fn problem(&self, id: &ObjectId) -> Option<Problem> {
        self.rollback.problem(id)
    }

    pub fn report(&mut self, report: &mut Report, dataplane: &mut Dataplane) {
        self.rollouts.report(report);
        report.advisories.extend(self.store.advisories());
        let possible_owner = self.possible_owner(dataplane);
        let cx = dataplane.context();
        for trial in self.rollback.trials().filter(|trial| trial.phase == Phase::RolledBack) {
            match &trial.subject {
                // No real object has generation 0, so a rolled-back deletion never holds back a new object of its name.
                Subject::Edit(id) | Subject::Change(id) if cx.objects.latest(id).is_none() => {
                    report.objects.push(ObjectReport::new(id, 0, Fingerprint::default(), Some(rollback::rolled_back())));
                    report.ready = false;
                }
                Subject::Edit(_) | Subject::Change(_) => {}
                Subject::Orphans => report.warn(
                    "removing what deleted objects left cut this node off from the API server, and was undone: add a \
                     route to it, then restart the agent"
                        .to_owned(),
                ),
                Subject::Learned(prefix) => _ = report.advisories.insert(format!(
                    "the learned route to {prefix} cut this node off from the API server, and is not installed: take it \
                     out of the peer's import"
                )),
            }
        }
        if let (Some(id), orphans @ 1..) = (possible_owner, cx.delta.orphans()) {
            report.warn_of_orphans(orphans, &id);
        }
    }
}
