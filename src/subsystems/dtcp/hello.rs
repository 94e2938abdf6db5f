//! The HELLO message (RFC 3077, section 7.1).

use std::net::Ipv4Addr;

use crate::net::{Datagram, be16, protocol};

pub const GROUP: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 36);
pub const PORT: u16 = 652;
const JOIN: u8 = 0x11;
const LEAVE: u8 = 0x12;
const RECEIVE_CAPABLE: u8 = 0x10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    pub is_leaving: bool,
    /// In seconds.
    pub interval: u8,
    pub sequence: u16,
    pub is_receive_capable: bool,
    /// The tunnel's IP protocol.
    pub tunnel_type: u8,
    /// The first of the feed's addresses on the return network, which is the one that it prefers.
    pub tunnel_address: Ipv4Addr,
}

impl Hello {
    pub fn encode(self) -> Vec<u8> {
        let command = if self.is_leaving { LEAVE } else { JOIN };
        let flags = if self.is_receive_capable { RECEIVE_CAPABLE } else { 0 } | 4;
        let [high, low] = self.sequence.to_be_bytes();
        [[command, self.interval, high, low], [flags, self.tunnel_type, 1, 0], self.tunnel_address.octets()].concat()
    }

    /// None also for a HELLO whose addresses are IPv6.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[command, interval, high, low, flags, tunnel_type, count, _], addresses) = bytes.split_first_chunk()?;
        let preferred = *addresses.get(..4 * usize::from(count))?.first_chunk::<4>()?;
        (matches!(command, JOIN | LEAVE) && interval > 0 && flags & 0x0f == 4).then_some(Self {
            is_leaving: command == LEAVE,
            interval,
            sequence: u16::from_be_bytes([high, low]),
            is_receive_capable: flags & RECEIVE_CAPABLE != 0,
            tunnel_type,
            tunnel_address: preferred.into(),
        })
    }

    /// The sender and its HELLO, from a whole IP packet. A receiver with no address cannot leave that to the kernel.
    pub fn from_packet(packet: &[u8]) -> Option<(Ipv4Addr, Self)> {
        let packet = Datagram::parse(packet).ok().filter(|packet| packet.protocol == protocol::UDP)?;
        let std::net::IpAddr::V4(sender) = packet.source else { return None };
        let is_for_us = packet.destination == GROUP && packet.fragment.is_none() && be16(&packet.payload, 2)? == PORT;
        let hello = Self::decode(packet.payload.get(8..be16(&packet.payload, 4)?.into())?)?;
        is_for_us.then_some((sender, hello))
    }
}
