//! The encapsulation attributes of a route: MPLS, SRv6 and SRv6's local behaviours.

use std::net::{IpAddr, Ipv6Addr};

use netlink_packet_core::NLA_HEADER_SIZE;
use netlink_packet_route::route::{
    MplsLabel, RouteLwEnCapType, RouteLwTunnelEncap, RouteMplsIpTunnel, RouteSeg6IpTunnel,
    RouteSeg6LocalTunnel as SidAttribute, Seg6LocalAction, Seg6LocalSrh,
};

use super::attribute::{Attributes, encoded, nested, raw, u32_at};
use super::{Error, number_of, value_of};
use crate::api::{Behavior, SRv6Mode};
use crate::kernel::bpf::ReroutePrograms;
use crate::kernel::devices::{Devices, NoDevice};
use crate::kernel::model::{Encap, LocalSid};
use crate::kernel::write::Refusal;

// The library's header for a tunnel has no tag, and it has no flavors, so these are written by hand.
const SEG6_IPTUNNEL_SRH: u16 = 1;
const SEG6_LOCAL_FLAVORS: u16 = 11;
const FLAVOR_OPERATION: u16 = 1;
const FLAVOR_BLOCK_BITS: u16 = 2;
const FLAVOR_CSID_BITS: u16 = 3;
const FLAVOR_PSP: u32 = 1 << 1;
const FLAVOR_NEXT_CSID: u32 = 1 << 4;
// Nor has it eBPF routes.
const LWT_BPF_OUT: u16 = 2;
const LWT_BPF_XMIT: u16 = 3;
const LWT_BPF_XMIT_HEADROOM: u16 = 4;
const LWT_BPF_PROG_FD: u16 = 1;
const LWT_BPF_PROG_NAME: u16 = 2;
/// The kernel gives back nothing of such a route but its program's name. So that has the description, then this, and
/// then the mark and the headroom.
const REROUTE_FORMAT: &str = " fibula/1:0x";

const MODES: [(SRv6Mode, u32); 3] = [(SRv6Mode::Inline, 0), (SRv6Mode::Encap, 1), (SRv6Mode::EncapReduced, 3)];

const ACTIONS: [(Behavior, Seg6LocalAction); 10] = [
    (Behavior::End, Seg6LocalAction::End),
    (Behavior::EndX, Seg6LocalAction::EndX),
    (Behavior::EndT, Seg6LocalAction::EndT),
    (Behavior::EndDX2, Seg6LocalAction::EndDx2),
    (Behavior::EndDX6, Seg6LocalAction::EndDx6),
    (Behavior::EndDX4, Seg6LocalAction::EndDx4),
    (Behavior::EndDT6, Seg6LocalAction::EndDt6),
    (Behavior::EndDT4, Seg6LocalAction::EndDt4),
    (Behavior::EndB6Encaps, Seg6LocalAction::EndB6Encap),
    (Behavior::EndDT46, Seg6LocalAction::EndDt46),
];

pub fn label_stack(labels: &[u32]) -> Vec<MplsLabel> {
    let entry = |(depth, label): (usize, &u32)| MplsLabel {
        label: *label,
        traffic_class: 0,
        bottom_of_stack: depth == labels.len(),
        ttl: 0,
    };
    (1..).zip(labels).map(entry).collect()
}

pub fn labels_from(stack: &[u8]) -> Vec<u32> {
    stack.as_chunks().0.iter().map(|entry| MplsLabel::from(u32::from_be_bytes(*entry)).label).collect()
}

/// A segment routing header (RFC 8754), which lists its segments from the last to the first.
fn routing_header(segments: impl DoubleEndedIterator<Item = Ipv6Addr>, tag: u16) -> Seg6LocalSrh {
    let mut header = Seg6LocalSrh::default();
    header.segments = segments.rev().collect();
    header.segments_left = header.segments.len().saturating_sub(1) as u8;
    (header.routing_type, header.first_segment, header.tag) = (4, header.segments_left, tag);
    header
}

pub fn kind(encap: &Encap) -> RouteLwEnCapType {
    match encap {
        Encap::Mpls { .. } => RouteLwEnCapType::Mpls,
        Encap::Srv6 { .. } => RouteLwEnCapType::Seg6,
        Encap::LocalSid(_) => RouteLwEnCapType::Seg6Local,
        Encap::Reroute { .. } => RouteLwEnCapType::Bpf,
        Encap::Other => RouteLwEnCapType::None,
    }
}

pub fn encode(
    encap: &Encap,
    devices: &Devices,
    programs: &mut ReroutePrograms,
) -> Result<Vec<RouteLwTunnelEncap>, Refusal> {
    Ok(match encap {
        Encap::Mpls { labels, ttl } => {
            let settings = [
                Some(RouteMplsIpTunnel::Destination(label_stack(labels))),
                (*ttl != 0).then_some(RouteMplsIpTunnel::Ttl(*ttl)),
            ];
            settings.into_iter().flatten().map(RouteLwTunnelEncap::Mpls).collect()
        }
        Encap::Srv6 { mode, segments, tag } => {
            // Inline needs an empty last segment, where the kernel puts the packet's own destination.
            let room = (*mode == SRv6Mode::Inline).then_some(Ipv6Addr::UNSPECIFIED);
            let header = encoded(&routing_header(segments.iter().copied().chain(room), *tag));
            let mode = number_of(&MODES, mode).unwrap_or_default().to_ne_bytes();
            let tunnel = Vec::from_iter(mode.into_iter().chain(header.into_iter().skip(NLA_HEADER_SIZE)));
            vec![RouteLwTunnelEncap::Seg6(RouteSeg6IpTunnel::Other(raw(SEG6_IPTUNNEL_SRH, tunnel)))]
        }
        Encap::LocalSid(sid) => encode_sid(sid, devices)?.map(RouteLwTunnelEncap::Seg6Local).collect(),
        Encap::Reroute { mark, headroom, description } => {
            let program = [
                raw(LWT_BPF_PROG_FD, programs.reroute(*mark).map_err(Error::from)?.to_ne_bytes()),
                raw(LWT_BPF_PROG_NAME, format!("{description}{REROUTE_FORMAT}{mark:x}+{headroom}\0")),
            ];
            let before = [
                raw(LWT_BPF_PROG_FD, programs.linearize().map_err(Error::from)?.to_ne_bytes()),
                raw(LWT_BPF_PROG_NAME, "linearize\0"),
            ];
            let headroom = raw(LWT_BPF_XMIT_HEADROOM, u32::from(*headroom).to_ne_bytes());
            [nested(LWT_BPF_OUT, &before), nested(LWT_BPF_XMIT, &program), headroom]
                .map(RouteLwTunnelEncap::Other)
                .into()
        }
        Encap::Other => Vec::new(),
    })
}

fn encode_sid(sid: &LocalSid, devices: &Devices) -> Result<impl Iterator<Item = SidAttribute>, NoDevice> {
    let operations = if sid.psp { FLAVOR_PSP } else { 0 } | sid.csid_lengths.map_or(0, |_| FLAVOR_NEXT_CSID);
    let mut flavors = vec![raw(FLAVOR_OPERATION, operations.to_ne_bytes())];
    if let Some((block, csid)) = sid.csid_lengths {
        flavors.extend([raw(FLAVOR_BLOCK_BITS, [block]), raw(FLAVOR_CSID_BITS, [csid])]);
    }
    let attributes = [
        number_of(&ACTIONS, &sid.behavior).map(SidAttribute::Action),
        devices.optional_index(sid.out_device)?.map(SidAttribute::Oif),
        sid.table.map(SidAttribute::Table),
        sid.vrf_table.map(SidAttribute::VrfTable),
        sid.next_hop.map(|next_hop| match next_hop {
            IpAddr::V4(address) => SidAttribute::Nh4(address),
            IpAddr::V6(address) => SidAttribute::Nh6(address),
        }),
        (!sid.segments.is_empty()).then(|| SidAttribute::Srh(routing_header(sid.segments.iter().copied(), 0))),
        (operations != 0).then(|| SidAttribute::Other(nested(SEG6_LOCAL_FLAVORS, &flavors))),
    ];
    Ok(attributes.into_iter().flatten())
}

/// In a route and in a nexthop object alike, its settings are in the attribute after that of its type.
pub fn decode(route: Attributes<'_>, type_attribute: u16, devices: &Devices) -> Option<Encap> {
    let (kind, settings) = (u16::from_ne_bytes(route.array(type_attribute)?), route.nested(type_attribute + 1));
    let known = match kind.into() {
        RouteLwEnCapType::Mpls => decode_mpls(settings),
        RouteLwEnCapType::Seg6 => settings.get(SEG6_IPTUNNEL_SRH).and_then(decode_srv6),
        RouteLwEnCapType::Seg6Local => decode_sid(settings, devices).map(Encap::LocalSid),
        RouteLwEnCapType::Bpf => decode_reroute(settings),
        _ => None,
    };
    Some(known.unwrap_or(Encap::Other))
}

fn decode_reroute(settings: Attributes<'_>) -> Option<Encap> {
    let name = str::from_utf8(settings.nested(LWT_BPF_XMIT).text(LWT_BPF_PROG_NAME)?).ok()?;
    let (description, numbers) = name.rsplit_once(REROUTE_FORMAT)?;
    let (mark, headroom) = numbers.split_once('+')?;
    Some(Encap::Reroute {
        mark: u32::from_str_radix(mark, 16).ok()?,
        headroom: headroom.parse().ok()?,
        description: description.to_owned(),
    })
}

fn decode_mpls(settings: Attributes<'_>) -> Option<Encap> {
    let (mut labels, mut ttl) = (None, 0);
    for setting in settings.parsed() {
        match setting {
            RouteMplsIpTunnel::Destination(stack) => labels = Some(stack.iter().map(|entry| entry.label).collect()),
            RouteMplsIpTunnel::Ttl(fixed) => ttl = fixed,
            _ => {}
        }
    }
    Some(Encap::Mpls { labels: labels?, ttl })
}

/// The mode, and then the routing header.
fn decode_srv6(tunnel: &[u8]) -> Option<Encap> {
    // A flag says that an HMAC follows the segments.
    let mode = value_of(&MODES, u32_at(tunnel, 0)?).filter(|_| tunnel.get(9) == Some(&0))?;
    let listed = tunnel.get(12..)?.as_chunks::<16>().0.iter().skip((mode == SRv6Mode::Inline).into());
    let segments = listed.rev().map(|segment| Ipv6Addr::from(*segment)).collect();
    Some(Encap::Srv6 { mode, segments, tag: u16::from_be_bytes(*tunnel.get(10..)?.first_chunk()?) })
}

fn decode_sid(settings: Attributes<'_>, devices: &Devices) -> Option<LocalSid> {
    let action = settings
        .parsed()
        .find_map(|setting| if let SidAttribute::Action(action) = setting { Some(action) } else { None });
    let flavors = settings.nested(SEG6_LOCAL_FLAVORS);
    let mut sid = LocalSid {
        behavior: value_of(&ACTIONS, action?)?,
        next_hop: None,
        out_device: None,
        table: None,
        vrf_table: None,
        segments: Vec::new(),
        psp: flavors.u32(FLAVOR_OPERATION).is_some_and(|operations| operations & FLAVOR_PSP != 0),
        csid_lengths: flavors.u8(FLAVOR_BLOCK_BITS).zip(flavors.u8(FLAVOR_CSID_BITS)),
    };
    for setting in settings.parsed() {
        match setting {
            SidAttribute::Nh4(address) => sid.next_hop = Some(address.into()),
            SidAttribute::Nh6(address) => sid.next_hop = Some(address.into()),
            SidAttribute::Oif(index) => sid.out_device = devices.name(index),
            SidAttribute::Table(table) => sid.table = Some(table),
            SidAttribute::VrfTable(table) => sid.vrf_table = Some(table),
            SidAttribute::Srh(header) => sid.segments = header.segments.into_iter().rev().collect(),
            _ => {}
        }
    }
    Some(sid)
}
