//! Route requests, for IP and MPLS.

mod read;

use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    MplsLabel, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteNextHop, RouteScope, RouteType,
};
use rtnetlink::{RouteMessageBuilder, RouteNextHopBuilder};

pub use self::read::{FoundRoute, HEADER};
use super::{Error, Request, address_family, encap, number_of};
use crate::kernel::bpf::ReroutePrograms;
use crate::kernel::devices::{Devices, NoDevice};
use crate::kernel::model::{Encap, Family, NextHop, Packet, Route, RouteKey, RouteKind};
use crate::kernel::write::Refusal;

const RTA_NH_ID: u16 = 30;
const KINDS: [(RouteKind, RouteType); 5] = [
    (RouteKind::Unicast, RouteType::Unicast),
    (RouteKind::Blackhole, RouteType::BlackHole),
    (RouteKind::Unreachable, RouteType::Unreachable),
    (RouteKind::Prohibit, RouteType::Prohibit),
    (RouteKind::Throw, RouteType::Throw),
];

/// An address of the wrong family, which the kernel would refuse too.
fn invalid(error: impl std::fmt::Display) -> Refusal {
    Error::new(libc::EINVAL, error).into()
}

fn at_key(key: &RouteKey, protocol: u8) -> Result<RouteMessageBuilder<IpAddr>, Refusal> {
    let builder =
        RouteMessageBuilder::<IpAddr>::new().table_id(key.table).priority(key.metric).protocol(protocol.into());
    builder.destination_prefix(key.destination.addr(), key.destination.prefix_len()).map_err(invalid)
}

fn at_label(label: u32, protocol: u8) -> RouteMessageBuilder<MplsLabel> {
    let label = MplsLabel { label, traffic_class: 0, bottom_of_stack: true, ttl: 0 };
    RouteMessageBuilder::<MplsLabel>::new().label(label).protocol(protocol.into())
}

fn next_hop(hop: &NextHop, family: AddressFamily, devices: &Devices) -> Result<RouteNextHop, Refusal> {
    let index = devices.optional_index(hop.device)?.unwrap_or_default();
    let mut builder = RouteNextHopBuilder::new(family).interface(index).weight(hop.weight.saturating_sub(1) as u8);
    if let Some(via) = hop.via {
        builder = builder.via(via).map_err(invalid)?;
    }
    Ok(if hop.on_link { builder.onlink() } else { builder }.build())
}

fn with_hops(kind: u16, mut message: RouteMessage, hops: &[NextHop], devices: &Devices) -> Result<Request, Refusal> {
    let encode = |hop: &NextHop| next_hop(hop, message.header.address_family, devices);
    match hops {
        [] => {}
        [only] if only.weight == 1 => {
            let RouteNextHop { interface_index, attributes, .. } = encode(only)?;
            message
                .attributes
                .extend(only.device.map(|_| RouteAttribute::Oif(interface_index)).into_iter().chain(attributes));
        }
        _ => message.attributes.push(RouteAttribute::MultiPath(hops.iter().map(encode).collect::<Result<_, _>>()?)),
    }
    Ok(Request::typed(kind, &message))
}

/// Written by hand, because a full table is a million of these.
fn put_plain_learned(key: &RouteKey, group: u32, protocol: u8) -> Request {
    let (family, length) = (address_family(key.family()).into(), key.destination.prefix_len());
    let mut payload = Vec::with_capacity(64);
    payload.extend([family, length, 0, 0, 0, protocol, libc::RT_SCOPE_UNIVERSE, libc::RTN_UNICAST, 0, 0, 0, 0]);
    let mut add = |kind: u16, value: &[u8]| {
        payload.extend_from_slice([4 + value.len() as u16, kind].map(u16::to_ne_bytes).as_flattened());
        payload.extend_from_slice(value);
    };
    match key.destination.addr() {
        IpAddr::V4(address) => add(libc::RTA_DST, &address.octets()),
        IpAddr::V6(address) => add(libc::RTA_DST, &address.octets()),
    }
    for (kind, value) in [(libc::RTA_TABLE, key.table), (libc::RTA_PRIORITY, key.metric), (RTA_NH_ID, group)] {
        add(kind, &value.to_ne_bytes());
    }
    Request::new(libc::RTM_NEWROUTE, payload)
}

pub fn put(
    key: &RouteKey,
    route: &Route,
    protocol: u8,
    devices: &Devices,
    programs: &mut ReroutePrograms,
) -> Result<Request, Refusal> {
    if let Route {
        group: Some(group), kind: RouteKind::Unicast, mtu: None, preferred_source: None, encap: None, ..
    } = route
        && route.hops.is_empty()
    {
        return Ok(put_plain_learned(key, *group, protocol));
    }
    let mut builder = at_key(key, protocol)?.kind(number_of(&KINDS, &route.kind).unwrap_or_default());
    if let [only] = route.hops.as_slice() {
        builder = builder.scope(if only.via.is_none() { RouteScope::Link } else { RouteScope::Universe });
        builder.get_mut().header.flags.set(RouteFlags::Onlink, only.on_link);
    }
    let mut message = builder.build();
    let attributes = [
        route.preferred_source.map(|source| RouteAttribute::PrefSource(source.into())),
        route.group.map(RouteAttribute::NhId),
        route.mtu.map(|mtu| RouteAttribute::Metrics(vec![RouteMetric::Mtu(mtu)])),
        route.encap.as_ref().map(|encap| RouteAttribute::EncapType(encap::kind(encap))),
        route
            .encap
            .as_ref()
            .map(|encap| encap::encode(encap, devices, programs))
            .transpose()?
            .map(RouteAttribute::Encap),
    ];
    message.attributes.extend(attributes.into_iter().flatten());
    with_hops(libc::RTM_NEWROUTE, message, &route.hops, devices)
}

pub fn put_label(label: u32, route: &Route, protocol: u8, devices: &Devices) -> Result<Request, Refusal> {
    let mut builder = at_label(label, protocol);
    if let Some(Encap::Mpls { labels, .. }) = &route.encap {
        builder = builder.output_mpls(encap::label_stack(labels));
    }
    if let Some(propagate) = route.propagate_ttl {
        builder = builder.ttl_propagate(propagate);
    }
    with_hops(libc::RTM_NEWROUTE, builder.build(), &route.hops, devices)
}

/// Deletes a route of any type, or only the given next hops of it. The kernel spares any of another protocol.
pub fn delete(key: &RouteKey, hops: &[NextHop], protocol: u8, devices: &Devices) -> Result<Request, Refusal> {
    let message = at_key(key, protocol)?.kind(RouteType::Unspec).scope(RouteScope::NoWhere).build();
    with_hops(libc::RTM_DELROUTE, message, hops, devices)
}

pub fn delete_label(label: u32, protocol: u8) -> Request {
    Request::typed(libc::RTM_DELROUTE, &at_label(label, protocol).build())
}

/// A strict socket refuses a question that has the table, protocol and type which the builder would fill in.
fn question(family: AddressFamily, attributes: impl IntoIterator<Item = Option<RouteAttribute>>) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header.address_family = family;
    message.attributes.extend(attributes.into_iter().flatten());
    message
}

/// Asks for a family's routes. The kernel leaves out other tables and protocols, if given.
pub fn dump(family: Option<Family>, table: Option<u32>, protocol: Option<u8>) -> Request {
    let mut message = question(family.map_or(AddressFamily::Mpls, address_family), [table.map(RouteAttribute::Table)]);
    message.header.protocol = protocol.unwrap_or_default().into();
    Request::typed(libc::RTM_GETROUTE, &message)
}

/// Asks for the route that a packet would take.
pub fn look_up(packet: &Packet, devices: &Devices) -> Result<Request, NoDevice> {
    let attributes = [
        Some(RouteAttribute::Destination(packet.destination.into())),
        packet.source.map(|source| RouteAttribute::Source(source.into())),
        devices.optional_index(packet.input_device)?.map(RouteAttribute::Iif),
        devices.optional_index(packet.output_device)?.map(RouteAttribute::Oif),
        packet.mark.map(RouteAttribute::Mark),
        packet.uid.map(RouteAttribute::Uid),
        packet.protocol.map(RouteAttribute::IpProto),
        packet.source_port.map(RouteAttribute::Sport),
        packet.destination_port.map(RouteAttribute::Dport),
    ];
    let mut message = question(address_family(Family::of(packet.destination)), attributes);
    let length = IpNet::from(packet.destination).prefix_len();
    message.header.destination_prefix_length = length;
    message.header.source_prefix_length = packet.source.map_or(0, |_| length);
    message.header.flags = RouteFlags::FibMatch;
    message.header.flags.set(RouteFlags::LookupTable, packet.destination.is_ipv4());
    Ok(Request::typed(libc::RTM_GETROUTE, &message))
}

/// A request that can only fail. `EOPNOTSUPP` says that the kernel lacks this type of encapsulation.
pub fn probe(encap: &Encap) -> Request {
    // MPLS must not seem to be missing just because IPv6 is.
    let family = if matches!(encap, Encap::Srv6 { .. }) { AddressFamily::Inet6 } else { AddressFamily::Inet };
    let mut message = question(family, [Some(RouteAttribute::EncapType(encap::kind(encap)))]);
    message.header.destination_prefix_length = 255;
    Request::typed(libc::RTM_NEWROUTE, &message)
}
