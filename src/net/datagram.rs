//! An IP packet of either family, with the differences between their headers read away.

use std::borrow::Cow;
use std::net::IpAddr;

use super::protocol::{DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ICMP, ICMPV6, ROUTING};
use super::{be16, checksum};

const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub traffic_class: u8,
    pub ttl: u8,
    /// What follows any IPv6 options, routing header and fragment header.
    pub protocol: u8,
    /// IPv4's, or that of an IPv6 fragment header.
    pub identification: u32,
    /// IPv4's flag. It is never set for IPv6.
    pub dont_fragment: bool,
    /// For IPv6, present whenever there is a fragment header.
    pub fragment: Option<Fragment>,
    /// Where in the packet a source route shows that it has further to go.
    pub unfinished_route: Option<usize>,
    /// The payload's length according to the header. In a quoted packet, `payload` may be shorter.
    pub payload_length: usize,
    pub payload: Cow<'a, [u8]>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fragment {
    /// In bytes.
    pub offset: usize,
    pub more: bool,
}

impl<'a> Datagram<'a> {
    /// A packet that starts its life here.
    pub fn new(source: IpAddr, destination: IpAddr, protocol: u8, payload: Vec<u8>) -> Self {
        Self {
            source,
            destination,
            traffic_class: 0,
            ttl: 64,
            protocol,
            identification: 0,
            dont_fragment: false,
            fragment: None,
            unfinished_route: None,
            payload_length: payload.len(),
            payload: payload.into(),
        }
    }

    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let packet = Self::parse_quoted(bytes)?;
        let end = packet.fragment.map_or(0, |fragment| fragment.offset) + packet.payload_length;
        let is_ragged =
            packet.fragment.is_some_and(|fragment| fragment.more && !packet.payload_length.is_multiple_of(8));
        if packet.payload.len() < packet.payload_length || end > 0xffff || is_ragged {
            Err(Malformed)
        } else {
            Ok(packet)
        }
    }

    /// Reads the start of a packet, as an ICMP error quotes it.
    pub fn parse_quoted(bytes: &'a [u8]) -> Result<Self, Malformed> {
        match bytes.first().map(|byte| byte >> 4) {
            Some(4) => Self::parse_ipv4(bytes),
            Some(6) => Self::parse_ipv6(bytes),
            _ => None,
        }
        .ok_or(Malformed)
    }

    fn parse_ipv4(bytes: &'a [u8]) -> Option<Self> {
        let header: &[u8; 20] = bytes.first_chunk()?;
        let header_length = usize::from(header[0] & 0xf) * 4;
        let total_length = usize::from(be16(header, 2)?);
        let flags = be16(header, 6)?;
        let fragment = Fragment { offset: usize::from(flags & 0x1fff) * 8, more: flags & MORE_FRAGMENTS != 0 };
        Some(Self {
            source: IpAddr::from(*header[12..].first_chunk::<4>()?),
            destination: IpAddr::from(*header[16..].first_chunk::<4>()?),
            traffic_class: header[1],
            ttl: header[8],
            protocol: header[9],
            identification: be16(header, 4)?.into(),
            dont_fragment: flags & DONT_FRAGMENT != 0,
            fragment: (fragment != Fragment::default()).then_some(fragment),
            unfinished_route: unfinished_source_route(bytes.get(20..header_length)?),
            payload_length: total_length.checked_sub(header_length)?,
            payload: bytes.get(header_length..total_length.min(bytes.len()))?.into(),
        })
    }

    fn parse_ipv6(bytes: &'a [u8]) -> Option<Self> {
        let header: &[u8; 40] = bytes.first_chunk()?;
        let total_length = 40 + usize::from(be16(header, 4)?);
        let bytes = bytes.get(..total_length).unwrap_or(bytes);
        let mut packet = Self::new(
            IpAddr::from(*header[8..].first_chunk::<16>()?),
            IpAddr::from(*header[24..].first_chunk::<16>()?),
            header[6],
            Vec::new(),
        );
        (packet.traffic_class, packet.ttl) = ((be16(header, 0)? >> 4) as u8, header[7]);

        let mut at = 40;
        // What follows a fragment header is payload, even if it is another extension header.
        while packet.fragment.is_none()
            && matches!(packet.protocol, HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS | FRAGMENT)
        {
            let extension: &[u8; 8] = bytes.get(at..)?.first_chunk()?;
            let mut length = (usize::from(extension[1]) + 1) * 8;
            if packet.protocol == FRAGMENT {
                let word = be16(extension, 2)?;
                packet.fragment = Some(Fragment { offset: usize::from(word & !7), more: word & 1 != 0 });
                packet.identification = u32::from_be_bytes(*extension.last_chunk()?);
                length = 8;
            } else if packet.protocol == ROUTING && extension[3] != 0 {
                packet.unfinished_route.get_or_insert(at + 3);
            }
            (packet.protocol, at) = (extension[0], at + length);
        }
        Some(Self { payload_length: total_length.checked_sub(at)?, payload: bytes.get(at..)?.into(), ..packet })
    }

    pub fn is_ipv4(&self) -> bool {
        self.source.is_ipv4()
    }

    pub fn is_icmp(&self) -> bool {
        self.protocol == if self.is_ipv4() { ICMP } else { ICMPV6 }
    }

    /// Whether the payload starts with the transport header.
    pub fn is_first_piece(&self) -> bool {
        self.fragment.is_none_or(|fragment| fragment.offset == 0)
    }

    /// Whether the payload is all there is. An IPv6 packet may have a fragment header and still be whole.
    pub fn is_whole(&self) -> bool {
        self.fragment.is_none_or(|fragment| fragment == Fragment::default())
    }

    /// The length of the headers that [`Self::to_bytes`] writes.
    pub fn header_length(&self) -> usize {
        if self.is_ipv4() { 20 } else { 40 + self.fragment.map_or(0, |_| 8) }
    }

    pub fn with_payload(self, payload: Vec<u8>) -> Datagram<'static> {
        let Self { source, destination, traffic_class, ttl, protocol, identification, dont_fragment, fragment, .. } =
            self;
        Datagram {
            traffic_class,
            ttl,
            identification,
            dont_fragment,
            fragment,
            ..Datagram::new(source, destination, protocol, payload)
        }
    }

    /// Writes the packet with no options and no extension header but the fragment header.
    pub fn to_bytes(&self) -> Vec<u8> {
        let length = |header: usize| u16::try_from(header + self.payload_length).unwrap_or(u16::MAX).to_be_bytes();
        let Fragment { offset, more } = self.fragment.unwrap_or_default();
        let mut bytes = Vec::with_capacity(self.header_length() + self.payload.len());
        match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let flags = (offset / 8) as u16
                    | if more { MORE_FRAGMENTS } else { 0 }
                    | if self.dont_fragment { DONT_FRAGMENT } else { 0 };
                let identification = (self.identification as u16).to_be_bytes();
                bytes.extend(
                    [
                        [0x45, self.traffic_class],
                        length(20),
                        identification,
                        flags.to_be_bytes(),
                        [self.ttl, self.protocol],
                        [0, 0],
                    ]
                    .as_flattened(),
                );
                bytes.extend([source.octets(), destination.octets()].as_flattened());
                let checksum = !checksum::sum(0, &bytes);
                bytes[10..12].copy_from_slice(&checksum.to_be_bytes());
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                bytes.extend((6 << 28 | u32::from(self.traffic_class) << 20).to_be_bytes());
                bytes.extend(length(self.header_length() - 40));
                bytes.extend([self.fragment.map_or(self.protocol, |_| FRAGMENT), self.ttl]);
                bytes.extend([source.octets(), destination.octets()].as_flattened());
                if self.fragment.is_some() {
                    bytes.extend([[self.protocol, 0], (offset as u16 | u16::from(more)).to_be_bytes()].as_flattened());
                    bytes.extend(self.identification.to_be_bytes());
                }
            }
            _ => return bytes,
        }
        bytes.extend(self.payload.iter());
        bytes
    }

    /// Writes an IPv6 packet as fragments of at most `mtu` bytes, unless it fits as it is.
    pub fn to_fragments(&self, mtu: usize) -> Vec<Vec<u8>> {
        if self.header_length() + self.payload.len() <= mtu {
            return vec![self.to_bytes()];
        }
        let whole = self.fragment.unwrap_or_default();
        let size = (mtu.saturating_sub(48) & !7).max(8);
        let piece = |(index, payload): (usize, &[u8])| {
            let more = whole.more || (index + 1) * size < self.payload.len();
            let fragment = Some(Fragment { offset: whole.offset + index * size, more });
            Datagram { fragment, payload_length: payload.len(), payload: payload.into(), ..*self }.to_bytes()
        };
        self.payload.chunks(size).enumerate().map(piece).collect()
    }
}

/// Finds a loose or strict source route whose pointer has not passed its end.
fn unfinished_source_route(options: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += match *options.get(at..)? {
            [131 | 137, length, pointer, ..] if pointer <= length => return Some(20 + at),
            [1, ..] => 1,
            [2..=255, length @ 2..=255, ..] => usize::from(length),
            _ => return None,
        };
    }
}
