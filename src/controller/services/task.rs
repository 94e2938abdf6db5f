//! The leader's writes for Services: pools' statuses, mappings, DNSEndpoints and Events.
//!
//! Each answer goes straight into the inventory. The watch will say the same, but perhaps not before the next tick.

use std::time::Instant;

use futures::{StreamExt, stream};
use k8s_openapi::jiff::Timestamp;
use kube::Client;
use kube::api::{Api, DeleteParams, DynamicObject, Patch, PatchParams, PostParams, Preconditions};
use serde_json::json;
use tokio::sync::watch;

use super::dns::{self, Record};
use super::inventory::{Mapping, Name, Pool};
use super::mirror::{self, Mirror, Shared};
use super::planner::{Batch, Event, Planner};
use super::writes::Write;
use crate::api::{IPv4PoolStatus, Kind};
use crate::controller::events;
use crate::controller::run::{TICK, WRITES_AT_ONCE};
use crate::kube::{Failure, client};

pub async fn run(client: Client, follows_services: bool, leads_until: watch::Receiver<Option<Instant>>) {
    let mut task = Task { mirror: Mirror::start(&client, follows_services), planner: Planner::new(follows_services) };
    loop {
        tokio::time::sleep(TICK).await;
        let now = Instant::now();
        let is_leading = leads_until.borrow().is_some_and(|until| now < until);
        // A standby has everything still to do.
        let has_changed = std::mem::replace(&mut task.mirror.lock().has_changed, !is_leading);
        if is_leading && (has_changed || task.planner.is_due(now)) {
            let batch = task.planner.plan(&task.mirror.lock(), now, Timestamp::now());
            task.carry_out(&client, batch).await;
        }
    }
}

struct Task {
    mirror: Mirror,
    planner: Planner,
}

impl Task {
    async fn carry_out(&mut self, client: &Client, Batch { statuses, writes, mut events }: Batch) {
        // These come first, so that the next leader knows of each rest that a deletion begins.
        for (name, status) in statuses {
            self.write_status(client, name, &status).await;
        }
        let sent = stream::iter(writes).map(async |write| (send(client, &write).await, write));
        let mut outcomes = sent.buffer_unordered(WRITES_AT_ONCE);
        while let Some((outcome, write)) = outcomes.next().await {
            events.extend(self.note(write, outcome));
        }
        let written = stream::iter(events).map(async |(about, notice)| events::write(client, &about, &notice).await);
        written.buffer_unordered(WRITES_AT_ONCE).count().await;
    }

    async fn write_status(&mut self, client: &Client, name: Name, status: &IPv4PoolStatus) {
        let pools = Api::all_with(client.clone(), &Kind::IPv4Pool.resource());
        match client::replace_status(&pools, &name.name, status.observed_generation, status).await {
            Ok(pool) => _ = self.mirror.lock().inventory.pools.entry(name).and_modify(|known| *known = Pool::of(pool)),
            Err(failure) => {
                if !matches!(failure.status, Some(404 | 422)) {
                    tracing::warn!("cannot write the status of IPv4Pool/{name}: {failure}");
                }
                self.planner.retry_soon(Instant::now());
            }
        }
    }

    fn note(&mut self, write: Write, outcome: Result<Option<DynamicObject>, Failure>) -> Option<Event> {
        let Shared { inventory, has_changed, .. } = &mut *self.mirror.lock();
        *has_changed = true;
        match outcome {
            Ok(object) if write.is_for_dns() => {
                mirror::set(&mut inventory.records, write.name.clone(), object.and_then(Record::of))
            }
            Ok(object) => mirror::set(&mut inventory.mappings, write.name.clone(), object.as_ref().map(Mapping::of)),
            Err(failure) => {
                self.planner.write_failed(write, &failure, Instant::now());
                return None;
            }
        };
        self.planner.write_succeeded(&write, inventory, Instant::now())
    }
}

/// Returns the object as it is now, or None if it has gone.
async fn send(
    client: &Client,
    write @ Write { name, uid, wanted, .. }: &Write,
) -> Result<Option<DynamicObject>, Failure> {
    let resource = if write.is_for_dns() { dns::resource() } else { Kind::ExplicitAddressMapping.resource() };
    let api: Api<DynamicObject> = match write.is_for_dns() {
        true => Api::namespaced_with(client.clone(), &name.namespace, &resource),
        false => Api::all_with(client.clone(), &resource),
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
