//! Taking in what the kernel has.

use std::sync::mpsc;
use std::time::Instant;

use super::{Delta, Obstacle, Wanted, is_met, wanted};
use crate::api::{Problem, Reason};
use crate::kernel::model::{Change, Key, Reading, Scope, Value};

impl Delta {
    /// Gives each of the chosen keys whenever it changes in the kernel, until the receiver is dropped.
    pub fn subscribe(&mut self, is_wanted: fn(&Key) -> bool) -> mpsc::Receiver<Key> {
        let (sender, receiver) = mpsc::channel();
        self.subscribers.push((is_wanted, sender));
        receiver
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
        for key in gone {
            self.set_observed(key, None, now);
        }
        for (key, value) in ours {
            self.set_observed(key, Some(value), now);
        }

        self.dirty.extend(self.obstacles.extract_if(.., |key, _| scope.contains(key)).map(|(key, _)| key));
        for (place, description) in foreign {
            for key in self.claims_obstructed_by(&place).cloned().collect::<Vec<_>>() {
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
    pub fn set_observed(&mut self, key: Key, found: Option<Value>, now: Instant) {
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
        self.touch(key.clone()).observed = found;
        self.subscribers.retain(|(is_wanted, sender)| !is_wanted(&key) || sender.send(key.clone()).is_ok());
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
}
