//! Sets of IPv6 prefixes in an `inet` table. Each holds one length, so that a lookup is a hash and not a search.

use std::net::Ipv6Addr;

use netlink_packet_core::DefaultNla;

use super::{HEADER, TABLE, family_number, request};
use crate::kernel::netlink::Request;
use crate::kernel::netlink::attribute::{Attributes, nested, raw};

const NAME: u16 = 2;
const KEY_TYPE: u16 = 4;
const KEY_LENGTH: u16 = 5;
const ID: u16 = 10;
const ELEMENTS: u16 = 3;
const LIST_ENTRY: u16 = 1;
const ELEMENT_KEY: u16 = 1;
const VALUE: u16 = 1;
/// Only `nft` reads this, to print the elements.
const IPV6_ADDRESS_TYPE: u32 = 8;
/// An attribute holds at most 64 KiB.
const ELEMENTS_PER_MESSAGE: usize = 2000;

pub(super) fn name(length: u8) -> String {
    format!("mapped-{length}")
}

fn about(kind: i32, table: &str, length: u8, more: &[DefaultNla]) -> Request {
    let names = [raw(TABLE, format!("{table}\0")), raw(NAME, name(length) + "\0")];
    request(kind, family_number(None), [&names, more].concat().as_slice())
}

pub fn put(table: &str, length: u8, networks: &[Ipv6Addr]) -> Vec<Request> {
    let shape = [(KEY_TYPE, IPV6_ADDRESS_TYPE), (KEY_LENGTH, 16), (ID, length.into())];
    let set = about(libc::NFT_MSG_NEWSET, table, length, &shape.map(|(kind, value)| raw(kind, value.to_be_bytes())));
    let element = |network: &Ipv6Addr| nested(LIST_ENTRY, &[nested(ELEMENT_KEY, &[raw(VALUE, network.octets())])]);
    let elements = networks.chunks(ELEMENTS_PER_MESSAGE).map(|some| {
        about(libc::NFT_MSG_NEWSETELEM, table, length, &[nested(ELEMENTS, &Vec::from_iter(some.iter().map(element)))])
    });
    [set].into_iter().chain(elements).map(|request| request.create(false)).collect()
}

pub fn dump(table: &str, length: u8) -> Request {
    about(libc::NFT_MSG_GETSETELEM, table, length, &[])
}

pub fn decode(payload: &[u8]) -> Option<Vec<Ipv6Addr>> {
    let elements = Attributes::after(HEADER, payload).nested(ELEMENTS).all_nested();
    Some(elements.filter_map(|element| element.nested(ELEMENT_KEY).array(VALUE).map(Ipv6Addr::from_octets)).collect())
}
