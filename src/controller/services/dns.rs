//! The DNSEndpoint by which external-dns publishes a Service's IPv4 address. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr};

use kube::ResourceExt;
use kube::core::{ApiResource, DynamicObject, GroupVersionKind};
use serde_json::{Value, json};

use super::inventory::{Name, SERVICE_NAME};
use crate::api::Duration;

const ANNOTATION_PREFIXES: [&str; 2] = ["external-dns.alpha.kubernetes.io/", "external-dns.kubernetes.io/"];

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
    /// Its load balancer's addresses.
    ipv6: Vec<Ipv6Addr>,
}

impl Hostnames {
    /// None if it has none. Any other setting, such as a target, a weight or a proxy, would have to hold for our record too.
    pub fn of(annotations: &BTreeMap<String, String>, ipv6: Vec<Ipv6Addr>) -> Result<Option<Self>, String> {
        let setting =
            |key: &str| ANNOTATION_PREFIXES.iter().find_map(|prefix| key.strip_prefix(prefix).map(str::to_owned));
        let settings = BTreeMap::from_iter(annotations.iter().filter_map(|(key, value)| Some((setting(key)?, value))));
        let names = settings.get("hostname").into_iter().flat_map(|names| names.split(','));
        let names = BTreeSet::from_iter(
            names.map(|name| name.trim().trim_end_matches('.').to_owned()).filter(|name| !name.is_empty()),
        );
        let seconds =
            |text: &&String| text.parse().ok().or_else(|| Some(text.parse::<Duration>().ok()?.get().as_secs()));
        match settings.keys().find(|key| !["hostname", "internal-hostname", "ttl"].contains(&key.as_str())) {
            _ if names.is_empty() => Ok(None),
            Some(other) => Err(format!(
                "its A record is not published, because it has external-dns's {other}: write a DNSEndpoint for it"
            )),
            None => Ok(Some(Self { names, ttl: settings.get("ttl").and_then(seconds), ipv6 })),
        }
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
            fields
        };
        let endpoints = self.names.iter().flat_map(|name| records.clone().map(move |record| endpoint(name, record)));
        json!({"endpoints": Vec::from_iter(endpoints)})
    }
}
