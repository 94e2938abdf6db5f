//! ICMP errors: translating them with the packet that they quote, and sending our own.

use std::net::IpAddr;

use super::{Context, Crossed, Pass, Translator, header, icmp_types, transport};
use crate::net::icmp::{self, Header};
use crate::net::{Datagram, checksum};
use crate::subsystems::siit::address::{self, Untranslatable};
use crate::subsystems::siit::counters::Dropped;

impl Translator<'_> {
    /// RFC 7915, sections 4.3 and 5.3, with the hairpinning rules of RFC 7757, section 4.2.1.
    pub(super) fn cross_error(self, packet: &Datagram<'_>, context: Context, pass: Pass) -> Result<Crossed, Dropped> {
        if !packet.is_whole() {
            return Err(Dropped::FragmentedIcmp);
        }
        // The new checksum is made from scratch, which would otherwise hide damage.
        if checksum::sum(icmp::pseudo_header(packet.source, packet.destination, packet.payload_length), &packet.payload)
            != 0xffff
        {
            return Err(Dropped::BadChecksum);
        }
        let error = icmp::Error::parse(&packet.payload, packet.is_ipv4())?;
        let quoted = Datagram::parse_quoted(error.quoted).ok().filter(|quoted| quoted.is_ipv4() == packet.is_ipv4());
        let table = if packet.is_ipv4() { icmp_types::error_to_ipv6 } else { icmp_types::error_to_ipv4 };
        let quoted = quoted.ok_or(Dropped::Malformed)?;
        let mut new_header = table(error.header, &quoted).ok_or(Dropped::UnsupportedIcmp)?;

        let quoted_source = self.address(quoted.source, true).map_err(|_| Dropped::UntranslatableQuote)?;
        let quoted_destination =
            self.address(quoted.destination, pass == Pass::First).map_err(|_| Dropped::UntranslatableQuote)?;
        let mut new_quoted = header(&quoted, quoted_source.address, quoted_destination.address, Context::default())?;
        transport::adjust(
            &quoted,
            &mut new_quoted,
            transport::Policy { is_quoted: true, computes_udp: false, icmp_length: None },
        )?;

        let uses_mappings = pass == Pass::First || packet.source != quoted.destination;
        let is_too_big = (new_header.kind, new_header.code) == if packet.is_ipv4() { (2, 0) } else { (3, 4) };
        if is_too_big {
            new_header =
                Header::too_big(!packet.is_ipv4(), new_header.rest.min(self.own_links_mtu(&quoted, &new_quoted)));
        }
        let source = match self.address(packet.source, uses_mappings) {
            // The packet's own destination is sure to pass every source filter on the way back.
            Err(why) if is_too_big && self.lacks_stand_in(packet.source, why) => new_quoted.destination,
            _ => self.error_source(packet.source, uses_mappings)?,
        };
        let destination = self.address(packet.destination, true).map_err(Dropped::for_destination)?.address;
        let new_error =
            icmp::Error { header: new_header, quoted: &new_quoted.to_bytes(), extensions: error.extensions };
        let message = new_error.to_datagram(source, destination).payload.into_owned();
        let outer = header(packet, source, destination, context)?.with_payload(message);
        Ok(Crossed { packet: Datagram { dont_fragment: false, ..outer }, comes_back: self.comes_back(quoted_source) })
    }

    /// Sections 4.2 and 5.2: the most that the node's links on both sides let through, in the sender's family.
    fn own_links_mtu(self, quoted: &Datagram<'_>, as_sent: &Datagram<'_>) -> u32 {
        let far = (self.mtu_to)(quoted.destination).map(|mtu| match quoted.is_ipv4() {
            true => mtu.saturating_add(20),
            false => mtu.saturating_sub(quoted.header_length() as u32 - 20),
        });
        far.into_iter().chain((self.mtu_to)(as_sent.source)).min().unwrap_or(u32::MAX)
    }

    /// Whether nobody has said what should stand for a sender that cannot be translated.
    fn lacks_stand_in(self, source: IpAddr, why: Untranslatable) -> bool {
        if source.is_ipv4() { why == Untranslatable::NotGlobal } else { !self.config.has_icmp_source() }
    }

    /// An error is worth passing on even when its sender's address is not.
    fn error_source(self, source: IpAddr, uses_mappings: bool) -> Result<IpAddr, Dropped> {
        match (self.address(source, uses_mappings), source) {
            (Ok(translated), _) => Ok(translated.address),
            // RFC 6791.
            (Err(_), IpAddr::V6(_)) => Ok(self.config.icmp_source.into()),
            (Err(why), IpAddr::V4(source)) if why == Untranslatable::Illegal || source == self.config.icmp_source => {
                Ok(address::embed(self.config.prefix, source).into())
            }
            (Err(why), IpAddr::V4(_)) => Err(Dropped::for_source(why)),
        }
    }

    /// The error that tells a sender why its packet was dropped (sections 4.4 and 5.4), if one is due.
    pub fn error_for(self, bytes: &[u8], why: Dropped) -> Option<Vec<u8>> {
        let packet = Datagram::parse(bytes).ok()?;
        let is_exempt = !packet.is_first_piece() || icmp::is_error(&packet) || (packet.is_icmp() && !packet.is_ipv4());
        let is_unicast = |address: IpAddr| self.address(address, false) != Err(Untranslatable::Illegal);
        if is_exempt || !is_unicast(packet.source) || !is_unicast(packet.destination) {
            return None;
        }
        let header = match (why, packet.is_ipv4()) {
            (Dropped::SourceRoute, true) => Header::new(3, 5),
            (Dropped::SourceRoute, false) => Header { kind: 4, code: 0, rest: packet.unfinished_route? as u32 },
            (Dropped::Malformed | Dropped::UnsupportedIcmp | Dropped::IllegalAddress, _) => return None,
            (Dropped::UnsupportedProtocol | Dropped::FragmentedIcmp, _) => return None,
            (_, true) => Header::new(3, 13),
            (_, false) => Header::new(1, 1),
        };
        let stand_in = self.config.icmp_source;
        let source =
            if packet.is_ipv4() { stand_in.into() } else { address::embed(self.config.prefix, stand_in).into() };
        Some(icmp::Error { header, quoted: bytes, extensions: &[] }.to_datagram(source, packet.source).to_bytes())
    }
}
