//! IPv4Pool.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check::{Checked, at_most, require};
use super::placement::Placement;
use super::{Condition, Duration, Ipv4Address, Ipv4Prefix, LabelSelector};
use crate::net::is_legal_ipv4;

/// The addresses to hand out, and to whom.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "fibula.dev", version = "v1alpha1", kind = "IPv4Pool", category = "fibula", shortname = "v4pool")]
#[kube(doc = "IPv4 addresses for the Services that name it in the annotation fibula.dev/ipv4-pool.")]
#[kube(status = "IPv4PoolStatus", attr = "allow(missing_docs)")]
#[kube(printcolumn(name = "Used", type_ = "integer", json_path = ".status.addresses.used"))]
#[kube(printcolumn(name = "Free", type_ = "integer", json_path = ".status.addresses.free"))]
#[kube(printcolumn(name = "Refused", type_ = "integer", json_path = ".status.refusedServices"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct IPv4PoolSpec {
    /// IPv4 prefixes and single addresses. Every address is used, a prefix's first and last too.
    #[schemars(length(min = 1, max = 256))]
    pub addresses: Vec<Ipv4Prefix>,
    /// The namespaces whose Services may use it. The default is all of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<LabelSelector>,
    /// How long an address rests before another Service can get it. Keep it above the TTL in DNS. The default is 10m.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reuse_after: Option<Duration>,
}

/// What has become of a pool's addresses.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct IPv4PoolStatus {
    /// The generation that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready: the controller hands its addresses out, and it is not full while a Service waits.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// Its addresses, counted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub addresses: Option<AddressCounts>,
    /// How many Services did not get what they asked of it. One that names no existing pool counts in every pool.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refused_services: Option<u32>,
    /// The first 20 of those.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub refusals: Vec<ServiceRefusal>,
    /// The addresses that are resting, up to 5,000.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 5000))]
    pub resting: Vec<RestingAddress>,
}

/// A pool's addresses, counted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AddressCounts {
    /// All that it lists.
    pub total: u32,
    /// Those that a Service, another mapping, a Translator or a BGP peer has.
    pub used: u32,
    /// Those that were given up too lately to be handed out.
    pub resting: u32,
    /// The rest.
    pub free: u32,
}

/// Why a Service did not get what it asked for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ServiceRefusal {
    /// Its namespace and name, like shop/web.
    pub service: String,
    /// The cause in one word, like PoolFull.
    pub reason: String,
    /// What is wrong and what to do.
    pub message: String,
}

/// An address that only its last Service can have for now.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RestingAddress {
    /// The address.
    pub address: Ipv4Address,
    /// That Service's namespace and name.
    pub service: String,
    /// When any Service can have it.
    #[schemars(extend("format" = "date-time"))]
    pub until: String,
}

impl IPv4PoolSpec {
    pub(crate) const DEFAULT_REUSE_AFTER: std::time::Duration = std::time::Duration::from_mins(10);

    /// Only the controller reads it.
    pub(crate) fn placements(&self) -> Vec<Placement<'_>> {
        Vec::new()
    }

    pub(super) fn check(&self) -> Checked {
        require(!self.addresses.is_empty(), "addresses", "list at least one IPv4 prefix")?;
        at_most(&self.addresses, 256, "addresses")?;
        for (at, Ipv4Prefix(prefix)) in self.addresses.iter().enumerate() {
            let is_legal =
                prefix.prefix_len() >= 8 && is_legal_ipv4(prefix.network()) && is_legal_ipv4(prefix.broadcast());
            require(is_legal, format_args!("addresses[{at}]"), "must be routable unicast, and no wider than a /8")?;
        }
        self.namespace_selector.iter().try_for_each(|selector| selector.check("namespaceSelector"))
    }
}
