//! What must be read again before it can be trusted.

use std::collections::BTreeSet;

use crate::kernel::model::{Class, Key, Scope};

#[derive(Default)]
pub struct Stale {
    /// The table of devices and addresses.
    pub devices: bool,
    /// The answers that intents were given.
    pub answers: bool,
    /// Beyond this many, one dump is cheaper than a lookup for each.
    pub max_single_keys: usize,
    scopes: BTreeSet<Scope>,
    keys: BTreeSet<Key>,
}

impl Stale {
    pub fn everything() -> Self {
        Self {
            devices: true,
            answers: true,
            scopes: Class::ALL.into_iter().map(Scope::Class).collect(),
            ..Self::default()
        }
    }

    pub fn add_class(&mut self, class: Class) {
        self.scopes.insert(Scope::Class(class));
    }

    pub fn add_key(&mut self, key: &Key) {
        let scope = Scope::around(key);
        if self.covers(&scope) {
            return;
        }
        if self.keys.len() < self.max_single_keys {
            self.keys.insert(key.clone());
        } else {
            self.scopes.insert(scope);
        }
    }

    /// For a key that could not be read on its own.
    pub fn widen(&mut self, key: &Key) {
        self.scopes.insert(Scope::around(key));
    }

    fn covers(&self, scope: &Scope) -> bool {
        self.scopes.contains(scope) || self.scopes.contains(&Scope::Class(scope.class()))
    }

    pub fn is_empty(&self) -> bool {
        !self.devices && !self.answers && self.scopes.is_empty() && self.keys.is_empty()
    }

    pub fn next_key(&mut self) -> Option<Key> {
        loop {
            let key = self.keys.pop_first()?;
            if !self.covers(&Scope::around(&key)) {
                return Some(key);
            }
        }
    }

    /// Whole classes come first, in the order of their keys, and make reading their tables needless.
    pub fn next_scope(&mut self) -> Option<Scope> {
        let scope = self.scopes.pop_first()?;
        self.scopes.retain(|other| scope != Scope::Class(other.class()));
        Some(scope)
    }
}
