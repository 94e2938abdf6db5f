//! A BGPSpeaker's peers, and what crosses their sessions.

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::bgp_speaker::{CLIENT_RULE, check_asn};
use super::check::{Checked, at_most, distinct, require};
use super::schema::rules;
use super::{Address, Bfd, Ipv4Prefix, Prefix, PrefixRange, SecretKeyRef};

const ADDRESS_RULE: &str = "set address for one peer or range for many, not both";

/// One peer, or a range of them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[("has(self.address) != has(self.range)", ADDRESS_RULE)]))]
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
    /// The peer's AS number.
    #[schemars(range(min = 1))]
    pub asn: u32,
    /// True reflects routes to and from this peer (RFC 4456).
    #[serde(skip_serializing_if = "Option::is_none")]
    pub route_reflector_client: Option<bool>,
    /// What to accept from the peer. The default is nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub import: Option<Policy>,
    /// What to send to the peer. The default is nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub export: Option<Policy>,
    /// True makes this node the next hop of what it passes on within its AS or confederation. Reflected routes keep theirs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_hop_self: Option<bool>,
    /// This node's next hop in each family. The default is the session's own address, IPv4-mapped for IPv6 routes.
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
#[serde(deny_unknown_fields)]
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
}

impl Peer {
    /// The addresses that it stands for.
    pub(crate) fn addresses(&self) -> Option<IpNet> {
        self.address.map(|address| address.0.into()).or(self.range.map(Prefix::get))
    }

    pub(super) fn check(&self, own_asn: u32) -> Checked {
        require((1..=63).contains(&self.name.len()), "name", "use 1 to 63 characters")?;
        require(self.address.is_some() != self.range.is_some(), "address", ADDRESS_RULE)?;
        let is_usable = |Address(address): Address| match address {
            std::net::IpAddr::V6(address) if address.is_unicast_link_local() || address.to_ipv4_mapped().is_some() => {
                false
            }
            _ => !address.is_unspecified() && !address.is_multicast(),
        };
        require(self.address.is_none_or(is_usable), "address", "use a unicast address that is not link-local")?;
        check_asn(self.asn, "asn")?;
        require(self.route_reflector_client != Some(true) || self.asn == own_asn, "routeReflectorClient", CLIENT_RULE)?;
        let is_same_family =
            self.source_address.zip(self.address).is_some_and(|(source, peer)| source.0.is_ipv4() == peer.0.is_ipv4());
        require(
            self.source_address.is_none() || is_same_family,
            "sourceAddress",
            "needs address, and must be of its family",
        )?;
        for (field, policy) in [("import", &self.import), ("export", &self.export)] {
            let check = |policy: &Policy| {
                at_most(&policy.mappings, 64, "mappings").and(at_most(&policy.routes, 1024, "routes"))
            };
            policy.iter().try_for_each(check).map_err(|error| error.within(field))?;
        }
        require(
            self.next_hops.iter().copied().all(is_usable),
            "nextHops",
            "use unicast addresses that are not link-local",
        )?;
        distinct(self.next_hops.iter().map(|address| if address.0.is_ipv4() { "IPv4" } else { "IPv6" }), "nextHops")?;
        let counts =
            [("port", self.port.map(u32::from)), ("ttl", self.ttl.map(u32::from)), ("maxPrefixes", self.max_prefixes)];
        counts.into_iter().try_for_each(|(field, count)| require(count != Some(0), field, "use 1 or more"))?;
        self.bfd.iter().try_for_each(Bfd::check)
    }
}
