//! An IPv4Pool's status. No I/O.

use k8s_openapi::jiff::Timestamp;

use super::allocate::{Allocation, History};
use super::inventory::{Inventory, Name, Pool};
use super::warning::Reason;
use crate::api::{AddressCounts, Condition, IPv4PoolStatus, Ipv4Address, RestingAddress, ServiceRefusal};

const MAX_REFUSALS: usize = 20;
/// These fit into an object with room to spare. The leader itself remembers any number.
const MAX_RESTING: usize = 5000;

/// The stored status with another condition.
pub fn with_readiness(pool: &Pool, reason: &str, message: &str, now: Timestamp) -> IPv4PoolStatus {
    let ready =
        Condition::new("Ready", reason == "Ready", reason, message, pool.generation, &pool.stored.conditions, now);
    IPv4PoolStatus { observed_generation: Some(pool.generation), conditions: vec![ready], ..pool.stored.clone() }
}

pub fn of(
    name: &Name,
    pool: &Pool,
    inventory: &Inventory,
    allocation: &Allocation,
    history: &History,
    now: Timestamp,
) -> IPv4PoolStatus {
    if let Err(error) = &pool.spec {
        return with_readiness(pool, "Invalid", &error.to_string(), now);
    }
    let concerns_it = |service: &Name| {
        let wanted = inventory.services.get(service).map(|service| Name::global(&service.pool));
        wanted.is_some_and(|wanted| wanted == *name || !inventory.pools.contains_key(&wanted))
    };
    let refusals = Vec::from_iter(allocation.refusals.iter().filter(|(service, _)| concerns_it(service)));
    let resting = pool.prefixes().flat_map(|prefix| history.resting.range(prefix.network()..=prefix.broadcast()));
    let resting = Vec::from_iter(resting.filter(|(address, _)| !allocation.used.contains(**address)));
    let (total, used) = (pool.size(), pool.prefixes().map(|prefix| allocation.used.count_within(prefix)).sum());
    let free = total.saturating_sub(used + resting.len() as u32);

    // What a tenant has got wrong is no fault of the pool's.
    let fault = refusals.iter().find(|(_, (reason, _))| matches!(reason, Reason::PoolFull | Reason::WriteFailed));
    let (reason, message) = match fault {
        Some((service, (reason, message))) => (format!("{reason:?}"), format!("{service}: {message}")),
        None => ("Ready".to_owned(), format!("{free} of {total} addresses are free")),
    };
    let listed = refusals.iter().take(MAX_REFUSALS).map(|(service, (reason, message))| ServiceRefusal {
        service: service.to_string(),
        reason: format!("{reason:?}"),
        message: message.clone(),
    });
    let stored = resting.iter().take(MAX_RESTING).map(|(address, rest)| RestingAddress {
        address: Ipv4Address(**address),
        service: rest.service.to_string(),
        until: format!("{:.3}", rest.until),
    });
    IPv4PoolStatus {
        addresses: Some(AddressCounts { total, used, resting: resting.len() as u32, free }),
        refused_services: Some(refusals.len() as u32),
        refusals: listed.collect(),
        resting: stored.collect(),
        ..with_readiness(pool, &reason, &message, now)
    }
}
