//! The Secrets that this node's objects name.

use std::collections::BTreeSet;

use tokio::sync::watch;

use super::Waker;
use crate::api::{Kind, Problem, Reason, SecretKeyRef, Spec};
use crate::plan::SelectedObjects;
use crate::source::Secrets;
use crate::support::Secret;

#[derive(Default)]
pub struct Keyring {
    secrets: Secrets,
    /// In a cluster, one that is not among them has not been read yet. One that does not exist has no keys.
    has_all: bool,
    wanted: watch::Sender<BTreeSet<String>>,
    waker: Waker,
    revision: u64,
    /// The revision of the objects as last synced.
    synced: Option<u64>,
}

impl Keyring {
    pub fn new(waker: &Waker) -> Self {
        Self { waker: waker.clone(), ..Self::default() }
    }

    /// The names of the Secrets that the source must follow.
    pub fn subscribe(&self) -> watch::Receiver<BTreeSet<String>> {
        self.wanted.subscribe()
    }

    /// Goes up whenever a Secret changes.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn wants(&self, name: &str) -> bool {
        self.wanted.borrow().contains(name)
    }

    pub fn set(&mut self, secrets: Secrets, has_all: bool) {
        if (&secrets, has_all) != (&self.secrets, self.has_all) {
            (self.secrets, self.has_all) = (secrets, has_all);
            self.revision += 1;
            self.waker.wake();
        }
    }

    pub fn sync(&mut self, objects: &SelectedObjects) {
        let revision = objects.revision_of(Kind::WITH_SECRETS);
        if self.synced.replace(revision) == Some(revision) {
            return;
        }
        let active = Kind::WITH_SECRETS.iter().flat_map(|kind| objects.active(*kind));
        let references = active.flat_map(|object| &object.spec).flat_map(Spec::secret_refs);
        let names: BTreeSet<String> = references.map(|reference| reference.name.clone()).collect();
        self.wanted.send_if_modified(|wanted| std::mem::replace(wanted, names) != *wanted);
    }

    pub fn get(&self, SecretKeyRef { name, key }: &SecretKeyRef, longest: usize) -> Result<Secret, Problem> {
        if !self.has_all && !self.secrets.contains_key(name) {
            return Err(Problem::new(Reason::Verifying, format_args!("the Secret {name} has not been read yet")));
        }
        let found = self.secrets.get(name).and_then(|keys| keys.get(key));
        found.filter(|secret| (1..=longest).contains(&secret.expose().len())).cloned().ok_or_else(|| {
            let advice = format_args!(
                "it waits until the Secret {name} has a key {key} of 1 to {longest} bytes: create it in Fibula's namespace"
            );
            Problem::new(Reason::SecretNotFound, advice)
        })
    }
}
