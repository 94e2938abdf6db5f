//! The SRv6 tunnel source, which lives in generic netlink.

use std::net::Ipv6Addr;

use super::Error;
use super::attribute::raw;
use super::generic::Family;

const SEG6_CMD_SET_TUNSRC: u8 = 3;
const SEG6_CMD_GET_TUNSRC: u8 = 4;
const SEG6_ATTR_DST: u16 = 1;

/// The unspecified address means that none is set.
pub fn tunnel_source() -> Result<Ipv6Addr, Error> {
    Family::open("SEG6")?.get::<16>(SEG6_CMD_GET_TUNSRC, &[], SEG6_ATTR_DST).map(Ipv6Addr::from)
}

pub fn set_tunnel_source(address: Ipv6Addr) -> Result<(), Error> {
    Family::open("SEG6")?.send(SEG6_CMD_SET_TUNSRC, &[raw(SEG6_ATTR_DST, address.octets())])
}
