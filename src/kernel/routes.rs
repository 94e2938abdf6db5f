//! Reading and writing routes and labels.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::bpf::ReroutePrograms;
use super::devices::{Devices, NoDevice};
use super::ipv6_edits::Ipv6Edit;
use super::model::{
    Change, Class, Encap, Family, Interest, Key, LearnedTarget, MAIN_TABLE, Packet, Place, Reading, Route, RouteKey,
    RouteKind, Value,
};
use super::netlink::Request;
use super::netlink::route::{self, FoundRoute};
use super::write::Refusal;
use super::{Error, Kernel, sysctl};
use crate::api::DeviceName;

impl Kernel {
    /// Reads one table of a family, or all of them. No family means MPLS.
    pub(super) fn read_routes(
        &mut self,
        family: Option<Family>,
        table: Option<u32>,
        interest: &dyn Interest,
    ) -> Result<Reading, Error> {
        let class = family.map_or(Class::Label, |_| Class::Route);
        // With nothing claimed, no foreign route can be in the way, and the kernel need not send them.
        let only_ours = interest.claimed(class).next().is_none().then_some(self.protocol);
        let protocol = self.protocol;
        type Learned = BTreeMap<(Place, LearnedTarget), Vec<IpNet>>;
        let add = |(reading, learned): &mut (Reading, Learned), message: FoundRoute<'_>, devices: &Devices| {
            // The kernel uses the first of several routes with one key, and a replacement hits the first too.
            if reading.ours.last().is_some_and(|(key, _)| *key == message.key) {
                return;
            }
            if let Some((key, target)) = message.learned(protocol) {
                learned.entry((Place::of(&key), target)).or_default().push(key.destination);
            } else if message.protocol == protocol {
                let route = message.route(devices);
                let shared = reading
                    .ours
                    .last()
                    .map(|(_, value)| value)
                    .filter(|value| matches!(value, Value::Route(last) if **last == route));
                reading.ours.push((message.key, shared.cloned().unwrap_or_else(|| Value::Route(Arc::new(route)))));
            } else if interest.is_in_the_way(&message.key) && (!message.is_dead() || interest.is_claimed(&message.key))
            {
                let description =
                    format!("{} {} of protocol {}", message.key, message.route(devices), message.protocol);
                reading.foreign.push((message.key, description));
            }
        };
        let (reading, learned) = self.dump_routes(family, table, only_ours, add)?;
        let learned = learned.into_iter().map(|((place, target), prefixes)| (place, target, prefixes)).collect();
        Ok(Reading { learned, ..reading })
    }

    pub(super) fn dump_routes<T: Default>(
        &mut self,
        family: Option<Family>,
        table: Option<u32>,
        protocol: Option<u8>,
        mut add: impl FnMut(&mut T, FoundRoute<'_>, &Devices),
    ) -> Result<T, Error> {
        // Asked for a family that it lacks, the kernel dumps all the others instead.
        if !sysctl::exists(
            family.map_or("net/mpls", |family| if family == Family::Ipv4 { "net/ipv4" } else { "net/ipv6" }),
        ) {
            return Ok(T::default());
        }
        let dumped = self.socket.dump(&route::dump(family, table, protocol), |whole: &mut T, payload| {
            if let Some(message) = FoundRoute::decode(payload) {
                add(whole, message, &self.devices);
            }
            Ok(())
        });
        match dumped {
            Err(error) if error.errno == libc::ENOENT && table.is_some() => Ok(T::default()),
            dumped => dumped,
        }
    }

    /// The route that a packet takes, and whether it is ours. A route that drops it is an error.
    pub fn route_for(&mut self, packet: &Packet) -> Result<(RouteKey, Route, bool), Error> {
        let request = route::look_up(packet, &self.devices)
            .map_err(|NoDevice(name)| Error::new(libc::ENODEV, format_args!("there is no device {name}")))?;
        let (key, mut route, is_ours) = self.socket.get(&request, |payload| {
            let message = FoundRoute::decode_answer(payload)?;
            let Key::Route(key) = message.key else { return None };
            Some((key, message.route(&self.devices), message.protocol == self.protocol))
        })?;
        if let Some(paths) = self.unlisted_paths(&route) {
            route.encap = paths.first().and_then(|path| path.encap.clone());
            route.hops = paths.into_iter().flat_map(|path| path.hops).collect();
        }
        Ok((key, route, is_ours))
    }

    pub(super) fn look_up(&mut self, address: IpAddr) -> Option<(RouteKey, Route, bool)> {
        self.route_for(&Packet::to(address)).ok()
    }

    /// Reads one route without a dump. That works only if it is ours and wins a lookup, which also
    /// proves that nothing shadows it.
    pub(super) fn read_winning_route(&mut self, key: RouteKey) -> Option<Value> {
        if key.table != MAIN_TABLE {
            return None;
        }
        let (_, route, _) = sample_addresses(key.destination)
            .filter_map(|address| self.look_up(address))
            // A lookup gives the packet's type, such as broadcast or multicast, in place of the route's.
            .find(|(found, route, is_ours)| *found == key && *is_ours && route.kind == RouteKind::Unicast)?;
        route.group.is_none().then(|| Value::Route(Arc::new(route)))
    }

    /// Those of these prefixes for which another program's route, in the same table, wins over ours at `place`.
    pub fn shadowed(
        &mut self,
        prefixes: impl Iterator<Item = IpNet>,
        place: Place,
        vrf: Option<DeviceName>,
    ) -> HashSet<IpNet> {
        let (mut shadowed, mut dropped) = (HashSet::new(), HashSet::new());
        for prefix in prefixes {
            for address in sample_addresses(prefix) {
                match self.route_for(&Packet { output_device: vrf, ..Packet::to(address) }) {
                    Ok((key, _, is_ours)) if (key.table, key.destination) == (place.table, prefix) => {
                        shadowed.extend((!is_ours).then_some(prefix));
                        break;
                    }
                    Err(error) if error.errno != libc::ENETUNREACH => _ = dropped.insert(prefix),
                    _ => {}
                }
            }
        }
        // A lookup does not say which route dropped the packet.
        let ours = self.protocol;
        for family in BTreeSet::from_iter(dropped.iter().map(|prefix| Family::of(prefix.addr()))) {
            let add = |found: &mut Vec<IpNet>, message: FoundRoute<'_>, _: &Devices| match message.key {
                Key::Route(key) if message.protocol != ours && key.metric < place.metric => {
                    found.extend(dropped.get(&key.destination));
                }
                _ => {}
            };
            shadowed.extend(self.dump_routes(Some(family), Some(place.table), None, add).unwrap_or_default());
        }
        shadowed
    }

    /// Whether the kernel passes over the device's routes while it has no carrier.
    pub fn skips_dead_routes_of(&self, index: u32) -> bool {
        let is_set = |family: &str, device: &str| {
            sysctl::read(&format!("net/{family}/conf/{device}/ignore_routes_with_linkdown"))
                .is_ok_and(|value| value != 0)
        };
        let name = self.devices.name(index).map(|name| name.to_string());
        name.is_some_and(|name| is_set("ipv4", "all") || is_set("ipv4", &name) || is_set("ipv6", &name))
    }

    pub(super) fn has_foreign_labels(&mut self) -> Result<bool, Error> {
        let ours = self.protocol;
        self.dump_routes(None, None, None, |found: &mut bool, message, _| {
            *found |= ![ours, libc::RTPROT_KERNEL].contains(&message.protocol)
        })
    }

    pub(super) fn has_foreign_vrf_sids(&mut self) -> Result<bool, Error> {
        let ours = self.protocol;
        self.dump_routes(Some(Family::Ipv6), None, None, |found: &mut bool, message, devices| {
            *found |= message.protocol != ours
                && matches!(message.route(devices).encap, Some(Encap::LocalSid(sid)) if sid.vrf_table.is_some());
        })
    }

    /// Writes a run of route and label changes in batches, and returns those that failed by their place in it.
    pub(super) fn write_routes(&mut self, changes: &[Change]) -> Vec<(usize, Refusal)> {
        let mut refusals = self.write_ipv6_edits(changes);
        let batched = changes.iter().enumerate().filter(|(_, change)| Ipv6Edit::of(change).is_none());
        let requests = batched.filter_map(|(at, change)| {
            let request = request_for(change, self.protocol, &self.devices, &mut self.reroute_programs)
                .map_err(|refusal| refusals.push((at, refusal)));
            Some((at, request.ok()??))
        });
        let failures = self.socket.send_all(requests);
        refusals.extend(failures.into_iter().map(|(at, error)| (at, error.into())));
        refusals
    }
}

/// Addresses that may be routed by this prefix. Both ends of an IPv4 default route are special, so it gets another.
fn sample_addresses(prefix: IpNet) -> impl Iterator<Item = IpAddr> {
    let ordinary = Some(IpAddr::from([192, 0, 0, 255])).filter(|address| prefix.contains(address));
    [prefix.network(), prefix.broadcast()].into_iter().chain(ordinary)
}

fn request_for(
    change: &Change,
    protocol: u8,
    devices: &Devices,
    programs: &mut ReroutePrograms,
) -> Result<Option<Request>, Refusal> {
    let replaces_ours = change.before.is_some();
    Ok(Some(match (&change.key, &change.before, &change.after) {
        (Key::Route(key), _, Some(Value::Route(route))) => {
            route::put(key, route, protocol, devices, programs)?.create(replaces_ours)
        }
        (Key::Label(label), _, Some(Value::Route(route))) => {
            route::put_label(*label, route, protocol, devices)?.create(replaces_ours)
        }
        // With no gateway named, IPv6 would delete every hop of a multipath route, foreign ones too.
        (Key::Route(key), Some(Value::Route(route)), None)
            if key.family() == Family::Ipv6 && route.hops.iter().all(|hop| hop.via.is_some()) =>
        {
            route::delete(key, &route.hops, protocol, devices)?
        }
        (Key::Route(key), _, None) => route::delete(key, &[], protocol, devices)?,
        (Key::Label(label), _, None) => route::delete_label(*label, protocol),
        _ => return Ok(None),
    }))
}
