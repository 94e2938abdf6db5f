//! The controller's watches and writes. A standby watches too, so that it knows everything when it takes over.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Debug;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures::StreamExt;
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::jiff::Timestamp;
use kube::api::ListParams;
use kube::api::{Api, DynamicObject, PartialObjectMeta};
use kube::{Client, CustomResourceExt, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use super::events::{self, Budget};
use super::health::Health;
use super::leader::Election;
use super::status::is_mere_progress;
use super::view::{NodeReport, Tracked, View};
use crate::api::{FibulaNode, FibulaNodeStatus, Kind, Node, Object, ObjectId};
use crate::kube::{HEARTBEAT_LABEL, Heartbeat, Seen, client, follow};
use crate::support::http;

const TICK: Duration = Duration::from_millis(100);
/// How long a status that only tells of progress is held back.
const PROGRESS_DELAY: Duration = Duration::from_secs(5);
/// Under churn, the writes to one status are at least this far apart.
const MIN_INTERVAL: Duration = Duration::from_millis(500);
const WRITES_AT_ONCE: usize = 16;
const WRITES_PER_TICK: usize = 256;
/// How long agents get to be heard again after the controller itself was cut off.
const GRACE_AFTER_OUTAGE: Duration = Duration::from_secs(15);

#[derive(Default)]
struct Shared {
    view: View,
    /// The watches that have no whole list yet, or are failing. No status is written from a partial view.
    unsure: BTreeSet<String>,
    health: Health,
}

#[derive(Clone, Default)]
struct Handle(Arc<Mutex<Shared>>);

impl Handle {
    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Mirrors one type of object into the view: `set` gets each name with its new value, or None once it is gone.
    fn mirror<K, T>(
        &self,
        subject: &str,
        api: Api<K>,
        config: ListParams,
        reduce: impl Fn(K) -> T + Send + 'static,
        set: impl Fn(&mut View, String, Option<T>) + Send + 'static,
    ) where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
        T: Send + 'static,
    {
        self.lock().unsure.insert(subject.to_owned());
        let (handle, subject) = (self.clone(), subject.to_owned());
        let (mut known, mut is_listed) = (BTreeSet::new(), false);
        tokio::spawn(follow(
            api,
            config,
            move |object| (object.name_any(), reduce(object)),
            move |seen| {
                let Shared { view, unsure, .. } = &mut *handle.lock();
                let (changed, gone) = match seen {
                    Seen::All(all) => {
                        is_listed = true;
                        let listed: BTreeSet<String> = all.iter().map(|(name, _)| name.clone()).collect();
                        (all, known.difference(&listed).cloned().collect())
                    }
                    Seen::Put(one) => (vec![one], Vec::new()),
                    Seen::Deleted(name) => (Vec::new(), vec![name]),
                    Seen::Failing(Some(failure)) => {
                        tracing::warn!("cannot follow {subject} objects, so statuses stay as they are: {failure}");
                        unsure.insert(subject.clone());
                        return;
                    }
                    Seen::Failing(None) => (Vec::new(), Vec::new()),
                };
                for name in gone {
                    known.remove(&name);
                    set(view, name, None);
                }
                for (name, value) in changed {
                    known.insert(name.clone());
                    set(view, name, Some(value));
                }
                if is_listed {
                    unsure.remove(&subject);
                }
            },
        ));
    }

    fn start_watches(&self, client: &Client) {
        let all = ListParams::default;
        for &kind in Kind::ALL {
            let track = move |object: DynamicObject| Tracked {
                stored: status_of(&object),
                object: Object::from_cluster(kind, object),
            };
            let api = Api::all_with(client.clone(), &kind.resource());
            self.mirror(kind.name(), api, all(), track, move |view, name, tracked| {
                view.set_object(ObjectId { kind, name: name.into() }, tracked)
            });
        }
        let node = |node: PartialObjectMeta<core::Node>| Node { name: node.name_any(), labels: node.labels().clone() };
        self.mirror("Node", Api::all(client.clone()), all(), node, View::set_node);
        let report = |object: DynamicObject| NodeReport::from(status_of::<FibulaNodeStatus>(&object));
        self.mirror(
            "FibulaNode",
            Api::all_with(client.clone(), &FibulaNode::api_resource()),
            all().limit(50),
            report,
            View::set_report,
        );
        self.mirror(
            "Lease",
            Api::default_namespaced(client.clone()),
            all().labels(HEARTBEAT_LABEL),
            Heartbeat::of,
            |view, _, heartbeat| {
                if let Some(heartbeat) = heartbeat.flatten() {
                    view.beat(heartbeat, Instant::now());
                }
            },
        );
    }
}

fn status_of<T: DeserializeOwned + Default>(object: &DynamicObject) -> T {
    T::deserialize(&object.data["status"]).unwrap_or_default()
}

/// Runs until `stop`, and then hands over the lead.
pub async fn run(
    namespace: Option<String>,
    lease_duration: Duration,
    metrics_address: Option<SocketAddr>,
    stop: impl Future<Output = ()>,
) -> Result<(), String> {
    let (client, _) = crate::kube::connect(namespace).await?;
    let host = nix::unistd::gethostname().unwrap_or_default();
    let identity = format!("{}_{:08x}", host.to_string_lossy(), fastrand::u32(..));
    tracing::info!("standing for election as {identity}");
    let election = Election { api: Api::default_namespaced(client.clone()), identity, duration: lease_duration };
    let handle = Handle::default();
    if let Some(address) = metrics_address {
        let handle = handle.clone();
        http::start(address, move |page| {
            let shared = handle.lock();
            std::future::ready(shared.health.page(page, &shared.view, Instant::now()))
        })
        .await?;
    }
    handle.start_watches(&client);
    let (lead, leads_until) = watch::channel(None);
    tokio::select! {
        () = election.run(lead) => {}
        () = Writer { client, handle, leads_until, held: HashMap::new(), last_written: HashMap::new(), events: Budget::default() }.run() => {}
        () = stop => {}
    }
    _ = election.resign().await;
    Ok(())
}

struct Writer {
    client: Client,
    handle: Handle,
    leads_until: watch::Receiver<Option<Instant>>,
    /// Objects to look at again later: those with a status that is held back, or a write that failed.
    held: HashMap<ObjectId, Instant>,
    last_written: HashMap<ObjectId, Instant>,
    events: Budget,
}

impl Writer {
    async fn run(mut self) {
        let mut was_leading = false;
        loop {
            tokio::time::sleep(TICK).await;
            let (now, leads_until) = (Instant::now(), *self.leads_until.borrow());
            let is_leading = leads_until.is_some_and(|until| now < until);
            if std::mem::replace(&mut was_leading, is_leading) != is_leading {
                tracing::info!("{}", if is_leading { "leading" } else { "no longer leading" });
                self.handle.lock().view.invalidate_all();
            }
            let is_sure = {
                let Shared { view, unsure, health } = &mut *self.handle.lock();
                (health.last_progress, health.is_leading) = (Some(now), is_leading);
                if !unsure.is_empty() && view.has_synced || (leads_until.is_some() && !is_leading) {
                    view.extend_heartbeats(now + GRACE_AFTER_OUTAGE);
                }
                view.has_synced |= unsure.is_empty();
                view.expire_heartbeats(now);
                unsure.is_empty()
            };
            if is_leading && is_sure {
                self.write_due(now).await;
            }
        }
    }

    async fn write_due(&mut self, now: Instant) {
        let mut writes = BTreeMap::new();
        {
            let view = &mut self.handle.lock().view;
            let overdue: BTreeSet<ObjectId> =
                self.held.iter().filter(|(_, due)| **due <= now).map(|(id, _)| id.clone()).collect();
            for id in view.take_dirty().union(&overdue) {
                if writes.len() == WRITES_PER_TICK {
                    view.dirty.insert(id.clone());
                    continue;
                }
                let wanted = view.objects.get(id).map(|tracked| (tracked, view.status(tracked, Timestamp::now())));
                match wanted.filter(|(tracked, status)| tracked.stored != *status) {
                    Some((tracked, status)) if is_mere_progress(&tracked.stored, &status) && !overdue.contains(id) => {
                        self.held.entry(id.clone()).or_insert(now + PROGRESS_DELAY);
                    }
                    Some(_) if self.last_written.get(id).is_some_and(|written| now < *written + MIN_INTERVAL) => {
                        _ = view.dirty.insert(id.clone())
                    }
                    wanted => {
                        self.held.remove(id);
                        writes.extend(wanted.map(|(tracked, status)| {
                            let mut notices = events::between(&tracked.stored, &status);
                            notices.retain(|notice| self.events.allows(id, notice, now));
                            (id.clone(), (tracked.object.generation, status, notices))
                        }));
                    }
                }
            }
        }
        self.last_written.retain(|_, written| now < *written + MIN_INTERVAL);
        self.last_written.extend(writes.keys().map(|id| (id.clone(), now)));
        let mut results = futures::stream::iter(writes)
            .map(async |(id, (generation, status, notices))| {
                let api = Api::all_with(self.client.clone(), &id.kind.resource());
                let outcome = client::replace_status(&api, &id.name, Some(generation), &status).await;
                if let Ok(object) = &outcome {
                    for notice in &notices {
                        events::write(&self.client, &id, object.uid(), notice).await;
                    }
                }
                (id, outcome.map(|_| status))
            })
            .buffer_unordered(WRITES_AT_ONCE);
        let mut warning = None;
        while let Some((id, outcome)) = results.next().await {
            self.handle.lock().health.note_write(outcome.is_ok(), Instant::now());
            match outcome {
                // The watch will say so too, but perhaps not before the next tick.
                Ok(status) => {
                    if let Some(tracked) = self.handle.lock().view.objects.get_mut(&id) {
                        tracked.stored = status;
                    }
                }
                Err(failure) => {
                    // These two mean that the object has changed or gone since, which the watch will bring.
                    if !matches!(failure.status, Some(404 | 422)) {
                        warning = Some(format!("cannot write the status of {id}: {failure}"));
                    }
                    self.held.insert(id, now + PROGRESS_DELAY);
                }
            }
        }
        if let Some(warning) = warning {
            tracing::warn!("{warning}");
        }
    }
}
