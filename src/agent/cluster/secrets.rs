//! A new password can cut a node off just as an edit to its speaker can, so it is on trial too. No I/O.

use std::collections::BTreeMap;
use std::time::Instant;

use super::rollback::{Phase, Rollback, Subject};
use crate::source::{Keys, Secrets};
use crate::subsystems::Keyring;

struct Versions {
    latest: Keys,
    /// The last with which the server was reached.
    confirmed: Keys,
}

#[derive(Default)]
pub struct SecretVersions(BTreeMap<String, Versions>);

impl SecretVersions {
    /// With None, it is no longer followed.
    pub fn take(&mut self, name: String, keys: Option<Keys>, rollback: &mut Rollback) {
        let Some(keys) = keys else {
            self.0.remove(&name);
            return rollback.secret_changed(&name, false, Instant::now());
        };
        let first = || Versions { latest: keys.clone(), confirmed: keys.clone() };
        let versions = self.0.entry(name.clone()).or_insert_with(first);
        if std::mem::replace(&mut versions.latest, keys) != versions.latest {
            // With no key there was no session to lose.
            let is_new = versions.latest != versions.confirmed && !versions.confirmed.is_empty();
            rollback.secret_changed(&name, is_new, Instant::now());
        }
    }

    /// Gives the keyring the version of each that should be in force.
    pub fn sync(&mut self, rollback: &Rollback, keyring: &mut Keyring) {
        let in_force = self.0.iter_mut().map(|(name, versions)| {
            let phase = rollback.phase(&Subject::Secret(name.clone()));
            if phase.is_none() {
                versions.confirmed.clone_from(&versions.latest);
            }
            (name.clone(), if phase == Some(Phase::InForce) { &versions.latest } else { &versions.confirmed }.clone())
        });
        keyring.set(in_force.collect(), false);
    }

    pub fn confirmed(&self, keyring: &Keyring) -> Secrets {
        let wanted = self.0.iter().filter(|(name, _)| keyring.wants(name));
        wanted.map(|(name, versions)| (name.clone(), versions.confirmed.clone())).collect()
    }
}
