//! The leader's writes for Services: pools' statuses, mappings, DNSEndpoints and Events.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures::StreamExt;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::jiff::Timestamp;
use kube::Client;
use kube::api::{Api, DeleteParams, DynamicObject, Patch, PatchParams, PostParams, Preconditions};
use serde_json::json;
use tokio::sync::watch;

use super::allocate::{Allocation, History, Reason, Refusal, allocate};
use super::inventory::{Inventory, Mapping, Name, Pool};
use super::mirror::{self, Mirror, Shared, Watched};
use super::writes::{self, Write};
use super::{dns, pool_status};
use crate::api::{IPv4PoolStatus, Kind};
use crate::controller::events::{self, MAX_PER_SECOND, Notice};
use crate::controller::run::{TICK, WRITES_AT_ONCE, WRITES_PER_TICK};
use crate::kube::{Failure, client};
use crate::support::RateLimit;

const RETRY_AFTER: Duration = Duration::from_secs(2);
const NOT_ENABLED: &str =
    "the controller does not follow Services: set the chart's services.enabled, or give it --services";

pub async fn run(client: Client, follows_services: bool, leads_until: watch::Receiver<Option<Instant>>) {
    let mut task =
        Task { mirror: Mirror::start(&client, follows_services), client, follows_services, memory: Memory::default() };
    loop {
        tokio::time::sleep(TICK).await;
        let now = Instant::now();
        if leads_until.borrow().is_none_or(|until| until <= now) {
            task.mirror.lock().has_changed = true;
        } else if std::mem::take(&mut task.mirror.lock().has_changed)
            || task.memory.next_look.is_some_and(|due| due <= now)
        {
            let batch = task.plan(now);
            task.carry_out(batch).await;
        }
    }
}

struct Task {
    client: Client,
    mirror: Mirror,
    follows_services: bool,
    memory: Memory,
}

#[derive(Default)]
struct Memory {
    history: History,
    /// The writes that have failed, each with when it may be tried again and what to tell its Service.
    failed: HashMap<Name, (Instant, Option<String>)>,
    /// The last warning that each Service has had, by its UID.
    warned: HashMap<String, Refusal>,
    warnings: RateLimit,
    other_events: RateLimit,
    /// When to decide again although nothing has changed.
    next_look: Option<Instant>,
}

#[derive(Default)]
struct Batch {
    statuses: Vec<(Name, IPv4PoolStatus)>,
    writes: Vec<Write>,
    events: Vec<(ObjectReference, Notice)>,
}

fn service_reference(name: &Name, inventory: &Inventory) -> Option<ObjectReference> {
    Some(ObjectReference {
        api_version: Some("v1".to_owned()),
        kind: Some("Service".to_owned()),
        namespace: Some(name.namespace.clone()),
        name: Some(name.name.clone()),
        uid: Some(inventory.services.get(name)?.uid.clone()),
        ..ObjectReference::default()
    })
}

impl Memory {
    fn look_again_at(&mut self, due: Instant) {
        self.next_look = Some(self.next_look.map_or(due, |other| other.min(due)));
    }

    /// Leaves out those that must wait, and makes each failure a refusal.
    fn due_writes(&mut self, mut writes: Vec<Write>, allocation: &mut Allocation, now: Instant) -> Vec<Write> {
        let mut failed = std::mem::take(&mut self.failed);
        writes.retain(|write| {
            let Some((due, why)) = failed.remove(&write.name) else { return true };
            allocation.refusals.extend(why.clone().map(|why| (write.service.clone(), (Reason::WriteFailed, why))));
            self.failed.insert(write.name.clone(), (due, why));
            self.look_again_at(due);
            due <= now
        });
        writes.truncate(WRITES_PER_TICK);
        writes
    }

    fn new_warnings(
        &mut self,
        inventory: &Inventory,
        allocation: &Allocation,
        now: Instant,
    ) -> Vec<(ObjectReference, Notice)> {
        let (earlier, mut events) = (std::mem::take(&mut self.warned), Vec::new());
        for (name, refusal @ (reason, message)) in &allocation.refusals {
            let Some(service) = service_reference(name, inventory) else { continue };
            let uid = service.uid.clone().unwrap_or_default();
            if earlier.get(&uid) != Some(refusal) {
                if !self.warnings.allow(MAX_PER_SECOND, now) {
                    self.look_again_at(now + RETRY_AFTER);
                    continue;
                }
                events.push((
                    service,
                    Notice { is_warning: true, reason: format!("{reason:?}"), message: message.clone() },
                ));
            }
            self.warned.insert(uid, refusal.clone());
        }
        events
    }
}

impl Task {
    fn plan(&mut self, now: Instant) -> Batch {
        let (Shared { inventory, unsure, .. }, memory, time) =
            (&*self.mirror.lock(), &mut self.memory, Timestamp::now());
        let changed = |status_of: &dyn Fn(&Name, &Pool) -> IPv4PoolStatus| {
            let all = inventory.pools.iter().map(|(name, pool)| (name, pool, status_of(name, pool)));
            all.filter(|(_, pool, status)| pool.stored != *status)
                .map(|(name, _, status)| (name.clone(), status))
                .collect()
        };
        memory.next_look = None;
        let mut needed = unsure.range(..Watched::DNSEndpoint);
        if !self.follows_services || needed.clone().next().is_some() {
            let refused = needed.find_map(|(watched, failure)| {
                let failure = failure.as_ref().filter(|failure| failure.is_refusal())?;
                Some((
                    "Unknown",
                    format!("the controller cannot follow {watched:?} objects, so no address changes: {failure}"),
                ))
            });
            let why = if self.follows_services { refused } else { Some(("NotEnabled", NOT_ENABLED.to_owned())) };
            let statuses = why
                .map(|(reason, message)| changed(&|_, pool| pool_status::with_readiness(pool, reason, &message, time)));
            return Batch { statuses: statuses.unwrap_or_default(), ..Batch::default() };
        }
        let mut allocation = allocate(inventory, &mut memory.history, time);
        if let Some(first_end) = memory.history.resting.values().map(|rest| rest.until).min() {
            memory.look_again_at(now + first_end.duration_since(time).unsigned_abs().min(Duration::from_hours(24)));
        }
        let mut writes = writes::for_mappings(inventory, &allocation);
        if !unsure.contains_key(&Watched::DNSEndpoint) {
            writes.extend(writes::for_records(inventory, &allocation));
        }
        Batch {
            writes: memory.due_writes(writes, &mut allocation, now),
            events: memory.new_warnings(inventory, &allocation, now),
            statuses: changed(&|name, pool| pool_status::of(name, pool, inventory, &allocation, &memory.history, time)),
        }
    }

    /// Statuses come first, so that the next leader knows of each rest that a deletion begins.
    async fn carry_out(&mut self, Batch { statuses, writes, mut events }: Batch) {
        let pools = Api::all_with(self.client.clone(), &Kind::IPv4Pool.resource());
        for (name, status) in statuses {
            match client::replace_status(&pools, &name.name, status.observed_generation, &status).await {
                Ok(pool) => {
                    _ = self.mirror.lock().inventory.pools.entry(name).and_modify(|known| *known = Pool::of(pool))
                }
                Err(failure) => {
                    if !matches!(failure.status, Some(404 | 422)) {
                        tracing::warn!("cannot write the status of IPv4Pool/{name}: {failure}");
                    }
                    self.memory.look_again_at(Instant::now() + RETRY_AFTER);
                }
            }
        }
        let client = &self.client.clone();
        let sent = futures::stream::iter(writes).map(async |write| (send(client, &write).await, write));
        let mut outcomes = sent.buffer_unordered(WRITES_AT_ONCE);
        while let Some((outcome, write)) = outcomes.next().await {
            events.extend(self.note(write, outcome));
        }
        let written =
            futures::stream::iter(events).map(async |(about, notice)| events::write(client, &about, &notice).await);
        written.buffer_unordered(WRITES_AT_ONCE).count().await;
    }

    /// The watch will say the same, but perhaps not before the next tick. Returns any Event for the Service.
    fn note(
        &mut self,
        write: Write,
        outcome: Result<Option<DynamicObject>, Failure>,
    ) -> Option<(ObjectReference, Notice)> {
        let (Shared { inventory, has_changed, .. }, memory, now) =
            (&mut *self.mirror.lock(), &mut self.memory, Instant::now());
        *has_changed = true;
        let object = match outcome {
            Ok(object) => object,
            Err(failure) => {
                // Once, these only mean that the watch is behind.
                let is_race =
                    matches!(failure.status, None | Some(404 | 409)) && !memory.failed.contains_key(&write.name);
                let why = (!is_race).then(|| format!("the controller cannot write {}: {failure}", write.name));
                let earlier = memory.failed.insert(write.name, (now + RETRY_AFTER, why.clone()));
                if let Some(why) = why.filter(|why| earlier.is_none_or(|(_, earlier)| earlier.as_ref() != Some(why))) {
                    tracing::warn!("{why}");
                }
                return None;
            }
        };
        memory.failed.remove(&write.name);
        if !write.name.namespace.is_empty() {
            mirror::set(&mut inventory.records, write.name, object.map(mirror::record));
            return None;
        }
        mirror::set(&mut inventory.mappings, write.name.clone(), object.as_ref().map(Mapping::of));
        let (address, mapping) = (Mapping::address_in(&write.name.name)?, &write.name);
        let (reason, message) = match write.wanted.as_ref().and_then(|(_, spec)| spec["ipv6"].as_str()) {
            Some(ipv6) => ("IPv4Assigned", format!("{address} leads to {ipv6}, by ExplicitAddressMapping/{mapping}")),
            None => ("IPv4Released", format!("{address} no longer leads to it")),
        };
        tracing::info!("Service {}: {message}", write.service);
        let service =
            service_reference(&write.service, inventory).filter(|_| memory.other_events.allow(MAX_PER_SECOND, now))?;
        Some((service, Notice { is_warning: false, reason: reason.to_owned(), message }))
    }
}

/// Returns the object as it is now, or None if it has gone.
async fn send(client: &Client, Write { name, uid, wanted, .. }: &Write) -> Result<Option<DynamicObject>, Failure> {
    let resource = if name.namespace.is_empty() { Kind::ExplicitAddressMapping.resource() } else { dns::resource() };
    let api: Api<DynamicObject> = match name.namespace.as_str() {
        "" => Api::all_with(client.clone(), &resource),
        namespace => Api::namespaced_with(client.clone(), namespace, &resource),
    };
    match (wanted, uid) {
        (Some((labels, spec)), None) => {
            let mut object = DynamicObject::new(&name.name, &resource).data(json!({"spec": spec}));
            object.metadata.labels = Some(labels.clone());
            client::request(api.create(&PostParams::default(), &object)).await.map(Some)
        }
        (Some((labels, spec)), Some(uid)) => {
            let patch = Patch::Merge(json!({"metadata": {"uid": uid, "labels": labels}, "spec": spec}));
            client::request(api.patch(&name.name, &PatchParams::default(), &patch)).await.map(Some)
        }
        (None, uid) => {
            let only_it =
                DeleteParams::default().preconditions(Preconditions { uid: uid.clone(), resource_version: None });
            match client::request(api.delete(&name.name, &only_it)).await {
                Err(failure) if failure.status != Some(404) => Err(failure),
                _ => Ok(None),
            }
        }
    }
}
