//! Translator.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check::{Checked, at_most, distinct, require};
use super::placement::{Labels, PLACEMENT_RULE, Placement};
use super::schema::rules;
use super::{DeviceName, Ipv4Address, Ipv6Prefix, LabelSelector, Prefix, Rollout, TranslatorStatus};

const LENGTH_RULE: &str = "RFC 6052 allows a prefix of length 32, 40, 48, 56, 64 or 96";
const NAT64_RULE: &str = "only a BorderRelay leads to the IPv4 network: remove nat64 or role";

/// How to translate between IPv4 and IPv6.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "fibula.dev", version = "v1alpha1", kind = "Translator", category = "fibula", shortname = "xlat")]
#[kube(doc = "An IPv4/IPv6 translator (SIIT-DC, and NAT64). At most one applies to a node.")]
#[kube(status = "TranslatorStatus", attr = "allow(missing_docs)")]
#[kube(printcolumn(name = "Prefix", type_ = "string", json_path = ".spec.prefix"))]
#[kube(printcolumn(name = "Static", type_ = "integer", json_path = ".status.mappings.static"))]
#[kube(printcolumn(name = "Learned", type_ = "integer", json_path = ".status.mappings.learned"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[
    PLACEMENT_RULE,
    ("self.prefix.matches('/(32|40|48|56|64|96)$')", LENGTH_RULE),
    ("!has(self.nat64) || !has(self.role) || self.role != 'EdgeRelay'", NAT64_RULE),
]))]
#[non_exhaustive]
pub struct TranslatorSpec {
    /// The one node that translates.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub node_name: Option<String>,
    /// The nodes that translate. With neither this nor nodeName, every node does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// The prefix that stands for the IPv4 Internet (RFC 6052), of length 32, 40, 48, 56, 64 or 96.
    pub prefix: Ipv6Prefix,
    /// The source of ICMP errors from IPv6 routers that have no IPv4 form (RFC 6791). The default is 192.0.0.8, and
    /// for a path MTU error the address that the packet was sent to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub icmp_source: Option<Ipv4Address>,
    /// BorderRelay (the default) steers the prefix and each mapping's IPv4 side into the translator.
    /// EdgeRelay (RFC 7756) steers the IPv6 side of each mapping whose IPv4 side is on or behind its node.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<Role>,
    /// More prefixes to steer into the translator, of either family.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub capture: Vec<Prefix>,
    /// IPv4 packets that allow it are fragmented to this size. The default is 1280.
    #[serde(rename = "lowestIPv6MTU", skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1280, max = 65535))]
    pub lowest_ipv6_mtu: Option<u16>,
    /// True (the default) lets mapped IPv6 hosts reach each other by their IPv4 addresses (RFC 7757).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hairpinning: Option<bool>,
    /// Compute (the default) or Drop, for IPv4 UDP with no checksum, which IPv6 forbids.
    #[serde(rename = "zeroUDPChecksum", skip_serializing_if = "Option::is_none")]
    pub zero_udp_checksum: Option<ZeroUdpChecksum>,
    /// True lets the well-known prefix, 64:ff9b::/96, stand for IPv4 addresses that are not global.
    /// The default is false, as RFC 6052 requires.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allow_non_global: Option<bool>,
    /// The most ICMP errors that the translator itself sends in a second. The default is 100, and 0 sends none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub icmp_errors_per_second: Option<u16>,
    /// Translates packets as they arrive on some devices, which is faster. The node's firewall does not see them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fast_path: Option<FastPath>,
    /// Devices on which to answer ARP for the mappings' IPv4 sides, as those inside a local subnet need.
    #[serde(rename = "proxyARP", default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub proxy_arp: Vec<DeviceName>,
    /// Lets IPv6 hosts that have no mapping reach IPv4, through one shared address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nat64: Option<Nat64>,
    /// The ExplicitAddressMappings to use, by their labels. The default is all of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mapping_selector: Option<LabelSelector>,
    /// Brings each edit to a few nodes at a time. Without it, all take an edit at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rollout: Option<Rollout>,
}

/// Who may share which IPv4 address.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Nat64 {
    /// The IPv6 hosts that may use it. Those that have a mapping keep their own address.
    #[schemars(length(min = 1, max = 256))]
    pub sources: Vec<Ipv6Prefix>,
    /// The address that they share. Answers to it must come back to this node. The default is the node's own address on
    /// the link that each packet leaves by.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ipv4: Option<Ipv4Address>,
}

/// Where to translate packets as they arrive.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct FastPath {
    /// Ethernet devices, of both families. Name a bond, a bridge or a VLAN, and not the card beneath it.
    #[schemars(length(min = 1, max = 64))]
    pub devices: Vec<DeviceName>,
    /// Auto (the default) uses XDP where that is known to work, and tc elsewhere. XDP and TC ask for one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<FastPathMode>,
}

/// The hook on which arriving packets are translated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[expect(missing_docs, reason = "the field that holds it describes each")]
#[non_exhaustive]
pub enum FastPathMode {
    #[default]
    Auto,
    #[serde(rename = "XDP")]
    Xdp,
    #[serde(rename = "TC")]
    Tc,
}

/// What became of one of a fast path's devices.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct FastPathStatus {
    /// The device.
    pub device: String,
    /// XDP, TC or Off.
    pub mode: String,
    /// Why it has that mode.
    pub reason: String,
    /// In a Translator's status, on how many nodes that is so.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nodes: Option<u32>,
}

/// Which side of the IPv6 network a translator stands on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[expect(missing_docs, reason = "the field that holds it describes each")]
pub enum Role {
    #[default]
    BorderRelay,
    EdgeRelay,
}

/// What happens to IPv4 UDP with no checksum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[expect(missing_docs, reason = "the field that holds it describes each")]
pub enum ZeroUdpChecksum {
    #[default]
    Compute,
    Drop,
}

impl TranslatorSpec {
    pub(crate) fn placements(&self) -> Vec<Placement<'_>> {
        vec![Placement::new(&self.node_name, &self.node_selector)]
    }

    /// Whether it uses a mapping with these labels.
    pub(crate) fn uses_mapping(&self, labels: &Labels) -> bool {
        self.mapping_selector.as_ref().is_none_or(|selector| selector.matches(labels))
    }

    pub(super) fn check(&self) -> Checked {
        Placement::new(&self.node_name, &self.node_selector).check()?;
        self.mapping_selector.iter().try_for_each(|selector| selector.check("mappingSelector"))?;
        let prefix = self.prefix.0;
        require([32, 40, 48, 56, 64, 96].contains(&prefix.prefix_len()), "prefix", LENGTH_RULE)?;
        require(prefix.addr().octets()[8] == 0, "prefix", "RFC 6052 reserves bits 64 to 71: set them to zero")?;
        require(crate::net::is_legal_ipv6(prefix.addr()), "prefix", "must be a routable unicast prefix")?;
        let source_is_legal = self.icmp_source.is_none_or(|source| crate::net::is_legal_ipv4(source.0));
        require(source_is_legal, "icmpSource", "must be a routable unicast address")?;
        require(self.lowest_ipv6_mtu.is_none_or(|mtu| mtu >= 1280), "lowestIPv6MTU", "use 1280 or more")?;
        if let Some(FastPath { devices, .. }) = &self.fast_path {
            require(!devices.is_empty(), "fastPath.devices", "list at least one device, or remove fastPath")?;
            check_devices(devices, "fastPath.devices")?;
        }
        check_devices(&self.proxy_arp, "proxyARP")?;
        if let Some(Nat64 { sources, ipv4 }) = &self.nat64 {
            require(self.role != Some(Role::EdgeRelay), "nat64", NAT64_RULE)?;
            require(!sources.is_empty(), "nat64.sources", "list the IPv6 prefixes that may use it, or remove nat64")?;
            at_most(sources, 256, "nat64.sources")?;
            let is_legal = ipv4.is_none_or(|address| crate::net::is_legal_ipv4(address.0));
            require(is_legal, "nat64.ipv4", "must be a routable unicast address")?;
        }
        at_most(&self.capture, 1024, "capture")
    }
}

fn check_devices(devices: &[DeviceName], field: &str) -> Checked {
    at_most(devices, 64, field)?;
    distinct(devices.iter().copied(), field)
}
