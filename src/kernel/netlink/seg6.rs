//! The SRv6 tunnel source, which lives in generic netlink. Written by hand: the library covers only rtnetlink.

use std::net::Ipv6Addr;

use netlink_packet_core::DefaultNla;

use super::attribute::{Attributes, raw};
use super::{Error, Request, Socket};

const HEADER: usize = 4;
const SEG6_CMD_SET_TUNSRC: u8 = 3;
const SEG6_CMD_GET_TUNSRC: u8 = 4;
const SEG6_ATTR_DST: u16 = 1;

fn command(family: u16, number: u8, attributes: &[DefaultNla]) -> Request {
    Request::with_header(family, &[number, 1, 0, 0], attributes)
}

/// A socket, and the number that this kernel gave the SEG6 family.
fn connect() -> Result<(Socket, u16), Error> {
    let mut socket = Socket::open(netlink_sys::protocols::NETLINK_GENERIC)?;
    let name = raw(libc::CTRL_ATTR_FAMILY_NAME as u16, b"SEG6\0");
    let family = socket
        .get(&command(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, &[name]), |payload| {
            Attributes::after(HEADER, payload).array(libc::CTRL_ATTR_FAMILY_ID as u16).map(u16::from_ne_bytes)
        })?;
    Ok((socket, family))
}

/// The unspecified address means that none is set.
pub fn tunnel_source() -> Result<Ipv6Addr, Error> {
    let (mut socket, family) = connect()?;
    socket.get(&command(family, SEG6_CMD_GET_TUNSRC, &[]), |payload| {
        Attributes::after(HEADER, payload).array::<16>(SEG6_ATTR_DST).map(Ipv6Addr::from)
    })
}

pub fn set_tunnel_source(address: Ipv6Addr) -> Result<(), Error> {
    let (mut socket, family) = connect()?;
    socket.send(&command(family, SEG6_CMD_SET_TUNSRC, &[raw(SEG6_ATTR_DST, address.octets())]))
}
