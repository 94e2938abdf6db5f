//! Routes and their encapsulations.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Family, joined, option};
use crate::api::{Behavior, DeviceName, SRv6Mode};

pub const MAIN_TABLE: u32 = 254;
pub const LOCAL_TABLE: u32 = 255;
/// The first metric for a route that should give way to any other for its prefix. They end before 4278198272, which
/// is the usual metric of the unreachable route that closes a VRF.
pub const FALLBACK_METRIC: u32 = 4_000_000_000;
pub const LAST_FALLBACK_METRIC: u32 = 4_099_999_999;
const FALLBACK_METRICS: RangeInclusive<u32> = FALLBACK_METRIC..=LAST_FALLBACK_METRIC;

/// Where a dead route goes. Any other route to its prefix then beats it, whoever made that. With no other it still
/// holds the prefix, so that nothing leaks to a shorter one.
pub fn demoted(metric: u32) -> u32 {
    FALLBACK_METRIC.saturating_add(metric).min(LAST_FALLBACK_METRIC - 1).max(metric)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RouteKey {
    pub table: u32,
    pub destination: IpNet,
    pub metric: u32,
}

impl RouteKey {
    pub fn new(table: u32, destination: IpNet, metric: u32) -> Self {
        // IPv6 has no metric 0: the kernel stores 1024 instead.
        let metric = if metric == 0 && destination.addr().is_ipv6() { 1024 } else { metric };
        Self { table, destination, metric }
    }

    pub fn is_fallback(&self) -> bool {
        FALLBACK_METRICS.contains(&self.metric)
    }

    pub fn family(&self) -> Family {
        Family::of(self.destination.addr())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Route {
    pub kind: RouteKind,
    pub hops: Vec<NextHop>,
    pub encap: Option<Encap>,
    pub mtu: Option<u32>,
    pub preferred_source: Option<IpAddr>,
    /// For a label: whether popping it copies its TTL into the packet.
    pub propagate_ttl: Option<bool>,
    /// The nexthop object that holds its hops.
    pub group: Option<u32>,
}

/// All that a learned route says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LearnedTarget {
    pub group: u32,
    /// Zero for none.
    pub mtu: u16,
    pub preferred_source: Option<IpAddr>,
}

impl LearnedTarget {
    /// Only a learned route names a nexthop group.
    pub fn of(route: &Route) -> Option<Self> {
        let mtu = route.mtu.unwrap_or_default() as u16;
        Some(Self { group: route.group?, mtu, preferred_source: route.preferred_source })
    }

    pub fn route(self) -> Route {
        let Self { group, mtu, preferred_source } = self;
        Route { group: Some(group), mtu: (mtu != 0).then_some(mtu.into()), preferred_source, ..Route::default() }
    }
}

/// The part of their keys that learned routes share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub table: u32,
    pub metric: u32,
}

impl Default for Place {
    /// The metric is higher than FRR's 20 and BIRD's 32, so that an IGP on the same node keeps its routes.
    fn default() -> Self {
        Self { table: MAIN_TABLE, metric: 40 }
    }
}

impl Place {
    pub fn of(key: &RouteKey) -> Self {
        Self { table: key.table, metric: key.metric }
    }

    pub fn key(self, destination: IpNet) -> RouteKey {
        RouteKey { table: self.table, destination, metric: self.metric }
    }
}

/// The route that leads to a BGP next hop.
pub struct Resolution {
    pub route: RouteKey,
    pub mtu: Option<u32>,
    /// One for each of its working hops.
    pub paths: Vec<Route>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum RouteKind {
    #[default]
    Unicast,
    Blackhole,
    Unreachable,
    Prohibit,
    /// Gives up on this table and goes on to the next rule.
    Throw,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct NextHop {
    pub via: Option<IpAddr>,
    /// Left out, the kernel finds it from `via`.
    pub device: Option<DeviceName>,
    pub weight: u16,
    /// Trust that `via` is on `device`, although no route says so.
    pub on_link: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Encap {
    /// Labels from the outermost. A TTL of zero copies the packet's own.
    Mpls {
        labels: Vec<u32>,
        ttl: u8,
    },
    /// Segments in travel order.
    Srv6 {
        mode: SRv6Mode,
        segments: Vec<Ipv6Addr>,
        /// The header's tag, by which a computed route's traffic is counted. Others have 0.
        tag: u16,
    },
    LocalSid(LocalSid),
    /// Once the packet has met the firewall and has been cut to size, gives it this mark and routes it again.
    Reroute {
        mark: u32,
        /// How much the second route will add. The kernel takes it off the MTU.
        headroom: u16,
        /// What the second route does, for whoever reads `ip route`.
        description: String,
    },
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LocalSid {
    pub behavior: Behavior,
    pub next_hop: Option<IpAddr>,
    pub out_device: Option<DeviceName>,
    pub table: Option<u32>,
    pub vrf_table: Option<u32>,
    pub segments: Vec<Ipv6Addr>,
    pub psp: bool,
    /// With NextCSID, the bits in the locator block and in one CSID.
    pub csid_lengths: Option<(u8, u8)>,
}

impl Encap {
    /// How many bytes it adds to a packet.
    pub fn overhead(&self) -> u32 {
        (match self {
            Self::Mpls { labels, .. } => 4 * labels.len(),
            Self::Srv6 { mode: SRv6Mode::EncapReduced, segments, .. } if segments.len() == 1 => 40,
            Self::Srv6 { mode: SRv6Mode::EncapReduced, segments, .. } => 32 + 16 * segments.len(),
            Self::Srv6 { mode: SRv6Mode::Encap, segments, .. } => 48 + 16 * segments.len(),
            Self::Srv6 { mode: SRv6Mode::Inline, segments, .. } => 24 + 16 * segments.len(),
            Self::LocalSid(_) | Self::Reroute { .. } | Self::Other => 0,
        }) as u32
    }
}

impl NextHop {
    pub fn new(via: Option<IpAddr>, device: Option<DeviceName>) -> Self {
        Self { via, device, weight: 1, on_link: false }
    }

    fn satisfies(&self, wanted: &Self) -> bool {
        *self == Self { device: wanted.device.or(self.device), ..*wanted }
    }
}

impl Route {
    pub fn through(device: DeviceName) -> Self {
        Self { hops: vec![NextHop::new(None, Some(device))], ..Self::default() }
    }

    pub fn of_kind(kind: RouteKind) -> Self {
        Self { kind, ..Self::default() }
    }

    pub fn has_gateway(&self) -> bool {
        self.hops.iter().any(|hop| hop.via.is_some())
    }

    pub(super) fn satisfies(&self, wanted: &Self) -> bool {
        let Self { kind, hops, encap, mtu, preferred_source, propagate_ttl, group } = wanted;
        (&self.kind, &self.encap, &self.mtu) == (kind, encap, mtu)
            && (&self.preferred_source, &self.propagate_ttl, &self.group) == (preferred_source, propagate_ttl, group)
            && self.hops.len() == hops.len()
            // IPv6 lists next hops in an order of its own.
            && hops.iter().all(|wanted| self.hops.iter().any(|found| found.satisfies(wanted)))
    }
}

impl fmt::Display for RouteKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.destination.fmt(formatter)?;
        option(formatter, "table", (self.table != MAIN_TABLE).then_some(self.table))?;
        write!(formatter, " metric {}", self.metric)
    }
}

impl fmt::Display for Route {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut words: Vec<String> = self.encap.iter().map(Encap::to_string).collect();
        if self.kind != RouteKind::Unicast {
            words.push(format!("{:?}", self.kind).to_lowercase());
        }
        words.extend(self.group.map(|group| format!("nhid {group}")));
        for hop in &self.hops {
            words.extend((self.hops.len() > 1).then(|| format!("nexthop weight {}", hop.weight)));
            words.extend(hop.via.map(|via| format!("via {via}")));
            words.extend(hop.device.map(|device| format!("dev {device}")));
            words.extend(hop.on_link.then(|| "onlink".to_owned()));
        }
        formatter.write_str(&words.join(" "))?;
        option(formatter, "src", self.preferred_source)?;
        option(formatter, "mtu", self.mtu)?;
        option(formatter, "ttl-propagate", self.propagate_ttl)
    }
}

impl fmt::Display for Encap {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mpls { labels, ttl } => {
                write!(formatter, "mpls {}", joined(labels, "/").unwrap_or_default())?;
                option(formatter, "ttl", (*ttl != 0).then_some(ttl))
            }
            Self::Srv6 { mode, segments, .. } => {
                write!(formatter, "srv6 {mode:?}")?;
                option(formatter, "segments", joined(segments, ","))
            }
            Self::LocalSid(sid) => {
                write!(formatter, "sid {}", sid.behavior)?;
                option(formatter, "next-hop", sid.next_hop)?;
                option(formatter, "out", sid.out_device)?;
                option(formatter, "table", sid.table.or(sid.vrf_table))?;
                option(formatter, "segments", joined(&sid.segments, ","))?;
                option(formatter, "flavor", sid.psp.then_some("PSP"))?;
                option(formatter, "flavor", sid.csid_lengths.map(|(block, csid)| format!("NextCSID {block}+{csid}")))
            }
            Self::Reroute { mark, description, .. } => write!(formatter, "{description} by mark {mark:#x}"),
            Self::Other => write!(formatter, "encap unknown"),
        }
    }
}
