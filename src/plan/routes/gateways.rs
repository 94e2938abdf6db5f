//! The next hops of learned routes, and whether each can be reached.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::IpAddr;

use ipnet::IpNet;

use super::groups::{self, Held};
use crate::api::DeviceName;
use crate::intent::GatewayClaims;
use crate::kernel::model::{Family, Key, Resolution};
use crate::net::ScopedAddress;
use crate::plan::{Delta, SelectedObjects};

#[derive(Default)]
pub(super) struct Gateway {
    /// None while it cannot be reached.
    pub reach: Option<Reachability>,
    /// How many sets of next hops it is in.
    pub uses: usize,
    /// The speaker has a path with it.
    pub is_listed: bool,
    /// The ID of its own group, and its claims as of when it could last be reached.
    pub wanted: Option<(u32, GatewayClaims)>,
    pub held_members: Held,
    pub held_group: Held,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Reachability {
    pub cost: u32,
    /// Of the route that leads to it.
    pub prefix_length: u8,
    /// Zero for none.
    pub mtu: u16,
}

#[derive(Default)]
pub(super) struct Gateways {
    /// By the address that is looked up, and then as BGP has it, which may be in the IPv4-mapped form.
    pub all: BTreeMap<(IpAddr, ScopedAddress), Gateway>,
    pub by_group: HashMap<u32, ScopedAddress>,
    /// The devices that lead to them.
    pub devices: BTreeSet<DeviceName>,
    pub has_unresolved: bool,
    /// Goes up whenever the speaker must be told the costs again.
    pub revision: u64,
}

fn key(gateway: ScopedAddress) -> (IpAddr, ScopedAddress) {
    (gateway.address.to_canonical(), gateway)
}

impl Gateways {
    pub fn get(&self, address: ScopedAddress) -> Option<&Gateway> {
        self.all.get(&key(address))
    }

    pub fn get_or_add(&mut self, address: ScopedAddress) -> &mut Gateway {
        self.all.entry(key(address)).or_insert_with(|| {
            self.has_unresolved = true;
            Gateway::default()
        })
    }

    /// Whether BGP still has a path by it, and the kernel a way to it.
    pub fn is_usable(&self, address: ScopedAddress) -> bool {
        self.get(address).is_some_and(|gateway| gateway.is_listed && gateway.reach.is_some())
    }

    pub fn list(&mut self, addresses: Vec<ScopedAddress>) {
        let listed = HashSet::<ScopedAddress>::from_iter(addresses);
        for address in &listed {
            self.get_or_add(*address);
        }
        for ((_, address), gateway) in &mut self.all {
            gateway.is_listed = listed.contains(address);
        }
        self.revision += 1;
    }

    pub fn within(&self, prefix: IpNet) -> impl Iterator<Item = &Gateway> {
        let onwards = self.all.range((prefix.network(), IpAddr::from([0; 4]).into())..);
        onwards.take_while(move |((address, _), _)| prefix.contains(address)).map(|(_, gateway)| gateway)
    }

    pub fn any_in(&self, family: Family) -> bool {
        self.all.keys().any(|(address, _)| Family::of(*address) == family)
    }

    /// Returns each gateway whose reach has changed, with what that was.
    pub fn resolve(
        &mut self,
        mut look_up: impl FnMut(ScopedAddress) -> Option<Resolution>,
        objects: &SelectedObjects,
        delta: &Delta,
    ) -> Vec<(ScopedAddress, Option<Reachability>)> {
        self.has_unresolved = false;
        self.devices.clear();
        let mut changed = Vec::new();
        for (&(canonical, address), gateway) in &mut self.all {
            let found = look_up(ScopedAddress { address: canonical, ..address });
            let reach = found.and_then(|Resolution { route, mtu, paths }| {
                let standby =
                    delta.winner(&Key::Route(route)).and_then(|owner| objects.intent(&owner.id)?.standby.as_deref());
                let claims_at = |group: u32| GatewayClaims::new(address.address, group, &paths, standby);
                let group = match &gateway.wanted {
                    Some((group, _)) => *group,
                    None => groups::gateway_id(address, |id| self.by_group.contains_key(&id), claims_at, delta)?,
                };
                gateway.wanted = Some((group, claims_at(group)?));
                self.by_group.insert(group, address);
                self.devices.extend(paths.iter().flat_map(|path| &path.hops).filter_map(|hop| hop.device));
                // The metrics of links' own routes are no distances: Linux gives IPv4's 0 and IPv6's 256.
                let is_on_link = paths.iter().flat_map(|path| &path.hops).all(|hop| hop.via == Some(canonical));
                let (cost, prefix_length) = (if is_on_link { 0 } else { route.metric }, route.destination.prefix_len());
                Some(Reachability { cost, prefix_length, mtu: mtu.unwrap_or_default() as u16 })
            });
            let old = std::mem::replace(&mut gateway.reach, reach);
            changed.extend((old != reach).then_some((address, old)));
        }
        self.revision += changed.len() as u64;
        changed
    }

    pub fn forget_unused(&mut self) {
        self.all.retain(|_, gateway| gateway.is_listed || gateway.uses > 0 || gateway.held_members.is_some());
        self.by_group.retain(|_, address| self.all.contains_key(&key(*address)));
    }
}
