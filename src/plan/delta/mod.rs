//! Desired against observed, key by key. Only keys that something has touched are compared again.

mod additions;
mod backoff;
mod observe;
mod problems;
mod removals;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, mpsc};
use std::time::Instant;

use ipnet::IpNet;
use smallvec::SmallVec;

use self::backoff::Backoff;
use crate::api::{DeviceName, Object, Problem};
use crate::intent::Claim;
use crate::kernel::model::{Class, Interest, Key, RouteKey, Value};
use crate::plan::packed::PackedMap;

#[derive(Default)]
struct Entry {
    /// In order of rank.
    claims: SmallVec<[(Arc<Object>, Claim); 1]>,
    observed: Option<Value>,
}

/// Something foreign that stands in a key's way.
struct Obstacle {
    /// It has the very same key. Otherwise it is a route to the same prefix with a lower metric.
    occupies: bool,
    description: String,
}

/// Which keys someone wants to hear of, and where to send them.
type Subscriber = (fn(&Key) -> bool, mpsc::Sender<Key>);

#[derive(Default)]
pub struct Delta {
    entries: [PackedMap<Key, Entry>; Class::ALL.len()],
    /// Keys to compare again.
    dirty: Vec<Key>,
    /// Keys that are installed and no longer wanted, with the object that last wanted each.
    unwanted: BTreeMap<Key, Option<Arc<Object>>>,
    /// Keys whose owner cannot say what it wants, with nothing installed to keep.
    vacant: BTreeSet<Key>,
    disputed: BTreeSet<Key>,
    obstacles: BTreeMap<Key, Obstacle>,
    /// Keys held at an earlier value, or absent, whatever is claimed.
    pins: BTreeMap<Key, Option<Value>>,
    backoff: Backoff,
    highest_metric: u32,
    subscribers: Vec<Subscriber>,
    revision: u64,
}

enum Wanted<'a> {
    Value(&'a Value),
    WhateverIsThere,
    Nothing,
}

fn wanted<'a>(entry: &'a Entry, pin: Option<&'a Option<Value>>) -> Wanted<'a> {
    match (pin, entry.winner()) {
        (Some(Some(value)), _) | (None, Some((_, Claim { value: Some(value), .. }))) => Wanted::Value(value),
        (None, Some(_)) => Wanted::WhateverIsThere,
        (Some(None), _) | (None, None) => Wanted::Nothing,
    }
}

fn is_met(observed: Option<&Value>, wanted: &Value) -> bool {
    observed.is_some_and(|observed| observed.satisfies(wanted))
}

impl Delta {
    fn entry(&self, key: &Key) -> Option<&Entry> {
        self.entries[key.class() as usize].get(key)
    }

    /// Marks a key for comparing, and gives its entry.
    fn touch(&mut self, key: Key) -> &mut Entry {
        self.dirty.push(key.clone());
        self.entries[key.class() as usize].get_or_default(key)
    }

    pub fn claim(&mut self, key: Key, owner: &Arc<Object>, claim: Claim) {
        if let Key::Route(route) = &key
            && !route.is_fallback()
        {
            self.highest_metric = self.highest_metric.max(route.metric);
        }
        self.unwanted.remove(&key);
        self.backoff.forget(&key);
        let claims = &mut self.touch(key).claims;
        match claims.binary_search_by(|(other, _)| other.rank().cmp(&owner.rank())) {
            Ok(at) => claims[at] = (owner.clone(), claim),
            Err(at) => claims.insert(at, (owner.clone(), claim)),
        }
    }

    pub fn release(&mut self, key: &Key, owner: &Arc<Object>) {
        self.backoff.forget(key);
        let entry = self.touch(key.clone());
        if let Ok(at) = entry.claims.binary_search_by(|(other, _)| other.rank().cmp(&owner.rank())) {
            entry.claims.remove(at);
        }
        if entry.claims.is_empty() && entry.observed.is_some() {
            self.unwanted.insert(key.clone(), Some(owner.clone()));
        }
    }

    pub fn pin(&mut self, key: Key, value: Option<Value>) {
        self.unwanted.remove(&key);
        self.backoff.forget(&key);
        self.pins.insert(key.clone(), value);
        self.touch(key);
    }

    pub fn is_pinned(&self, key: &Key) -> bool {
        self.pins.contains_key(key)
    }

    /// `cause` is the object whose change was undone. If nobody claims the key, its removal is put down to that object.
    pub fn unpin(&mut self, key: Key, cause: Option<Arc<Object>>) {
        self.pins.remove(&key);
        self.unwanted.remove(&key);
        if self.touch(key.clone()).claims.is_empty() {
            self.unwanted.insert(key, cause);
        }
    }

    /// The claimed keys that something at `place` would block or shadow.
    pub fn claims_obstructed_by(&self, place: &Key) -> impl Iterator<Item = &Key> + use<'_> {
        let last = match place {
            Key::Route(route) => Key::Route(RouteKey { metric: u32::MAX, ..*route }),
            other => other.clone(),
        };
        let behind = self.entries[place.class() as usize].range(place.clone()..=last);
        behind.filter(|(_, entry)| !entry.claims.is_empty()).map(|(key, _)| key)
    }

    /// Whether an object has a working route to the prefix of a learned one in its table, or needs its very key.
    pub fn has_route_to(&self, learned: &RouteKey) -> bool {
        let mut claimed = self.claims_obstructed_by(&Key::Route(RouteKey { metric: 0, ..*learned }));
        claimed.any(|key| match key {
            Key::Route(route) => route == learned || (self.observed(key).is_some() && !route.is_fallback()),
            _ => false,
        })
    }

    /// The destinations of the routes that are waiting to be compared.
    pub fn touched_destinations(&self) -> impl Iterator<Item = IpNet> {
        self.dirty.iter().filter_map(|key| if let Key::Route(route) = key { Some(route.destination) } else { None })
    }

    /// The classes of the keys that are waiting to be compared.
    pub fn touched_classes(&self) -> BTreeSet<Class> {
        self.dirty.iter().chain(self.unwanted.keys()).map(Key::class).fold(BTreeSet::new(), |mut classes, class| {
            classes.insert(class);
            classes
        })
    }

    /// Goes up whenever a key is compared again.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn has_work(&self) -> bool {
        !self.dirty.is_empty()
    }

    pub fn failed(&mut self, key: Key, problem: Problem, now: Instant) {
        self.backoff.failed(key, problem, now);
    }

    /// Brings back the keys whose wait is over, and says whether time has changed anything.
    pub fn tick(&mut self, now: Instant) -> bool {
        self.dirty.extend(self.backoff.take_due(now));
        self.backoff.expire_drift(now) || self.has_work()
    }

    /// Something has changed that the kernel's refusals may have depended on.
    pub fn retry_refused(&mut self) {
        self.dirty.extend(self.backoff.take_refused());
    }

    pub fn next_retry(&self) -> Option<Instant> {
        self.backoff.next_due()
    }

    /// How often something that was in place has had to be put back.
    pub fn drift_repairs(&self) -> u64 {
        self.backoff.drift_repairs()
    }

    /// How many things an earlier run left that are still there.
    pub fn orphans(&self) -> usize {
        self.unwanted.values().filter(|owner| owner.is_none()).count()
    }

    /// Of any route that has been claimed in this run.
    pub fn highest_metric(&self) -> u32 {
        self.highest_metric
    }

    pub fn obstructed(&self) -> impl Iterator<Item = &Key> {
        self.obstacles.keys()
    }

    pub fn knows(&self, key: &Key) -> bool {
        self.entry(key).is_some()
    }

    pub fn count(&self, class: Class) -> usize {
        self.entries[class as usize].len()
    }

    pub fn knows_any(&self, class: Class) -> bool {
        !self.entries[class as usize].is_empty()
    }

    pub fn observed(&self, key: &Key) -> Option<&Value> {
        self.entry(key)?.observed.as_ref()
    }

    pub fn all_observed(&self) -> impl Iterator<Item = (&Key, &Value)> {
        self.entries
            .iter()
            .flat_map(|class| class.iter())
            .filter_map(|(key, entry)| Some((key, entry.observed.as_ref()?)))
    }

    pub fn wanted(&self, key: &Key) -> Option<&Value> {
        self.entry(key)?.winner()?.1.value.as_ref()
    }

    pub fn winner(&self, key: &Key) -> Option<&Object> {
        self.entry(key)?.winner().map(|(owner, _)| owner.as_ref())
    }

    /// The classes in which a change to `device` may have altered something with no notification.
    pub fn classes_that_depend_on(&self, device: DeviceName) -> impl Iterator<Item = Class> {
        let depends = move |(key, entry): (&Key, &Entry)| {
            key.device() == Some(device) || entry.observed.as_ref().is_some_and(|value| value.depends_on(device))
        };
        Class::ALL.into_iter().filter(move |class| self.entries[*class as usize].iter().any(depends))
    }
}

impl Interest for Delta {
    fn is_in_the_way(&self, key: &Key) -> bool {
        self.claims_obstructed_by(key).next().is_some()
    }

    fn is_claimed(&self, key: &Key) -> bool {
        self.winner(key).is_some()
    }

    fn claimed(&self, class: Class) -> Box<dyn Iterator<Item = &Key> + '_> {
        Box::new(self.entries[class as usize].iter().filter(|(_, entry)| !entry.claims.is_empty()).map(|(key, _)| key))
    }
}

impl Entry {
    /// An object that only keeps what it shares has no say while another knows what should be there.
    fn deciding_claims(&self) -> impl Iterator<Item = &(Arc<Object>, Claim)> {
        self.claims.iter().filter(|(_, claim)| claim.value.is_some() || !claim.is_shared)
    }

    fn winner(&self) -> Option<&(Arc<Object>, Claim)> {
        self.deciding_claims().next().or(self.claims.first())
    }

    /// The objects whose claim gives way to the winner's.
    fn losers(&self) -> impl Iterator<Item = &Object> {
        let is_satisfied =
            |claim: &Claim| claim.is_shared && self.winner().is_some_and(|(_, winning)| winning == claim);
        self.deciding_claims().skip(1).filter(move |(_, claim)| !is_satisfied(claim)).map(|(owner, _)| owner.as_ref())
    }
}
