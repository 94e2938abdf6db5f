//! Desired against observed, key by key. Only keys that something has touched are compared again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use ipnet::{IpNet, Ipv4Net};
use smallvec::SmallVec;

use super::backoff::Backoff;
use super::packed::PackedMap;
use crate::api::{DeviceName, Object, Problem, Reason};
use crate::intent::Claim;
use crate::kernel::model::{Change, Class, Interest, Key, MAIN_TABLE, Reading, RouteKey, Scope, Value};
use crate::support::stable_hash;

#[derive(Default)]
pub(super) struct Entry {
    /// In order of rank, so the first one wins.
    pub claims: SmallVec<[(Arc<Object>, Claim); 1]>,
    pub observed: Option<Value>,
}

/// Something foreign that stands in a key's way.
pub(super) struct Obstacle {
    /// It has the very same key. Otherwise it is a route to the same prefix with a lower metric.
    pub occupies: bool,
    pub description: String,
}

#[derive(Default)]
pub struct Delta {
    entries: [PackedMap<Key, Entry>; Class::ALL.len()],
    /// Keys to compare again.
    dirty: Vec<Key>,
    /// Keys that are installed and no longer wanted, with the object that last wanted each.
    pub(super) unwanted: BTreeMap<Key, Option<Arc<Object>>>,
    /// Keys whose owner cannot say what it wants, with nothing installed to keep.
    pub(super) vacant: BTreeSet<Key>,
    pub(super) disputed: BTreeSet<Key>,
    pub(super) obstacles: BTreeMap<Key, Obstacle>,
    /// Keys held at an earlier value, or absent, whatever is claimed.
    pub(super) pins: BTreeMap<Key, Option<Value>>,
    pub(super) backoff: Backoff,
    highest_metric: u32,
    /// The sum of a hash of each mapping in the kernel, so it is the same in whatever order they came.
    pub mapping_digest: u64,
    /// While someone collects them: the IPv4 prefixes whose mapping or route has changed in the kernel.
    pub ipv4_news: Option<Vec<Ipv4Net>>,
    /// Goes up whenever a key is compared again.
    pub revision: u64,
}

enum Wanted<'a> {
    Value(&'a Value),
    WhateverIsThere,
    Nothing,
}

fn wanted<'a>(entry: &'a Entry, pin: Option<&'a Option<Value>>) -> Wanted<'a> {
    match (pin, entry.claims.first()) {
        (Some(Some(value)), _) | (None, Some((_, Claim { value: Some(value), .. }))) => Wanted::Value(value),
        (None, Some(_)) => Wanted::WhateverIsThere,
        (Some(None), _) | (None, None) => Wanted::Nothing,
    }
}

pub(super) fn is_met(observed: Option<&Value>, wanted: &Value) -> bool {
    observed.is_some_and(|observed| observed.satisfies(wanted))
}

impl Delta {
    pub(super) fn entry(&self, key: &Key) -> Option<&Entry> {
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

    /// `cause` is the object whose change was undone. The key is its doing if it now has to go.
    pub fn unpin(&mut self, key: Key, cause: Option<Arc<Object>>) {
        self.pins.remove(&key);
        self.unwanted.remove(&key);
        if self.touch(key.clone()).claims.is_empty() {
            self.unwanted.insert(key, cause);
        }
    }

    /// Takes in all that the kernel has in `scope`.
    pub fn observe(&mut self, scope: &Scope, reading: Reading, now: Instant) {
        let Reading { mut ours, foreign, .. } = reading;
        ours.sort_by(|(first, _), (second, _)| first.cmp(second));
        let entries = &self.entries[scope.class() as usize];
        let known = match scope {
            Scope::One(key) => entries.range(key..=key),
            _ => entries.range::<Key, _>(..),
        };
        let is_gone = |key: &Key| scope.contains(key) && ours.binary_search_by(|(found, _)| found.cmp(key)).is_err();
        let gone: Vec<Key> =
            known.filter(|(key, entry)| entry.observed.is_some() && is_gone(key)).map(|(key, _)| key.clone()).collect();
        gone.into_iter().for_each(|key| self.note(key, None, now));
        ours.into_iter().for_each(|(key, value)| self.note(key, Some(value), now));

        self.dirty.extend(self.obstacles.extract_if(.., |key, _| scope.contains(key)).map(|(key, _)| key));
        for (place, description) in foreign {
            for key in self.claims_behind(&place).cloned().collect::<Vec<_>>() {
                let is_meant_to_yield = key != place && matches!(key, Key::Route(route) if route.is_fallback());
                if !is_meant_to_yield && self.obstacles.get(&key).is_none_or(|other| !other.occupies) {
                    self.dirty.push(key.clone());
                    self.obstacles
                        .insert(key.clone(), Obstacle { occupies: key == place, description: description.clone() });
                }
            }
        }
    }

    /// Records what the kernel has at one key.
    pub fn note(&mut self, key: Key, found: Option<Value>, now: Instant) {
        let entry = self.entry(&key);
        if entry.and_then(|entry| entry.observed.as_ref()) == found.as_ref() {
            return;
        }
        if let Some(entry) = entry
            && let Wanted::Value(value) = wanted(entry, self.pins.get(&key))
            && is_met(entry.observed.as_ref(), value)
            && !is_met(found.as_ref(), value)
        {
            self.backoff.drifted(key.clone(), now);
        }
        let before = std::mem::replace(&mut self.touch(key.clone()).observed, found.clone());
        if let (Some(news), Key::Mapping(ipv4) | Key::Route(RouteKey { destination: IpNet::V4(ipv4), .. })) =
            (&mut self.ipv4_news, &key)
        {
            news.push(*ipv4);
        }
        if let Key::Mapping(ipv4) = key {
            self.mapping_digest =
                self.mapping_digest.wrapping_sub(mapping_hash(ipv4, before)).wrapping_add(mapping_hash(ipv4, found));
        }
    }

    /// The claimed keys that something at `place` would block or shadow.
    pub fn claims_behind(&self, place: &Key) -> impl Iterator<Item = &Key> + use<'_> {
        let last = match place {
            Key::Route(route) => Key::Route(RouteKey { metric: u32::MAX, ..*route }),
            other => other.clone(),
        };
        let behind = self.entries[place.class() as usize].range(place.clone()..=last);
        behind.filter(|(_, entry)| !entry.claims.is_empty()).map(|(key, _)| key)
    }

    /// Whether an object's working route to this very prefix is in the main table, or needs the place of a learned one.
    pub fn has_route_to(&self, destination: IpNet) -> bool {
        let mut claimed = self.claims_behind(&Key::Route(RouteKey { table: MAIN_TABLE, destination, metric: 0 }));
        claimed.any(|key| match key {
            Key::Route(route) => route.is_learned() || (self.observed(key).is_some() && !route.is_fallback()),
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

    pub fn has_work(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// What to create or replace, in the order to do it.
    pub fn additions(&mut self, now: Instant) -> Vec<Change> {
        let mut keys = std::mem::take(&mut self.dirty);
        self.revision += keys.len() as u64;
        keys.sort_unstable();
        keys.dedup();
        let mut changes: Vec<Change> = keys.into_iter().filter_map(|key| self.compare(key, now)).collect();
        // A gateway may be reachable only through another of our routes.
        let has_gateway = |change: &Change| matches!(&change.after, Some(Value::Route(route)) if route.has_gateway());
        if !changes.is_sorted_by_key(|change| (change.key.class(), has_gateway(change))) {
            changes.sort_by_key(|change| (change.key.class(), has_gateway(change)));
        }
        changes
    }

    /// An object that cannot yet say whether its route is alive keeps whatever is at the route's own metric, and claims
    /// the demoted route too. That only has to hold the prefix if the other is missing.
    fn is_needless_fallback(&self, key: &Key) -> bool {
        let Key::Route(route) = key else { return false };
        let is_kept_for_owner = |other: &Key| {
            let kept =
                self.entry(other).filter(|entry| entry.observed.is_some()).and_then(|entry| entry.claims.first());
            kept.is_some_and(|(owner, claim)| {
                claim.value.is_none() && self.winner(key).is_some_and(|winner| winner.id == owner.id)
            })
        };
        route.is_fallback()
            && !self.pins.contains_key(key)
            && self.claims_behind(&Key::Route(RouteKey { metric: 0, ..*route })).any(is_kept_for_owner)
    }

    fn compare(&mut self, key: Key, now: Instant) -> Option<Change> {
        let is_needless = self.is_needless_fallback(&key);
        let entries = &mut self.entries[key.class() as usize];
        let entry = entries.get(&key)?;
        let wanted = if is_needless { Wanted::WhateverIsThere } else { wanted(entry, self.pins.get(&key)) };
        set_member(&mut self.disputed, &key, entry.losers().next().is_some());
        set_member(
            &mut self.vacant,
            &key,
            matches!(wanted, Wanted::WhateverIsThere) && entry.observed.is_none() && !is_needless,
        );
        match wanted {
            Wanted::Value(value) if !is_met(entry.observed.as_ref(), value) => {
                let is_blocked = self.obstacles.get(&key).is_some_and(|obstacle| obstacle.occupies)
                    || self.backoff.must_wait(&key, now);
                let cause = entry.claims.first().map(|(owner, _)| owner.clone());
                return (!is_blocked).then(|| Change {
                    key,
                    before: entry.observed.clone(),
                    after: Some(value.clone()),
                    cause,
                });
            }
            Wanted::Value(_) | Wanted::WhateverIsThere => self.backoff.succeeded(&key),
            Wanted::Nothing if entry.observed.is_some() => {
                self.unwanted.entry(key).or_default();
            }
            Wanted::Nothing => {
                if entry.claims.is_empty() {
                    entries.remove(&key);
                    self.obstacles.remove(&key);
                }
                self.unwanted.remove(&key);
                self.backoff.forget(&key);
            }
        }
        None
    }

    pub fn failed(&mut self, key: Key, problem: Problem, now: Instant) {
        self.backoff.failed(key, problem, now);
    }

    /// Checks a change that the kernel accepted against what was then read back.
    pub fn confirm(&mut self, change: &Change, now: Instant) {
        let found = self.entry(&change.key).and_then(|entry| entry.observed.as_ref());
        let Some(written) = change.after.as_ref().filter(|written| !is_met(found, written)) else { return };
        let problem = match found {
            Some(found) => Problem::new(
                Reason::Unsupported,
                format_args!(
                    "this kernel took {} {written} but kept {found}: it is too old for the rest, so upgrade it",
                    change.key
                ),
            ),
            None => Problem::new(
                Reason::Contested,
                format_args!("{} was gone as soon as it was written: stop what removes it", change.key),
            ),
        };
        self.failed(change.key.clone(), problem, now);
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
        self.backoff.drift_repairs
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
        self.entry(key)?.claims.first()?.1.value.as_ref()
    }

    pub fn winner(&self, key: &Key) -> Option<&Object> {
        self.entry(key)?.claims.first().map(|(owner, _)| owner.as_ref())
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
    fn minds(&self, key: &Key) -> bool {
        self.claims_behind(key).next().is_some()
    }

    fn is_claimed(&self, key: &Key) -> bool {
        self.winner(key).is_some()
    }

    fn claimed(&self, class: Class) -> Box<dyn Iterator<Item = &Key> + '_> {
        Box::new(self.entries[class as usize].iter().filter(|(_, entry)| !entry.claims.is_empty()).map(|(key, _)| key))
    }
}

impl Entry {
    /// The objects whose claim gives way to the first.
    pub fn losers(&self) -> impl Iterator<Item = &Object> {
        let is_satisfied =
            |claim: &Claim| claim.is_shared && self.claims.first().is_some_and(|(_, winning)| winning == claim);
        self.claims.iter().skip(1).filter(move |(_, claim)| !is_satisfied(claim)).map(|(owner, _)| owner.as_ref())
    }
}

/// Relays of different releases compare these.
fn mapping_hash(ipv4: Ipv4Net, value: Option<Value>) -> u64 {
    let Some(Value::Mapping(ipv6)) = value else { return 0 };
    let hash = stable_hash(
        &[&ipv4.addr().octets()[..], &ipv6.addr().octets(), &[ipv4.prefix_len(), ipv6.prefix_len()]].concat(),
    );
    // Without this last mixing, two mappings that swapped their IPv6 sides could give the same sum.
    (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
}

fn set_member(set: &mut BTreeSet<Key>, key: &Key, is_member: bool) {
    if is_member {
        set.insert(key.clone());
    } else {
        set.remove(key);
    }
}
