//! Address translation: explicit mappings (RFC 7757), then the prefix (RFC 6052).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::Ipv6Net;

use crate::kernel::model::{Mapping, NAT64_IPV4, TranslatorConfig};
use crate::net::{is_legal_ipv4, is_legal_ipv6, is_non_global};

/// A table of mappings, searched by longest prefix.
pub trait Mappings {
    fn for_ipv4(&self, address: Ipv4Addr) -> Option<Mapping>;
    fn for_ipv6(&self, address: Ipv6Addr) -> Option<Mapping>;
}

/// A small table, as a plain list.
impl Mappings for Vec<Mapping> {
    fn for_ipv4(&self, address: Ipv4Addr) -> Option<Mapping> {
        self.iter()
            .filter(|mapping| mapping.ipv4.contains(&address))
            .max_by_key(|mapping| mapping.ipv4.prefix_len())
            .copied()
    }

    fn for_ipv6(&self, address: Ipv6Addr) -> Option<Mapping> {
        self.iter()
            .filter(|mapping| mapping.ipv6.contains(&address))
            .max_by_key(|mapping| mapping.ipv6.prefix_len())
            .copied()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Translated {
    pub address: IpAddr,
    /// None if the prefix did it.
    pub mapping: Option<Mapping>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Untranslatable {
    Illegal,
    NotGlobal,
    NoMapping,
}

impl fmt::Display for Untranslatable {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Illegal => "it is, or would become, an address that no router may forward",
            Self::NotGlobal => "the well-known prefix stands only for global IPv4 addresses: use a prefix of your own, or set allowNonGlobal",
            Self::NoMapping => "it is outside the prefix and no mapping covers it: add an ExplicitAddressMapping, or list it in nat64.sources",
        })
    }
}

/// Where the four IPv4 bytes go. Byte 8 is reserved, and they step over it.
fn embedded_bytes(prefix: Ipv6Net) -> impl Iterator<Item = usize> {
    (usize::from(prefix.prefix_len() / 8)..16).filter(|at| *at != 8).take(4)
}

pub fn embed(prefix: Ipv6Net, address: Ipv4Addr) -> Ipv6Addr {
    let mut octets = prefix.network().octets();
    for (at, octet) in embedded_bytes(prefix).zip(address.octets()) {
        octets[at] = octet;
    }
    octets.into()
}

fn extract(prefix: Ipv6Net, address: Ipv6Addr) -> Option<Ipv4Addr> {
    let bits = embedded_bytes(prefix).fold(0, |bits, at| bits << 8 | u32::from(address.octets()[at]));
    prefix.contains(&address).then_some(bits.into())
}

fn check_global(config: &TranslatorConfig, address: Ipv4Addr) -> Result<(), Untranslatable> {
    // NAT64's hosts have that source when they are hairpinned to a mapped server.
    let is_barred = config.only_global && is_non_global(address) && address != NAT64_IPV4;
    if is_barred { Err(Untranslatable::NotGlobal) } else { Ok(()) }
}

/// The address in the other family. With no mappings, only the prefix applies.
pub fn translate(
    config: &TranslatorConfig,
    mappings: Option<&dyn Mappings>,
    address: IpAddr,
) -> Result<Translated, Untranslatable> {
    let is_legal = |address: IpAddr| match address {
        IpAddr::V4(address) => is_legal_ipv4(address),
        IpAddr::V6(address) => is_legal_ipv6(address),
    };
    if !is_legal(address) {
        return Err(Untranslatable::Illegal);
    }
    let (address, mapping) = match address {
        IpAddr::V4(address) => match mappings.and_then(|mappings| mappings.for_ipv4(address)) {
            Some(mapping) => (mapping.ipv6_for(address).into(), Some(mapping)),
            None => check_global(config, address).map(|()| (embed(config.prefix, address).into(), None))?,
        },
        IpAddr::V6(address) => match mappings.and_then(|mappings| mappings.for_ipv6(address)) {
            Some(mapping) => (mapping.ipv4_for(address).into(), Some(mapping)),
            None => {
                let address = extract(config.prefix, address).ok_or(Untranslatable::NoMapping)?;
                check_global(config, address).map(|()| (address.into(), None))?
            }
        },
    };
    if is_legal(address) { Ok(Translated { address, mapping }) } else { Err(Untranslatable::Illegal) }
}
