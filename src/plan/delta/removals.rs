//! What to take out of the kernel, and what has to stay for now.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;

use super::Delta;
use crate::api::{Object, ObjectId};
use crate::kernel::model::{Change, Class, Family, Interest, Key, RouteKind, Value};

impl Delta {
    /// What to remove, in the order to do it. Call it once the additions have been made.
    /// `must_stay` picks what to keep of an earlier run's things, because their owner may still exist.
    pub fn removals(&self, must_stay: impl Fn(&Key, Option<&Value>) -> bool, now: Instant) -> Vec<Change> {
        let stalled = self.stalled_moves();
        let waits_for_successor = |key: &Key, owner: &Object| match key {
            // Without its exceptions, a route that is being kept would take more than it did.
            Key::Route(_) if matches!(self.observed(key), Some(Value::Route(route)) if route.kind == RouteKind::Throw) => {
                stalled.contains(&(&owner.id, None))
            }
            Key::Route(route) => stalled.contains(&(&owner.id, Some(route.destination))),
            // One that only moves to another priority must not linger, because it would spoil the order.
            Key::Rule(rule) => stalled.contains(&(&owner.id, None)) && !self.has_rule_to(rule.family, rule.table),
            _ => false,
        };
        let removable = self.unwanted.iter().rev().filter(|(key, owner)| match owner {
            _ if self.backoff.must_wait(key, now) => false,
            _ if self.pins.contains_key(key) => true,
            Some(owner) => !waits_for_successor(key, owner),
            None => !must_stay(key, self.observed(key)),
        });
        let change = |(key, owner): (&Key, &Option<Arc<Object>>)| {
            Some(Change {
                key: key.clone(),
                before: Some(self.entry(key)?.observed.clone()?),
                after: None,
                cause: owner.clone(),
            })
        };
        let mut changes: Vec<Change> = removable.filter_map(change).collect();
        changes.sort_by_key(|change| Reverse(change.stage()));
        changes
    }

    fn has_rule_to(&self, family: Family, table: u32) -> bool {
        self.claimed(Class::Rule)
            .any(|key| matches!(key, Key::Rule(rule) if (rule.family, rule.table) == (family, table)))
    }

    /// An edit that moves a route to another metric, table or match must not remove the old one while
    /// the new one is missing. This lists such destinations by owner, and each owner again with none.
    fn stalled_moves(&self) -> HashSet<(&ObjectId, Option<IpNet>)> {
        let blocked = self.obstacles.iter().filter(|(_, obstacle)| obstacle.occupies).map(|(key, _)| key);
        let missing =
            self.backoff.failed_keys().chain(&self.vacant).chain(blocked).filter(|_| !self.unwanted.is_empty());
        let routes = missing.filter_map(|key| match (key, self.entry(key)?.winner()) {
            (Key::Route(route), Some((owner, _))) => Some((&owner.id, route.destination)),
            _ => None,
        });
        routes.flat_map(|(owner, destination)| [(owner, Some(destination)), (owner, None)]).collect()
    }
}
