//! The Secrets that this node's objects name.

use std::collections::BTreeSet;

use tokio::sync::watch;

use crate::api::{Problem, Reason, SecretKeyRef, Spec};
use crate::plan::SelectedObjects;
use crate::source::Secrets;
use crate::support::Secret;

pub struct Keyring {
    secrets: Secrets,
    /// The names that the source must follow.
    wanted: watch::Sender<BTreeSet<String>>,
    /// Goes up whenever a Secret changes.
    pub revision: u64,
    seen_reservations: Option<[u64; 2]>,
}

impl Keyring {
    pub fn new(wanted: watch::Sender<BTreeSet<String>>) -> Self {
        Self { secrets: Secrets::new(), wanted, revision: 0, seen_reservations: None }
    }

    pub fn edit(&mut self, edit: impl FnOnce(&mut Secrets)) {
        edit(&mut self.secrets);
        self.revision += 1;
    }

    pub fn follow(&mut self, objects: &SelectedObjects) {
        let reservations = [objects.reservation_revision, objects.link_revision];
        if self.seen_reservations.replace(reservations) == Some(reservations) {
            return;
        }
        let references = objects
            .speaker()
            .into_iter()
            .chain(objects.peering())
            .map(AsRef::as_ref)
            .chain(objects.one_way_links())
            .flat_map(|object| match &object.spec {
                Ok(Spec::BGPSpeaker(spec)) => {
                    spec.peers.iter().filter_map(|peer| peer.password_secret_ref.as_ref()).collect()
                }
                Ok(Spec::UnidirectionalLink(spec)) => {
                    spec.dynamic.iter().flat_map(|dynamic| &dynamic.key_secret_ref).collect()
                }
                Ok(Spec::OnDemandPeering(spec)) => vec![&spec.key_secret_ref],
                _ => Vec::new(),
            });
        let names: BTreeSet<String> = references.map(|reference| reference.name.clone()).collect();
        self.wanted.send_if_modified(|wanted| std::mem::replace(wanted, names) != *wanted);
    }

    pub fn get(&self, SecretKeyRef { name, key }: &SecretKeyRef, longest: usize) -> Result<Secret, Problem> {
        let found = self.secrets.get(name).and_then(|keys| keys.get(key));
        found.filter(|secret| (1..=longest).contains(&secret.expose().len())).cloned().ok_or_else(|| {
            let advice = format_args!(
                "it waits until the Secret {name} has a key {key} of 1 to {longest} bytes: create it in Fibula's namespace"
            );
            Problem::new(Reason::SecretNotFound, advice)
        })
    }
}
