//! Routes that were learned over BGP, against what the kernel has.
//!
//! This does for them what the delta does for all else, in a tenth of the memory: there may be millions, they have one
//! owner, and all that each says is which nexthop group it leads to.

mod changes;
mod gateways;
mod groups;
mod installed;
mod pool;

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use smallvec::SmallVec;

use self::gateways::Gateways;
use self::groups::MultipathGroups;
use self::pool::{Handle, Pool};
use super::{Delta, SelectedObjects};
use crate::api::{DeviceName, Object, Problem};
use crate::kernel::model::{Family, LearnedTarget, Place, Resolution, RouteKey};
use crate::net::{PrefixMap, PrefixSet, ScopedAddress, covering_prefixes};

/// The gateways of one route, in order.
pub type NextHops = SmallVec<[ScopedAddress; 2]>;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RouteOptions {
    pub place: Place,
    /// Where next hops are looked up.
    pub vrf: Option<DeviceName>,
    /// The preferred source for IPv4 and for IPv6.
    pub sources: [Option<IpAddr>; 2],
    pub resolves_via_default: bool,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    /// Of its next hops.
    wanted: Option<Handle>,
    /// Of its target.
    installed: Option<Handle>,
}

#[derive(Default)]
pub struct LearnedRoutes {
    options: RouteOptions,
    slots: PrefixMap<Slot>,
    next_hops: Pool<NextHops>,
    targets: Pool<LearnedTarget>,
    /// Those in another table or at another metric than the options now say.
    misplaced: BTreeMap<RouteKey, Handle>,
    /// Those that are as an earlier run left them.
    orphans: PrefixSet,
    gateways: Gateways,
    multipath: MultipathGroups,
    dirty: PrefixSet,
    /// By the group that has to be made first.
    waiting: BTreeMap<u32, PrefixSet>,
    /// Each with whether only pods are on it.
    subnets: BTreeMap<IpNet, bool>,
    pod_subnets: Vec<IpNet>,
    /// Prefixes that are held at an earlier target, or at none, until BGP has other next hops for them.
    pins: BTreeMap<IpNet, Option<LearnedTarget>>,
    /// The speaker, or the last one that there was.
    owner: Option<Arc<Object>>,
    /// Groups may have come into use, or gone out of it.
    has_new_uses: bool,
    keeps_orphans: bool,
    defers_selection: bool,
    refused: Vec<IpNet>,
    refusal: Option<Problem>,
}

impl LearnedRoutes {
    pub fn options(&self) -> RouteOptions {
        self.options
    }

    pub fn set_options(&mut self, options: RouteOptions) {
        if options == self.options {
            return;
        }
        if options.place != self.options.place {
            self.move_to(options.place);
        }
        (self.options, self.gateways.has_unresolved) = (options, true);
        self.dirty.extend(self.slots.keys());
        self.retry_refused();
    }

    /// With no next hops, the route is withdrawn.
    pub fn offer(&mut self, prefix: IpNet, next_hops: &NextHops) {
        let (new, is_new) = (!next_hops.is_empty()).then(|| self.next_hops.hold(next_hops)).unzip();
        let old = std::mem::replace(&mut self.slots.get_or_default(prefix).wanted, new);
        if old.is_some() && old != new {
            self.pins.remove(&prefix);
        }
        if is_new == Some(true) {
            self.count_uses(next_hops, 1);
        }
        if let Some(unused) = old.and_then(|old| self.next_hops.release(old)) {
            self.count_uses(&unused, -1);
        }
        self.dirty.add(prefix);
    }

    fn count_uses(&mut self, next_hops: &NextHops, step: isize) {
        for address in next_hops {
            let gateway = self.gateways.get_or_add(*address);
            let before = gateway.uses;
            gateway.uses = before.saturating_add_signed(step);
            if before == 0 || gateway.uses == 0 {
                self.has_new_uses = true;
                self.reconsider(covering_prefixes(address.address.to_canonical()));
            }
        }
    }

    /// Holds a prefix at this target, or out of the kernel.
    pub fn pin(&mut self, prefix: IpNet, target: Option<LearnedTarget>) {
        self.pins.insert(prefix, target);
        self.dirty.add(prefix);
    }

    pub fn unpin(&mut self, prefix: IpNet) {
        self.pins.remove(&prefix);
        self.dirty.add(prefix);
    }

    pub fn is_pinned(&self, prefix: IpNet) -> bool {
        self.pins.contains_key(&prefix)
    }

    fn next_hops_of(&self, group: u32) -> NextHops {
        let single = || self.gateways.by_group.get(&group).copied().into_iter().collect();
        self.multipath.next_hops(group).map_or_else(single, NextHops::clone)
    }

    /// Whether BGP still has a path by one of this group's gateways, and the kernel a way to it.
    pub fn is_usable(&self, group: u32) -> bool {
        self.next_hops_of(group).into_iter().any(|address| self.gateways.is_usable(address))
    }

    /// Call it before offering the routes that have these gateways.
    pub fn list_gateways(&mut self, addresses: Vec<ScopedAddress>) {
        self.gateways.list(addresses);
        self.dirty.extend(self.pins.keys().copied());
        self.has_new_uses = true;
    }

    pub fn forget_all(&mut self) {
        let wanted = self.slots.iter().filter(|(_, slot)| slot.wanted.is_some()).map(|(prefix, _)| prefix);
        for prefix in Vec::from_iter(wanted) {
            self.offer(prefix, &NextHops::new());
        }
        self.list_gateways(Vec::new());
    }

    pub fn cost(&self, gateway: ScopedAddress) -> Option<u32> {
        Some(self.gateways.get(gateway)?.reach?.cost)
    }

    pub fn cost_revision(&self) -> u64 {
        self.gateways.revision
    }

    pub fn has_gateway_within(&self, prefix: IpNet) -> bool {
        self.gateways.within(prefix).next().is_some()
    }

    pub fn has_gateways(&self, family: Family) -> bool {
        self.gateways.any_in(family)
    }

    pub fn devices(&self) -> impl Iterator<Item = DeviceName> {
        self.gateways.devices.iter().copied()
    }

    pub fn has_unresolved(&self) -> bool {
        self.gateways.has_unresolved
    }

    pub fn has_new_claims(&self) -> bool {
        self.has_new_uses
    }

    pub fn has_work(&self) -> bool {
        !self.dirty.is_empty() || self.has_new_uses || self.has_unresolved()
    }

    pub fn reconsider(&mut self, prefixes: impl Iterator<Item = IpNet>) {
        self.dirty.extend(prefixes.filter(|prefix| self.slots.contains(*prefix)));
    }

    pub fn resolve(
        &mut self,
        mut look_up: impl FnMut(ScopedAddress) -> Option<Resolution>,
        subnets: BTreeMap<IpNet, bool>,
        objects: &SelectedObjects,
        delta: &Delta,
    ) {
        self.set_subnets(subnets);
        let counts = |found: &Resolution| self.options.resolves_via_default || found.route.destination.prefix_len() > 0;
        let mut improved = HashSet::new();
        for (address, old) in self.gateways.resolve(|address| look_up(address).filter(counts), objects, delta) {
            let Some(gateway) = self.gateways.get(address).filter(|gateway| gateway.uses > 0) else { continue };
            // The MTU is the one thing that a route cannot leave to its group.
            if gateway.reach.is_some_and(|new| old.is_none_or(|old| old.mtu != new.mtu)) {
                improved.insert(address);
            }
            self.reconsider(covering_prefixes(address.address.to_canonical()));
        }
        let sets = self.next_hops.iter().filter(|(_, set)| set.iter().any(|address| improved.contains(address)));
        let sets: HashSet<Handle> = sets.map(|(handle, _)| handle).collect();
        if !sets.is_empty() {
            let affected = self.slots.iter().filter(|(_, slot)| slot.wanted.is_some_and(|set| sets.contains(&set)));
            self.dirty.extend(affected.map(|(prefix, _)| prefix));
        }
        self.has_new_uses |= !self.gateways.all.is_empty();
    }

    fn set_subnets(&mut self, subnets: BTreeMap<IpNet, bool>) {
        let old = std::mem::replace(&mut self.subnets, subnets);
        for subnet in old.keys().chain(self.subnets.keys()).filter(|subnet| old.get(subnet) != self.subnets.get(subnet))
        {
            self.dirty.extend(self.slots.within(*subnet));
        }
        self.pod_subnets = self.subnets.iter().filter(|(_, has_pods)| **has_pods).map(|(subnet, _)| *subnet).collect();
    }

    /// The object in whose name the routes are claimed.
    pub fn set_owner(&mut self, object: &Object) {
        if self.owner.as_ref().is_none_or(|owner| owner.id != object.id) {
            (self.owner, self.has_new_uses) = (Some(Arc::new(object.as_learned_owner())), true);
        }
    }

    pub fn owner(&self) -> Option<&Object> {
        self.owner.as_deref()
    }

    pub fn update_claims(&mut self, delta: &mut Delta) {
        if !std::mem::take(&mut self.has_new_uses) {
            return;
        }
        self.multipath.drop_failed(&self.gateways);
        for group in Vec::from_iter(self.waiting.keys().copied().filter(|group| !self.is_usable(*group))) {
            self.dirty.extend(self.waiting.remove(&group).unwrap_or_default().keys());
        }
        let used = self.targets.iter().map(|(_, target)| target.group).chain(self.waiting.keys().copied()).collect();
        self.multipath.update_claims(&mut self.gateways, self.owner.as_ref(), &used, delta);
    }

    pub fn keeps_orphans(&self) -> bool {
        self.keeps_orphans
    }

    /// Whether the routes of an earlier run stay although BGP has no path for them.
    pub fn keep_orphans(&mut self, keeps: bool) {
        if std::mem::replace(&mut self.keeps_orphans, keeps) && !keeps {
            self.dirty.extend(self.orphans.keys());
        }
    }

    /// Whether they stay as they are although BGP has a path, because a better one may still be on its way.
    pub fn defer_selection(&mut self, defers: bool) {
        if std::mem::replace(&mut self.defers_selection, defers) && !defers {
            self.dirty.extend(self.orphans.keys());
        }
    }

    pub fn refused(&mut self, prefix: IpNet, problem: Problem) {
        self.refused.push(prefix);
        self.refusal.get_or_insert(problem);
    }

    pub fn retry_refused(&mut self) {
        self.dirty.extend(std::mem::take(&mut self.refused));
        self.refusal = None;
    }

    /// The first of the kernel's refusals.
    pub fn problem(&self) -> Option<Problem> {
        self.refusal.clone()
    }
}
