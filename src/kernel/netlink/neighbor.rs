//! Neighbour messages.

use std::net::{IpAddr, Ipv4Addr};

use netlink_packet_route::AddressFamily;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};

use super::Request;
use super::attribute::{Attributes, u16_at, u32_at};
use crate::api::MacAddress;

const HEADER: usize = 12;
const NDA_PROTOCOL: u16 = 12;
const NDA_FLAGS_EXT: u16 = 15;

pub struct Neighbor {
    pub index: u32,
    pub address: Ipv4Addr,
    pub mac: Option<MacAddress>,
    /// Someone put it there. Otherwise it is only ARP's cache, which belongs to nobody.
    pub is_permanent: bool,
    pub protocol: Option<u8>,
}

/// What the kernel knows of a neighbour of either family.
#[derive(Default)]
pub struct Cached {
    pub link_address: Option<Vec<u8>>,
    /// It was confirmed just now, or someone else keeps it and would lose it to a solicitation.
    pub is_settled: bool,
}

pub fn dump() -> Request {
    let mut message = NeighbourMessage::default();
    message.header.family = AddressFamily::Inet;
    Request::typed(libc::RTM_GETNEIGH, &message)
}

pub fn put(index: u32, address: Ipv4Addr, mac: MacAddress, protocol: u8) -> Request {
    let mut message = encode(index, address.into());
    message.header.state = NeighbourState::Permanent;
    message
        .attributes
        .extend([NeighbourAttribute::LinkLayerAddress(mac.0.to_vec()), NeighbourAttribute::Protocol(protocol.into())]);
    Request::typed(libc::RTM_NEWNEIGH, &message)
}

pub fn delete(index: u32, address: Ipv4Addr) -> Request {
    Request::typed(libc::RTM_DELNEIGH, &encode(index, address.into()))
}

pub fn get(index: u32, address: IpAddr) -> Request {
    Request::typed(libc::RTM_GETNEIGH, &encode(index, address))
}

pub fn solicit(index: u32, address: IpAddr) -> Request {
    let mut message = encode(index, address);
    message.header.flags = NeighbourFlags::Use;
    Request::typed(libc::RTM_NEWNEIGH, &message)
}

fn encode(index: u32, address: IpAddr) -> NeighbourMessage {
    let (family, address) = match address {
        IpAddr::V4(address) => (AddressFamily::Inet, NeighbourAddress::Inet(address)),
        IpAddr::V6(address) => (AddressFamily::Inet6, NeighbourAddress::Inet6(address)),
    };
    let mut message = NeighbourMessage::default();
    message.header.family = family;
    message.header.ifindex = index;
    message.attributes.push(NeighbourAttribute::Destination(address));
    message
}

pub fn decode_cached(payload: &[u8]) -> Option<Cached> {
    let attributes = Attributes::after(HEADER, payload);
    Some(Cached {
        link_address: attributes.get(libc::NDA_LLADDR).map(<[u8]>::to_vec),
        is_settled: u16_at(payload, 8)? & (libc::NUD_REACHABLE | libc::NUD_PERMANENT | libc::NUD_NOARP) != 0
            || payload.get(10)? & NeighbourFlags::ExtLearned.bits() != 0
            || attributes.get(NDA_FLAGS_EXT).is_some(),
    })
}

pub fn decode(payload: &[u8]) -> Option<Neighbor> {
    let attributes = Attributes::after(HEADER, payload);
    Some(Neighbor {
        index: u32_at(payload, 4)?,
        address: attributes
            .array::<4>(libc::NDA_DST)
            .filter(|_| payload.first() == Some(&(libc::AF_INET as u8)))?
            .into(),
        mac: attributes.array(libc::NDA_LLADDR).map(MacAddress),
        is_permanent: u16_at(payload, 8)? & libc::NUD_PERMANENT != 0,
        protocol: attributes.u8(NDA_PROTOCOL),
    })
}
