//! ICMP error messages of either family, with the extensions of RFC 4884.

use std::net::IpAddr;

use super::protocol::{ICMP, ICMPV6};
use super::{Datagram, Malformed, checksum};

/// RFC 4884: extensions start no sooner than this into the quoted packet.
const MIN_EXTENDED_QUOTE: usize = 128;

/// The first eight bytes of an ICMP message, less the checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: u8,
    pub code: u8,
    /// An MTU, a pointer or nothing, depending on the type.
    pub rest: u32,
}

impl Header {
    pub const fn new(kind: u8, code: u8) -> Self {
        Self { kind, code, rest: 0 }
    }

    /// "Fragmentation needed", or "packet too big".
    pub fn too_big(is_ipv4: bool, mtu: u32) -> Self {
        if is_ipv4 {
            Self { kind: 3, code: 4, rest: mtu.clamp(68, 0xffff) }
        } else {
            Self { kind: 2, code: 0, rest: mtu.max(1280) }
        }
    }

    /// Which byte gives the quoted packet's length, and in what unit, if this type can have extensions.
    fn length_field(self, is_ipv4: bool) -> Option<(usize, usize)> {
        match (is_ipv4, self.kind) {
            (true, 3 | 11 | 12) => Some((5, 4)),
            (false, 1 | 3) => Some((4, 8)),
            _ => None,
        }
    }
}

pub fn is_error(packet: &Datagram<'_>) -> bool {
    let is_error_type = |kind: &u8| if packet.is_ipv4() { matches!(kind, 3 | 4 | 5 | 11 | 12) } else { *kind < 128 };
    packet.is_icmp() && packet.is_first_piece() && packet.payload.first().is_some_and(is_error_type)
}

/// The sum that a message's checksum starts from. Only ICMPv6 covers a pseudo-header.
pub fn pseudo_header(source: IpAddr, destination: IpAddr, length: usize) -> u16 {
    if source.is_ipv4() { 0 } else { checksum::of_pseudo_header(source, destination, ICMPV6, length) }
}

pub struct Error<'a> {
    pub header: Header,
    /// The start of the packet that caused it.
    pub quoted: &'a [u8],
    pub extensions: &'a [u8],
}

impl<'a> Error<'a> {
    pub fn parse(message: &'a [u8], is_ipv4: bool) -> Result<Self, Malformed> {
        let (&[kind, code, _, _, rest @ ..], body) = message.split_first_chunk::<8>().ok_or(Malformed)?;
        let header = Header { kind, code, rest: u32::from_be_bytes(rest) };
        let declared = header.length_field(is_ipv4).map(|(at, unit)| usize::from(rest[at - 4]) * unit);
        let split =
            declared.filter(|length| *length >= MIN_EXTENDED_QUOTE).and_then(|length| body.split_at_checked(length));
        let (quoted, extensions) = split.unwrap_or((body, &[]));
        Ok(Self { header, quoted, extensions })
    }

    /// A packet with as much of the message as every path can carry: 576 bytes for IPv4 and 1280 for IPv6.
    pub fn to_datagram(&self, source: IpAddr, destination: IpAddr) -> Datagram<'static> {
        let (protocol, room) = if source.is_ipv4() { (ICMP, 576 - 28) } else { (ICMPV6, 1280 - 48) };
        let mut message = vec![self.header.kind, self.header.code, 0, 0];
        message.extend(self.header.rest.to_be_bytes());
        message.extend(self.quoted);

        if let Some((at, unit)) = self.header.length_field(source.is_ipv4()).filter(|_| !self.extensions.is_empty()) {
            // Padding must not pass for data, so a quote that stops short is cut to whole units instead.
            let is_complete = Datagram::parse(self.quoted).is_ok();
            let wanted = if is_complete { self.quoted.len().next_multiple_of(unit) } else { self.quoted.len() };
            let length = (wanted.min(room - self.extensions.len().min(room)) / unit * unit).max(MIN_EXTENDED_QUOTE);
            message.resize(8 + length, 0);
            message[at] = (length / unit) as u8;
            message.extend(self.extensions);
        }
        message.truncate(8 + room);
        let checksum = !checksum::sum(pseudo_header(source, destination, message.len()), &message);
        message[2..4].copy_from_slice(&checksum.to_be_bytes());
        Datagram::new(source, destination, protocol, message)
    }
}
