//! What to write next, given the inventory and how earlier writes have gone. No I/O.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::jiff::Timestamp;

use super::allocate::{Allocation, History, allocate};
use super::inventory::{Inventory, Mapping, Name, Pool};
use super::mirror::{Shared, Watched};
use super::pool_status;
use super::warning::{Reason, Warning};
use super::writes::{self, Write};
use crate::api::IPv4PoolStatus;
use crate::controller::events::{MAX_PER_SECOND, Notice};
use crate::controller::run::WRITES_PER_TICK;
use crate::kube::Failure;
use crate::support::RateLimit;

const RETRY_AFTER: Duration = Duration::from_secs(2);
const NOT_ENABLED: &str =
    "the controller does not follow Services: set the chart's services.enabled, or give it --services";

/// For a Service.
pub type Event = (ObjectReference, Notice);

#[derive(Default)]
pub struct Planner {
    follows_services: bool,
    history: History,
    /// The writes that have failed, each with when it may be tried again and what to tell its Service.
    failed: HashMap<Name, (Instant, Option<String>)>,
    /// The last warning that each Service has had, by its UID.
    warned: HashMap<String, Warning>,
    warnings: RateLimit,
    other_events: RateLimit,
    /// When to decide again although nothing has changed.
    next_look: Option<Instant>,
}

#[derive(Default)]
pub struct Batch {
    pub statuses: Vec<(Name, IPv4PoolStatus)>,
    pub writes: Vec<Write>,
    pub events: Vec<Event>,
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

fn changed_statuses(
    inventory: &Inventory,
    status_of: impl Fn(&Name, &Pool) -> IPv4PoolStatus,
) -> Vec<(Name, IPv4PoolStatus)> {
    let changed = |(name, pool): (&Name, &Pool)| {
        Some((name.clone(), status_of(name, pool))).filter(|(_, status)| *status != pool.stored)
    };
    inventory.pools.iter().filter_map(changed).collect()
}

impl Planner {
    pub fn new(follows_services: bool) -> Self {
        Self { follows_services, ..Self::default() }
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.next_look.is_some_and(|due| due <= now)
    }

    pub fn plan(&mut self, Shared { inventory, unsure, .. }: &Shared, now: Instant, time: Timestamp) -> Batch {
        self.next_look = None;
        let only_say = |reason: &str, message: &str| Batch {
            statuses: changed_statuses(inventory, |_, pool| pool_status::with_readiness(pool, reason, message, time)),
            ..Batch::default()
        };
        let missing = Vec::from_iter(unsure.range(..Watched::DNSEndpoint));
        match missing
            .iter()
            .find_map(|(watched, failure)| Some((watched, failure.as_ref().filter(|failure| failure.is_refusal())?)))
        {
            _ if !self.follows_services => return only_say("NotEnabled", NOT_ENABLED),
            Some((watched, failure)) => {
                return only_say(
                    "Unknown",
                    &format!("the controller cannot follow {watched:?} objects, so no address changes: {failure}"),
                );
            }
            None if !missing.is_empty() => return Batch::default(),
            None => {}
        }
        let mut allocation = allocate(inventory, &mut self.history, time);
        if let Some(first_end) = self.history.resting.values().map(|rest| rest.until).min() {
            self.look_again_at(now + first_end.duration_since(time).unsigned_abs().min(Duration::from_hours(24)));
        }
        let mut writes = writes::for_mappings(inventory, &allocation);
        if !unsure.contains_key(&Watched::DNSEndpoint) {
            writes.extend(writes::for_records(inventory, &allocation));
        }
        Batch {
            writes: self.due_writes(writes, &mut allocation, now),
            events: self.new_warnings(inventory, &allocation, now),
            statuses: changed_statuses(inventory, |name, pool| {
                pool_status::of(name, pool, inventory, &allocation, &self.history, time)
            }),
        }
    }

    pub fn retry_soon(&mut self, now: Instant) {
        self.look_again_at(now + RETRY_AFTER);
    }

    pub fn write_failed(&mut self, Write { name, .. }: Write, failure: &Failure, now: Instant) {
        // Once, these only mean that the watch is behind.
        let is_race = matches!(failure.status, None | Some(404 | 409)) && !self.failed.contains_key(&name);
        let why = (!is_race).then(|| format!("the controller cannot write {name}: {failure}"));
        let earlier = self.failed.insert(name, (now + RETRY_AFTER, why.clone())).and_then(|(_, earlier)| earlier);
        if let Some(why) = why.filter(|why| earlier.as_ref() != Some(why)) {
            tracing::warn!("{why}");
        }
    }

    pub fn write_succeeded(&mut self, write: &Write, inventory: &Inventory, now: Instant) -> Option<Event> {
        self.failed.remove(&write.name);
        let (address, mapping) = (Mapping::address_in(&write.name.name).filter(|_| !write.is_for_dns())?, &write.name);
        let (reason, message) = match write.wanted.as_ref().and_then(|(_, spec)| spec["ipv6"].as_str()) {
            Some(ipv6) => ("IPv4Assigned", format!("{address} leads to {ipv6}, by ExplicitAddressMapping/{mapping}")),
            None => ("IPv4Released", format!("{address} no longer leads to it")),
        };
        tracing::info!("Service {}: {message}", write.service);
        let service =
            service_reference(&write.service, inventory).filter(|_| self.other_events.allow(MAX_PER_SECOND, now))?;
        Some((service, Notice { is_warning: false, reason: reason.to_owned(), message }))
    }

    fn look_again_at(&mut self, due: Instant) {
        self.next_look = Some(self.next_look.map_or(due, |other| other.min(due)));
    }

    /// Leaves out those that must wait, and makes each failure a refusal.
    fn due_writes(&mut self, mut writes: Vec<Write>, allocation: &mut Allocation, now: Instant) -> Vec<Write> {
        let mut failed = std::mem::take(&mut self.failed);
        writes.retain(|write| {
            let Some((due, why)) = failed.remove(&write.name) else { return true };
            let reason = if write.is_for_dns() { Reason::DNSFailed } else { Reason::WriteFailed };
            allocation.refusals.extend(why.clone().map(|why| (write.service.clone(), (reason, why))));
            self.failed.insert(write.name.clone(), (due, why));
            self.look_again_at(due);
            due <= now
        });
        writes.truncate(WRITES_PER_TICK);
        writes
    }

    fn new_warnings(&mut self, inventory: &Inventory, allocation: &Allocation, now: Instant) -> Vec<Event> {
        let (earlier, mut events) = (std::mem::take(&mut self.warned), Vec::new());
        let served = inventory.services.iter().filter(|(name, _)| !allocation.refusals.contains_key(name));
        let cautions = served.filter_map(|(name, service)| Some((name, service.caution.as_ref()?)));
        for (name, warning @ (reason, message)) in allocation.refusals.iter().chain(cautions) {
            let Some(service) = service_reference(name, inventory) else { continue };
            let uid = service.uid.clone().unwrap_or_default();
            if earlier.get(&uid) != Some(warning) {
                if !self.warnings.allow(MAX_PER_SECOND, now) {
                    self.retry_soon(now);
                    continue;
                }
                events.push((
                    service,
                    Notice { is_warning: true, reason: format!("{reason:?}"), message: message.clone() },
                ));
            }
            self.warned.insert(uid, warning.clone());
        }
        events
    }
}
