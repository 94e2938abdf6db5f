//! Conntrack messages.

use std::net::SocketAddrV6;

use super::Request;
use super::attribute::{encoded, nested, raw};

const DELETE: u16 = (libc::NFNL_SUBSYS_CTNETLINK << 8) as u16 | 2;
const ORIGINAL_TUPLE: u16 = 1;
const ADDRESSES: u16 = 1;
const IPV6_SOURCE: u16 = 3;
const IPV6_DESTINATION: u16 = 4;
const TRANSPORT: u16 = 2;
const PROTOCOL: u16 = 1;
const SOURCE_PORT: u16 = 2;
const DESTINATION_PORT: u16 = 3;

pub fn delete(protocol: u8, source: SocketAddrV6, destination: SocketAddrV6) -> Request {
    let addresses = [raw(IPV6_SOURCE, source.ip().octets()), raw(IPV6_DESTINATION, destination.ip().octets())];
    let transport = [
        raw(PROTOCOL, [protocol]),
        raw(SOURCE_PORT, source.port().to_be_bytes()),
        raw(DESTINATION_PORT, destination.port().to_be_bytes()),
    ];
    let tuple = nested(ORIGINAL_TUPLE, &[nested(ADDRESSES, &addresses), nested(TRANSPORT, &transport)]);
    Request::new(DELETE, [&[libc::NFPROTO_IPV6 as u8, 0, 0, 0][..], &encoded(&tuple)].concat())
}
