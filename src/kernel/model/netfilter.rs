//! Netfilter: what other programs have there, and the few rules that Fibula adds.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};

use super::{Family, SRV6_DEVICE, TRANSLATOR_DEVICE};
use crate::api::DeviceName;

/// As much as can be told of other programs' rules.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Firewall {
    /// Something filters, tracks or rewrites IP packets.
    pub is_present: bool,
    pub has_destination_nat: bool,
    pub has_ipv6_source_nat: bool,
    /// iptables-legacy has a filter table, whose rules netlink does not show.
    pub has_legacy_filter: bool,
    /// Those of tables that nowhere name Fibula.
    pub closed_chains: Vec<ClosedChain>,
    /// The names of closed forward chains, in tables that nowhere name the translator's device.
    pub closed_to_translator: Vec<String>,
}

/// A base chain that may keep our packets from flowing.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct ClosedChain {
    /// None for both.
    pub family: Option<Family>,
    pub hook: NetfilterHook,
    /// As `nft list chain` takes it.
    pub name: String,
    pub hazard: Hazard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Hazard {
    DropsTheRest,
    ChecksReversePath,
    /// To an address of the device that the packet came by. Ours have none.
    Redirects,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum NetfilterHook {
    Prerouting = 0,
    Input = 1,
    Forward = 2,
    Postrouting = 4,
}

impl Firewall {
    pub fn warnings(&self, hook: NetfilterHook, family: Family) -> impl Iterator<Item = String> {
        let closed = self.closed_chains.iter().filter(move |chain| chain.hook == hook);
        closed.filter(move |chain| chain.family.is_none_or(|own| own == family)).map(ClosedChain::to_string)
    }

    pub fn fast_path_warnings(&self) -> impl Iterator<Item = String> {
        self.closed_to_translator.iter().map(|chain| {
            format!(
                "with fastPath, conntrack misses most of a connection, so the firewall's chain `{chain}` may drop the rest: \
                 accept `iifname {TRANSLATOR_DEVICE}` and `oifname {TRANSLATOR_DEVICE}` first in it"
            )
        })
    }
}

impl fmt::Display for ClosedChain {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let allow = "allow Fibula's traffic there, as docs/neighbours.md shows";
        let (what, remedy) = match self.hazard {
            Hazard::DropsTheRest => ("drops what it does not list", allow),
            Hazard::ChecksReversePath => ("checks the reverse path, which fails for what a tunnel unwraps", allow),
            Hazard::Redirects => (
                "has a redirect, which fails for what a tunnel unwraps",
                "for those packets, use dnat to one of this node's addresses",
            ),
        };
        write!(
            formatter,
            "the firewall's chain `{}` {what}: {remedy}. This warning ends when a rule of that table has \"fibula\" in a \
             device's name or its comment",
            self.name
        )
    }
}

/// One of our rules. Within a chain they run in this order.
///
/// `notrack` changes nothing about a packet that conntrack has placed. So after conntrack it only turns `invalid` into
/// `untracked`, and accepts nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum NetfilterRule {
    /// Conntrack checks an Inline packet's checksum against the SID, and so finds it invalid.
    UntrackSegments,
    /// Nothing that could open a connection gets to the next two.
    SkipSyn,
    /// A relay that sees one direction of a connection finds it invalid.
    UntrackInto(DeviceName),
    UntrackFrom(DeviceName),
    /// Conntrack never sees the outer packet of an SRv6 tunnel, so it finds errors about one invalid.
    UntrackTooBig,
    /// These sources enter the translator as they are, whatever NAT follows. All of one length share a rule and its set.
    KeepSource(Ipv6Net),
    /// These enter it as [`super::NAT64_IPV6`].
    ShareSource(Ipv6Net),
    /// Any other enters it as it is, whatever masquerades it elsewhere.
    KeepAnySource,
    /// [`super::NAT64_IPV4`] leaves as this address, or as that of its link.
    ShareIpv4(Option<Ipv4Addr>),
    /// The node's own sockets hear nothing that arrives in [`super::MAIN_VRF`]. So what is for them arrives again, on
    /// [`SRV6_DEVICE`].
    LeaveVrf(Family),
    /// The same for this protocol's packets that only NAT has turned to the node. They arrive again as they first were.
    LeaveVrfAfterNat(Family, u8),
    /// Anything else about our table that is not as we wrote it. Nobody claims it, and removing it writes the table anew.
    Stray,
}

impl NetfilterRule {
    /// [`Self::LeaveVrf`] needs a route to this on its device.
    pub const LEAVE_VRF_GATEWAY: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0x213);

    /// The device that it sends packets to, and so knows by its index.
    pub fn device(self) -> Option<DeviceName> {
        matches!(self, Self::LeaveVrf(_) | Self::LeaveVrfAfterNat(..)).then_some(SRV6_DEVICE)
    }

    /// What the kernel keeps with the rule, given the index of [`SRV6_DEVICE`].
    pub fn comment(self, index: u32) -> String {
        match self {
            Self::KeepSource(prefix) => format!("keep-source /{}", prefix.prefix_len()),
            _ if self.device().is_some() => format!("{self} by {index}"),
            _ => self.to_string(),
        }
    }

    /// None unless [`Self::comment`] would write just this now. A rule with a set gives only its prefixes' length.
    pub fn from_comment(comment: &str, index: u32) -> Option<Self> {
        let family = |name: &str| Family::BOTH.into_iter().find(|known| known.to_string() == name);
        let words: Vec<&str> = comment.split(' ').collect();
        let rule = match words[..] {
            ["untrack-invalid", "srv6"] => Self::UntrackSegments,
            ["skip", "syn"] => Self::SkipSyn,
            ["untrack-invalid", "into", device] => Self::UntrackInto(device.parse().ok()?),
            ["untrack-invalid", "from", device] => Self::UntrackFrom(device.parse().ok()?),
            ["untrack-invalid", "too-big"] => Self::UntrackTooBig,
            ["keep-source"] => Self::KeepAnySource,
            ["keep-source", length] => Self::KeepSource(format!("::{length}").parse().ok()?),
            ["nat64", "from", prefix] => Self::ShareSource(prefix.parse().ok()?),
            ["nat64", "masquerade"] => Self::ShareIpv4(None),
            ["nat64", "as", address] => Self::ShareIpv4(Some(address.parse().ok()?)),
            ["deliver", name, "by", _] => Self::LeaveVrf(family(name)?),
            ["deliver", name, "protocol", number, ..] => Self::LeaveVrfAfterNat(family(name)?, number.parse().ok()?),
            _ => return None,
        };
        (rule.comment(index) == comment).then_some(rule)
    }
}

impl fmt::Display for NetfilterRule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UntrackSegments => write!(formatter, "untrack-invalid srv6"),
            Self::SkipSyn => write!(formatter, "skip syn"),
            Self::UntrackInto(device) => write!(formatter, "untrack-invalid into {device}"),
            Self::UntrackFrom(device) => write!(formatter, "untrack-invalid from {device}"),
            Self::UntrackTooBig => write!(formatter, "untrack-invalid too-big"),
            Self::KeepSource(prefix) => write!(formatter, "keep-source {prefix}"),
            Self::ShareSource(prefix) => write!(formatter, "nat64 from {prefix}"),
            Self::KeepAnySource => write!(formatter, "keep-source"),
            Self::ShareIpv4(None) => write!(formatter, "nat64 masquerade"),
            Self::ShareIpv4(Some(address)) => write!(formatter, "nat64 as {address}"),
            Self::LeaveVrf(family) => write!(formatter, "deliver {family}"),
            Self::LeaveVrfAfterNat(family, protocol) => {
                write!(formatter, "deliver {family} protocol {protocol} after NAT")
            }
            Self::Stray => write!(formatter, "that Fibula did not write, in its table"),
        }
    }
}
