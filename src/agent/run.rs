//! The agent's loop. It blocks while it talks to the kernel, so all else runs on other threads.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::sleep_until;

use super::cluster::{Cluster, StorePaths, Subscriptions, follow_cluster};
use super::query::{self, PendingQuery};
use super::reconciler::Reconciler;
use super::state::State;
use super::{Dataplane, Report, WriterLock};
use crate::api::{FibulaNodeStatus, Node};
use crate::kernel::{self, Watcher};
use crate::source::follow::Follower;
use crate::source::{self, Safeguard};
use crate::support::http;

const SETTINGS_POLL: Duration = Duration::from_secs(5);
const CARRIER_POLL: Duration = Duration::from_millis(25);
const FIREWALL_POLL: Duration = Duration::from_millis(500);
const RETRY_METRICS_PORT: Duration = Duration::from_secs(2);
const RETRY_UNREADABLE_KERNEL: Duration = Duration::from_secs(1);
/// If a pass leaves work behind, this keeps the next from spinning.
const RETRY_UNFINISHED: Duration = Duration::from_millis(10);
/// A report takes time in proportion to the number of objects, so changes are gathered for this long first.
const REPORT_DELAY: Duration = Duration::from_millis(100);

pub enum Origin {
    Files(Vec<PathBuf>, Box<Safeguard>),
    Cluster { namespace: Option<String>, heartbeat: Duration, store: StorePaths },
}

pub struct Options {
    pub node: Node,
    pub origin: Origin,
    pub resync: Duration,
    pub metrics_address: Option<SocketAddr>,
}

fn cannot_watch(error: kernel::Error) -> String {
    format!("cannot watch the kernel: {error}")
}

/// Runs until it is dropped, which leaves the kernel as it is.
pub async fn run(options: Options, lock: WriterLock, mut dataplane: Dataplane) -> Result<(), String> {
    let mut hangups = signal(SignalKind::hangup()).map_err(|error| format!("cannot listen for signals: {error}"))?;
    // Opened before the first read, so that no change falls between the two.
    let watcher = Watcher::open(dataplane.reconciler().kernel()).map_err(cannot_watch)?;
    let (wake, mut kernel_events) = mpsc::channel(1);
    watcher.on_events(move || wake.blocking_send(()).is_ok()).map_err(cannot_watch)?;
    let (query_sender, mut queries) = mpsc::channel(16);
    let (update_sender, mut updates) = mpsc::unbounded_channel();
    tokio::spawn(query::serve(lock, query_sender.clone()));
    if let Some(address) = options.metrics_address {
        serve_metrics(address, query_sender, update_sender.clone()).await;
    }
    let (status, wanted_status) = watch::channel(None);
    let subscriptions = Subscriptions { status: wanted_status, secrets: dataplane.keyring().subscribe() };
    let node_name = options.node.name.clone();
    dataplane.context().objects.set_node(options.node);
    let (cluster, probe, files) = match options.origin {
        Origin::Files(paths, safeguard) => {
            tracing::info!("following files as node {node_name}");
            (None, None, Some(Follower::start(paths, *safeguard, update_sender).map_err(|error| error.to_string())?))
        }
        Origin::Cluster { namespace, heartbeat, store } => {
            let (client, probe) = follow_cluster(namespace, heartbeat, node_name, update_sender, subscriptions).await?;
            dataplane.connect(&client);
            (Some(Cluster::new(store, &mut dataplane)), Some(probe), None)
        }
    };

    let waker = dataplane.waker();
    let state = State::new(dataplane, cluster);
    let mut agent = Agent { state, watcher, timers: Timers::new(options.resync), status, logged: BTreeMap::new() };
    let mut probes = JoinSet::new();
    loop {
        let Agent { state, timers, .. } = &mut agent;
        let mut query = None;
        tokio::select! {
            Some(batch) = updates.recv() => {
                let waiting = std::iter::from_fn(|| updates.try_recv().ok()).flatten();
                for update in batch.into_iter().chain(waiting) {
                    state.take(update);
                }
                timers.report_soon();
            }
            Some(Ok(reached)) = probes.join_next() => {
                state.probe_finished(reached);
                timers.report_soon();
            }
            Some(asked) = queries.recv() => query = Some(asked),
            () = waker.woken() => timers.report_soon(),
            Some(()) = hangups.recv() => {
                tracing::info!("SIGHUP: reading {}the kernel again", files.as_ref().map_or("", |_| "the files and "));
                if let Some(files) = &files {
                    files.read_again();
                }
                state.dataplane().reconciler().invalidate_all();
            }
            Some(()) = kernel_events.recv() => {}
            () = sleep_until(timers.next(state).into()) => {}
        }
        agent.reconcile(Instant::now()).map_err(cannot_watch)?;
        if let Some(probe) = probe.as_ref().filter(|_| agent.state.finish()) {
            probes.spawn(probe.clone().reaches_server());
        }
        agent.report_if_due();
        if let Some((query, reply)) = query {
            _ = reply.send(agent.state.answer(query).encode());
        }
    }
}

struct Agent {
    state: State,
    watcher: Watcher,
    timers: Timers,
    /// What the FibulaNode should say. From files, nobody listens.
    status: watch::Sender<Option<FibulaNodeStatus>>,
    /// Each failing object's message, as last logged.
    logged: BTreeMap<String, String>,
}

impl Agent {
    fn reconcile(&mut self, now: Instant) -> Result<(), kernel::Error> {
        let Self { state, watcher, timers, .. } = self;
        let reconciler = state.dataplane().reconciler();
        // Always first, so that no write is based on a view that the kernel has already said is old.
        for event in watcher.drain(reconciler.kernel())? {
            reconciler.notice(event, now);
        }
        timers.fire(now, reconciler);
        if state.prepare(now) {
            timers.report_soon();
        }
        let reconciler = state.dataplane().reconciler();
        let (revision, is_backing_off) =
            (reconciler.revision(), reconciler.read_error().is_some() && timers.retry.is_some());
        if is_backing_off || !state.has_started() || !state.dataplane().has_work(now) {
            return Ok(());
        }
        let could_read = state.converge(now);
        let reconciler = state.dataplane().reconciler();
        if !could_read || revision != reconciler.revision() {
            timers.report_soon();
        }
        if watcher.set_metric_filter(reconciler.relevant_metrics(), reconciler.kernel())? {
            // What the narrower filter dropped meanwhile may matter now.
            reconciler.invalidate_all();
        }
        timers.carriers.get_or_insert(now + CARRIER_POLL);
        timers.firewall.get_or_insert(now + FIREWALL_POLL);
        let pause = if could_read { RETRY_UNFINISHED } else { RETRY_UNREADABLE_KERNEL };
        timers.retry = state.dataplane().has_work(now).then_some(now + pause);
        Ok(())
    }

    fn report_if_due(&mut self) {
        if self.state.update_warnings() {
            self.timers.report_soon();
        }
        let is_due = self.timers.report.take_if(|due| *due <= Instant::now()).is_some();
        if is_due && (self.state.has_started() || self.state.has_warnings()) {
            let report = self.state.report();
            log_problems(&report, &mut self.logged);
            let wanted = (!self.status.is_closed()).then(|| report.to_status());
            self.status.send_if_modified(|status| std::mem::replace(status, wanted) != *status);
        }
    }
}

/// Routing matters more than metrics, so a port that is taken is only a warning, until it is free.
async fn serve_metrics(address: SocketAddr, queries: mpsc::Sender<PendingQuery>, updates: source::Sender) {
    let try_to_start = move || {
        let (queries, updates) = (queries.clone(), updates.clone());
        async move {
            let message = http::start(address, move |page| query::page(page, queries.clone())).await.err();
            let has_started = message.is_none();
            _ = updates.send(vec![source::Update::Warning { subject: "metrics".to_owned(), message }]);
            has_started
        }
    };
    if !try_to_start().await {
        tokio::spawn(async move {
            while !try_to_start().await {
                tokio::time::sleep(RETRY_METRICS_PORT).await;
            }
        });
    }
}

struct Timers {
    resync_interval: Duration,
    resync: Instant,
    settings: Instant,
    /// These two are None while there is nothing to poll.
    carriers: Option<Instant>,
    firewall: Option<Instant>,
    report: Option<Instant>,
    /// There is unfinished work.
    retry: Option<Instant>,
}

impl Timers {
    fn new(resync_interval: Duration) -> Self {
        let now = Instant::now();
        Self {
            resync_interval,
            resync: now + resync_interval,
            settings: now + SETTINGS_POLL,
            carriers: None,
            firewall: None,
            report: None,
            retry: None,
        }
    }

    fn next(&self, state: &mut State) -> Instant {
        let (own, dataplane) = (state.deadline(), state.dataplane());
        // While the kernel cannot be read, a deadline may stay overdue.
        let work = self.retry.or(dataplane.deadline());
        [self.report, self.carriers, self.firewall, work, own, dataplane.reconciler().delta().next_retry()]
            .into_iter()
            .flatten()
            .fold(self.resync.min(self.settings), Instant::min)
    }

    fn report_soon(&mut self) {
        self.report.get_or_insert_with(|| Instant::now() + REPORT_DELAY);
    }

    fn fire(&mut self, now: Instant, reconciler: &mut Reconciler) {
        self.retry.take_if(|due| *due <= now);
        if self.resync <= now {
            self.resync = now + self.resync_interval;
            reconciler.invalidate_all();
        }
        if self.carriers.is_some_and(|due| due <= now) {
            self.carriers = reconciler.poll_carriers(now).then_some(now + CARRIER_POLL);
        }
        if self.firewall.is_some_and(|due| due <= now) {
            self.firewall = reconciler.poll_firewall().then_some(now + FIREWALL_POLL);
        }
        if self.settings <= now {
            self.settings = now + SETTINGS_POLL;
            reconciler.invalidate_settings();
        }
        if reconciler.context(now).delta.tick(now) {
            self.report_soon();
        }
    }
}

/// Logs each object's problem when it appears or changes, and not again.
fn log_problems(report: &Report, logged: &mut BTreeMap<String, String>) {
    let failing = report.objects.iter().filter(|object| object.reason.as_deref() != Some("Verifying"));
    let mut now: BTreeMap<String, String> = failing
        .filter_map(|object| Some((object.message.clone()?, object)))
        .map(|(message, object)| (format!("{}/{}", object.kind, object.name), message))
        .collect();
    for (id, message) in now.iter().filter(|(id, message)| logged.get(*id) != Some(message)).take(100) {
        tracing::warn!("{id} is not ready: {message}");
    }
    if let Some(note) = &report.note {
        if logged.get("note") != Some(note) {
            tracing::info!("{note}");
        }
        now.insert("note".to_owned(), note.clone());
    }
    for advisory in &report.advisories {
        if !logged.contains_key(advisory) {
            tracing::warn!("{advisory}");
        }
        now.insert(advisory.clone(), String::new());
    }
    *logged = now;
}
