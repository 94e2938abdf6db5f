//! The next hops of learned routes: whether each can be reached, and its claims in the delta.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use crate::api::Object;
use crate::intent::{self, Claim, IDS_PER_GATEWAY};
use crate::kernel::model::{Family, Key, Resolution};
use crate::plan::{Delta, SelectedObjects};
use crate::support::stable_hash;

/// Far above the IDs that routing daemons count up from.
const FIRST_ID: u32 = 1 << 31;

pub(super) struct Gateway {
    pub address: IpAddr,
    /// None while it cannot be reached.
    pub reach: Option<Reachability>,
    /// How many routes should lead to it.
    pub routes: usize,
    /// The speaker has a path with it.
    pub is_listed: bool,
    wanted: Claims,
    claimed: Option<(Arc<Object>, Claims)>,
}

type Claims = Vec<(Key, Claim)>;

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
    /// By the ID of its group.
    pub by_group: HashMap<u32, Gateway>,
    /// By the address that is looked up, and then as BGP has it, which may be in the IPv4-mapped form.
    groups: BTreeMap<(IpAddr, IpAddr), u32>,
    pub has_unresolved: bool,
    /// Goes up whenever the speaker must be told the costs again.
    pub revision: u64,
}

impl Gateways {
    /// The ID comes from the address, so that the next run finds the same group.
    pub fn group_of(&mut self, address: IpAddr) -> u32 {
        *self.groups.entry((address.to_canonical(), address)).or_insert_with(|| {
            let mut group = FIRST_ID | stable_hash(&address.to_string()) as u32 | (IDS_PER_GATEWAY - 1);
            while self.by_group.contains_key(&group) {
                group = FIRST_ID | group.wrapping_add(IDS_PER_GATEWAY);
            }
            let gateway =
                Gateway { address, reach: None, routes: 0, is_listed: false, wanted: Vec::new(), claimed: None };
            self.by_group.insert(group, gateway);
            self.has_unresolved = true;
            group
        })
    }

    pub fn list(&mut self, addresses: Vec<IpAddr>) {
        let listed: HashSet<u32> = addresses.into_iter().map(|address| self.group_of(address)).collect();
        for (group, gateway) in &mut self.by_group {
            gateway.is_listed = listed.contains(group);
        }
        self.revision += 1;
    }

    pub fn cost(&self, address: IpAddr) -> Option<u32> {
        Some(self.by_group.get(self.groups.get(&(address.to_canonical(), address))?)?.reach?.cost)
    }

    pub fn within(&self, prefix: IpNet) -> impl Iterator<Item = &Gateway> {
        let lowest = IpAddr::from([0; 4]);
        let onwards = self.groups.range((prefix.network(), lowest)..);
        onwards
            .take_while(move |((address, _), _)| prefix.contains(address))
            .filter_map(|(_, group)| self.by_group.get(group))
    }

    pub fn any_in(&self, family: Family) -> bool {
        self.groups.keys().any(|(address, _)| Family::of(*address) == family)
    }

    /// Returns each group whose reach has changed, with what that was.
    pub fn resolve(
        &mut self,
        mut look_up: impl FnMut(IpAddr) -> Option<Resolution>,
        objects: &SelectedObjects,
        delta: &Delta,
    ) -> Vec<(u32, Option<Reachability>)> {
        self.has_unresolved = false;
        let mut changed = Vec::new();
        for (group, gateway) in &mut self.by_group {
            let found = look_up(gateway.address.to_canonical()).and_then(|Resolution { route, mtu, paths }| {
                let standby =
                    delta.winner(&Key::Route(route)).and_then(|owner| objects.intent(&owner.id)?.standby.as_deref());
                let reach = Reachability {
                    cost: route.metric,
                    prefix_length: route.destination.prefix_len(),
                    mtu: mtu.unwrap_or_default() as u16,
                };
                Some((reach, intent::gateway_claims(gateway.address, *group, &paths, standby)?))
            });
            let (reach, claims) = found.unzip();
            // With no path, what is there stays until the speaker has moved the routes.
            let keep = |(key, _): &(Key, Claim)| (key.clone(), Claim { value: None, is_shared: true });
            let next_hops = gateway.wanted.iter().filter(|(key, _)| matches!(key, Key::NextHop(_)));
            gateway.wanted = claims.unwrap_or_else(|| next_hops.map(keep).collect());
            let old = std::mem::replace(&mut gateway.reach, reach);
            changed.extend((old != reach).then_some((*group, old)));
        }
        self.revision += changed.len() as u64;
        changed
    }

    /// Only a gateway that has routes, wanted or installed, is in the kernel.
    pub fn update_claims(
        &mut self,
        owner: Option<&Arc<Object>>,
        is_installed: impl Fn(u32) -> bool,
        delta: &mut Delta,
    ) {
        for (group, gateway) in &mut self.by_group {
            let is_used = gateway.routes > 0 || is_installed(*group);
            let wanted = owner.filter(|_| is_used).map(|owner| (owner, &gateway.wanted));
            let held = gateway.claimed.as_ref().map(|(owner, claims)| (owner, claims));
            if wanted.map(|(owner, claims)| (&owner.id, claims)) == held.map(|(owner, claims)| (&owner.id, claims)) {
                continue;
            }
            let new = wanted.map(|(owner, claims)| (owner.clone(), claims.clone()));
            if let Some((owner, claims)) = gateway.claimed.take() {
                for (key, _) in &claims {
                    delta.release(key, &owner);
                }
            }
            if let Some((owner, claims)) = &new {
                for (key, claim) in claims {
                    delta.claim(key.clone(), owner, claim.clone());
                }
            }
            gateway.claimed = new;
        }
        self.by_group.retain(|_, gateway| gateway.is_listed || gateway.routes > 0 || gateway.claimed.is_some());
        self.groups.retain(|_, group| self.by_group.contains_key(group));
    }
}
