//! RFC 7915 as pure functions: a packet goes in, and packets or the reason for a drop come out.

mod echo_fragments;
mod explain;
mod icmp_error;
mod icmp_types;
#[cfg(test)]
mod tests;
mod transport;

use std::net::IpAddr;

use super::Mappings;
use super::address::{self, Translated, Untranslatable};
use super::counters::Dropped;
use crate::kernel::model::TranslatorConfig;
use crate::net::protocol::{AUTHENTICATION, DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ICMP, ICMPV6, IGMP, ROUTING};
use crate::net::{Datagram, icmp};

pub use echo_fragments::EchoFragments;
pub use explain::Explanation;

/// An IPv6 host may send 1280 bytes whatever the path's MTU, so IPv4 must be able to fragment that.
const MAX_FRAGMENTABLE: usize = 1260;
const MIN_IPV6_MTU: usize = 1280;

#[derive(Clone, Copy)]
pub struct Translator<'a> {
    pub config: &'a TranslatorConfig,
    pub mappings: &'a dyn Mappings,
    /// The MTU of the node's route to an address.
    pub mtu_to: &'a dyn Fn(IpAddr) -> Option<u32>,
}

/// What a packet cannot tell about itself.
#[derive(Clone, Copy, Default)]
pub struct Context {
    /// For an IPv4 header that has none to inherit.
    pub identification: u16,
    /// For the first fragment of an ICMP message, the length of all of it.
    pub icmp_length: Option<usize>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Output {
    pub packets: Vec<Vec<u8>>,
    pub is_hairpinned: bool,
}

/// Which crossing this is. A hairpinned packet crosses twice, and some of its addresses then skip the mappings.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    First,
    Hairpin,
}

/// A packet in the other family, and whether it would come straight back.
struct Crossed {
    packet: Datagram<'static>,
    comes_back: bool,
}

impl Translator<'_> {
    pub fn translate(self, packet: &Datagram<'_>, context: Context) -> Result<Output, Dropped> {
        if packet.unfinished_route.is_some() {
            return Err(Dropped::SourceRoute);
        }
        let Crossed { packet: mut crossed, comes_back } = self.cross(packet, context, Pass::First)?;
        let mut may_fragment = packet.is_ipv4() && !packet.dont_fragment;
        if comes_back {
            may_fragment = !crossed.dont_fragment;
            crossed = self.cross(&crossed, context, Pass::Hairpin)?.packet;
        }
        // The kernel forwards the packet twice, once on each side of us, and we must count as one hop.
        crossed.ttl = crossed.ttl.saturating_add(1);
        let packets = if may_fragment && crossed.header_length() + crossed.payload_length > MIN_IPV6_MTU {
            let own_link = (self.mtu_to)(crossed.destination).unwrap_or(u32::MAX);
            crossed.to_fragments((own_link.min(self.config.lowest_ipv6_mtu.into()) as usize).max(MIN_IPV6_MTU))
        } else {
            vec![crossed.to_bytes()]
        };
        Ok(Output { packets, is_hairpinned: comes_back })
    }

    fn cross(self, packet: &Datagram<'_>, context: Context, pass: Pass) -> Result<Crossed, Dropped> {
        if icmp::is_error(packet) {
            return self.cross_error(packet, context, pass);
        }
        let source = self.address(packet.source, pass == Pass::First).map_err(Dropped::for_source)?;
        let destination = self.address(packet.destination, true).map_err(Dropped::for_destination)?;
        let mut crossed = header(packet, source.address, destination.address, context)?;
        if crossed.is_ipv4()
            && crossed.fragment.map_or(0, |fragment| fragment.offset) + 20 + crossed.payload_length > 0xffff
        {
            return Err(Dropped::TooLong);
        }
        // The first pass has already applied the policy, and IPv6 has no UDP without a checksum to hairpin.
        let computes_udp = !self.config.drop_zero_udp_checksum || pass == Pass::Hairpin;
        transport::adjust(
            packet,
            &mut crossed,
            transport::Policy { is_quoted: false, computes_udp, icmp_length: context.icmp_length },
        )?;
        Ok(Crossed { packet: crossed, comes_back: self.comes_back(destination) })
    }

    fn address(self, address: IpAddr, uses_mappings: bool) -> Result<Translated, Untranslatable> {
        address::translate(self.config, uses_mappings.then_some(self.mappings), address)
    }

    /// RFC 7757, section 4.2.2: the prefix gave an IPv4 address that is itself mapped.
    fn comes_back(self, translated: Translated) -> bool {
        let is_mapped =
            || matches!(translated.address, IpAddr::V4(address) if self.mappings.for_ipv4(address).is_some());
        self.config.hairpinning && translated.mapping.is_none() && is_mapped()
    }
}

/// The packet with its new header (sections 4.1 and 5.1), and its payload as it was.
fn header(
    packet: &Datagram<'_>,
    source: IpAddr,
    destination: IpAddr,
    context: Context,
) -> Result<Datagram<'static>, Dropped> {
    let protocol = match (packet.is_ipv4(), packet.protocol) {
        (true, ICMP) => ICMPV6,
        (false, ICMPV6) => ICMP,
        (false, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS) => return Err(Dropped::HeaderInFragment),
        (false, AUTHENTICATION) if packet.fragment.is_some() => return Err(Dropped::HeaderInFragment),
        // None of these is a transport, and each would gain a meaning that its sender could not give it.
        (_, ICMP | ICMPV6 | IGMP | HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS) => {
            return Err(Dropped::UnsupportedProtocol);
        }
        (_, protocol) => protocol,
    };
    let inherits_identity = packet.is_ipv4() || packet.fragment.is_some();
    Ok(Datagram {
        source,
        destination,
        protocol,
        identification: if inherits_identity { packet.identification & 0xffff } else { context.identification.into() },
        dont_fragment: !inherits_identity && 20 + packet.payload_length > MAX_FRAGMENTABLE,
        fragment: packet.fragment.filter(|_| !packet.is_whole()),
        unfinished_route: None,
        payload: packet.payload.to_vec().into(),
        ..*packet
    })
}
