//! What an address may be used for.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net};

/// An address, with its link if it is link-local and so means nothing without one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ScopedAddress {
    pub address: IpAddr,
    /// The device's index, or zero.
    pub scope: u32,
}

impl From<IpAddr> for ScopedAddress {
    fn from(address: IpAddr) -> Self {
        Self { address, scope: 0 }
    }
}

impl std::fmt::Display for ScopedAddress {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.scope {
            0 => self.address.fmt(formatter),
            scope => write!(formatter, "{}%{scope}", self.address),
        }
    }
}

/// Every prefix that holds this address or prefix, from the longest.
pub fn covering_prefixes(inner: impl Into<IpNet>) -> impl Iterator<Item = IpNet> {
    std::iter::successors(Some(inner.into()), IpNet::supernet)
}

const fn net(octets: [u8; 3], length: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(octets[0], octets[1], octets[2], 0), length)
}

/// No router may forward these (RFC 1812, section 5.3.7, and RFC 3927).
const ILLEGAL: [Ipv4Net; 4] = [net([0, 0, 0], 8), net([127, 0, 0], 8), net([169, 254, 0], 16), net([224, 0, 0], 3)];
/// The rest of RFC 5735's special ranges, and RFC 6598's.
const NOT_GLOBAL: [Ipv4Net; 10] = [
    net([10, 0, 0], 8),
    net([100, 64, 0], 10),
    net([172, 16, 0], 12),
    net([192, 0, 0], 24),
    net([192, 0, 2], 24),
    net([192, 88, 99], 24),
    net([192, 168, 0], 16),
    net([198, 18, 0], 15),
    net([198, 51, 100], 24),
    net([203, 0, 113], 24),
];

pub fn is_legal_ipv4(address: Ipv4Addr) -> bool {
    !ILLEGAL.iter().any(|range| range.contains(&address))
}

pub fn is_non_global(address: Ipv4Addr) -> bool {
    NOT_GLOBAL.iter().any(|range| range.contains(&address))
}

pub fn is_legal_ipv6(address: Ipv6Addr) -> bool {
    !(address.is_unspecified() || address.is_loopback() || address.is_multicast() || address.is_unicast_link_local())
}

pub fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

/// Whether one can be the source of a packet to the other.
pub fn have_same_scope(first: IpAddr, second: IpAddr) -> bool {
    let scope = |address: IpAddr| (address.is_ipv4(), is_link_local(address), address.is_loopback());
    scope(first) == scope(second)
}
