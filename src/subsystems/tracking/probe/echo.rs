//! ICMP echo messages of either family. No I/O.

use std::net::IpAddr;

use crate::net::{Datagram, checksum, icmp, protocol};

pub const REPLY: u8 = 0;
pub const REPLY_V6: u8 = 129;
const REQUEST: u8 = 8;
const REQUEST_V6: u8 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo {
    pub identifier: u16,
    pub sequence: u16,
    /// The payload: a random number that names the session, and that nobody off the path can guess.
    pub token: u64,
}

impl Echo {
    /// A whole IP packet.
    pub fn request(self, source: IpAddr, destination: IpAddr) -> Vec<u8> {
        let (kind, protocol) =
            if source.is_ipv4() { (REQUEST, protocol::ICMP) } else { (REQUEST_V6, protocol::ICMPV6) };
        let (identifier, sequence) = (self.identifier.to_be_bytes(), self.sequence.to_be_bytes());
        let mut message = [&[kind, 0, 0, 0][..], &identifier, &sequence, &self.token.to_be_bytes()].concat();
        let sum = !checksum::sum(icmp::pseudo_header(source, destination, message.len()), &message);
        message[2..4].copy_from_slice(&sum.to_be_bytes());
        Datagram::new(source, destination, protocol, message).to_bytes()
    }

    pub fn from_reply(packet: &[u8]) -> Option<Self> {
        let packet = Datagram::parse(packet).ok().filter(Datagram::is_icmp)?;
        let (&[kind, _, _, _, id_high, id_low, high, low], payload) = packet.payload.split_first_chunk()?;
        (kind == if packet.is_ipv4() { REPLY } else { REPLY_V6 }).then_some(Self {
            identifier: u16::from_be_bytes([id_high, id_low]),
            sequence: u16::from_be_bytes([high, low]),
            token: u64::from_be_bytes(*payload.first_chunk()?),
        })
    }
}
