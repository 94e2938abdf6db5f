//! A BGPSpeaker's peers, and what crosses their sessions.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::bgp_speaker::{CLIENT_RULE, check_asn, check_timers};
use super::check::{Checked, at_most, distinct, require};
use super::schema::rules;
use super::{
    Address, BGPSpeakerSpec, Bfd, Community, DeviceName, Duration, Ipv4Prefix, LabelSelector, LargeCommunity, Prefix,
    PrefixRange, SecretKeyRef,
};

const ADDRESS_RULE: &str = "set address for one peer, range for many, or device alone for an unnumbered one";
const ASN_RULE: &str = "set asn, or anyExternalAS: true, and not both";
const LINK_LOCAL: Ipv6Net = Ipv6Net::new_assert(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0), 10);

/// One peer, or a range of them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[
    ("has(self.address) ? !has(self.range) : has(self.range) || has(self.device)", ADDRESS_RULE),
    ("has(self.asn) != (has(self.anyExternalAS) && self.anyExternalAS)", ASN_RULE),
]))]
#[non_exhaustive]
pub struct Peer {
    /// A name for status and logs.
    #[schemars(length(min = 1, max = 63))]
    pub name: String,
    /// The peer to connect to, and to accept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<Address>,
    /// Accept a session from any address in here, and connect to none. The most specific entry wins.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub range: Option<Prefix>,
    /// Alone, the link of an unnumbered peer, which is found by its router advertisements. A link-local `address` or
    /// `range` needs it too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<DeviceName>,
    /// The peer's AS number.
    #[serde(default, skip_serializing_if = "is_unset")]
    #[schemars(range(min = 1))]
    pub asn: u32,
    /// True, in place of `asn`, accepts a peer in any AS but ours.
    #[serde(rename = "anyExternalAS", skip_serializing_if = "Option::is_none")]
    pub any_external_as: Option<bool>,
    /// The nodes that have this peer. The default is all that run the speaker.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node_selector: Option<LabelSelector>,
    /// How often our own AS may be in a path from this peer, up to 10. Nodes that share an AS behind an external
    /// switch need 1. The default is 0.
    #[serde(rename = "allowOwnAS", skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = 10))]
    pub allow_own_as: Option<u8>,
    /// False accepts external paths that do not start with the peer's AS, as a route server's do not.
    #[serde(rename = "enforceFirstAS", skip_serializing_if = "Option::is_none")]
    pub enforce_first_as: Option<bool>,
    /// True moves traffic off this peer, and then keeps its session down.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shutdown: Option<bool>,
    /// True reflects routes to and from this peer (RFC 4456).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub route_reflector_client: Option<bool>,
    /// What to accept from the peer. The default is nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub import: Option<Policy>,
    /// What to send to the peer. The default is nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub export: Option<Policy>,
    /// Attributes for all that is sent to the peer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub set: Option<SetAttributes>,
    /// True makes this node the next hop of what it passes on within its AS or confederation. Reflected routes keep theirs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_hop_self: Option<bool>,
    /// This node's next hop in each family. The default is the session's own address, and for the other family this
    /// node's address on the peer's link. With no such link, IPv6 routes get the IPv4-mapped form.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 2))]
    pub next_hops: Vec<Address>,
    /// The peer's TCP port. The default is 179.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub port: Option<u16>,
    /// The address to connect from. By default the kernel picks one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source_address: Option<Address>,
    /// The TTL of the session's packets. The default is 255 within the AS and 1 to another.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub ttl: Option<u8>,
    /// True sends with TTL 255, and refuses packets from further than `ttl` hops away, by default 1 (RFC 5082).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl_security: Option<bool>,
    /// Timers in place of the speaker's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timers: Option<PeerTimers>,
    /// The TCP MD5 password (RFC 2385), of up to 80 bytes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub password_secret_ref: Option<SecretKeyRef>,
    /// End the session, and refuse it for a minute, when more routes than this are accepted from one peer.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub max_prefixes: Option<u32>,
    /// Replaces the LOCAL_PREF of what this peer sends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local_preference: Option<u32>,
    /// Run BFD beside the session, to notice a silent peer sooner than the hold timer would.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bfd: Option<Bfd>,
}

/// What may cross a session.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Policy {
    /// Mappings whose IPv4 side is within one of these prefixes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub mappings: Vec<Ipv4Prefix>,
    /// Routes within one of these prefixes. Bounds on length may follow one, as in `0.0.0.0/0 ge 8 le 24`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub routes: Vec<PrefixRange>,
    /// Of those, only what has one of these communities.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub communities: Vec<Community>,
    /// Of those, nothing that has one of these communities.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub reject_communities: Vec<Community>,
    /// Of those, only what starts in one of these ASes.
    #[serde(rename = "originASNs", default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1024))]
    pub origin_asns: Vec<u32>,
}

/// Attributes for what is sent to a peer.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct SetAttributes {
    /// Communities to add.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub communities: Vec<Community>,
    /// Large communities to add.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub large_communities: Vec<LargeCommunity>,
    /// How many more times to put our AS on the path, up to 16. Only a peer in another AS sees that.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(max = 16))]
    pub prepend: Option<u8>,
    /// The MULTI_EXIT_DISC. Of two paths from one AS, the peer prefers the lower.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub med: Option<u32>,
}

/// One peer's timers. A change applies when its session next comes up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct PeerTimers {
    /// How often to send a keepalive.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keepalive: Option<Duration>,
    /// How long the peer may be silent, in whole seconds from 3s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hold: Option<Duration>,
    /// How long to wait before connecting again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connect_retry: Option<Duration>,
}

fn is_unset(asn: &u32) -> bool {
    *asn == 0
}

fn is_ipv6_link_local(prefix: IpNet) -> bool {
    IpNet::V6(LINK_LOCAL).contains(&prefix)
}

pub(super) fn is_global_unicast(address: IpAddr) -> bool {
    let is_special = address.is_unspecified() || address.is_multicast() || address != address.to_canonical();
    !is_special && !is_ipv6_link_local(address.into())
}

impl Policy {
    fn check(&self) -> Checked {
        at_most(&self.mappings, 64, "mappings")?;
        at_most(&self.routes, 1024, "routes")?;
        at_most(&self.communities, 64, "communities")?;
        at_most(&self.reject_communities, 64, "rejectCommunities")?;
        at_most(&self.origin_asns, 1024, "originASNs")?;
        if let Some(both) = self.communities.iter().find(|wanted| self.reject_communities.contains(wanted)) {
            return require(false, "rejectCommunities", format_args!("{both} is in communities too: remove one"));
        }
        let narrows =
            !self.communities.is_empty() || !self.reject_communities.is_empty() || !self.origin_asns.is_empty();
        require(
            !narrows || !self.routes.is_empty() || !self.mappings.is_empty(),
            "routes",
            "communities and originASNs only narrow what routes or mappings allow: add routes: [0.0.0.0/0, '::/0'] for all",
        )
    }
}

impl SetAttributes {
    fn check(&self, is_internal: bool) -> Checked {
        at_most(&self.communities, 64, "communities")?;
        at_most(&self.large_communities, 64, "largeCommunities")?;
        require(self.prepend.is_none_or(|times| times <= 16), "prepend", "use 0 to 16")?;
        let has_no_effect = is_internal && self.prepend.is_some_and(|times| times > 0);
        require(!has_no_effect, "prepend", "a peer in our own AS would drop the path as a loop: use med")
    }
}

impl Peer {
    /// The addresses that it stands for. An unnumbered peer may have any link-local one.
    pub(crate) fn addresses(&self) -> IpNet {
        self.address.map(|address| address.0.into()).or(self.range.map(Prefix::get)).unwrap_or(LINK_LOCAL.into())
    }

    /// No two peers of one node can have the same.
    pub(crate) fn location(&self) -> String {
        self.device.map_or_else(|| self.addresses().to_string(), |device| format!("{} on {device}", self.addresses()))
    }

    pub(crate) fn hold(&self, speaker: &BGPSpeakerSpec) -> std::time::Duration {
        let own = self.timers.as_ref().and_then(|timers| timers.hold);
        own.map_or(speaker.timers.clone().unwrap_or_default().hold(), Duration::get)
    }

    pub(super) fn check(&self, speaker: &BGPSpeakerSpec) -> Checked {
        require((1..=63).contains(&self.name.len()), "name", "use 1 to 63 characters")?;
        self.check_addresses()?;
        let can_call = |range: Prefix| {
            let listens = &speaker.listen_addresses;
            listens.is_empty() || listens.iter().any(|own| own.0.is_ipv4() == range.0.addr().is_ipv4())
        };
        require(
            self.range.is_none_or(can_call),
            "range",
            "nobody in it can call: add an address of its family to spec.listenAddresses",
        )?;
        self.node_selector.iter().try_for_each(|selector| selector.check("nodeSelector"))?;
        require(is_unset(&self.asn) == (self.any_external_as == Some(true)), "asn", ASN_RULE)?;
        if !is_unset(&self.asn) {
            check_asn(self.asn, "asn")?;
        }
        let is_internal = self.asn == speaker.asn;
        require(self.route_reflector_client != Some(true) || is_internal, "routeReflectorClient", CLIENT_RULE)?;
        require(self.allow_own_as.is_none_or(|times| times <= 10), "allowOwnAS", "use 0 to 10")?;
        for (field, policy) in [("import", &self.import), ("export", &self.export)] {
            policy.iter().try_for_each(Policy::check).map_err(|error| error.within(field))?;
        }
        let is_always_internal = is_internal && speaker.asn_label.is_none();
        self.set.iter().try_for_each(|set| set.check(is_always_internal)).map_err(|error| error.within("set"))?;
        if let Some(timers) = &self.timers {
            check_timers(self.hold(speaker), timers.keepalive).map_err(|error| error.within("timers"))?;
        }
        let counts =
            [("port", self.port.map(u32::from)), ("ttl", self.ttl.map(u32::from)), ("maxPrefixes", self.max_prefixes)];
        counts.into_iter().try_for_each(|(field, count)| require(count != Some(0), field, "use 1 or more"))?;
        self.bfd.iter().try_for_each(Bfd::check)
    }

    fn check_addresses(&self) -> Checked {
        let is_named =
            if self.address.is_some() { self.range.is_none() } else { self.range.is_some() || self.device.is_some() };
        require(is_named, "address", ADDRESS_RULE)?;
        let is_link_local = is_ipv6_link_local(self.addresses());
        require(
            self.address.is_none_or(|address| is_link_local || is_global_unicast(address.0)),
            "address",
            "use a unicast address",
        )?;
        require(
            self.device.is_none() || is_link_local,
            "device",
            "only a link-local or unnumbered peer has one: remove it",
        )?;
        require(
            self.device.is_some() || !is_link_local || self.range.is_some(),
            "device",
            "a link-local address needs its link: name one",
        )?;
        let suits = |source: Address| {
            self.address.is_some_and(|peer| source.0.is_ipv4() == peer.0.is_ipv4())
                && is_ipv6_link_local(source.0.into()) == is_link_local
        };
        require(self.source_address.is_none_or(suits), "sourceAddress", "needs address, and must be of its family")?;
        require(
            self.next_hops.iter().all(|address| is_global_unicast(address.0.to_canonical())),
            "nextHops",
            "use unicast addresses that are not link-local",
        )?;
        distinct(self.next_hops.iter().map(|address| if address.0.is_ipv4() { "IPv4" } else { "IPv6" }), "nextHops")
    }
}
