//! The encapsulation attributes of a route: MPLS, SRv6 and SRv6's local behaviours.

use std::net::{IpAddr, Ipv6Addr};

use super::attribute::{Attributes, Builder, u32_at};
use crate::api::{Behavior, SRv6Mode};
use crate::kernel::devices::{Devices, NoDevice};
use crate::kernel::model::{Encap, LocalSid};

const LWTUNNEL_ENCAP_MPLS: u16 = 1;
const LWTUNNEL_ENCAP_SEG6: u16 = 5;
const LWTUNNEL_ENCAP_SEG6_LOCAL: u16 = 7;

const MPLS_IPTUNNEL_DST: u16 = 1;
const MPLS_IPTUNNEL_TTL: u16 = 2;
const SEG6_IPTUNNEL_SRH: u16 = 1;

const SEG6_LOCAL_ACTION: u16 = 1;
const SEG6_LOCAL_SRH: u16 = 2;
const SEG6_LOCAL_TABLE: u16 = 3;
const SEG6_LOCAL_NH4: u16 = 4;
const SEG6_LOCAL_NH6: u16 = 5;
const SEG6_LOCAL_OIF: u16 = 7;
const SEG6_LOCAL_VRFTABLE: u16 = 9;
const SEG6_LOCAL_FLAVORS: u16 = 11;

const FLAVOR_OPERATION: u16 = 1;
const FLAVOR_BLOCK_BITS: u16 = 2;
const FLAVOR_CSID_BITS: u16 = 3;
const FLAVOR_PSP: u32 = 1 << 1;
const FLAVOR_NEXT_CSID: u32 = 1 << 4;

const MODES: [(SRv6Mode, u32); 3] = [(SRv6Mode::Inline, 0), (SRv6Mode::Encap, 1), (SRv6Mode::EncapReduced, 3)];
const ACTIONS: [(Behavior, u32); 10] = [
    (Behavior::End, 1),
    (Behavior::EndX, 2),
    (Behavior::EndT, 3),
    (Behavior::EndDX2, 4),
    (Behavior::EndDX6, 5),
    (Behavior::EndDX4, 6),
    (Behavior::EndDT6, 7),
    (Behavior::EndDT4, 8),
    (Behavior::EndB6Encaps, 10),
    (Behavior::EndDT46, 16),
];

fn number_of<T: PartialEq>(table: &[(T, u32)], wanted: &T) -> Option<u32> {
    table.iter().find(|(value, _)| value == wanted).map(|(_, number)| *number)
}

fn value_of<T: Copy>(table: &[(T, u32)], wanted: u32) -> Option<T> {
    table.iter().find(|(_, number)| *number == wanted).map(|(value, _)| *value)
}

/// Label stack entries as on the wire, with the bottom-of-stack bit on the last.
pub fn label_stack(labels: &[u32]) -> Vec<u8> {
    let entry = |(at, label): (usize, &u32)| (label << 12 | u32::from(at + 1 == labels.len()) << 8).to_be_bytes();
    labels.iter().enumerate().flat_map(entry).collect()
}

pub fn labels_from(stack: &[u8]) -> Vec<u32> {
    stack.as_chunks().0.iter().map(|entry| u32::from_be_bytes(*entry) >> 12).collect()
}

/// A segment routing header (RFC 8754), which lists its segments from the last to the first.
fn routing_header(segments: &[Ipv6Addr], tag: u16) -> Vec<u8> {
    let last_entry = segments.len().saturating_sub(1) as u8;
    let fixed = [0, (segments.len() * 2) as u8, 4, last_entry, last_entry, 0];
    fixed.into_iter().chain(tag.to_be_bytes()).chain(segments.iter().rev().flat_map(Ipv6Addr::octets)).collect()
}

fn segments_from(header: &[u8]) -> Vec<Ipv6Addr> {
    let listed = header.get(8..).unwrap_or_default().as_chunks::<16>().0;
    listed.iter().rev().map(|segment| Ipv6Addr::from(*segment)).collect()
}

pub fn encode_type(message: &mut Builder, type_attribute: u16, encap: &Encap) {
    let kind = match encap {
        Encap::Mpls { .. } => LWTUNNEL_ENCAP_MPLS,
        Encap::Srv6 { .. } => LWTUNNEL_ENCAP_SEG6,
        Encap::LocalSid(_) => LWTUNNEL_ENCAP_SEG6_LOCAL,
        Encap::Other => return,
    };
    message.put(type_attribute, &kind.to_ne_bytes());
}

/// In a route and in a nexthop object alike, its settings are in the attribute after that of its type.
pub fn encode(message: &mut Builder, type_attribute: u16, encap: &Encap, devices: &Devices) -> Result<(), NoDevice> {
    encode_type(message, type_attribute, encap);
    match encap {
        Encap::Mpls { labels, ttl } => message.nest(type_attribute + 1, |nested| {
            nested.put(MPLS_IPTUNNEL_DST, &label_stack(labels));
            if *ttl != 0 {
                nested.put(MPLS_IPTUNNEL_TTL, &[*ttl]);
            }
        }),
        Encap::Srv6 { mode, segments, tag } => message.nest(type_attribute + 1, |nested| {
            // Inline needs an empty last segment, where the kernel puts the packet's own destination.
            let room = (*mode == SRv6Mode::Inline).then_some(Ipv6Addr::UNSPECIFIED);
            let header = routing_header(&segments.iter().copied().chain(room).collect::<Vec<_>>(), *tag);
            let mode = number_of(&MODES, mode).unwrap_or_default();
            nested.put(SEG6_IPTUNNEL_SRH, &[&mode.to_ne_bytes(), header.as_slice()].concat());
        }),
        Encap::LocalSid(sid) => {
            let out_index = sid.out_device.map(|device| devices.index(device)).transpose()?;
            message.nest(type_attribute + 1, |nested| encode_sid(nested.u32(SEG6_LOCAL_OIF, out_index), sid))
        }
        Encap::Other => message,
    };
    Ok(())
}

fn encode_sid(message: &mut Builder, sid: &LocalSid) {
    message
        .u32(SEG6_LOCAL_ACTION, number_of(&ACTIONS, &sid.behavior))
        .u32(SEG6_LOCAL_TABLE, sid.table)
        .u32(SEG6_LOCAL_VRFTABLE, sid.vrf_table)
        .address(SEG6_LOCAL_NH4, sid.next_hop.filter(IpAddr::is_ipv4))
        .address(SEG6_LOCAL_NH6, sid.next_hop.filter(IpAddr::is_ipv6));
    if !sid.segments.is_empty() {
        message.put(SEG6_LOCAL_SRH, &routing_header(&sid.segments, 0));
    }
    let flavors = if sid.psp { FLAVOR_PSP } else { 0 } | sid.csid_lengths.map_or(0, |_| FLAVOR_NEXT_CSID);
    if flavors != 0 {
        message.nest(SEG6_LOCAL_FLAVORS, |nested| {
            nested.u32(FLAVOR_OPERATION, flavors);
            if let Some((block, csid)) = sid.csid_lengths {
                nested.put(FLAVOR_BLOCK_BITS, &[block]).put(FLAVOR_CSID_BITS, &[csid]);
            }
        });
    }
}

pub fn decode(route: Attributes<'_>, type_attribute: u16, devices: &Devices) -> Option<Encap> {
    let nested = route.nested(type_attribute + 1);
    let known = match route.array(type_attribute).map(u16::from_ne_bytes)? {
        LWTUNNEL_ENCAP_MPLS => nested.get(MPLS_IPTUNNEL_DST).map(|stack| Encap::Mpls {
            labels: labels_from(stack),
            ttl: nested.u8(MPLS_IPTUNNEL_TTL).unwrap_or_default(),
        }),
        LWTUNNEL_ENCAP_SEG6 => nested.get(SEG6_IPTUNNEL_SRH).and_then(decode_srv6),
        LWTUNNEL_ENCAP_SEG6_LOCAL => decode_sid(nested, devices).map(Encap::LocalSid),
        _ => None,
    };
    Some(known.unwrap_or(Encap::Other))
}

fn decode_srv6(tunnel: &[u8]) -> Option<Encap> {
    let mode = value_of(&MODES, u32_at(tunnel, 0)?)?;
    let mut segments = segments_from(tunnel.get(4..)?);
    if mode == SRv6Mode::Inline {
        segments.pop();
    }
    Some(Encap::Srv6 { mode, segments, tag: u16::from_be_bytes(*tunnel.get(10..)?.first_chunk()?) })
}

fn decode_sid(attributes: Attributes<'_>, devices: &Devices) -> Option<LocalSid> {
    let flavors = attributes.nested(SEG6_LOCAL_FLAVORS);
    Some(LocalSid {
        behavior: value_of(&ACTIONS, attributes.u32(SEG6_LOCAL_ACTION)?)?,
        next_hop: attributes.address(SEG6_LOCAL_NH4).or_else(|| attributes.address(SEG6_LOCAL_NH6)),
        out_device: attributes.u32(SEG6_LOCAL_OIF).and_then(|index| devices.name(index)),
        table: attributes.u32(SEG6_LOCAL_TABLE),
        vrf_table: attributes.u32(SEG6_LOCAL_VRFTABLE),
        segments: attributes.get(SEG6_LOCAL_SRH).map(segments_from).unwrap_or_default(),
        psp: flavors.u32(FLAVOR_OPERATION).is_some_and(|operations| operations & FLAVOR_PSP != 0),
        csid_lengths: flavors.u8(FLAVOR_BLOCK_BITS).zip(flavors.u8(FLAVOR_CSID_BITS)),
    })
}
