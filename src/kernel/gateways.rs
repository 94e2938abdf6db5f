//! Choosing the device for a gateway as the kernel would: by the routes of the route's table, and then of the main one.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;

use super::Kernel;
use super::model::{Family, Host, Key, MAIN_TABLE, RouteKey};
use crate::api::DeviceName;

#[derive(Default)]
pub struct Gateways {
    /// A lookup cannot name a table, so the routes with no gateway are kept from a dump of each table that is asked about.
    direct_routes: HashMap<(Family, u32), Vec<(RouteKey, DeviceName)>>,
    /// The last answer for each gateway and table.
    last_chosen: HashMap<(IpAddr, u32), DeviceName>,
}

#[derive(Clone, Copy)]
struct Candidate {
    prefix_length: u8,
    device: DeviceName,
}

impl Kernel {
    pub(super) fn gateway_device(&mut self, gateway: IpAddr, table: u32) -> Option<DeviceName> {
        let routed = match table {
            MAIN_TABLE => self
                .path_to(gateway)
                .filter(|path| path.is_direct)
                .map(|path| Candidate { prefix_length: path.prefix_length, device: path.device }),
            _ => self.direct_route(gateway, table),
        };
        let has_carrier =
            |candidate: &Candidate| self.devices.get(candidate.device).is_some_and(|device| device.has_carrier);
        // Network managers take the addresses off a device that has no carrier. Its gateway has not moved for that, so
        // the device still beats a default route, and the main table.
        let remembered = self.gateways.last_chosen.get(&(gateway, table));
        let remembered = remembered.and_then(|name| self.devices.get(*name)).filter(|device| !device.has_carrier);
        let remembered = remembered.map(|device| Candidate { prefix_length: 1, device: device.name });
        let candidates = routed.into_iter().chain(self.subnets_that_hold(gateway, table)).chain(remembered);
        match candidates.min_by_key(|candidate| Reverse((candidate.prefix_length, has_carrier(candidate)))) {
            Some(chosen) => {
                self.gateways.last_chosen.insert((gateway, table), chosen.device);
                Some(chosen.device)
            }
            None if table != MAIN_TABLE => self.gateway_device(gateway, MAIN_TABLE),
            None => None,
        }
    }

    fn subnets_that_hold(&self, gateway: IpAddr, table: u32) -> impl Iterator<Item = Candidate> {
        let holding = self.devices.addresses.iter().filter(move |found| found.subnet.contains(&gateway));
        holding.filter_map(move |found| {
            let device = self.devices.with_index(found.index).filter(|device| device.table == table)?;
            Some(Candidate { prefix_length: found.subnet.prefix_len(), device: device.name })
        })
    }

    fn direct_route(&mut self, gateway: IpAddr, table: u32) -> Option<Candidate> {
        let place = (Family::of(gateway), table);
        if !self.gateways.direct_routes.contains_key(&place) {
            let routes = self.dump_routes(Some(place.0), Some(table), None, |routes: &mut Vec<_>, message, devices| {
                let route = message.route(devices);
                // A default route over a tunnel does not make every address a neighbour there.
                if let (Key::Route(key), [hop], None) = (&message.key, route.hops.as_slice(), &route.encap)
                    && hop.via.is_none()
                    && key.destination.prefix_len() > 0
                {
                    routes.extend(hop.device.map(|device| (*key, device)));
                }
            });
            self.gateways.direct_routes.insert(place, routes.ok()?);
        }
        let routes = self.gateways.direct_routes.get(&place)?.iter();
        let holding = routes.filter(|(key, _)| key.destination.contains(&gateway));
        let (key, device) = holding.min_by_key(|(key, _)| (Reverse(key.destination.prefix_len()), key.metric))?;
        Some(Candidate { prefix_length: key.destination.prefix_len(), device: *device })
    }

    /// Says that the routes of a table, or with none of every table, may have changed.
    pub fn forget_direct_routes(&mut self, table: Option<u32>) {
        self.gateways.direct_routes.retain(|(_, known), _| table.is_some_and(|table| table != *known));
    }

    /// Says that the routes through a device may have gone.
    pub fn forget_direct_routes_through(&mut self, device: DeviceName) {
        self.gateways.direct_routes.retain(|_, routes| routes.iter().all(|(_, other)| *other != device));
    }
}
