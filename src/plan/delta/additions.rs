//! What to put into the kernel.

use std::collections::BTreeSet;
use std::time::Instant;

use super::{Delta, Wanted, is_met, wanted};
use crate::kernel::model::{Change, Key, RouteKey};

impl Delta {
    /// What to create or replace, in the order to do it.
    pub fn additions(&mut self, now: Instant) -> Vec<Change> {
        let mut keys = std::mem::take(&mut self.dirty);
        self.revision += keys.len() as u64;
        keys.sort_unstable();
        keys.dedup();
        let mut changes: Vec<Change> = keys.into_iter().filter_map(|key| self.compare(key, now)).collect();
        if !changes.is_sorted_by_key(Change::stage) {
            changes.sort_by_key(Change::stage);
        }
        changes
    }

    /// An object that cannot yet say whether its route is alive keeps whatever is at the route's own metric, and claims
    /// the demoted route too. That only has to hold the prefix if the other is missing.
    fn is_needless_fallback(&self, key: &Key) -> bool {
        let Key::Route(route) = key else { return false };
        let is_kept_for_owner = |other: &Key| {
            let kept = self.entry(other).filter(|entry| entry.observed.is_some()).and_then(|entry| entry.winner());
            kept.is_some_and(|(owner, claim)| {
                claim.value.is_none() && self.winner(key).is_some_and(|winner| winner.id == owner.id)
            })
        };
        route.is_fallback()
            && !self.pins.contains_key(key)
            && self.claims_obstructed_by(&Key::Route(RouteKey { metric: 0, ..*route })).any(is_kept_for_owner)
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
                let cause = entry.winner().map(|(owner, _)| owner.clone());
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
}

fn set_member(set: &mut BTreeSet<Key>, key: &Key, is_member: bool) {
    if is_member {
        set.insert(key.clone());
    } else {
        set.remove(key);
    }
}
