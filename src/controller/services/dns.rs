//! The DNSEndpoint by which external-dns publishes a Service's IPv4 address. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr};

use kube::ResourceExt;
use kube::core::{ApiResource, DynamicObject, GroupVersionKind};
use serde_json::{Value, json};

use super::inventory::{Name, SERVICE_NAME};
use crate::api::Duration;

const ANNOTATION_PREFIXES: [&str; 2] = ["external-dns.alpha.kubernetes.io", "external-dns.kubernetes.io"];

pub fn resource() -> ApiResource {
    ApiResource::from_gvk_with_plural(
        &GroupVersionKind::gvk("externaldns.k8s.io", "v1alpha1", "DNSEndpoint"),
        "dnsendpoints",
    )
}

/// One of our own DNSEndpoints.
#[derive(PartialEq)]
pub struct Record {
    pub uid: String,
    pub spec: Value,
}

impl Record {
    pub fn name_for(service: &Name) -> Name {
        Name { namespace: service.namespace.clone(), name: format!("{}-ipv4", service.name) }
    }

    pub fn of(object: DynamicObject) -> Option<Self> {
        let service = Name { name: object.labels().get(SERVICE_NAME)?.clone(), ..Name::of(&object) };
        let record = Self { uid: object.uid()?, spec: object.data["spec"].clone() };
        (Self::name_for(&service) == Name::of(&object)).then_some(record)
    }
}

/// What a Service asks of external-dns.
#[derive(Clone, Debug, PartialEq)]
pub struct Hostnames {
    names: BTreeSet<String>,
    ttl: Option<u64>,
    set_identifier: Option<String>,
    /// Its load balancer's addresses.
    ipv6: Vec<Ipv6Addr>,
}

impl Hostnames {
    /// None if it has none, or leads them elsewhere with `target`.
    pub fn of(annotations: &BTreeMap<String, String>, ipv6: Vec<Ipv6Addr>) -> Option<Self> {
        let get = |key: &str| ANNOTATION_PREFIXES.iter().find_map(|prefix| annotations.get(&format!("{prefix}/{key}")));
        let names = get("hostname")?.split(',').map(|name| name.trim().trim_end_matches('.').to_owned());
        let names = BTreeSet::from_iter(names.filter(|name| !name.is_empty()));
        let seconds =
            |text: &String| text.parse().ok().or_else(|| Some(text.parse::<Duration>().ok()?.get().as_secs()));
        let (ttl, set_identifier) = (get("ttl").and_then(seconds), get("set-identifier").cloned());
        (!names.is_empty() && get("target").is_none()).then_some(Self { names, ttl, set_identifier, ipv6 })
    }

    /// The AAAA record is repeated, so that it is there whichever of a name's two sources external-dns prefers.
    pub fn spec(&self, ipv4: Ipv4Addr) -> Value {
        let records =
            [("A", json!([ipv4]))].into_iter().chain((!self.ipv6.is_empty()).then(|| ("AAAA", json!(self.ipv6))));
        let endpoint = |name: &String, (kind, targets): (&str, Value)| {
            let mut fields = json!({"dnsName": name, "recordType": kind, "targets": targets});
            if let Some(ttl) = self.ttl {
                fields["recordTTL"] = ttl.into();
            }
            if let Some(identifier) = &self.set_identifier {
                fields["setIdentifier"] = identifier.as_str().into();
            }
            fields
        };
        let endpoints = self.names.iter().flat_map(|name| records.clone().map(move |record| endpoint(name, record)));
        json!({"endpoints": Vec::from_iter(endpoints)})
    }
}
