//! Routes that were learned over BGP, against what the kernel has.
//!
//! This does for them what the delta does for all else, in a fifth of the memory: there may be millions, each has one
//! owner, and all that it says is which gateway's group it leads to.

mod gateways;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use self::gateways::Gateways;
use super::{Delta, SelectedObjects};
use crate::api::{Object, Problem};
use crate::intent::IDS_PER_GATEWAY;
use crate::kernel::model::{Change, Family, Key, LearnedTarget, Resolution, RouteKey, Scope, Value};

#[derive(Clone, Copy, Default)]
struct Slot {
    /// The group that it should lead to. Zero for none.
    wanted: u32,
    /// Its group is zero if the kernel has none.
    installed: LearnedTarget,
    /// An earlier run left it, and BGP has said nothing of it yet.
    is_orphan: bool,
}

/// Why a best path is not installed. These names are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Withheld {
    /// An object has a route to the same prefix.
    Object,
    /// It is one of this node's own subnets.
    Connected,
    /// It would take the place of the route to a next hop.
    CoversNextHop,
    /// It cut the node off from the API server.
    LocksOut,
    /// The kernel does not have it yet, or has refused it.
    Pending,
}

#[derive(Default)]
pub struct LearnedRoutes {
    slots: BTreeMap<IpNet, Slot>,
    gateways: Gateways,
    /// How many installed routes lead to each group.
    installed: HashMap<u32, usize>,
    dirty: Vec<IpNet>,
    subnets: BTreeSet<IpNet>,
    /// Prefixes that are held at an earlier target, or at none, until BGP has another next hop for them.
    pins: BTreeMap<IpNet, LearnedTarget>,
    /// The speaker, or the last one that there was.
    owner: Option<Arc<Object>>,
    /// Gateways may have come into use, or gone out of it.
    has_new_uses: bool,
    kept_orphans: bool,
    refused: Vec<IpNet>,
    refusal: Option<Problem>,
}

fn count(counts: &mut HashMap<u32, usize>, old: u32, new: u32) {
    if new != 0 {
        *counts.entry(new).or_default() += 1;
    }
    if let Some(left) = counts.remove(&old).filter(|left| *left > 1) {
        counts.insert(old, left - 1);
    }
}

impl LearnedRoutes {
    pub fn offer(&mut self, prefix: IpNet, next_hop: Option<IpAddr>) {
        let group = next_hop.map_or(0, |address| self.gateways.group_of(address));
        let slot = self.slots.entry(prefix).or_default();
        slot.is_orphan = false;
        if ![0, group].contains(&slot.wanted) {
            self.pins.remove(&prefix);
        }
        for (group, step) in [(std::mem::replace(&mut slot.wanted, group), -1), (group, 1)] {
            let Some(gateway) = self.gateways.by_group.get_mut(&group) else { continue };
            let before = gateway.routes;
            gateway.routes = before.saturating_add_signed(step);
            if before == 0 || gateway.routes == 0 {
                self.has_new_uses = true;
                self.dirty.extend(covering(gateway.address));
            }
        }
        self.dirty.push(prefix);
    }

    pub fn pin(&mut self, prefix: IpNet, target: Option<LearnedTarget>) {
        match target {
            Some(target) => self.pins.insert(prefix, target),
            None => self.pins.remove(&prefix),
        };
        self.dirty.push(prefix);
    }

    pub fn installed_at(&self, prefix: IpNet) -> LearnedTarget {
        self.slots.get(&prefix).map(|slot| slot.installed).unwrap_or_default()
    }

    pub fn is_pinned(&self, prefix: IpNet) -> bool {
        self.pins.contains_key(&prefix)
    }

    /// Whether BGP still has a path by this group's gateway, and the kernel a way to it.
    pub fn is_usable(&self, group: u32) -> bool {
        self.gateways.by_group.get(&group).is_some_and(|gateway| gateway.is_listed && gateway.reach.is_some())
    }

    pub fn list_gateways(&mut self, addresses: Vec<IpAddr>) {
        self.gateways.list(addresses);
        self.dirty.extend(self.pins.keys());
        self.has_new_uses = true;
    }

    pub fn forget_all(&mut self) {
        let wanted: Vec<IpNet> =
            self.slots.iter().filter(|(_, slot)| slot.wanted != 0).map(|(prefix, _)| *prefix).collect();
        for prefix in wanted {
            self.offer(prefix, None);
        }
        self.list_gateways(Vec::new());
    }

    pub fn cost(&self, gateway: IpAddr) -> Option<u32> {
        self.gateways.cost(gateway)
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

    pub fn has_unresolved(&self) -> bool {
        self.gateways.has_unresolved
    }

    pub fn has_work(&self) -> bool {
        !self.dirty.is_empty() || self.has_new_uses || self.has_unresolved()
    }

    /// Whether an installed route needs this nexthop object. Removing it would remove the route.
    pub fn depend_on(&self, id: u32) -> bool {
        self.installed.contains_key(&(id | (IDS_PER_GATEWAY - 1)))
    }

    fn reconsider_where(&mut self, is_meant: impl Fn(&Slot) -> bool) {
        self.dirty.extend(self.slots.iter().filter(|(_, slot)| is_meant(slot)).map(|(prefix, _)| *prefix));
    }

    pub fn reconsider(&mut self, prefixes: impl Iterator<Item = IpNet>) {
        self.dirty.extend(prefixes.filter(|prefix| self.slots.contains_key(prefix)));
    }

    pub fn resolve(
        &mut self,
        look_up: impl FnMut(IpAddr) -> Option<Resolution>,
        subnets: BTreeSet<IpNet>,
        objects: &SelectedObjects,
        delta: &Delta,
    ) {
        let old_subnets = std::mem::replace(&mut self.subnets, subnets);
        self.dirty
            .extend(old_subnets.symmetric_difference(&self.subnets).filter(|subnet| self.slots.contains_key(subnet)));
        for (group, old) in self.gateways.resolve(look_up, objects, delta) {
            let Some(gateway) = self.gateways.by_group.get(&group).filter(|gateway| gateway.routes > 0) else {
                continue;
            };
            self.dirty.extend(covering(gateway.address));
            // The MTU is the one thing that a route cannot leave to its group.
            if gateway.reach.is_some_and(|new| old.is_none_or(|old| old.mtu != new.mtu)) {
                self.reconsider_where(|slot| slot.wanted == group);
            }
        }
        self.has_new_uses |= !self.gateways.by_group.is_empty();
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
        if std::mem::take(&mut self.has_new_uses) {
            self.gateways.update_claims(self.owner.as_ref(), |group| self.installed.contains_key(&group), delta);
        }
    }

    fn withheld(&self, prefix: IpNet, delta: &Delta) -> Option<Withheld> {
        let mut used = self.gateways.within(prefix).filter(|gateway| gateway.routes > 0);
        match () {
            () if delta.has_route_to(prefix) => Some(Withheld::Object),
            () if self.is_pinned(prefix) => Some(Withheld::LocksOut),
            () if self.subnets.contains(&prefix) => Some(Withheld::Connected),
            () if used.any(|gateway| gateway.reach.is_some_and(|reach| reach.prefix_length <= prefix.prefix_len())) => {
                Some(Withheld::CoversNextHop)
            }
            () => None,
        }
    }

    /// Nothing if it is installed as the speaker has it.
    pub fn state(&self, prefix: IpNet, delta: &Delta) -> Option<Withheld> {
        let is_installed =
            self.slots.get(&prefix).is_some_and(|slot| slot.wanted != 0 && slot.wanted == slot.installed.group);
        self.withheld(prefix, delta).or((!is_installed).then_some(Withheld::Pending))
    }

    pub fn keeps_orphans(&self) -> bool {
        self.kept_orphans
    }

    pub fn keep_orphans(&mut self, keeps: bool) {
        if std::mem::replace(&mut self.kept_orphans, keeps) && !keeps {
            self.reconsider_where(|slot| slot.is_orphan);
        }
    }

    /// The next changes, at most `most` of them. Each must then be passed to [`Self::set_installed`] or [`Self::refused`].
    pub fn changes(&mut self, most: usize, delta: &Delta) -> Vec<Change> {
        let (mut changes, mut values) = (Vec::new(), HashMap::new());
        let mut value = |binding: LearnedTarget| {
            (binding.group != 0)
                .then(|| values.entry(binding).or_insert_with(|| Value::Route(Arc::new(binding.route()))).clone())
        };
        while changes.is_empty() && !self.dirty.is_empty() {
            let mut batch = self.dirty.split_off(self.dirty.len().saturating_sub(most));
            batch.sort_unstable();
            batch.dedup();
            for prefix in batch {
                let Some(&slot) = self.slots.get(&prefix) else { continue };
                match self.target(prefix, slot, delta) {
                    Some(target) if target != slot.installed => changes.push(Change {
                        key: Key::Route(RouteKey::learned(prefix)),
                        before: value(slot.installed),
                        after: value(target),
                        cause: self.owner.clone(),
                    }),
                    _ if slot.wanted == 0 && slot.installed.group == 0 => _ = self.slots.remove(&prefix),
                    _ => {}
                }
            }
        }
        self.dirty.shrink_to(2 * self.dirty.len().max(most));
        changes
    }

    /// None leaves it as it is.
    fn target(&self, prefix: IpNet, slot: Slot, delta: &Delta) -> Option<LearnedTarget> {
        let withheld = self.withheld(prefix, delta);
        if let Some(earlier) = self.pins.get(&prefix).filter(|_| withheld == Some(Withheld::LocksOut)) {
            let can_stay = self.is_usable(earlier.group) && delta.observed(&Key::NextHop(earlier.group)).is_some();
            return Some(if can_stay { *earlier } else { LearnedTarget::default() });
        }
        if withheld.is_some() || slot.wanted == 0 {
            return (!(slot.is_orphan && self.kept_orphans)).then(LearnedTarget::default);
        }
        delta.observed(&Key::NextHop(slot.wanted))?;
        Some(LearnedTarget { group: slot.wanted, mtu: self.gateways.by_group.get(&slot.wanted)?.reach?.mtu })
    }

    /// Records what the kernel has at one prefix, and says whether that is a change.
    pub fn set_installed(&mut self, prefix: IpNet, installed: LearnedTarget) -> bool {
        let mut entry = match self.slots.entry(prefix) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(_) if installed.group == 0 => return false,
            Entry::Vacant(entry) => entry.insert_entry(Slot { is_orphan: true, ..Slot::default() }),
        };
        let old = std::mem::replace(&mut entry.get_mut().installed, installed);
        if entry.get().wanted == 0 && installed.group == 0 {
            entry.remove();
        }
        if old.group != installed.group {
            count(&mut self.installed, old.group, installed.group);
            self.has_new_uses |= old.group != 0 && !self.installed.contains_key(&old.group);
        }
        old != installed
    }

    /// Something else has changed a route. Says whether it was one of these.
    pub fn observe_one(&mut self, prefix: IpNet, installed: LearnedTarget) -> bool {
        let has_changed = self.set_installed(prefix, installed);
        self.dirty.extend(has_changed.then_some(prefix));
        has_changed
    }

    /// Takes in all that the kernel has in `scope`.
    pub fn observe(&mut self, scope: &Scope, mut all: Vec<(IpNet, LearnedTarget)>) {
        all.sort_unstable_by_key(|(prefix, _)| *prefix);
        let is_gone = |prefix: IpNet| {
            scope.contains(&Key::Route(RouteKey::learned(prefix)))
                && all.binary_search_by_key(&prefix, |(found, _)| *found).is_err()
        };
        let gone = self.slots.iter().filter(|(prefix, slot)| slot.installed.group != 0 && is_gone(**prefix));
        let gone: Vec<(IpNet, LearnedTarget)> = gone.map(|(prefix, _)| (*prefix, LearnedTarget::default())).collect();
        for (prefix, installed) in gone.into_iter().chain(all) {
            self.observe_one(prefix, installed);
        }
    }

    /// A group has just been made. If routes led to an earlier one of that ID, they went with it.
    pub fn group_was_made(&mut self, group: u32) {
        let lost = self.installed.contains_key(&group).then(|| self.slots.iter()).into_iter().flatten();
        let lost: Vec<IpNet> =
            lost.filter(|(_, slot)| slot.installed.group == group).map(|(prefix, _)| *prefix).collect();
        for prefix in lost {
            self.set_installed(prefix, LearnedTarget::default());
        }
        self.reconsider_where(|slot| slot.wanted == group);
    }

    pub fn refused(&mut self, prefix: IpNet, problem: Problem) {
        self.refused.push(prefix);
        self.refusal.get_or_insert(problem);
    }

    pub fn retry_refused(&mut self) {
        self.dirty.append(&mut self.refused);
        self.refusal = None;
    }

    /// The first of the kernel's refusals.
    pub fn problem(&self) -> Option<Problem> {
        self.refusal.clone()
    }

    pub fn installed(&self) -> usize {
        self.installed.values().sum()
    }
}

/// Every prefix that holds a gateway.
fn covering(gateway: IpAddr) -> impl Iterator<Item = IpNet> {
    std::iter::successors(Some(IpNet::from(gateway.to_canonical())), IpNet::supernet)
}
