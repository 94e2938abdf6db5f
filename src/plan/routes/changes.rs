//! Which learned routes to write, and why some are left out.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;

use super::{LearnedRoutes, NextHops, Slot};
use crate::kernel::model::{Change, Family, Interest, Key, LearnedTarget, RouteKey, Value};
use crate::net::ScopedAddress;
use crate::plan::Delta;

/// Why a best path is not installed. These names are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Withheld {
    /// An object has a route to the same prefix.
    Object,
    /// It is one of this node's own subnets, or part of its pods' subnet.
    Connected,
    /// It would take the place of the route to a next hop.
    CoversNextHop,
    /// It cut the node off from the API server.
    LocksOut,
    /// The kernel does not have it yet, or has refused it.
    Pending,
}

impl LearnedRoutes {
    fn withheld(&self, prefix: IpNet, delta: &Delta) -> Option<Withheld> {
        let mut used = self.gateways.within(prefix).filter(|gateway| gateway.uses > 0);
        match () {
            () if delta.has_route_to(&self.options.place.key(prefix)) => Some(Withheld::Object),
            () if self.is_pinned(prefix) => Some(Withheld::LocksOut),
            () if self.subnets.contains_key(&prefix) || self.pod_subnets.iter().any(|pods| pods.contains(&prefix)) => {
                Some(Withheld::Connected)
            }
            () if used.any(|gateway| gateway.reach.is_some_and(|reach| reach.prefix_length <= prefix.prefix_len())) => {
                Some(Withheld::CoversNextHop)
            }
            () => None,
        }
    }

    /// Nothing if it is installed as the speaker has it.
    pub fn state(&self, prefix: IpNet, delta: &Delta) -> Option<Withheld> {
        let is_installed = self.slots.get(prefix).is_some_and(|slot| {
            let installed = self.targets.get(slot.installed);
            installed.is_some_and(|target| self.next_hops_of(target.group) == self.usable_next_hops(*slot))
                && slot.wanted.is_some()
        });
        self.withheld(prefix, delta).or((!is_installed).then_some(Withheld::Pending))
    }

    fn usable_next_hops(&self, slot: Slot) -> NextHops {
        let wanted = self.next_hops.get(slot.wanted).into_iter().flatten().copied();
        wanted.filter(|address| self.gateways.is_usable(*address)).collect()
    }

    /// The next changes, at most `most` of them. Each must then be passed to [`Self::set_installed`] or [`Self::refused`].
    pub fn changes(&mut self, most: usize, delta: &Delta) -> Vec<Change> {
        for (_, prefixes) in self.waiting.extract_if(.., |group, _| is_ready(*group, delta)) {
            self.dirty.extend(prefixes.keys());
        }
        let (mut changes, mut values, cause) = (Vec::new(), BTreeMap::new(), self.owner.clone());
        let mut change = |key: RouteKey, targets: [Option<LearnedTarget>; 2]| {
            let [before, after] = targets.map(|target| {
                target.map(|target| {
                    values.entry(target).or_insert_with(|| Value::Route(Arc::new(target.route()))).clone()
                })
            });
            Change { key: Key::Route(key), before, after, cause: cause.clone() }
        };
        while changes.len() < most
            && let Some(prefix) = self.dirty.pop_first()
        {
            let Some(&slot) = self.slots.get(prefix) else { continue };
            let installed = self.targets.get(slot.installed).copied();
            match self.target(prefix, slot, delta) {
                target if target != installed => {
                    changes.push(change(self.options.place.key(prefix), [installed, target]))
                }
                None if slot.wanted.is_none() => _ = self.slots.remove(prefix),
                _ => {}
            }
        }
        if changes.is_empty() && !self.keeps_orphans && self.refused.is_empty() {
            let has_successor = |key: &RouteKey| self.state(key.destination, delta) != Some(Withheld::Pending);
            let is_unwanted = |key: &RouteKey| self.slots.get(key.destination).is_none_or(|slot| slot.wanted.is_none());
            let removable = self.misplaced.keys().filter(|key| is_unwanted(key) || has_successor(key));
            changes.extend(removable.take(most).map(|key| change(*key, [self.installed_at(key), None])));
        }
        changes
    }

    /// What the kernel should have now. That is what it has already, while there is nothing better to give it.
    fn target(&mut self, prefix: IpNet, slot: Slot, delta: &Delta) -> Option<LearnedTarget> {
        let (installed, withheld) = (self.targets.get(slot.installed).copied(), self.withheld(prefix, delta));
        if let Some(earlier) = self.pins.get(&prefix).filter(|_| withheld == Some(Withheld::LocksOut)) {
            return earlier.filter(|earlier| {
                self.is_usable(earlier.group) && delta.observed(&Key::NextHop(earlier.group)).is_some()
            });
        }
        let must_stay = if slot.wanted.is_some() { self.defers_selection } else { self.keeps_orphans };
        if must_stay && self.orphans.contains(prefix) {
            return installed;
        }
        self.orphans.remove(prefix);
        if withheld.is_some() || slot.wanted.is_none() {
            return None;
        }
        let next_hops = self.usable_next_hops(slot);
        let current = installed.map(|target| target.group);
        let Some(group) = self.group_for(&next_hops, current, delta) else { return installed };
        if Some(group) != current && !is_ready(group, delta) {
            self.has_new_uses |= !self.waiting.contains_key(&group);
            self.waiting.entry(group).or_default().add(prefix);
            return installed;
        }
        self.has_new_uses |= Some(group) == current && !delta.is_claimed(&Key::NextHop(group));
        let mtu_of = |address: &ScopedAddress| Some(self.gateways.get(*address)?.reach?.mtu).filter(|mtu| *mtu != 0);
        Some(LearnedTarget {
            group,
            mtu: next_hops.iter().filter_map(mtu_of).min().unwrap_or_default(),
            preferred_source: self.options.sources[Family::of(prefix.addr()) as usize],
        })
    }

    /// A route keeps its group for as long as that leads the right way.
    fn group_for(&mut self, next_hops: &NextHops, current: Option<u32>, delta: &Delta) -> Option<u32> {
        match next_hops.as_slice() {
            [] => None,
            _ if current.is_some_and(|group| self.next_hops_of(group) == *next_hops) => current,
            [only] => self.gateways.get(*only)?.wanted.as_ref().map(|(group, _)| *group),
            _ => self.multipath.id_for(next_hops, &self.gateways, delta),
        }
    }
}

/// One that is not claimed may be out of date.
fn is_ready(group: u32, delta: &Delta) -> bool {
    delta.is_claimed(&Key::NextHop(group)) && delta.observed(&Key::NextHop(group)).is_some()
}
