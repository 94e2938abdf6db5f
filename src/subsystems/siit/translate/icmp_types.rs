//! The tables of ICMP types, codes and pointers (RFC 7915, sections 4.2 and 5.2). None means drop.

use crate::net::Datagram;
use crate::net::icmp::Header;

/// RFC 1191's likely MTUs, for routers that report none. Those below IPv6's minimum are of no use.
const PLATEAUS: [u32; 7] = [65535, 32000, 17914, 8166, 4352, 2002, 1492];

pub(super) fn echo(is_ipv4: bool, kind: u8) -> Option<u8> {
    match (is_ipv4, kind) {
        (true, 8) => Some(128),
        (true, 0) => Some(129),
        (false, 128) => Some(8),
        (false, 129) => Some(0),
        _ => None,
    }
}

pub(super) fn error_to_ipv6(header: Header, quoted: &Datagram<'_>) -> Option<Header> {
    Some(match (header.kind, header.code) {
        (3, 0 | 1 | 5..=8 | 11 | 12) => Header::new(1, 0),
        (3, 9 | 10 | 13 | 15) => Header::new(1, 1),
        (3, 3) => Header::new(1, 4),
        (3, 2) => Header { kind: 4, code: 1, rest: 6 },
        (3, 4) => {
            let sent = 20 + quoted.payload_length as u32;
            let mtu = match header.rest & 0xffff {
                0 => PLATEAUS.into_iter().find(|plateau| *plateau < sent).unwrap_or_default(),
                mtu => mtu + 20,
            };
            Header::too_big(false, mtu)
        }
        (11, code) => Header::new(3, code),
        (12, 0 | 2) => {
            let pointer = match header.rest >> 24 {
                pointer @ (0 | 1) => pointer,
                2 | 3 => 4,
                8 => 7,
                9 => 6,
                12..=15 => 8,
                16..=19 => 24,
                _ => return None,
            };
            Header { kind: 4, code: 0, rest: pointer }
        }
        _ => return None,
    })
}

pub(super) fn error_to_ipv4(header: Header, quoted: &Datagram<'_>) -> Option<Header> {
    Some(match (header.kind, header.code) {
        (1, 0 | 2 | 3) => Header::new(3, 1),
        (1, 1) => Header::new(3, 10),
        (1, 4) => Header::new(3, 3),
        (2, _) => Header::too_big(true, header.rest.saturating_sub(quoted.header_length() as u32 - 20)),
        (3, code) => Header::new(11, code),
        (4, 0) => {
            let pointer = match header.rest {
                pointer @ (0 | 1) => pointer,
                4 | 5 => 2,
                6 => 9,
                7 => 8,
                8..=23 => 12,
                24..=39 => 16,
                _ => return None,
            };
            Header { kind: 12, code: 0, rest: pointer << 24 }
        }
        (4, 1) => Header::new(3, 2),
        _ => return None,
    })
}
