//! What an agent does only in a cluster: saved objects, staged rollouts and lock-out protection.

mod edits;
mod inbox;
mod lockout;
mod probe;
mod publish;
mod report;
mod restart;
mod rollback;
mod rollout;
mod secrets;
mod store;
mod tasks;
mod way;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use self::inbox::Inbox;
use self::lockout::{Guard, Server};
use self::rollback::{Phase, Rollback, Trial};
use self::rollout::Rollouts;
use self::secrets::SecretVersions;
use self::store::Store;
pub use self::store::StorePaths;
pub use self::tasks::{Subscriptions, follow_cluster};
use self::way::Way;
use super::Dataplane;
use crate::api::{FibulaNodeStatus, Kind, ObjectId};
use crate::kernel::Error;
use crate::source::Update;
use crate::subsystems::Context;

/// How long a server that answers gets to list everything before the saved objects are used.
const SERVER_PATIENCE: Duration = Duration::from_secs(10);
const MAX_LOGGED_TRIALS: usize = 20;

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
    secrets: SecretVersions,
    server: Server,
    /// The next pass carries out edits whose earlier versions are not known.
    suspects_everything: bool,
    store: Store,
    /// The rollback's revision when the objects were last saved. None if something else has changed since.
    saved_revision: Option<u64>,
}

impl Cluster {
    /// Takes in what the last run stored, and writes nothing.
    pub fn new(paths: StorePaths, dataplane: &mut Dataplane) -> Self {
        let mut store = Store::start(paths, dataplane.waker());
        let (saved, trials) = (store.load_saved(), store.load_trials());
        let others = [Awaited::Node, Awaited::LastReport, Awaited::ServerAddresses];
        let mut cluster = Self {
            inbox: Inbox::default(),
            awaited: Kind::on_nodes().map(Awaited::Kind).chain(others).collect(),
            offline_start: (saved.is_some() || trials.is_some()).then(|| Instant::now() + SERVER_PATIENCE),
            has_started: false,
            known_kinds: BTreeSet::new(),
            unlisted_kinds: Kind::on_nodes().collect(),
            last_report: FibulaNodeStatus::default(),
            rollouts: Rollouts::default(),
            rollback: Rollback::default(),
            server: Server::default(),
            suspects_everything: false,
            store,
            saved_revision: None,
            secrets: SecretVersions::default(),
        };
        for (name, keys) in cluster.store.load_secrets() {
            cluster.secrets.take(name, Some(keys), &mut cluster.rollback);
        }
        if cluster.offline_start.is_some() {
            cluster.restore(saved, trials, dataplane);
        }
        cluster
    }

    pub fn take(&mut self, update: Update, dataplane: &mut Dataplane) {
        self.awaited.retain(|awaited| !awaited.is_met_by(&update));
        match update {
            Update::Node(node) => {
                self.inbox.node = Some(node);
                // A cordon changes no object, and so would cause no pass.
                dataplane.waker().wake();
            }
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
                self.rollback.set_reachable(is_reachable, Instant::now());
                self.offline_start = self.offline_start.map(|start| if is_reachable { start } else { Instant::now() });
            }
            Update::Secret(name, keys) => {
                self.look_at_way(&mut dataplane.context());
                self.secrets.take(name, keys, &mut self.rollback);
            }
            Update::Refused(_) | Update::Secrets(_) | Update::Warning { .. } => {}
        }
    }

    fn look_at_way(&mut self, cx: &mut Context<'_>) {
        self.rollback.way_needs_peers = Way::find(&self.server.addresses, cx).needs_peers();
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
            self.secrets.sync(&self.rollback, dataplane.keyring());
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
        let mut cx = dataplane.context();
        if self.rollback.has_pins() && !cx.delta.has_work() && Way::find(&self.server.addresses, &mut cx).is_dead() {
            self.rollback.give_up_pins(&mut (&mut cx).into(), now);
        }
        outcome
    }

    /// Whether to find out now if the API server can still be reached.
    pub fn start_probe(&mut self) -> bool {
        self.has_started && self.rollback.start_probe(Instant::now())
    }

    pub fn probe_finished(&mut self, reached: bool, dataplane: &mut Dataplane) {
        let now = Instant::now();
        self.rollback.probe_finished(reached, &mut (&mut dataplane.context()).into(), now);
        for Trial { subject, phase, .. } in
            self.rollback.trials().filter(|trial| trial.since == now).take(MAX_LOGGED_TRIALS)
        {
            match (phase, reached) {
                (Phase::Undone, _) => tracing::warn!("the API server does not answer: undoing {subject}"),
                (Phase::InForce, true) => tracing::info!("the API server answers: trying {subject} again"),
                (Phase::InForce, false) => tracing::info!("undoing {subject} did not help, so it is in force again"),
                (Phase::Queued | Phase::RolledBack, _) => {}
            }
        }
    }
}
