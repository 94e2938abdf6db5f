//! Nexthop objects and their groups. Written by hand: the library has no such message.

use std::sync::Arc;

use netlink_packet_core::DefaultNla;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::RouteAddress;

use super::attribute::{Attributes, encoded, nested, raw, u32_at};
use super::{Request, address_family, encap};
use crate::kernel::bpf::ReroutePrograms;
use crate::kernel::devices::Devices;
use crate::kernel::model::{Family, NextHop, Route, Value};
use crate::kernel::write::Refusal;

pub const NEW: u16 = 104;
pub const DELETE: u16 = 105;
const GET: u16 = 106;
const HEADER: usize = 8;

const ID: u16 = 1;
const MEMBERS: u16 = 2;
const GROUP_TYPE: u16 = 3;
const DEVICE: u16 = 5;
const GATEWAY: u16 = 6;
const ENCAP_TYPE: u16 = 7;
const ENCAP: u16 = 8;
const RESILIENCE: u16 = 12;
const BUCKETS: u16 = 1;
const IDLE_TIMER: u16 = 2;
const RESILIENT: u16 = 1;
const ON_LINK: u32 = 4;

/// Few enough that a member of weight 1 beside one of 256 gets none, which makes it a standby.
const BUCKET_COUNT: u16 = 64;

/// `struct nhmsg`, and then the attributes.
fn request(kind: u16, family: AddressFamily, protocol: u8, flags: u32, attributes: &[DefaultNla]) -> Request {
    Request::with_header(kind, [[family.into(), 0, protocol, 0], flags.to_ne_bytes()].as_flattened(), attributes)
}

pub fn dump() -> Request {
    request(GET, AddressFamily::Unspec, 0, 0, &[])
}

pub fn get(id: u32) -> Request {
    request(GET, AddressFamily::Unspec, 0, 0, &[raw(ID, id.to_ne_bytes())])
}

pub fn put(
    id: u32,
    path: &Route,
    protocol: u8,
    devices: &Devices,
    programs: &mut ReroutePrograms,
) -> Result<Request, Refusal> {
    let hop = path.hops.first().copied().unwrap_or(NextHop::new(None, None));
    let mut attributes = vec![raw(ID, id.to_ne_bytes())];
    attributes.extend(devices.optional_index(hop.device)?.map(|index| raw(DEVICE, index.to_ne_bytes())));
    attributes.extend(hop.via.map(|via| raw(GATEWAY, encoded(&RouteAddress::from(via)))));
    if let Some(encap) = &path.encap {
        attributes.push(raw(ENCAP_TYPE, encoded(&encap::kind(encap))));
        attributes.push(nested(ENCAP, &encap::encode(encap, devices, programs)?));
    }
    // Routes of either family can use an IPv6 one.
    let family = address_family(hop.via.map_or(Family::Ipv6, Family::of));
    Ok(request(NEW, family, protocol, if hop.on_link { ON_LINK } else { 0 }, &attributes))
}

/// A resilient group, with no idle time, so that a change of members takes effect at once.
pub fn put_group(id: u32, members: &[(u32, u16)], protocol: u8) -> Request {
    // Each is a `struct nexthop_grp`.
    let entry = |(id, weight): &(u32, u16)| [id.to_ne_bytes(), [weight.saturating_sub(1) as u8, 0, 0, 0]];
    let attributes = [
        raw(ID, id.to_ne_bytes()),
        raw(MEMBERS, Vec::from_iter(members.iter().flat_map(entry).flatten())),
        raw(GROUP_TYPE, RESILIENT.to_ne_bytes()),
        nested(RESILIENCE, &[raw(BUCKETS, BUCKET_COUNT.to_ne_bytes()), raw(IDLE_TIMER, [0; 4])]),
    ];
    request(NEW, AddressFamily::Unspec, protocol, 0, &attributes)
}

pub fn delete(id: u32) -> Request {
    request(DELETE, AddressFamily::Unspec, 0, 0, &[raw(ID, id.to_ne_bytes())])
}

pub fn has_protocol(payload: &[u8], protocol: u8) -> bool {
    payload.get(2) == Some(&protocol)
}

pub fn decode(payload: &[u8], devices: &Devices) -> Option<(u32, Value)> {
    let attributes = Attributes::after(HEADER, payload);
    let member =
        |[a, b, c, d, extra_weight, ..]: &[u8; 8]| (u32::from_ne_bytes([*a, *b, *c, *d]), u16::from(*extra_weight) + 1);
    let value = match attributes.get(MEMBERS) {
        Some(members) => Value::Group(Arc::new(members.as_chunks().0.iter().map(member).collect())),
        None => {
            let device = attributes.u32(DEVICE).and_then(|index| devices.name(index));
            let hop = NextHop {
                on_link: u32_at(payload, 4)? & ON_LINK != 0,
                ..NextHop::new(attributes.address(GATEWAY), device)
            };
            Value::NextHop(Arc::new(Route {
                hops: vec![hop],
                encap: encap::decode(attributes, ENCAP_TYPE, devices),
                ..Route::default()
            }))
        }
    };
    Some((attributes.u32(ID)?, value))
}
