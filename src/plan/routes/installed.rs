//! What the kernel has of the learned routes.

use std::collections::HashSet;

use ipnet::IpNet;

use super::LearnedRoutes;
use super::groups::FIRST_MULTIPATH_ID;
use crate::intent::IDS_PER_GATEWAY;
use crate::kernel::model::{Key, LearnedTarget, Place, RouteKey, Scope, Value};
use crate::net::PrefixSet;
use crate::plan::Delta;

impl LearnedRoutes {
    pub fn installed_at(&self, key: &RouteKey) -> Option<LearnedTarget> {
        let handle = match Place::of(key) == self.options.place {
            true => self.slots.get(key.destination).and_then(|slot| slot.installed),
            false => self.misplaced.get(key).copied(),
        };
        self.targets.get(handle).copied()
    }

    pub fn installed(&self) -> usize {
        self.targets.holders()
    }

    /// The nexthop objects that installed routes need. Removing one could remove the routes.
    pub fn needed_next_hops(&self, delta: &Delta) -> impl Fn(u32) -> bool + use<> {
        let last_of_block = |id: u32| if id < FIRST_MULTIPATH_ID { id | (IDS_PER_GATEWAY - 1) } else { id };
        let mut needed = HashSet::new();
        for (_, target) in self.targets.iter() {
            needed.insert(target.group);
            if let Some(Value::Group(members)) = delta.observed(&Key::NextHop(target.group)) {
                needed.extend(members.iter().map(|(id, _)| last_of_block(*id)));
            }
        }
        move |id| needed.contains(&last_of_block(id))
    }

    /// Records what the kernel has at one key, and says whether that is a change.
    pub fn set_installed(&mut self, key: &RouteKey, target: Option<LearnedTarget>) -> bool {
        let (new, is_new) = target.map(|target| self.targets.hold(&target)).unzip();
        let old = if Place::of(key) == self.options.place {
            let slot = self.slots.get_or_default(key.destination);
            let (old, is_wanted) = (std::mem::replace(&mut slot.installed, new), slot.wanted.is_some());
            match (old, new) {
                (None, Some(_)) if !is_wanted => self.orphans.add(key.destination),
                (_, None) => _ = self.orphans.remove(key.destination),
                _ => {}
            }
            if new.is_none() && !is_wanted {
                self.slots.remove(key.destination);
            }
            old
        } else if let Some(new) = new {
            self.misplaced.insert(*key, new)
        } else {
            self.misplaced.remove(key)
        };
        let was_last = old.is_some_and(|old| self.targets.release(old).is_some());
        self.has_new_uses |= was_last || is_new == Some(true);
        old != new
    }

    /// Something else may have changed a route.
    pub fn observe_one(&mut self, key: &RouteKey, target: Option<LearnedTarget>) {
        if self.set_installed(key, target) {
            self.dirty.add(key.destination);
        }
    }

    /// Takes in all that the kernel has in `scope`.
    pub fn observe(&mut self, scope: &Scope, found: Vec<(Place, LearnedTarget, Vec<IpNet>)>) {
        let (mut seen, mut seen_elsewhere) = (PrefixSet::default(), HashSet::new());
        for (place, target, prefixes) in found {
            for key in prefixes.into_iter().map(|prefix| place.key(prefix)) {
                self.observe_one(&key, Some(target));
                if place == self.options.place { seen.add(key.destination) } else { _ = seen_elsewhere.insert(key) }
            }
        }
        let gone = self.slots.iter().filter(|(prefix, slot)| slot.installed.is_some() && !seen.contains(*prefix));
        let gone = gone.map(|(prefix, _)| self.options.place.key(prefix));
        let gone = gone.chain(self.misplaced.keys().copied().filter(|key| !seen_elsewhere.contains(key)));
        for key in Vec::from_iter(gone.filter(|key| scope.contains(&Key::Route(*key)))) {
            self.observe_one(&key, None);
        }
    }

    /// A group has just been made. If routes led to an earlier one of that ID, they went with it.
    pub fn group_was_made(&mut self, group: u32) {
        let handles: HashSet<_> =
            self.targets.iter().filter(|(_, target)| target.group == group).map(|(handle, _)| handle).collect();
        if handles.is_empty() {
            return;
        }
        let lost = self.slots.iter().filter(|(_, slot)| slot.installed.is_some_and(|handle| handles.contains(&handle)));
        for prefix in Vec::from_iter(lost.map(|(prefix, _)| prefix)) {
            self.observe_one(&self.options.place.key(prefix), None);
            self.waiting.entry(group).or_default().add(prefix);
        }
    }

    /// The routes at the old place stay until their successors are in.
    pub(super) fn move_to(&mut self, place: Place) {
        let old = std::mem::replace(&mut self.options.place, place);
        let arrived = Vec::from_iter(self.misplaced.extract_if(.., |key, _| Place::of(key) == place));
        for (prefix, slot) in self.slots.iter_mut() {
            self.misplaced.extend(slot.installed.take().map(|handle| (old.key(prefix), handle)));
        }
        self.orphans = PrefixSet::default();
        for (key, handle) in arrived {
            self.slots.get_or_default(key.destination).installed = Some(handle);
            self.orphans.add(key.destination);
        }
    }
}
