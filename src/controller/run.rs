//! The controller's writes. A standby watches too, so that it knows everything when it takes over.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures::StreamExt;
use k8s_openapi::jiff::Timestamp;
use kube::api::Api;
use kube::{Client, Resource};
use tokio::sync::watch;

use super::events::{self, Budget};
use super::leader::Election;
use super::mirror::{Mirror, Shared};
use super::services;
use super::status::is_mere_progress;
use crate::api::ObjectId;
use crate::kube::client;
use crate::support::http;

pub(super) const TICK: Duration = Duration::from_millis(100);
/// How long a status that only tells of progress is held back.
const PROGRESS_DELAY: Duration = Duration::from_secs(5);
/// Under churn, the writes to one status are at least this far apart.
const MIN_INTERVAL: Duration = Duration::from_millis(500);
pub(super) const WRITES_AT_ONCE: usize = 16;
pub(super) const WRITES_PER_TICK: usize = 256;
/// How long agents get to be heard again after the controller itself was cut off.
const GRACE_AFTER_OUTAGE: Duration = Duration::from_secs(15);

/// Runs until `stop`, and then hands over the lead.
pub async fn run(
    namespace: Option<String>,
    lease_duration: Duration,
    follows_services: bool,
    metrics_address: Option<SocketAddr>,
    stop: impl Future<Output = ()>,
) -> Result<(), String> {
    let (client, _) = crate::kube::connect(namespace).await?;
    let host = nix::unistd::gethostname().unwrap_or_default();
    let identity = format!("{}_{:08x}", host.to_string_lossy(), fastrand::u32(..));
    tracing::info!("standing for election as {identity}");
    let election = Election { api: Api::default_namespaced(client.clone()), identity, duration: lease_duration };
    let mirror = Mirror::default();
    if let Some(address) = metrics_address {
        let mirror = mirror.clone();
        http::start(address, move |page| {
            let shared = mirror.lock();
            std::future::ready(shared.health.page(page, &shared.view, Instant::now()))
        })
        .await?;
    }
    mirror.start(&client);
    let (lead, leads_until) = watch::channel(None);
    tokio::select! {
        () = election.run(lead) => {}
        () = services::run(client.clone(), follows_services, leads_until.clone()) => {}
        () = Writer { client, mirror, leads_until, held: HashMap::new(), last_written: HashMap::new(), events: Budget::default() }.run() => {}
        () = stop => {}
    }
    _ = election.resign().await;
    Ok(())
}

struct Writer {
    client: Client,
    mirror: Mirror,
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
                self.mirror.lock().view.invalidate_all();
            }
            let can_write = {
                let shared = &mut *self.mirror.lock();
                let (is_sure, blindness, hears_heartbeats) =
                    (shared.is_sure(now), shared.blindness(now), shared.hears_heartbeats());
                let Shared { view, health, .. } = shared;
                (health.last_progress, health.is_leading) = (Some(now), is_leading);
                if !hears_heartbeats && view.has_synced || (leads_until.is_some() && !is_leading) {
                    view.extend_heartbeats(now + GRACE_AFTER_OUTAGE);
                }
                view.has_synced |= is_sure;
                view.expire_heartbeats(now);
                view.end_joining(Timestamp::now());
                let is_blind = blindness.is_some();
                view.set_blindness(blindness);
                is_sure || is_blind
            };
            if is_leading && can_write {
                self.write_due(now).await;
            }
        }
    }

    async fn write_due(&mut self, now: Instant) {
        let mut writes = BTreeMap::new();
        {
            let view = &mut self.mirror.lock().view;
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
                        events::write(&self.client, &object.object_ref(&id.kind.resource()), notice).await;
                    }
                }
                (id, outcome.map(|_| status))
            })
            .buffer_unordered(WRITES_AT_ONCE);
        let mut warning = None;
        while let Some((id, outcome)) = results.next().await {
            self.mirror.lock().health.note_write(outcome.is_ok(), Instant::now());
            match outcome {
                // The watch will say so too, but perhaps not before the next tick.
                Ok(status) => {
                    if let Some(tracked) = self.mirror.lock().view.objects.get_mut(&id) {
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
