//! Addresses, packets and checksums, as pure data.

mod address;
pub mod checksum;
mod datagram;
pub mod icmp;
mod prefix_map;

pub use address::{
    ScopedAddress, covering_prefixes, have_same_scope, is_legal_ipv4, is_legal_ipv6, is_link_local, is_non_global,
};
#[cfg(test)]
pub use datagram::Fragment;
pub use datagram::{Datagram, Malformed};
pub use prefix_map::{PrefixMap, PrefixSet};

/// Protocol numbers.
pub mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const IGMP: u8 = 2;
    pub const IPV4: u8 = 4;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const DCCP: u8 = 33;
    pub const IPV6: u8 = 41;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const GRE: u8 = 47;
    pub const AUTHENTICATION: u8 = 51;
    pub const ICMPV6: u8 = 58;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const UDP_LITE: u8 = 136;
}

pub fn be16(bytes: &[u8], offset: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(offset..)?.first_chunk()?))
}
