//! Turning an error about an encapsulated packet into one about the packet inside. No I/O.

use std::net::{IpAddr, Ipv6Addr};

use crate::net::protocol::{IPV4, IPV6, ROUTING};
use crate::net::{Datagram, icmp, is_legal_ipv4, is_legal_ipv6};

/// Given an ICMPv6 message, returns the tunnel's last segment, who must hear of it, and the ICMP message to send them.
pub fn error_for_sender(message: &[u8]) -> Option<(Ipv6Addr, IpAddr, Vec<u8>)> {
    let error = icmp::Error::parse(message, false).ok().filter(|error| error.header.kind == 2)?;
    let outer = Datagram::parse_quoted(error.quoted)
        .ok()
        .filter(|outer| !outer.is_ipv4() && matches!(outer.protocol, IPV4 | IPV6))?;
    // A segment routing header lists the last segment first. With one segment there may be no such header.
    let exit_at = if error.quoted.get(6) == Some(&ROUTING) { 48 } else { 24 };
    let exit = Ipv6Addr::from(*error.quoted.get(exit_at..)?.first_chunk::<16>()?);
    let inner = Datagram::parse_quoted(&outer.payload).ok().filter(|inner| !icmp::is_error(inner))?;
    let can_answer = match inner.source {
        IpAddr::V4(source) => is_legal_ipv4(source),
        IpAddr::V6(source) => is_legal_ipv6(source),
    };

    let overhead = 40 + usize::from(crate::net::be16(error.quoted, 4)?) - outer.payload_length;
    let header = icmp::Header::too_big(inner.is_ipv4(), error.header.rest.max(1280).saturating_sub(overhead as u32));
    // The kernel chooses the source, and redoes the ICMPv6 checksum to suit.
    let answer =
        icmp::Error { header, quoted: &outer.payload, extensions: &[] }.to_datagram(inner.source, inner.source);
    can_answer.then(|| (exit, inner.source, answer.payload.into_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::protocol::UDP;

    fn address(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    fn too_big_at_1500() -> Vec<u8> {
        let inner = Datagram::new(address("192.0.2.1"), address("198.51.100.1"), UDP, vec![0; 1480]).to_bytes();
        let exit: Ipv6Addr = "2001:db8:f:2::d4".parse().unwrap();
        let routing = [&[IPV4, 2, 4, 0, 0, 0, 0, 0], exit.octets().as_slice(), &inner].concat();
        let outer = Datagram::new(address("2001:db8::1"), exit.into(), ROUTING, routing).to_bytes();
        [&[2, 0, 0, 0, 0, 0, 0x05, 0xdc], &outer[..1232]].concat()
    }

    #[test]
    fn the_sender_hears_the_mtu_less_the_headers() {
        let (exit, sender, message) = error_for_sender(&too_big_at_1500()).unwrap();
        assert_eq!((exit.into(), sender), (address("2001:db8:f:2::d4"), address("192.0.2.1")));
        assert_eq!((message[0], message[1], u16::from_be_bytes([message[6], message[7]])), (3, 4, 1500 - 40 - 24));
    }
}
