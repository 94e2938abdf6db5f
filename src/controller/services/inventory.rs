//! What matters of the Services, Namespaces, pools and mappings. No I/O.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::{Ipv4Net, Ipv6Net};
use k8s_openapi::api::core::v1 as core;
use kube::ResourceExt;
use kube::api::DynamicObject;
use serde::Deserialize;

use super::dns::Record;
use super::service::Service;
use crate::api::{FieldError, IPv4PoolSpec, IPv4PoolStatus, Ipv4Prefix, Ipv6Prefix, Kind, Labels, Object, Spec};

/// An annotation on a Service, and a label on its mapping.
pub const POOL: &str = "fibula.dev/ipv4-pool";
pub const ADDRESS: &str = "fibula.dev/ipv4-address";
pub const SERVICE_NAMESPACE: &str = "fibula.dev/service-namespace";
pub const SERVICE_NAME: &str = "fibula.dev/service-name";
const MAPPING_NAME_PREFIX: &str = "service-";
const MAX_LABEL_LENGTH: usize = 63;

/// Of any object. The namespace is empty for those that have none.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name {
    pub namespace: String,
    pub name: String,
}

impl Name {
    pub fn of(object: &impl ResourceExt) -> Self {
        Self { namespace: object.namespace().unwrap_or_default(), name: object.name_any() }
    }

    pub fn global(name: &str) -> Self {
        Self { namespace: String::new(), name: name.to_owned() }
    }

    pub fn parse(text: &str) -> Self {
        let (namespace, name) = text.split_once('/').unwrap_or(("", text));
        Self { namespace: namespace.to_owned(), name: name.to_owned() }
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let separator = if self.namespace.is_empty() { "" } else { "/" };
        write!(formatter, "{}{separator}{}", self.namespace, self.name)
    }
}

#[derive(Default)]
pub struct Inventory {
    /// Only those with one of our annotations.
    pub services: BTreeMap<Name, Service>,
    pub namespaces: BTreeMap<Name, Labels>,
    pub pools: BTreeMap<Name, Pool>,
    pub mappings: BTreeMap<Name, Mapping>,
    /// The addresses that each Translator uses itself.
    pub translators: BTreeMap<Name, Vec<Ipv4Addr>>,
    /// Those of each BGPSpeaker's peers. A relay would translate its own session.
    pub speakers: BTreeMap<Name, Vec<Ipv4Addr>>,
    pub records: BTreeMap<Name, Record>,
}

pub fn creation_time(object: &impl ResourceExt) -> i64 {
    object.creation_timestamp().map_or(0, |time| time.0.as_second())
}

/// Kubernetes adds the last itself only from 1.21.
pub fn namespace_labels(namespace: &core::Namespace) -> Labels {
    let own_name = ("kubernetes.io/metadata.name".to_owned(), namespace.name_any());
    namespace.labels().clone().into_iter().chain([own_name]).collect()
}

#[derive(PartialEq)]
pub struct Pool {
    pub generation: i64,
    /// Its addresses are in order, and none is there twice.
    pub spec: Result<IPv4PoolSpec, FieldError>,
    pub stored: IPv4PoolStatus,
}

impl Pool {
    pub fn of(object: DynamicObject) -> Self {
        let stored = IPv4PoolStatus::deserialize(&object.data["status"]).unwrap_or_default();
        let Object { id, generation, spec, .. } = Object::from_cluster(Kind::IPv4Pool, object);
        let spec = match spec {
            Ok(Spec::IPv4Pool(spec)) if id.name.len() <= MAX_LABEL_LENGTH => {
                let prefixes = Ipv4Net::aggregate(&spec.addresses.iter().map(|prefix| prefix.0).collect());
                Ok(IPv4PoolSpec { addresses: prefixes.into_iter().map(Ipv4Prefix).collect(), ..*spec })
            }
            Ok(_) => Err(FieldError::new("metadata.name", "must fit into a label: use at most 63 characters")),
            Err(error) => Err(*error),
        };
        Self { generation, spec, stored }
    }

    pub fn prefixes(&self) -> impl Iterator<Item = Ipv4Net> + Clone {
        self.spec.iter().flat_map(|spec| &spec.addresses).map(|prefix| prefix.0)
    }

    pub fn contains(&self, address: Ipv4Addr) -> bool {
        self.prefixes().any(|prefix| prefix.contains(&address))
    }

    pub fn size(&self) -> u32 {
        self.prefixes().map(|prefix| prefix.hostmask().to_bits() + 1).sum()
    }

    pub fn rest_time(&self) -> Option<Duration> {
        Some(self.spec.as_ref().ok()?.reuse_after?.get())
    }
}

/// One Service's hold on one address.
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    pub address: Ipv4Addr,
    pub service: Name,
    pub pool: String,
}

/// Any ExplicitAddressMapping. An invalid one still holds as much as can be read of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Mapping {
    pub uid: String,
    pub created: i64,
    pub ipv4: Option<Ipv4Net>,
    pub ipv6: Option<Ipv6Net>,
    /// None unless it is ours: it has our name and our labels.
    pub assignment: Option<Assignment>,
}

impl Mapping {
    pub fn of(object: &DynamicObject) -> Self {
        let (spec, label) = (&object.data["spec"], |key: &str| object.labels().get(key).cloned());
        let assignment = || {
            let service = Name { namespace: label(SERVICE_NAMESPACE)?, name: label(SERVICE_NAME)? };
            Some(Assignment { address: Self::address_in(&object.name_any())?, service, pool: label(POOL)? })
        };
        Self {
            uid: object.uid().unwrap_or_default(),
            created: creation_time(object),
            ipv4: Ipv4Prefix::deserialize(&spec["ipv4"]).ok().map(|prefix| prefix.0),
            ipv6: Ipv6Prefix::deserialize(&spec["ipv6"]).ok().map(|prefix| prefix.0),
            assignment: assignment(),
        }
    }

    pub fn name_for(address: Ipv4Addr) -> Name {
        Name::global(&format!("{MAPPING_NAME_PREFIX}{address}").replace('.', "-"))
    }

    pub fn address_in(name: &str) -> Option<Ipv4Addr> {
        name.strip_prefix(MAPPING_NAME_PREFIX).filter(|rest| !rest.contains('.'))?.replace('-', ".").parse().ok()
    }
}

pub fn translator_addresses(translator: &DynamicObject) -> Vec<Ipv4Addr> {
    let spec = &translator.data["spec"];
    [&spec["icmpSource"], &spec["nat64"]["ipv4"]].into_iter().filter_map(|text| text.as_str()?.parse().ok()).collect()
}

pub fn speaker_addresses(speaker: &DynamicObject) -> Vec<Ipv4Addr> {
    let peers = speaker.data["spec"]["peers"].as_array().into_iter().flatten();
    peers
        .flat_map(|peer| [&peer["address"], &peer["sourceAddress"]])
        .filter_map(|text| text.as_str()?.parse().ok())
        .collect()
}
