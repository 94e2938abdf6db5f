//! Route messages, for IP and MPLS.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use libc::{RTA_DST, RTA_GATEWAY, RTA_METRICS, RTA_MULTIPATH, RTA_OIF, RTA_PREFSRC, RTA_PRIORITY, RTA_TABLE};

use super::attribute::{Attributes, Builder, address_from, u16_at, u32_at};
use super::{Request, encap, family_from_number, family_number};
use crate::api::DeviceName;
use crate::kernel::devices::{Devices, NoDevice};
use crate::kernel::model::{Binding, Encap, Family, Key, MAIN_TABLE, NextHop, Packet, Route, RouteKey, RouteKind};

pub const HEADER: usize = 12;
pub const AF_MPLS: u8 = 28;
const RTA_VIA: u16 = 18;
const RTA_NEWDST: u16 = 19;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_TTL_PROPAGATE: u16 = 26;
const RTA_UID: u16 = 25;
const RTA_IP_PROTO: u16 = 27;
const RTA_SPORT: u16 = 28;
const RTA_DPORT: u16 = 29;
const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;
const RTNH_F_DEAD: u8 = 1;
const RTNH_F_ONLINK: u8 = 4;
const RTM_F_LOOKUP_TABLE: u32 = 0x1000;
const RTM_F_FIB_MATCH: u32 = 0x2000;

const KINDS: [(RouteKind, u8); 5] = [
    (RouteKind::Unicast, libc::RTN_UNICAST),
    (RouteKind::Blackhole, libc::RTN_BLACKHOLE),
    (RouteKind::Unreachable, libc::RTN_UNREACHABLE),
    (RouteKind::Prohibit, libc::RTN_PROHIBIT),
    (RouteKind::Throw, libc::RTN_THROW),
];

/// `struct rtmsg`.
#[derive(Default)]
struct Header {
    family: u8,
    prefix_length: u8,
    source_length: u8,
    table: u8,
    protocol: u8,
    scope: u8,
    kind: u8,
    flags: u32,
}

impl Header {
    fn start(self) -> Builder {
        let mut message = Builder::new(&[
            self.family,
            self.prefix_length,
            self.source_length,
            0,
            self.table,
            self.protocol,
            self.scope,
            self.kind,
        ]);
        message.0.extend(self.flags.to_ne_bytes());
        message
    }

    fn start_route(self, key: &RouteKey) -> Builder {
        let mut message =
            Self { family: family_number(key.family()), prefix_length: key.destination.prefix_len(), ..self }.start();
        message.address(RTA_DST, key.destination.addr()).u32(RTA_TABLE, key.table).u32(RTA_PRIORITY, key.metric);
        message
    }

    fn start_label(self, label: u32) -> Builder {
        let table = MAIN_TABLE as u8;
        let mut message = Self { family: AF_MPLS, prefix_length: 20, table, kind: libc::RTN_UNICAST, ..self }.start();
        message.put(RTA_DST, &encap::label_stack(&[label]));
        message
    }
}

pub fn put(key: &RouteKey, route: &Route, protocol: u8, devices: &Devices) -> Result<Request, NoDevice> {
    let single = route.hops.first().filter(|_| route.hops.len() == 1);
    let is_direct = single.is_some_and(|hop| hop.via.is_none());
    let header = Header {
        protocol,
        scope: if is_direct { libc::RT_SCOPE_LINK } else { libc::RT_SCOPE_UNIVERSE },
        kind: KINDS.iter().find(|(kind, _)| *kind == route.kind).map_or(libc::RTN_UNSPEC, |(_, number)| *number),
        flags: single.map_or(0, hop_flags).into(),
        ..Header::default()
    };
    let mut message = header.start_route(key);
    message.address(RTA_PREFSRC, route.preferred_source).u32(RTA_NH_ID, route.group);
    if let Some(mtu) = route.mtu {
        message.nest(RTA_METRICS, |metrics| _ = metrics.u32(RTAX_MTU, mtu));
    }
    if let Some(encap) = &route.encap {
        encap::encode(&mut message, RTA_ENCAP_TYPE, encap, devices)?;
    }
    encode_hops(&mut message, &route.hops, Some(key.family()), devices)?;
    Ok(Request::new(libc::RTM_NEWROUTE, message.0))
}

pub fn put_label(label: u32, route: &Route, protocol: u8, devices: &Devices) -> Result<Request, NoDevice> {
    let mut message = Header { protocol, ..Header::default() }.start_label(label);
    if let Some(Encap::Mpls { labels, .. }) = &route.encap {
        message.put(RTA_NEWDST, &encap::label_stack(labels));
    }
    if let Some(propagate) = route.propagate_ttl {
        message.put(RTA_TTL_PROPAGATE, &[propagate.into()]);
    }
    encode_hops(&mut message, &route.hops, None, devices)?;
    Ok(Request::new(libc::RTM_NEWROUTE, message.0))
}

/// Deletes a route, or only the given next hops of it. The kernel spares any of another protocol.
pub fn delete(key: &RouteKey, hops: &[NextHop], protocol: u8, devices: &Devices) -> Result<Request, NoDevice> {
    let mut message = Header { protocol, scope: libc::RT_SCOPE_NOWHERE, ..Header::default() }.start_route(key);
    encode_hops(&mut message, hops, Some(key.family()), devices)?;
    Ok(Request::new(libc::RTM_DELROUTE, message.0))
}

pub fn delete_label(label: u32, protocol: u8) -> Request {
    Request::new(libc::RTM_DELROUTE, Header { protocol, ..Header::default() }.start_label(label).0)
}

/// Asks for a family's routes. The kernel leaves out other tables and protocols, if given.
pub fn dump(family: Option<Family>, table: Option<u32>, protocol: Option<u8>) -> Request {
    let family = family.map_or(AF_MPLS, family_number);
    let mut message = Header { family, protocol: protocol.unwrap_or_default(), ..Header::default() }.start();
    message.u32(RTA_TABLE, table);
    Request::new(libc::RTM_GETROUTE, message.0)
}

/// Asks for the route that a packet would take.
pub fn look_up(packet: &Packet, devices: &Devices) -> Result<Request, NoDevice> {
    let (address, length) = (packet.destination, IpNet::from(packet.destination).prefix_len());
    let header = Header {
        family: family_number(Family::of(address)),
        prefix_length: length,
        source_length: packet.source.map_or(0, |_| length),
        flags: RTM_F_FIB_MATCH | if address.is_ipv4() { RTM_F_LOOKUP_TABLE } else { 0 },
        ..Header::default()
    };
    let index = |device: Option<DeviceName>| device.map(|device| devices.index(device)).transpose();
    let mut message = header.start();
    message.address(RTA_DST, address).address(libc::RTA_SRC, packet.source);
    message.u32(libc::RTA_IIF, index(packet.input_device)?).u32(RTA_OIF, index(packet.output_device)?);
    message.u32(libc::RTA_MARK, packet.mark).u32(RTA_UID, packet.uid);
    if let Some(protocol) = packet.protocol {
        message.put(RTA_IP_PROTO, &[protocol]);
    }
    for (kind, port) in [(RTA_SPORT, packet.source_port), (RTA_DPORT, packet.destination_port)] {
        port.into_iter().for_each(|port| _ = message.put(kind, &port.to_be_bytes()));
    }
    Ok(Request::new(libc::RTM_GETROUTE, message.0))
}

/// A request that can only fail. `EOPNOTSUPP` says that the kernel lacks this type of encapsulation.
pub fn probe(encap: &Encap) -> Request {
    let mut message = Header { family: family_number(Family::Ipv6), prefix_length: 255, ..Header::default() }.start();
    encap::encode_type(&mut message, RTA_ENCAP_TYPE, encap);
    Request::new(libc::RTM_NEWROUTE, message.0)
}

fn hop_flags(hop: &NextHop) -> u8 {
    if hop.on_link { RTNH_F_ONLINK } else { 0 }
}

fn encode_hops(
    message: &mut Builder,
    hops: &[NextHop],
    family: Option<Family>,
    devices: &Devices,
) -> Result<(), NoDevice> {
    let index = |hop: &NextHop| hop.device.map(|device| devices.index(device)).transpose();
    match hops {
        [] => {}
        [hop] if hop.weight == 1 => encode_gateway(message.u32(RTA_OIF, index(hop)?), hop.via, family),
        _ => {
            let indexes = hops.iter().map(index).collect::<Result<Vec<_>, _>>()?;
            message.compose(RTA_MULTIPATH, |list| {
                for (hop, index) in hops.iter().zip(indexes) {
                    // `struct rtnexthop`.
                    list.with_length(|entry| {
                        entry.0.extend([hop_flags(hop), hop.weight.saturating_sub(1) as u8]);
                        entry.0.extend(index.unwrap_or_default().to_ne_bytes());
                        encode_gateway(entry, hop.via, family);
                    });
                }
            });
        }
    }
    Ok(())
}

fn encode_gateway(message: &mut Builder, via: Option<IpAddr>, route_family: Option<Family>) {
    let Some(via) = via else { return };
    if route_family == Some(Family::of(via)) {
        message.address(RTA_GATEWAY, via);
    } else {
        message.compose(RTA_VIA, |value| {
            value.0.extend(u16::from(family_number(Family::of(via))).to_ne_bytes());
            value.bare_address(via);
        });
    }
}

/// A route from the kernel, decoded no further than its key until someone asks.
pub struct RouteMessage<'a> {
    pub key: Key,
    pub protocol: u8,
    payload: &'a [u8],
}

impl<'a> RouteMessage<'a> {
    /// None for what can never share a key with ours: other families, and routes by source or TOS.
    pub fn decode(payload: &'a [u8]) -> Option<Self> {
        Self::decode_answer(payload).filter(|_| payload.get(2..4) == Some(&[0, 0]))
    }

    /// The answer to a lookup, which may well be a route by source.
    pub fn decode_answer(payload: &'a [u8]) -> Option<Self> {
        let &[family, prefix_length, _, _, table, protocol, ..] = payload.first_chunk::<HEADER>()?;
        let attributes = Attributes::after(HEADER, payload);
        if family == AF_MPLS {
            let label = *encap::labels_from(attributes.get(RTA_DST)?).first()?;
            return Some(Self { key: Key::Label(label), protocol, payload });
        }
        if u32_at(payload, 8)? & libc::RTM_F_CLONED != 0 {
            return None;
        }
        let any: IpAddr = match family_from_number(family)? {
            Family::Ipv4 => Ipv4Addr::UNSPECIFIED.into(),
            Family::Ipv6 => Ipv6Addr::UNSPECIFIED.into(),
        };
        let key = RouteKey {
            table: attributes.u32(RTA_TABLE).unwrap_or(table.into()),
            destination: IpNet::new(attributes.address(RTA_DST).unwrap_or(any), prefix_length).ok()?,
            metric: attributes.u32(RTA_PRIORITY).unwrap_or_default(),
        };
        Some(Self { key: Key::Route(key), protocol, payload })
    }

    pub fn route(&self, devices: &Devices) -> Route {
        let attributes = Attributes::after(HEADER, self.payload);
        let kind = KINDS
            .iter()
            .find(|(_, number)| self.payload.get(7) == Some(number))
            .map_or(RouteKind::Other, |(kind, _)| *kind);
        // IPv6 shows `lo` as the device of a blackhole.
        let hops = self.hops().filter(|_| kind == RouteKind::Unicast).map(|hop| decode_hop(hop, devices)).collect();
        let has_own_encaps =
            || self.hops().any(|(attributes, ..)| encap::decode(attributes, RTA_ENCAP_TYPE, devices).is_some());
        let swapped = attributes.get(RTA_NEWDST).map(|stack| Encap::Mpls { labels: encap::labels_from(stack), ttl: 0 });
        Route {
            kind,
            hops,
            encap: swapped
                .or_else(|| encap::decode(attributes, RTA_ENCAP_TYPE, devices))
                .or_else(|| has_own_encaps().then_some(Encap::Other)),
            mtu: attributes.nested(RTA_METRICS).u32(RTAX_MTU),
            preferred_source: attributes.address(RTA_PREFSRC),
            propagate_ttl: attributes.u8(RTA_TTL_PROPAGATE).map(|enabled| enabled != 0),
            group: attributes.u32(RTA_NH_ID),
        }
    }

    /// The kernel skips it, as `ignore_routes_with_linkdown` asks.
    pub fn is_dead(&self) -> bool {
        self.hops().all(|(_, _, flags, _)| flags & RTNH_F_DEAD != 0)
    }

    /// None unless it is one of our routes from BGP.
    pub fn learned(&self, our_protocol: u8) -> Option<(IpNet, Binding)> {
        let attributes = Attributes::after(HEADER, self.payload);
        match self.key {
            Key::Route(key) if key.is_learned() && self.protocol == our_protocol => {
                let mtu = attributes.nested(RTA_METRICS).u32(RTAX_MTU).unwrap_or_default() as u16;
                Some((key.destination, Binding { group: attributes.u32(RTA_NH_ID)?, mtu }))
            }
            _ => None,
        }
    }

    /// Each of its hops as a route of its own, with that hop's encapsulation.
    pub fn paths(&self, devices: &Devices) -> Vec<Route> {
        let path = |hop: RawHop<'_>| Route {
            hops: vec![decode_hop(hop, devices)],
            encap: encap::decode(hop.0, RTA_ENCAP_TYPE, devices),
            ..Route::default()
        };
        self.hops().map(path).collect()
    }

    fn hops(&self) -> impl Iterator<Item = RawHop<'a>> {
        let attributes = Attributes::after(HEADER, self.payload);
        let flags = u32_at(self.payload, 8).unwrap_or_default() as u8;
        let multipath = attributes.get(RTA_MULTIPATH);
        let mut list = multipath.unwrap_or_default();
        // Each is a `struct rtnexthop` and its attributes.
        let listed = std::iter::from_fn(move || {
            let length = usize::from(u16_at(list, 0)?);
            let entry @ &[_, _, flags, extra_weight, _, _, _, _, ..] = list.get(..length)? else { return None };
            list = list.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some((Attributes::after(8, entry), u32_at(entry, 4), flags, extra_weight))
        });
        multipath.is_none().then(|| (attributes, attributes.u32(RTA_OIF), flags, 0)).into_iter().chain(listed)
    }
}

/// A next hop's attributes, its device's index, its flags, and its weight less one.
type RawHop<'a> = (Attributes<'a>, Option<u32>, u8, u8);

fn decode_hop((attributes, index, flags, extra_weight): RawHop<'_>, devices: &Devices) -> NextHop {
    NextHop {
        via: attributes.address(RTA_GATEWAY).or_else(|| address_from(attributes.get(RTA_VIA)?.get(2..)?)),
        device: index.and_then(|index| devices.name(index)),
        weight: u16::from(extra_weight) + 1,
        on_link: flags & RTNH_F_ONLINK != 0,
    }
}
