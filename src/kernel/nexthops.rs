//! Reading and writing nexthop objects, and finding the paths to a BGP next hop.

use super::model::{Change, Encap, Interest, Key, NextHop, Packet, Reading, Resolution, Route, RouteKind, Value};
use super::netlink::nexthop;
use super::netlink::route::{self, FoundRoute};
use super::write::Refusal;
use super::{Error, Kernel};
use crate::api::DeviceName;
use crate::net::ScopedAddress;

impl Kernel {
    pub(super) fn read_next_hops(&mut self, interest: &dyn Interest) -> Result<Reading, Error> {
        self.socket.dump(&nexthop::dump(), |reading: &mut Reading, payload| {
            if let Some((id, value)) = nexthop::decode(payload, &self.devices) {
                reading.add(Key::NextHop(id), nexthop::has_protocol(payload, self.protocol).then_some(value), interest);
            }
            Ok(())
        })
    }

    pub(super) fn write_next_hop(&mut self, id: u32, change: &Change) -> Result<(), Refusal> {
        let request = match &change.after {
            Some(Value::NextHop(path)) => {
                nexthop::put(id, path, self.protocol, &self.devices, &mut self.reroute_programs)?
            }
            Some(Value::Group(members)) => nexthop::put_group(id, members, self.protocol),
            _ => return Ok(self.socket.send(&nexthop::delete(id))?),
        };
        // One that has vanished took its routes with it, so it must not come back unnoticed.
        Ok(self.socket.send(&if change.before.is_some() { request.replace() } else { request.create(false) })?)
    }

    fn next_hop(&mut self, id: u32) -> Option<Value> {
        self.socket
            .get(&nexthop::get(id), |payload| nexthop::decode(payload, &self.devices))
            .ok()
            .map(|(_, value)| value)
    }

    /// With `nexthop_compat_mode` off, a route names only its nexthop object. This gives each of that one's hops as a
    /// route, and nothing for a route that lists its hops itself.
    pub(super) fn unlisted_paths(&mut self, route: &Route) -> Option<Vec<Route>> {
        let id = route.group.filter(|_| route.hops.iter().all(|hop| hop.device.is_none()))?;
        let members = match self.next_hop(id)? {
            Value::Group(members) => members.to_vec(),
            _ => vec![(id, 1)],
        };
        let path = |(id, weight): (u32, u16)| {
            let Value::NextHop(path) = self.next_hop(id)? else { return None };
            Some(Route {
                hops: path.hops.iter().map(|hop| NextHop { weight, ..*hop }).collect(),
                ..Route::clone(&path)
            })
        };
        Some(members.into_iter().filter_map(path).collect())
    }

    /// A learned route does not count, because it could come to depend on itself.
    pub fn resolve(&mut self, gateway: ScopedAddress, vrf: Option<DeviceName>) -> Option<Resolution> {
        let ScopedAddress { address, scope } = gateway;
        let output_device = if scope == 0 { vrf } else { Some(self.devices.name(scope)?) };
        let request = route::look_up(&Packet { output_device, ..Packet::to(address) }, &self.devices).ok()?;
        let found = self.socket.get(&request, |payload| {
            let message = FoundRoute::decode(payload)?;
            let (Key::Route(key), route) = (&message.key, message.route(&self.devices)) else { return None };
            let counts = route.kind == RouteKind::Unicast && message.learned(self.protocol).is_none();
            counts.then(|| (Resolution { route: *key, mtu: route.mtu, paths: message.paths(&self.devices) }, route))
        });
        let (mut found, route) = found.ok()?;
        found.paths = self.unlisted_paths(&route).unwrap_or(found.paths);
        let has_carrier = |path: &Route| {
            path.hops
                .iter()
                .all(|hop| hop.device.and_then(|name| self.devices.get(name)).is_some_and(|device| device.has_carrier))
        };
        found.paths.retain(|path| has_carrier(path) && !matches!(path.encap, Some(Encap::Other | Encap::LocalSid(_))));
        for path in found.paths.iter_mut().filter(|path| path.encap.is_none()) {
            for hop in &mut path.hops {
                hop.via.get_or_insert(address);
            }
        }
        // The kernel lists them from a different one for each flow.
        found.paths.sort_by_key(|path| path.hops.first().map(|hop| (hop.device, hop.via)));
        Some(found)
    }
}
