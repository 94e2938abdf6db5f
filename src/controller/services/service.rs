//! What a Service asks for, and where its IPv4 address can lead. No I/O.

use std::net::Ipv6Addr;

use k8s_openapi::api::core::v1 as core;
use kube::ResourceExt;

use super::dns::Hostnames;
use super::inventory::{ADDRESS, POOL, creation_time};
use super::warning::{Reason, Warning};
use crate::net::is_legal_ipv6;

const SOURCE_RANGES: &str = "service.beta.kubernetes.io/load-balancer-source-ranges";
const LOCAL_POLICY: &str = "with externalTrafficPolicy: Local, a relay that runs kube-proxy and none of this Service's pods drops \
                            its traffic: run a pod on each such relay, or use Cluster";

#[derive(Clone, Debug, PartialEq)]
pub struct Service {
    pub uid: String,
    pub created: i64,
    pub pool: String,
    /// As it was written.
    pub address: Option<String>,
    /// Or why it has none.
    pub ipv6: Result<Ipv6Addr, (Reason, &'static str)>,
    pub hostnames: Option<Hostnames>,
    /// What may go wrong although it gets its address.
    pub caution: Option<Warning>,
}

fn ipv6_addresses<'a>(texts: impl Iterator<Item = &'a String>) -> Vec<Ipv6Addr> {
    texts.filter_map(|text| text.parse().ok()).filter(|address| is_legal_ipv6(*address)).collect()
}

impl Service {
    /// None unless it has one of our annotations.
    pub fn of(service: &core::Service) -> Option<Self> {
        let annotation =
            |key: &str| service.annotations().get(key).map(|text| text.trim()).filter(|text| !text.is_empty());
        annotation(POOL).or(annotation(ADDRESS))?;
        let spec = service.spec.as_ref()?;
        // A balancer that has gone may have left its address in the status.
        let status = service.status.as_ref().filter(|_| spec.type_.as_deref() == Some("LoadBalancer"));
        let ingress = status.and_then(|status| status.load_balancer.as_ref()?.ingress.as_ref()).into_iter().flatten();
        let balanced = ipv6_addresses(ingress.filter_map(|ingress| ingress.ip.as_ref()));
        let ranges =
            spec.load_balancer_source_ranges.as_ref().map(|ranges| ranges.join(",")).filter(|text| !text.is_empty());
        let is_local = !balanced.is_empty() && spec.external_traffic_policy.as_deref() == Some("Local");
        let ipv6 = target(spec, &balanced, ranges.as_deref().or(annotation(SOURCE_RANGES)));
        let hostnames = Hostnames::of(service.annotations(), balanced);
        let unpublished = hostnames.as_ref().err().map(|why| (Reason::DNSNotPublished, why.clone()));
        Some(Self {
            uid: service.uid().unwrap_or_default(),
            created: creation_time(service),
            pool: annotation(POOL).unwrap_or_default().to_owned(),
            address: annotation(ADDRESS).map(str::to_owned),
            ipv6,
            hostnames: hostnames.ok().flatten(),
            caution: is_local.then(|| (Reason::LocalTrafficPolicy, LOCAL_POLICY.to_owned())).or(unpublished),
        })
    }
}

/// No IPv4 client may get past the source ranges by way of the translator.
fn target(
    spec: &core::ServiceSpec,
    balanced: &[Ipv6Addr],
    ranges: Option<&str>,
) -> Result<Ipv6Addr, (Reason, &'static str)> {
    let internal = ipv6_addresses(spec.cluster_ip.iter().chain(spec.cluster_ips.iter().flatten()));
    let lack = match spec.cluster_ip.as_deref() {
        Some("None") => "the Service is headless, and an IPv4 address cannot lead to pods: give it a ClusterIP",
        None | Some("") => "the Service has no ClusterIP: use the type ClusterIP, NodePort or LoadBalancer",
        Some(_) => "the Service has only IPv4: add IPv6 to its ipFamilies, or remove the annotation",
    };
    let address = *balanced.first().or(internal.first()).ok_or((Reason::NoIPv6Address, lack))?;
    let bypass = match ranges {
        Some(ranges) if !ranges.contains(':') => {
            "its source ranges are all IPv4, but clients arrive as IPv6: write them under the Translator's prefix"
        }
        Some(_) if balanced.is_empty() => {
            "its source ranges hold only at a load balancer, and it has no IPv6 address from one yet"
        }
        _ => return Ok(address),
    };
    Err((Reason::SourceRanges, bypass))
}
