//! Address messages.

use ipnet::{IpNet, Ipv4Net};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressMessage, AddressScope};

use super::Request;
use super::attribute::{Attributes, u32_at};

const HEADER: usize = 8;
const IFA_PROTO: u16 = 11;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub index: u32,
    pub address: IpNet,
    /// The neighbours that it gives the device. On a point-to-point link that is the peer.
    pub subnet: IpNet,
    pub protocol: Option<u8>,
}

pub fn dump() -> Request {
    Request::typed(libc::RTM_GETADDR, &AddressMessage::default())
}

pub fn put(index: u32, address: Ipv4Net, protocol: u8) -> Request {
    let mut message = encode(index, address);
    message.attributes.push(AddressAttribute::Protocol(protocol.into()));
    Request::typed(libc::RTM_NEWADDR, &message)
}

pub fn delete(index: u32, address: Ipv4Net) -> Request {
    Request::typed(libc::RTM_DELADDR, &encode(index, address))
}

/// Not with `AddressMessageBuilder`, which adds a broadcast address.
fn encode(index: u32, address: Ipv4Net) -> AddressMessage {
    let mut message = AddressMessage::default();
    message.header.family = AddressFamily::Inet;
    message.header.index = index;
    message.header.prefix_len = address.prefix_len();
    message.header.scope = if address.addr().is_loopback() { AddressScope::Host } else { AddressScope::Universe };
    message.attributes =
        vec![AddressAttribute::Local(address.addr().into()), AddressAttribute::Address(address.addr().into())];
    message
}

pub fn decode(payload: &[u8]) -> Option<Address> {
    let attributes = Attributes::after(HEADER, payload);
    let address = attributes.address(libc::IFA_LOCAL).or_else(|| attributes.address(libc::IFA_ADDRESS))?;
    let length = *payload.get(1)?;
    Some(Address {
        index: u32_at(payload, 4)?,
        address: IpNet::new(address, length).ok()?,
        subnet: IpNet::new(attributes.address(libc::IFA_ADDRESS).unwrap_or(address), length).ok()?.trunc(),
        protocol: attributes.u8(IFA_PROTO),
    })
}
