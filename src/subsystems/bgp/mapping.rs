//! A mapping as a route: the NLRI is the /96 prefix followed by the IPv4 side, and the next hop is the IPv6 side.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::api::HealthCheck;
use crate::kernel::model::Mapping;
use crate::net::{is_legal_ipv4, is_legal_ipv6};

/// A mapping that this node announces while it is healthy.
#[derive(Clone, Debug, PartialEq)]
pub struct Advertised {
    pub mapping: Mapping,
    pub local_preference: u32,
    pub communities: Vec<u32>,
    pub health_check: Option<HealthCheck>,
}

pub(super) fn nlri(mapping_prefix: Ipv6Net, ipv4: Ipv4Net) -> IpNet {
    let address = mapping_prefix.network() | Ipv6Addr::from_bits(ipv4.network().to_bits().into());
    Ipv6Net::new(address, 96 + ipv4.prefix_len()).unwrap_or_default().into()
}

/// The /96 itself is no mapping, but the route to a translator.
pub(super) fn ipv4_side(mapping_prefix: Ipv6Net, nlri: IpNet) -> Option<Ipv4Net> {
    let IpNet::V6(nlri) = nlri else { return None };
    let length = nlri.prefix_len().checked_sub(96).filter(|length| *length > 0 && mapping_prefix.contains(&nlri))?;
    Ipv4Net::new(Ipv4Addr::from_bits(nlri.network().to_bits() as u32), length).ok()
}

/// Both sides have the same number of host bits, and the next hop must have none of them set.
pub(super) fn ipv6_side(ipv4: Ipv4Net, next_hop: IpAddr) -> Option<Ipv6Net> {
    let IpAddr::V6(next_hop) = next_hop else { return None };
    let ipv6 = Ipv6Net::new(next_hop, 96 + ipv4.prefix_len()).ok()?;
    let is_usable = is_legal_ipv4(ipv4.network()) && is_legal_ipv6(next_hop) && next_hop.to_ipv4_mapped().is_none();
    (is_usable && ipv6 == ipv6.trunc()).then_some(ipv6)
}
