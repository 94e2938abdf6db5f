//! Deciding which Service has which address. No I/O.

use std::collections::{BTreeMap, HashMap};
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::Ipv6Net;
use k8s_openapi::jiff::Timestamp;

use super::address_set::AddressSet;
use super::inventory::{ADDRESS, Assignment, Inventory, Mapping, Name, POOL, Pool};
use super::service::Service;
use super::warning::{Reason, Warning};
use crate::api::{IPv4PoolSpec, Ipv4Address};
use crate::support::stable_hash;

#[derive(Clone, Debug, PartialEq)]
pub struct Rest {
    pub service: Name,
    pub until: Timestamp,
}

/// What outlasts one decision.
#[derive(Default)]
pub struct History {
    pub resting: BTreeMap<Ipv4Addr, Rest>,
    /// The assignments that had a mapping at the last decision.
    last_seen: Vec<Assignment>,
}

#[derive(Default)]
pub struct Allocation {
    /// Every mapping that we should have.
    pub mappings: BTreeMap<Ipv4Addr, (Assignment, Ipv6Addr)>,
    pub refusals: BTreeMap<Name, Warning>,
    /// The addresses that are neither free nor resting.
    pub used: AddressSet,
}

impl History {
    /// Takes in what an earlier leader has stored, and rests the addresses whose mappings have gone.
    fn update(&mut self, inventory: &Inventory, now: Timestamp) {
        for stored in inventory.pools.values().flat_map(|pool| &pool.stored.resting) {
            if let Ok(until) = stored.until.parse()
                && self.resting.get(&stored.address.0).is_none_or(|known| known.until < until)
            {
                self.resting.insert(stored.address.0, Rest { service: Name::parse(&stored.service), until });
            }
        }
        self.resting.retain(|_, rest| now < rest.until);
        let present = inventory.mappings.values().filter_map(|mapping| mapping.assignment.clone()).collect();
        for earlier in std::mem::replace(&mut self.last_seen, present) {
            if !inventory.mappings.contains_key(&Mapping::name_for(earlier.address)) {
                self.rest(&earlier, inventory, now);
            }
        }
    }

    fn rest(&mut self, Assignment { address, service, pool }: &Assignment, inventory: &Inventory, now: Timestamp) {
        let time = inventory.pools.get(&Name::global(pool)).and_then(Pool::rest_time);
        let until = now.saturating_add(time.unwrap_or(IPv4PoolSpec::DEFAULT_REUSE_AFTER)).unwrap_or(now);
        if self.resting.get(address).is_none_or(|rest| rest.service != *service) {
            self.resting.insert(*address, Rest { service: service.clone(), until });
        }
    }
}

/// Call it only with whole lists. A Service that is missing from them loses its address.
pub fn allocate(inventory: &Inventory, history: &mut History, now: Timestamp) -> Allocation {
    history.update(inventory, now);
    let mut allocator = Allocator::new(inventory, &history.resting);
    let mut services = Vec::from_iter(&inventory.services);
    services.sort_by_cached_key(|(name, service)| {
        (!allocator.is_mapped_to(name, service.ipv6.ok()), service.address.is_none(), service.created)
    });
    for (name, service) in services {
        if let Err(refusal) = allocator.serve(name, service) {
            allocator.outcome.refusals.insert(name.clone(), refusal);
        }
    }
    let mut outcome = allocator.outcome;
    for assignment in inventory.mappings.values().filter_map(|mapping| mapping.assignment.as_ref()) {
        if !outcome.mappings.contains_key(&assignment.address) {
            history.rest(assignment, inventory, now);
        }
    }
    for address in outcome.mappings.keys() {
        outcome.used.insert((*address).into());
        // A new assignment still needs its place kept until its mapping is there.
        if inventory.mappings.contains_key(&Mapping::name_for(*address)) {
            history.resting.remove(address);
        }
    }
    outcome
}

struct Allocator<'a> {
    inventory: &'a Inventory,
    resting: &'a BTreeMap<Ipv4Addr, Rest>,
    /// Each Service's mappings, oldest first. It has two while it moves.
    held: HashMap<&'a Name, Vec<(&'a Assignment, &'a Mapping)>>,
    last_address: HashMap<&'a Name, Ipv4Addr>,
    /// Those that have a mapping or are about to, and all of `outcome.used`.
    taken: AddressSet,
    taken_or_resting: AddressSet,
    /// A translator has one mapping for each IPv6 address. Each says whose that is.
    taken_ipv6: HashMap<Ipv6Net, &'a Name>,
    outcome: Allocation,
}

impl<'a> Allocator<'a> {
    fn new(inventory: &'a Inventory, resting: &'a BTreeMap<Ipv4Addr, Rest>) -> Self {
        let (mut held, mut taken_ipv6) = (HashMap::<_, Vec<_>>::new(), HashMap::new());
        let mut used = AddressSet::default();
        for (name, mapping) in &inventory.mappings {
            if let Some(assignment) = &mapping.assignment {
                held.entry(&assignment.service).or_default().push((assignment, mapping));
                continue;
            }
            for prefix in mapping.ipv4.into_iter().chain(Mapping::address_in(&name.name).map(Into::into)) {
                used.insert(prefix);
            }
            taken_ipv6.extend(mapping.ipv6.zip(Some(name)));
        }
        for address in inventory.translators.values().chain(inventory.speakers.values()).flatten() {
            used.insert((*address).into());
        }
        let mut taken = used.clone();
        for mappings in held.values_mut() {
            mappings.sort_by_key(|(_, mapping)| mapping.created);
            for (assignment, _) in mappings {
                taken.insert(assignment.address.into());
            }
        }
        let mut taken_or_resting = taken.clone();
        for address in resting.keys() {
            taken_or_resting.insert((*address).into());
        }
        let mut by_age = Vec::from_iter(resting);
        by_age.sort_by_key(|(_, rest)| rest.until);
        let last_address = by_age.into_iter().map(|(address, rest)| (&rest.service, *address)).collect();
        let outcome = Allocation { used, ..Allocation::default() };
        Self { inventory, resting, held, last_address, taken, taken_or_resting, taken_ipv6, outcome }
    }

    fn held_by(&self, service: &Name) -> impl Iterator<Item = (&'a Assignment, &'a Mapping)> {
        self.held.get(service).into_iter().flatten().copied()
    }

    fn is_mapped_to(&self, service: &Name, ipv6: Option<Ipv6Addr>) -> bool {
        self.held_by(service).any(|(_, mapping)| mapping.ipv6 == ipv6.map(Into::into))
    }

    fn serve(&mut self, name: &'a Name, service: &Service) -> Result<(), Warning> {
        let ipv6 = service.ipv6.map_err(|(reason, why)| (reason, why.to_owned()))?;
        if let Some(other) = self.taken_ipv6.get(&ipv6.into()).filter(|_| !self.is_mapped_to(name, Some(ipv6))) {
            let is_visible = other.namespace.is_empty() || other.namespace == name.namespace;
            let other = if is_visible { other.to_string() } else { "another Service".to_owned() };
            let advice =
                format!("{ipv6} is already mapped, for {other}: use that IPv4 address, or do not share this one");
            return Err((Reason::AddressTaken, advice));
        }
        let chosen = self.choose(name, service);
        let restored = || self.own_address(name, self.pool_for(name, service).ok()?);
        let address = chosen.as_ref().ok().copied().or_else(restored);
        let new = address.map(|address| Assignment { address, service: name.clone(), pool: service.pool.clone() });
        // What it has stays for as long as it may, until what it asks for is there.
        let has_new = self.held_by(name).any(|(held, _)| Some(held.address) == address);
        let old =
            self.held_by(name).map(|(held, _)| held).find(|held| !has_new && self.may_keep(held, service)).cloned();
        for assignment in new.into_iter().chain(old) {
            self.taken.insert(assignment.address.into());
            self.taken_or_resting.insert(assignment.address.into());
            self.taken_ipv6.insert(ipv6.into(), name);
            self.outcome.mappings.insert(assignment.address, (assignment, ipv6));
        }
        chosen.map(drop)
    }

    /// None while the Namespace has not been heard of.
    fn admits(&self, pool: &Pool, service: &Name) -> Option<bool> {
        let Some(selector) = &pool.spec.as_ref().ok()?.namespace_selector else { return Some(true) };
        Some(selector.matches(self.inventory.namespaces.get(&Name::global(&service.namespace))?))
    }

    /// A pool that is missing may only be late, as in a restore, so its Services keep what they have.
    fn may_keep(&self, held: &Assignment, service: &Service) -> bool {
        match self.inventory.pools.get(&Name::global(&held.pool)).filter(|pool| pool.spec.is_ok()) {
            Some(pool) => pool.contains(held.address) && self.admits(pool, &held.service) != Some(false),
            None => held.pool == service.pool,
        }
    }

    fn pool_for(&self, name: &Name, service: &Service) -> Result<&'a Pool, Warning> {
        let wanted = &service.pool;
        match self.inventory.pools.get(&Name::global(wanted)) {
            _ if wanted.is_empty() => Err((Reason::UnknownPool, format!("{ADDRESS} needs the annotation {POOL} too"))),
            None => {
                Err((Reason::UnknownPool, format!("there is no IPv4Pool {wanted:.70?}: create it, or correct {POOL}")))
            }
            Some(Pool { spec: Err(_), .. }) => {
                Err((Reason::UnknownPool, format!("the IPv4Pool {wanted} is invalid: see its status")))
            }
            Some(pool) if self.admits(pool, name) == Some(true) => Ok(pool),
            Some(_) => {
                let advice = format!(
                    "the namespaceSelector of the IPv4Pool {wanted} leaves out {}: ask its administrator",
                    name.namespace
                );
                Err((Reason::NamespaceNotAllowed, advice))
            }
        }
    }

    fn choose(&self, name: &Name, service: &Service) -> Result<Ipv4Addr, Warning> {
        let pool = self.pool_for(name, service)?;
        if let Some(text) = &service.address {
            return self.grant(text, name, service, pool);
        }
        self.own_address(name, pool).or_else(|| self.first_free(name, pool)).ok_or_else(|| {
            (Reason::PoolFull, format!("the IPv4Pool {} has no free address: add some, or wait for one", service.pool))
        })
    }

    /// The one that it has, or else the one that rests for it.
    fn own_address(&self, service: &Name, pool: &Pool) -> Option<Ipv4Addr> {
        let last = self.last_address.get(service).copied().filter(|address| !self.taken.contains(*address));
        self.held_by(service).map(|(held, _)| held.address).chain(last).find(|address| pool.contains(*address))
    }

    /// The address that a Service names.
    fn grant(&self, text: &str, name: &Name, service: &Service, pool: &Pool) -> Result<Ipv4Addr, Warning> {
        let Ipv4Address(address) =
            text.parse().map_err(|error| (Reason::InvalidAddress, format!("{ADDRESS}: {error}")))?;
        let taken =
            |why: String| Err((Reason::AddressTaken, format!("{address} {why}: choose another, or remove {ADDRESS}")));
        // Within one namespace an address may be moved on purpose, from a Service that no longer needs it.
        let needs_it = |last: &Name| self.inventory.services.contains_key(last) && self.held_by(last).next().is_none();
        let is_barred = |last: &Name| last != name && (last.namespace != name.namespace || needs_it(last));
        let rest = self.resting.get(&address).filter(|rest| is_barred(&rest.service));
        match rest {
            _ if !pool.contains(address) => Err((
                Reason::InvalidAddress,
                format!("{address} is not in the IPv4Pool {}: correct {ADDRESS}", service.pool),
            )),
            _ if self.held_by(name).any(|(held, _)| held.address == address) => Ok(address),
            _ if self.outcome.used.contains(address) => taken("belongs to a static mapping or a router".to_owned()),
            Some(rest) => taken(format!("is resting until {:.0}", rest.until)),
            None if self.taken.contains(address) => taken("belongs to another Service".to_owned()),
            None => Ok(address),
        }
    }

    /// The search starts at a hash of the name, so a Service tends to get the same address even if every record is lost.
    fn first_free(&self, service: &Name, pool: &Pool) -> Option<Ipv4Addr> {
        let mut skipped = stable_hash(&service.to_string()).checked_rem(pool.size().into())? as u32;
        let start = pool.prefixes().find_map(|prefix| {
            let size = prefix.hostmask().to_bits() + 1;
            let found = (skipped < size).then(|| Ipv4Addr::from_bits(prefix.network().to_bits() + skipped));
            skipped = skipped.saturating_sub(size);
            found
        })?;
        let mut onwards = [start, Ipv4Addr::UNSPECIFIED]
            .into_iter()
            .flat_map(|from| pool.prefixes().map(move |prefix| (from, prefix)));
        onwards.find_map(|(from, prefix)| {
            self.taken_or_resting.first_gap(from.max(prefix.network())).filter(|gap| prefix.contains(gap))
        })
    }
}
