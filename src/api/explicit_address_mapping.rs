//! ExplicitAddressMapping.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check::{Checked, at_most, require};
use super::placement::{PLACEMENT_RULE, Placement};
use super::schema::rules;
use super::{Community, Duration, Ipv4Prefix, Ipv6Prefix, LabelSelector, Rollout, Status};

const EQUAL_SUFFIX_RULE: &str =
    "BGP carries one length, so an advertised mapping needs as many host bits on both sides";
const SUFFIX_RULE: &str = "ipv6 must have at least as many host bits as ipv4 (RFC 7757): shorten its length";

/// An IPv4 address or prefix, and the IPv6 one that it stands for.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "fibula.dev",
    version = "v1alpha1",
    kind = "ExplicitAddressMapping",
    category = "fibula",
    shortname = "eam"
)]
#[kube(doc = "An address mapping (RFC 7757) for every Translator that selects it.")]
#[kube(status = "Status", attr = "allow(missing_docs)")]
#[kube(printcolumn(name = "IPv4", type_ = "string", json_path = ".spec.ipv4"))]
#[kube(printcolumn(name = "IPv6", type_ = "string", json_path = ".spec.ipv6"))]
#[serde(deny_unknown_fields)]
#[schemars(transform = rules(&[
    ("(isCIDR(self.ipv4) ? 32 - cidr(self.ipv4).prefixLength() : 0) <= (isCIDR(self.ipv6) ? 128 - cidr(self.ipv6).prefixLength() : 0)", SUFFIX_RULE),
    ("!has(self.advertise) || (isCIDR(self.ipv4) ? 32 - cidr(self.ipv4).prefixLength() : 0) == (isCIDR(self.ipv6) ? 128 - cidr(self.ipv6).prefixLength() : 0)", EQUAL_SUFFIX_RULE),
]))]
#[non_exhaustive]
pub struct ExplicitAddressMappingSpec {
    /// The address or prefix that IPv4 hosts see.
    pub ipv4: Ipv4Prefix,
    /// The address or prefix that the IPv6 host really has.
    pub ipv6: Ipv6Prefix,
    /// When set, relays get this mapping over BGP only, from the speakers on the nodes placed here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advertise: Option<Advertise>,
    /// Brings each edit to a few nodes at a time. Without it, all take an edit at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rollout: Option<Rollout>,
}

/// Where and how a mapping is announced.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[PLACEMENT_RULE]))]
#[non_exhaustive]
pub struct Advertise {
    /// The one node that announces it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub node_name: Option<String>,
    /// The nodes that announce it. With neither this nor nodeName, every node does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// Of two servers for one IPv4 address, the one with the higher value gets the traffic. The default is 100.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local_preference: Option<u32>,
    /// Communities to attach, like "65001:100".
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub communities: Vec<Community>,
    /// Announce it only while this passes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health_check: Option<HealthCheck>,
}

/// A TCP connection to the first address of the IPv6 side.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct HealthCheck {
    /// The port that must accept a connection.
    #[schemars(range(min = 1))]
    pub tcp_port: u16,
    /// How often to try, and how long to wait. The default is 2s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub period: Option<Duration>,
    /// How many tries in a row must fail before the mapping is withdrawn. The default is 3.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub failure_threshold: Option<u8>,
}

impl HealthCheck {
    pub(crate) fn period(&self) -> std::time::Duration {
        self.period.map_or(std::time::Duration::from_secs(2), Duration::get)
    }
}

impl Advertise {
    fn check(&self) -> Checked {
        Placement::new(&self.node_name, &self.node_selector).check()?;
        at_most(&self.communities, 64, "communities")?;
        let Some(check) = &self.health_check else { return Ok(()) };
        require(check.tcp_port != 0, "healthCheck.tcpPort", "use 1 to 65535")?;
        require(check.failure_threshold != Some(0), "healthCheck.failureThreshold", "use 1 or more")?;
        require(check.period().as_millis() >= 50, "healthCheck.period", "use 50ms or more")
    }
}

impl ExplicitAddressMappingSpec {
    pub(crate) fn placements(&self) -> Vec<Placement<'_>> {
        self.advertise.iter().map(|advertise| Placement::new(&advertise.node_name, &advertise.node_selector)).collect()
    }

    pub(super) fn check(&self) -> Checked {
        let (ipv4, ipv6) = (self.ipv4.0, self.ipv6.0);
        require(ipv4.prefix_len() == 0 || crate::net::is_legal_ipv4(ipv4.addr()), "ipv4", "must be routable unicast")?;
        require(crate::net::is_legal_ipv6(ipv6.addr()), "ipv6", "must be routable unicast")?;
        require(32 - ipv4.prefix_len() <= 128 - ipv6.prefix_len(), "ipv6", SUFFIX_RULE)?;
        let Some(advertise) = &self.advertise else { return Ok(()) };
        require(96 + ipv4.prefix_len() == ipv6.prefix_len(), "ipv6", EQUAL_SUFFIX_RULE)?;
        advertise.check().map_err(|error| error.within("advertise"))
    }
}
