//! Nexthop objects and their groups.

use std::sync::Arc;

use super::attribute::{Attributes, Builder, u32_at};
use super::{Request, encap, family_number};
use crate::kernel::devices::{Devices, NoDevice};
use crate::kernel::model::{Family, NextHop, Route, Value};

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
const RESILIENCE: u16 = 12;
const BUCKETS: u16 = 1;
const IDLE_TIMER: u16 = 2;
const RESILIENT: u16 = 1;
const ON_LINK: u32 = 4;

/// Few enough that a member of weight 1 beside one of 256 gets none, which makes it a standby.
const BUCKET_COUNT: u16 = 64;

/// `struct nhmsg`.
fn start(family: u8, protocol: u8, flags: u32) -> Builder {
    Builder::new([[family, 0, protocol, 0], flags.to_ne_bytes()].as_flattened())
}

pub fn dump() -> Request {
    Request::new(GET, start(0, 0, 0).0)
}

pub fn put(id: u32, path: &Route, protocol: u8, devices: &Devices) -> Result<Request, NoDevice> {
    let hop = path.hops.first().copied().unwrap_or(NextHop::new(None, None));
    // Routes of either family can use an IPv6 one.
    let family = family_number(hop.via.map_or(Family::Ipv6, Family::of));
    let mut message = start(family, protocol, if hop.on_link { ON_LINK } else { 0 });
    message.u32(ID, id).u32(DEVICE, hop.device.map(|name| devices.index(name)).transpose()?).address(GATEWAY, hop.via);
    path.encap.iter().try_for_each(|encap| encap::encode(&mut message, ENCAP_TYPE, encap, devices))?;
    Ok(Request::new(NEW, message.0))
}

/// A resilient group, with no idle time, so that a change of members takes effect at once.
pub fn put_group(id: u32, members: &[(u32, u16)], protocol: u8) -> Request {
    // Each is a `struct nexthop_grp`.
    let entry = |(id, weight): &(u32, u16)| [id.to_ne_bytes(), [weight.saturating_sub(1) as u8, 0, 0, 0]];
    let mut message = start(0, protocol, 0);
    message.u32(ID, id).put(MEMBERS, members.iter().flat_map(entry).collect::<Vec<_>>().as_flattened());
    message.put(GROUP_TYPE, &RESILIENT.to_ne_bytes());
    message.nest(RESILIENCE, |options| _ = options.put(BUCKETS, &BUCKET_COUNT.to_ne_bytes()).u32(IDLE_TIMER, 0));
    Request::new(NEW, message.0)
}

pub fn delete(id: u32) -> Request {
    let mut message = start(0, 0, 0);
    message.u32(ID, id);
    Request::new(DELETE, message.0)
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
