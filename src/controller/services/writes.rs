//! The difference between our objects as they are and as they should be. No I/O.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::allocate::Allocation;
use super::dns::Record;
use super::inventory::{Inventory, Mapping, Name, POOL, SERVICE_NAME, SERVICE_NAMESPACE};
use crate::api::Labels;

/// To a mapping or a DNSEndpoint.
#[derive(Debug)]
pub struct Write {
    pub name: Name,
    /// Whom it is for.
    pub service: Name,
    /// Of the object that is there. One that has taken its name since is left alone.
    pub uid: Option<String>,
    /// Its labels and its spec. None deletes it.
    pub wanted: Option<(Labels, Value)>,
}

impl Write {
    pub fn is_for_dns(&self) -> bool {
        !self.name.namespace.is_empty()
    }
}

fn labels(service: &Name) -> Labels {
    [(SERVICE_NAMESPACE, &service.namespace), (SERVICE_NAME, &service.name)]
        .map(|(key, value)| (key.to_owned(), value.clone()))
        .into()
}

pub fn for_mappings(inventory: &Inventory, allocation: &Allocation) -> Vec<Write> {
    let mut writes = Vec::new();
    for (name, mapping) in &inventory.mappings {
        if let Some(held) = mapping.assignment.as_ref().filter(|held| !allocation.mappings.contains_key(&held.address))
        {
            writes.push(Write {
                name: name.clone(),
                service: held.service.clone(),
                uid: Some(mapping.uid.clone()),
                wanted: None,
            });
        }
    }
    for (address, (assignment, ipv6)) in &allocation.mappings {
        let name = Mapping::name_for(*address);
        let found = inventory.mappings.get(&name);
        let is_right = |found: &Mapping| {
            (found.assignment.as_ref(), found.ipv4, found.ipv6)
                == (Some(assignment), Some((*address).into()), Some((*ipv6).into()))
        };
        if !found.is_some_and(is_right) {
            let mut labels = labels(&assignment.service);
            labels.insert(POOL.to_owned(), assignment.pool.clone());
            let wanted = Some((labels, json!({"ipv4": address, "ipv6": ipv6})));
            writes.push(Write {
                name,
                service: assignment.service.clone(),
                uid: found.map(|found| found.uid.clone()),
                wanted,
            });
        }
    }
    writes
}

/// An address is published only once its mapping is there.
pub fn for_records(inventory: &Inventory, allocation: &Allocation) -> Vec<Write> {
    let mut wanted = BTreeMap::new();
    for (address, (assignment, _)) in &allocation.mappings {
        let service = &assignment.service;
        if let Some(hostnames) = inventory.services.get(service).and_then(|service| service.hostnames.as_ref())
            && inventory.mappings.contains_key(&Mapping::name_for(*address))
        {
            wanted.insert(Record::name_for(service), (service, hostnames.spec(*address)));
        }
    }
    let unwanted = inventory.records.iter().filter(|(name, _)| !wanted.contains_key(name));
    let mut writes = Vec::from_iter(unwanted.map(|(name, Record { uid, .. })| Write {
        name: name.clone(),
        service: Name::default(),
        uid: Some(uid.clone()),
        wanted: None,
    }));
    for (name, (service, spec)) in wanted {
        let found = inventory.records.get(&name);
        if found.is_none_or(|found| found.spec != spec) {
            writes.push(Write {
                name,
                service: service.clone(),
                uid: found.map(|found| found.uid.clone()),
                wanted: Some((labels(service), spec)),
            });
        }
    }
    writes
}
