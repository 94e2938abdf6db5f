//! Keeping the inventory in line with the cluster, and knowing when it is not.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use k8s_openapi::api::core::v1 as core;
use kube::api::{Api, DynamicObject, ListParams};
use kube::{Client, Resource};
use serde::de::DeserializeOwned;

use super::dns::{self, Record};
use super::inventory::{self, Inventory, Mapping, Name, Pool, SERVICE_NAME};
use super::service::Service;
use crate::api::Kind;
use crate::kube::{Failure, Seen, follow};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Watched {
    IPv4Pool,
    Service,
    Namespace,
    ExplicitAddressMapping,
    Translator,
    BGPSpeaker,
    /// The only one that a cluster may lack.
    DNSEndpoint,
}

#[derive(Default)]
pub struct Shared {
    pub inventory: Inventory,
    /// The watches that have no whole list yet, or are failing.
    pub unsure: BTreeMap<Watched, Option<Failure>>,
    pub has_changed: bool,
}

#[derive(Clone, Default)]
pub struct Mirror(Arc<Mutex<Shared>>);

/// Says whether that changed anything.
pub fn set<T: PartialEq>(table: &mut BTreeMap<Name, T>, name: Name, value: Option<T>) -> bool {
    let has_changed = table.get(&name) != value.as_ref();
    match value {
        Some(value) => table.insert(name, value),
        None => table.remove(&name),
    };
    has_changed
}

impl Mirror {
    pub fn lock(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn start(client: &Client, follows_services: bool) -> Self {
        let (mirror, all) = (Self::default(), ListParams::default);
        let of_kind = |kind: Kind| Api::<DynamicObject>::all_with(client.clone(), &kind.resource());
        mirror.watch(
            Watched::IPv4Pool,
            of_kind(Kind::IPv4Pool),
            all(),
            |pool| Some(Pool::of(pool)),
            |all| &mut all.pools,
        );
        if !follows_services {
            return mirror;
        }
        let service = |service: core::Service| Service::of(&service);
        mirror.watch(Watched::Service, Api::all(client.clone()), all(), service, |all| &mut all.services);
        let labels = |namespace: core::Namespace| Some(inventory::namespace_labels(&namespace));
        mirror.watch(Watched::Namespace, Api::all(client.clone()), all(), labels, |all| &mut all.namespaces);
        let (mappings, mapping) = (of_kind(Kind::ExplicitAddressMapping), |object| Some(Mapping::of(&object)));
        mirror.watch(Watched::ExplicitAddressMapping, mappings, all(), mapping, |all| &mut all.mappings);
        let addresses = |translator| Some(inventory::translator_addresses(&translator));
        mirror.watch(Watched::Translator, of_kind(Kind::Translator), all(), addresses, |all| &mut all.translators);
        let addresses = |speaker| Some(inventory::speaker_addresses(&speaker));
        mirror.watch(Watched::BGPSpeaker, of_kind(Kind::BGPSpeaker), all(), addresses, |all| &mut all.speakers);
        let (records, ours) = (Api::all_with(client.clone(), &dns::resource()), all().labels(SERVICE_NAME));
        mirror.watch(Watched::DNSEndpoint, records, ours, Record::of, |all| &mut all.records);
        mirror
    }

    fn watch<K, T>(
        &self,
        watched: Watched,
        api: Api<K>,
        selection: ListParams,
        reduce: fn(K) -> Option<T>,
        table: fn(&mut Inventory) -> &mut BTreeMap<Name, T>,
    ) where
        K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
        T: PartialEq + Send + 'static,
    {
        self.lock().unsure.insert(watched, None);
        let mirror = self.clone();
        let take = move |seen: Seen<(Name, Option<T>)>| {
            let Shared { inventory, unsure, has_changed } = &mut *mirror.lock();
            *has_changed |= match seen {
                Seen::All(all) => {
                    *table(inventory) = all.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
                    unsure.remove(&watched);
                    true
                }
                Seen::Put((name, value)) => set(table(inventory), name, value),
                Seen::Deleted { name, namespace } => {
                    set(table(inventory), Name { namespace: namespace.unwrap_or_default(), name }, None)
                }
                Seen::Failing(Some(failure)) => {
                    if watched != Watched::DNSEndpoint || failure.status != Some(404) {
                        tracing::warn!("cannot follow {watched:?} objects: {failure}");
                    }
                    unsure.insert(watched, Some(failure));
                    true
                }
                Seen::Failing(None) => false,
            };
        };
        tokio::spawn(follow(api, selection, move |object| (Name::of(&object), reduce(object)), take));
    }
}
