//! UnidirectionalLink.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check::{Checked, distinct, each, require};
use super::placement::{PLACEMENT_RULE, Placement};
use super::schema::rules;
use super::{
    DeviceName, Duration, InterfaceAddress, Ipv4Address, Ipv4Prefix, LabelSelector, MacAddress, Rollout, SecretKeyRef,
    UnidirectionalLinkStatus,
};
use crate::net::protocol;

/// The UDP port on which a feed of a dynamic link gives leases.
pub(crate) const LEASE_PORT: u16 = 3077;

const FEED_MAC_RULE: &str =
    "without dynamic, every feed needs mac, the address of its device, unless it is a GRE link's only feed";
const FEEDS_RULE: &str = "list at least one feed, or set dynamic to find them";
const ENDS_RULE: &str = "set receivers, feeds or both";
const IPIP_RULE: &str =
    "an IPIP feed cannot ask for its receivers' MAC addresses: list them in receivers.static, or use dynamic or GRE";
const FIXED_RULE: &str =
    "receivers.address needs dynamic, and is one node's: for several, list them in receivers.static";

/// The feeds and receivers of a one-way link, and the tunnel that carries the receivers' answers.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "fibula.dev", version = "v1alpha1", kind = "UnidirectionalLink", category = "fibula", shortname = "udl")]
#[kube(
    status = "UnidirectionalLinkStatus",
    doc = "Makes a one-way link look two-way (RFC 3077).",
    attr = "allow(missing_docs)"
)]
#[kube(printcolumn(name = "Feed", type_ = "string", json_path = ".spec.feeds[0].nodeName"))]
#[kube(printcolumn(name = "Device", type_ = "string", json_path = ".spec.receivers.device"))]
#[kube(printcolumn(name = "Leases", type_ = "integer", json_path = ".status.leases"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[
    ("has(self.dynamic) || has(self.feeds) && size(self.feeds) > 0", FEEDS_RULE),
    ("has(self.receivers) || has(self.feeds) && size(self.feeds) > 0", ENDS_RULE),
    ("has(self.receivers) || has(self.dynamic) || has(self.encapsulation) && self.encapsulation == 'GRE'", IPIP_RULE),
    ("has(self.dynamic) || !has(self.feeds) || self.feeds.all(f, has(f.mac)) || has(self.encapsulation) && self.encapsulation == 'GRE' && size(self.feeds) == 1", FEED_MAC_RULE),
    ("!has(self.receivers) || !has(self.receivers.address) || has(self.dynamic) && !has(self.receivers.nodeSelector)", FIXED_RULE),
]))]
#[non_exhaustive]
pub struct UnidirectionalLinkSpec {
    /// How receivers wrap what they send. IPIP, the default, carries IPv4 with no ARP. GRE carries whole frames.
    /// With `dynamic`, receivers use whichever the feed has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encapsulation: Option<Encapsulation>,
    /// The routers that can send on the link. With `dynamic`, a receiver needs none: it learns them from the link.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub feeds: Vec<Feed>,
    /// The nodes that can only listen. With `dynamic` or GRE, leave it out where only feeds get this object.
    #[serde(default = "Receivers::none", skip_serializing_if = "Receivers::is_none")]
    pub receivers: Receivers,
    /// Feeds announce themselves, and receivers find them and lease an address. It needs a running agent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dynamic: Option<Dynamic>,
    /// Brings each edit to a few nodes at a time. Without it, all take an edit at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rollout: Option<Rollout>,
}

/// Announcements and leases. A receiver uses only the key, and learns the rest from the feed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Dynamic {
    /// How often a feed announces itself, in whole seconds. After three missed, receivers give it up. The default is 5s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hello_interval: Option<Duration>,
    /// The addresses to assign, within the feeds' subnet. With none, only fixed addresses are served.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address_pool: Option<Ipv4Prefix>,
    /// How long a lease lasts unless it is refreshed. The default is 30m.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease_time: Option<Duration>,
    /// The key that feeds and receivers share. With none, anyone can join or pose as a feed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_secret_ref: Option<SecretKeyRef>,
}

/// The return tunnel's type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
#[expect(missing_docs, reason = "the field that holds it describes each")]
#[non_exhaustive]
pub enum Encapsulation {
    #[default]
    Ipip,
    Gre,
}

impl Encapsulation {
    pub(crate) fn protocol(self) -> u8 {
        if self == Self::Gre { protocol::GRE } else { protocol::IPV4 }
    }

    pub(crate) fn with_protocol(number: u8) -> Option<Self> {
        [Self::Ipip, Self::Gre].into_iter().find(|kind| kind.protocol() == number)
    }
}

/// A router that can send on the link.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Feed {
    /// The node.
    #[schemars(length(min = 1, max = 253))]
    pub node_name: String,
    /// Its device on the one-way link.
    pub device: DeviceName,
    /// Its address on the link, with the subnet's length.
    pub address: InterfaceAddress,
    /// An address of the feed that receivers reach over the return network.
    pub tunnel_address: Ipv4Address,
    /// The MAC address of `device`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mac: Option<MacAddress>,
    /// True if it also hears the link, so that the other feeds need not tunnel to it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub receive_capable: Option<bool>,
}

/// The nodes that can only listen.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[PLACEMENT_RULE]))]
#[non_exhaustive]
pub struct Receivers {
    /// The one node that is a receiver.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub node_name: Option<String>,
    /// The nodes that are receivers, beside those named in `static`. With neither this nor nodeName, that is every
    /// other node if the link is dynamic, and none if it is not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// The receivers' device on the one-way link.
    pub device: DeviceName,
    /// With `dynamic`, this one receiver's fixed address. It must be outside the pool.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<Ipv4Address>,
    /// The receivers that are known in advance. With `dynamic`, each address is kept for that MAC address.
    #[serde(rename = "static", default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 4096))]
    pub listed: Vec<StaticReceiver>,
}

/// A receiver that is known in advance.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct StaticReceiver {
    /// The node. Leave it out for a receiver that this set of objects does not configure.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub node_name: Option<String>,
    /// Its address in the feeds' subnet.
    pub address: Ipv4Address,
    /// The MAC address of its device.
    pub mac: MacAddress,
    /// Where its tunnel comes from. Give it for all or none: feeds then unwrap for nobody else. `dynamic` learns it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tunnel_address: Option<Ipv4Address>,
}

/// Whether a host in `subnet` can have this address.
pub fn is_host_in(subnet: Ipv4Net, address: Ipv4Addr) -> bool {
    subnet.contains(&address)
        && (subnet.prefix_len() == 31 || ![subnet.network(), subnet.broadcast()].contains(&address))
}

impl Receivers {
    /// Stands for the field being left out. No real device has an empty name.
    fn none() -> Self {
        Self {
            node_name: None,
            node_selector: None,
            device: DeviceName::from_bytes(b""),
            address: None,
            listed: Vec::new(),
        }
    }

    fn is_none(&self) -> bool {
        *self == Self::none()
    }
}

impl Dynamic {
    pub(crate) fn hello_interval(&self) -> std::time::Duration {
        self.hello_interval.map_or(std::time::Duration::from_secs(5), Duration::get)
    }

    pub(crate) fn lease_time(&self) -> std::time::Duration {
        self.lease_time.map_or(std::time::Duration::from_mins(30), Duration::get)
    }

    fn check(&self, subnet: Option<Ipv4Net>) -> Checked {
        let interval = self.hello_interval();
        let fits = interval.subsec_nanos() == 0 && interval.as_secs() <= 255;
        require(fits, "helloInterval", "a HELLO carries whole seconds: use 1s to 255s")?;
        require(self.lease_time().as_secs() >= 2, "leaseTime", "use 2s or more")?;
        match subnet.zip(self.address_pool) {
            Some((subnet, pool)) => require(
                subnet.contains(&pool.0),
                "addressPool",
                format_args!("must be within the link's subnet, {subnet}"),
            ),
            None => Ok(()),
        }
    }
}

impl UnidirectionalLinkSpec {
    pub(crate) fn feed_on(&self, node_name: &str) -> Option<&Feed> {
        self.feeds.iter().find(|feed| feed.node_name == node_name)
    }

    pub(crate) fn receiver_on(&self, node_name: &str) -> Option<&StaticReceiver> {
        self.receivers.listed.iter().find(|receiver| receiver.node_name.as_deref() == Some(node_name))
    }

    pub(crate) fn device_on(&self, node_name: &str) -> DeviceName {
        self.feed_on(node_name).map_or(self.receivers.device, |feed| feed.device)
    }

    pub(crate) fn placements(&self) -> Vec<Placement<'_>> {
        let Receivers { node_name, node_selector, .. } = &self.receivers;
        let selected =
            (node_name.is_some() || node_selector.is_some() || (self.dynamic.is_some() && !self.receivers.is_none()))
                .then(|| Placement::new(node_name, node_selector));
        self.named_nodes().map(Placement::named).chain(selected).collect()
    }

    fn named_nodes(&self) -> impl Iterator<Item = &str> {
        let receivers = self.receivers.listed.iter().filter_map(|receiver| receiver.node_name.as_deref());
        self.feeds.iter().map(|feed| feed.node_name.as_str()).chain(receivers)
    }

    pub(super) fn check(&self) -> Checked {
        let receivers = &self.receivers;
        Placement::new(&receivers.node_name, &receivers.node_selector)
            .check()
            .map_err(|error| error.within("receivers"))?;
        let subnet = self.feeds.first().map(|feed| feed.address.0.trunc());
        self.dynamic.iter().try_for_each(|dynamic| dynamic.check(subnet).map_err(|error| error.within("dynamic")))?;
        let can_be_fixed = self.dynamic.is_some() && receivers.node_selector.is_none();
        require(receivers.address.is_none() || can_be_fixed, "receivers.address", FIXED_RULE)?;
        require(subnet.is_some() || !receivers.is_none(), "receivers", ENDS_RULE)?;
        let Some(subnet) = subnet else { return require(self.dynamic.is_some(), "feeds", FEEDS_RULE) };
        let finds_receivers = self.dynamic.is_some() || self.encapsulation == Some(Encapsulation::Gre);
        require(finds_receivers || !receivers.is_none(), "receivers", IPIP_RULE)?;
        let is_host = |address: Ipv4Addr| is_host_in(subnet, address);
        let needs_macs =
            self.dynamic.is_none() && (self.encapsulation != Some(Encapsulation::Gre) || self.feeds.len() > 1);
        let has_sources = receivers.listed.first().map(|first| first.tunnel_address.is_some());
        let outside = format!("must be a host in the link's subnet, {subnet}");

        each(&self.feeds, 16, "feeds", |feed| {
            require(feed.mac.is_some() || !needs_macs, "mac", FEED_MAC_RULE)?;
            require(feed.address.0.trunc() == subnet && is_host(feed.address.0.addr()), "address", &outside)?;
            let advice = "is on the one-way link: use the feed's address on the return network";
            require(!subnet.contains(&feed.tunnel_address.0), "tunnelAddress", advice)
        })?;
        each(&receivers.listed, 4096, "receivers.static", |receiver| {
            let is_like_first = Some(receiver.tunnel_address.is_some()) == has_sources;
            require(is_like_first, "tunnelAddress", "give it for every receiver or for none")?;
            require(is_host(receiver.address.0), "address", &outside)
        })?;
        require(receivers.address.is_none_or(|fixed| is_host(fixed.0)), "receivers.address", &outside)?;

        distinct(self.feeds.iter().map(|feed| feed.tunnel_address), "feeds")?;
        distinct(self.feeds.iter().filter_map(|feed| feed.mac), "feeds")?;
        distinct(self.feeds.iter().map(|feed| feed.address), "feeds")?;
        let addresses = self.feeds.iter().map(|feed| feed.address.0.addr());
        distinct(addresses.chain(receivers.listed.iter().map(|receiver| receiver.address.0)), "receivers.static")?;
        distinct(self.named_nodes(), "receivers.static")
    }
}
