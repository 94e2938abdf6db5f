//! OPEN and its capabilities (RFC 5492).

use std::net::Ipv4Addr;

use super::{AS_TRANS, Notification, OPEN, Reader, family_code, family_with_code, padded_code, write_message};
use crate::kernel::model::Family;

const CAPABILITIES: u8 = 2;
const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_NEXT_HOP: u8 = 5;
/// IPv4 unicast with an IPv6 next hop (RFC 8950).
const IPV4_VIA_IPV6: [u8; 6] = [0, 1, 0, 1, 0, 2];
const GRACEFUL_RESTART: u8 = 64;
const FOUR_BYTE_ASN: u8 = 65;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Open {
    pub asn: u32,
    pub hold_seconds: u16,
    pub router_id: Ipv4Addr,
    /// IPv4 and IPv6 unicast.
    pub families: [bool; 2],
    pub has_extended_next_hop: bool,
    pub has_route_refresh: bool,
    pub has_four_byte_asns: bool,
    pub graceful_restart: Option<GracefulRestart>,
}

/// RFC 4724.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GracefulRestart {
    pub is_restarting: bool,
    pub seconds: u16,
    /// For each family: present if the sender wants its routes kept, and true if they stayed valid through its last restart.
    pub kept_forwarding: [Option<bool>; 2],
}

impl Open {
    /// What to tell a peer that cannot carry mappings.
    pub fn needs_ipv6_unicast() -> Notification {
        Notification::new(2, 7, &[MULTIPROTOCOL, 4, 0, 2, 0, 1])
    }

    pub(super) fn decode(body: &[u8]) -> Result<Self, Notification> {
        let malformed = || Notification::bare(2, 0);
        let (&[version, a0, a1, h0, h1, id @ ..], rest) = body.split_first_chunk::<9>().ok_or_else(malformed)?;
        let mut open = Self {
            asn: u16::from_be_bytes([a0, a1]).into(),
            hold_seconds: u16::from_be_bytes([h0, h1]),
            router_id: id.into(),
            families: [false; 2],
            has_extended_next_hop: false,
            has_route_refresh: false,
            has_four_byte_asns: false,
            graceful_restart: None,
        };
        if version != 4 {
            return Err(Notification::new(2, 1, &[0, 4]));
        }
        if matches!(open.hold_seconds, 1 | 2) {
            return Err(Notification::bare(2, 6));
        }
        if open.router_id.is_unspecified() {
            return Err(Notification::BAD_IDENTIFIER);
        }
        // RFC 9072: this marker says that the lengths have two bytes.
        let (is_long, mut rest) = match rest {
            [1..=255, 255, rest @ ..] => (true, Reader(rest)),
            rest => (false, Reader(rest)),
        };
        let mut parameters = Reader(rest.counted(is_long).filter(|_| rest.is_empty()).ok_or_else(malformed)?);
        let mut names_families = false;
        while let Some(kind) = parameters.u8() {
            if kind != CAPABILITIES {
                return Err(Notification::bare(2, 4));
            }
            let mut capabilities = Reader(parameters.counted(is_long).ok_or_else(malformed)?);
            while let Some(code) = capabilities.u8() {
                names_families |= code == MULTIPROTOCOL;
                capabilities.counted(false).and_then(|value| open.add_capability(code, value)).ok_or_else(malformed)?;
            }
        }
        open.families[Family::Ipv4 as usize] |= !names_families;
        Ok(open)
    }

    fn add_capability(&mut self, code: u8, value: &[u8]) -> Option<()> {
        match code {
            MULTIPROTOCOL => {
                let [high, low, _, unicast] = value.try_into().ok()?;
                if let Some(family) = family_with_code([high, low, unicast]) {
                    self.families[family as usize] = true;
                }
            }
            EXTENDED_NEXT_HOP => self.has_extended_next_hop |= value.as_chunks().0.contains(&IPV4_VIA_IPV6),
            ROUTE_REFRESH => self.has_route_refresh = true,
            FOUR_BYTE_ASN => (self.asn, self.has_four_byte_asns) = (u32::from_be_bytes(value.try_into().ok()?), true),
            GRACEFUL_RESTART => {
                let mut value = Reader(value);
                let word = value.u16()?;
                let listed = |family: Family| {
                    value.0.as_chunks::<4>().0.iter().find(|entry| entry.starts_with(&family_code(family)))
                };
                let kept_forwarding = Family::BOTH.map(|family| listed(family).map(|[.., flags]| flags & 0x80 != 0));
                self.graceful_restart =
                    Some(GracefulRestart { is_restarting: word & 0x8000 != 0, seconds: word & 0xfff, kept_forwarding });
            }
            _ => {}
        }
        Some(())
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let restart = self.graceful_restart.map(|restart| {
            let word = u16::from(restart.is_restarting) << 15 | restart.seconds.min(0xfff);
            let kept = Family::BOTH
                .into_iter()
                .zip(restart.kept_forwarding)
                .filter_map(|(family, kept)| Some((family, kept?)));
            let entries = kept.flat_map(|(family, kept)| family_code(family).into_iter().chain([u8::from(kept) << 7]));
            (GRACEFUL_RESTART, word.to_be_bytes().into_iter().chain(entries).collect())
        });
        let family =
            |family: Family| self.families[family as usize].then(|| (MULTIPROTOCOL, padded_code(family).into()));
        let listed: [Option<(u8, Vec<u8>)>; 6] = [
            family(Family::Ipv4),
            family(Family::Ipv6),
            self.has_extended_next_hop.then(|| (EXTENDED_NEXT_HOP, IPV4_VIA_IPV6.into())),
            self.has_route_refresh.then(|| (ROUTE_REFRESH, Vec::new())),
            restart,
            self.has_four_byte_asns.then(|| (FOUR_BYTE_ASN, self.asn.to_be_bytes().into())),
        ];
        let capabilities: Vec<u8> = listed
            .into_iter()
            .flatten()
            .flat_map(|(code, value)| [code, value.len() as u8].into_iter().chain(value))
            .collect();
        let short_asn = u16::try_from(self.asn).unwrap_or(AS_TRANS).to_be_bytes();
        let length = capabilities.len() as u8;
        let parts: [&[u8]; 6] = [
            &[4],
            &short_asn,
            &self.hold_seconds.to_be_bytes(),
            &self.router_id.octets(),
            &[length + 2, CAPABILITIES, length],
            &capabilities,
        ];
        write_message(out, OPEN, &parts);
    }
}
