//! Netfilter: what other programs have there, and the few rules that Fibula adds.

use std::fmt;
use std::net::Ipv6Addr;

use ipnet::Ipv6Net;

use super::Family;
use crate::api::DeviceName;

/// As much as can be told of other programs' rules.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Firewall {
    /// Something filters, tracks or rewrites IP packets.
    pub is_present: bool,
    pub has_ipv6_source_nat: bool,
    /// iptables-legacy has a filter table, whose rules netlink does not show.
    pub has_legacy_filter: bool,
    /// Those of tables that nowhere name Fibula.
    pub closed_chains: Vec<ClosedChain>,
}

/// A base chain that drops whatever its rules do not accept, or on prerouting, that checks the reverse path.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct ClosedChain {
    /// None for both.
    pub family: Option<Family>,
    pub hook: NetfilterHook,
    /// As `nft list chain` takes it.
    pub name: String,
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
}

impl fmt::Display for ClosedChain {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self.hook {
            NetfilterHook::Prerouting => "checks the reverse path, which fails for what a tunnel unwraps",
            _ => "drops what it does not list",
        };
        write!(
            formatter,
            "the firewall's chain `{}` {what}: allow Fibula's traffic there, as docs/neighbours.md shows. This warning \
             ends when a rule of that table has \"fibula\" in a device's name or its comment",
            self.name
        )
    }
}

/// One of our rules. Within a chain they run in this order.
///
/// `notrack` changes nothing about a packet that conntrack has placed. So after conntrack it only turns `invalid` into
/// `untracked`, and accepts nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
    /// These sources enter the translator as they are, whatever masquerades them elsewhere.
    KeepSource(Ipv6Net),
    /// The node's own sockets hear nothing that arrives in a VRF. So what is for them arrives again, on the device
    /// with this index.
    LeaveVrf(Family, DeviceName, u32),
    /// Anything else about our table that is not as we wrote it. Nobody claims it, and removing it writes the table anew.
    Stray,
}

impl NetfilterRule {
    /// [`Self::LeaveVrf`] needs a route to this on its device.
    pub const LEAVE_VRF_GATEWAY: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0x213);

    /// Reads what [`fmt::Display`] wrote, which is the rule's comment in the kernel.
    pub fn from_comment(comment: &str) -> Option<Self> {
        let words: Vec<&str> = comment.split(' ').collect();
        Some(match words[..] {
            ["untrack-invalid", "srv6"] => Self::UntrackSegments,
            ["skip", "syn"] => Self::SkipSyn,
            ["untrack-invalid", "into", device] => Self::UntrackInto(device.parse().ok()?),
            ["untrack-invalid", "from", device] => Self::UntrackFrom(device.parse().ok()?),
            ["untrack-invalid", "too-big"] => Self::UntrackTooBig,
            ["keep-source", prefix] => Self::KeepSource(prefix.parse().ok()?),
            ["deliver", family, "from", vrf, "by", index] => {
                let family = Family::BOTH.into_iter().find(|known| known.to_string() == family)?;
                Self::LeaveVrf(family, vrf.parse().ok()?, index.parse().ok()?)
            }
            _ => return None,
        })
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
            Self::LeaveVrf(family, vrf, index) => write!(formatter, "deliver {family} from {vrf} by {index}"),
            Self::Stray => write!(formatter, "that Fibula did not write, in its table"),
        }
    }
}
