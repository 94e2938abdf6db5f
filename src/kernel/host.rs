//! Answers to what an object's intent may ask about the node.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net};

use super::capabilities::{CAP_NET_ADMIN, has_capability};
use super::model::{
    Device, Encap, Family, Feature, FilterKey, Firewall, ForeignRule, Host, Ipv4Forwarding, Key, LinkKind,
    LocalAddress, MAIN_TABLE, NarrowRoute, Packet, Path, Reach, Route, RouteKey, RouteKind, Sysctl, TRANSLATOR_DEVICE,
    XdpSupport,
};
use super::netlink::route;
use super::{Kernel, bpf, sysctl};
use crate::api::{DeviceName, LEASE_PORT, SRv6Mode};
use crate::net::{have_same_scope, is_link_local, protocol};

impl Host for Kernel {
    fn device(&mut self, name: DeviceName) -> Option<Device> {
        self.devices.get(name).copied()
    }

    fn foreign_devices(&mut self) -> Vec<Device> {
        self.devices.all().filter(|device| !device.is_ours).copied().collect()
    }

    fn faces_pods(&mut self, device: DeviceName) -> bool {
        let Some(device) = self.devices.get(device) else { return false };
        let mut ports = self.devices.all().filter(|port| port.link.master == Some(device.index));
        let mut addresses = self.devices.addresses.iter().filter(|found| found.index == device.index);
        match device.link.kind {
            LinkKind::Bridge => ports.all(|port| port.link.kind == LinkKind::Veth),
            LinkKind::Veth => addresses
                .all(|found| found.subnet == found.address.addr().into() || is_link_local(found.address.addr())),
            _ => false,
        }
    }

    fn local_address(&mut self, address: IpAddr) -> Option<LocalAddress> {
        let found = self.devices.addresses.iter().find(|found| found.address.addr() == address)?;
        Some(LocalAddress {
            device: self.devices.name(found.index)?,
            subnet: found.address,
            is_ours: found.protocol == Some(self.protocol),
        })
    }

    fn local_addresses(&mut self) -> BTreeSet<IpAddr> {
        self.devices.addresses.iter().map(|found| found.address.addr()).collect()
    }

    fn source_address(&mut self, device: DeviceName, target: IpAddr) -> Option<IpAddr> {
        let device = self.devices.get(device)?;
        // An unnumbered link borrows the address of the loopback, or of its VRF.
        let lends = |other: &Device| {
            other.table == device.table
                && (other.name == DeviceName::LOOPBACK || matches!(other.link.kind, LinkKind::Vrf { .. }))
        };
        let usable = self.devices.addresses.iter().filter(|found| {
            have_same_scope(found.address.addr(), target)
                && (found.index == device.index || self.devices.with_index(found.index).is_some_and(lends))
        });
        let best = usable.min_by_key(|found| (found.index != device.index, !found.subnet.contains(&target)));
        best.map(|found| found.address.addr())
    }

    fn is_only_way_to(&mut self, device: DeviceName, neighbor: IpAddr) -> bool {
        let holding = self.devices.addresses.iter().filter(|found| found.subnet.contains(&neighbor));
        let in_main =
            holding.filter_map(|found| self.devices.with_index(found.index)).filter(|found| found.table == MAIN_TABLE);
        !is_link_local(neighbor) && in_main.map(|found| found.name).collect::<BTreeSet<_>>() == BTreeSet::from([device])
    }

    fn connected_subnets(&mut self) -> Vec<IpNet> {
        let is_in_main = |index: u32| {
            let device = self.devices.with_index(index).filter(|device| device.name != DeviceName::LOOPBACK);
            device.is_some_and(|device| device.link.up && device.table == MAIN_TABLE)
        };
        let addresses = self.devices.addresses.iter().filter(|found| is_in_main(found.index));
        let subnets = addresses.filter(|found| found.subnet != found.address.addr().into()).map(|found| found.subnet);
        Vec::from_iter(subnets.collect::<BTreeSet<_>>())
    }

    fn device_towards(&mut self, neighbor: IpAddr, table: u32) -> Option<DeviceName> {
        self.gateway_device(neighbor, table)
    }

    fn path_to(&mut self, address: IpAddr) -> Option<Path> {
        let (key, route, _) = self.look_up(address).filter(|(_, route, _)| route.kind == RouteKind::Unicast)?;
        // The kernel lists a multipath route from a different hop for each flow.
        let has_carrier = |name: &DeviceName| self.devices.get(*name).is_some_and(|device| device.has_carrier);
        let device = route.hops.iter().filter_map(|hop| hop.device).min_by_key(|name| (!has_carrier(name), *name))?;
        let is_direct = route.encap.is_none() && route.hops.iter().all(|hop| hop.via.is_none());
        let is_own_sid = matches!(route.encap, Some(Encap::LocalSid(_)));
        Some(Path { device, table: key.table, prefix_length: key.destination.prefix_len(), is_direct, is_own_sid })
    }

    fn is_local(&mut self, address: IpAddr) -> bool {
        self.look_up(address).is_some_and(|(_, route, _)| route.kind == RouteKind::Other)
    }

    fn routes_within(&mut self, prefix: Ipv4Net) -> Vec<Ipv4Net> {
        let found = self.dump_routes(Some(Family::Ipv4), None, None, |found: &mut Vec<_>, message, devices| {
            if let Key::Route(RouteKey { destination: IpNet::V4(destination), .. }) = message.key
                && prefix.contains(&destination)
                && message.route(devices).hops.iter().all(|hop| hop.device != Some(TRANSLATOR_DEVICE))
            {
                found.push(destination);
            }
        });
        found.unwrap_or_default()
    }

    fn xdp_support(&mut self, device: DeviceName) -> XdpSupport {
        self.read_xdp_support(device).unwrap_or_else(XdpSupport::Absent)
    }

    fn narrowest_route(&mut self, family: Family) -> Option<NarrowRoute> {
        self.read_narrowest_route(family)
    }

    fn route_avoiding(&mut self, address: Ipv4Addr, avoided: DeviceName) -> Option<Route> {
        let plain = Packet::to(address.into());
        let usual = self.route_for(&plain).ok()?;
        if let Some(way) = self.without(avoided, usual.1) {
            return Some(way);
        }
        // The route over the link may hide another, or a routing daemon may have replaced the other with it.
        let others: Vec<DeviceName> =
            self.devices.all().map(|device| device.name).filter(|name| *name != avoided).collect();
        let through = others.into_iter().map(|name| Packet { output_device: Some(name), ..plain });
        let pinned = Packet { protocol: Some(protocol::UDP), destination_port: Some(LEASE_PORT), ..plain };
        let ways = through.chain([pinned]).filter_map(|packet| {
            let (key, route, _) = self.route_for(&packet).ok()?;
            // A route of its own is better than the pinned copy of an old one, and that is better than a default.
            let length = if packet.output_device.is_some() { 2 * key.destination.prefix_len() } else { 1 };
            Some(((Reverse(length), key.metric), self.without(avoided, route)?))
        });
        ways.min_by_key(|(rank, _)| *rank).map(|(_, way)| way)
    }

    fn firewall(&mut self) -> Arc<Firewall> {
        self.netfilter.firewall()
    }

    fn foreign_rules(&mut self) -> Arc<[ForeignRule]> {
        self.read_foreign_rules()
    }

    fn rule_takes(&mut self, place: usize, destination: IpAddr) -> bool {
        self.read_foreign_rules().get(place).is_some_and(|rule| self.is_taken_by(rule, destination))
    }

    fn is_reached(&mut self, filter: FilterKey) -> Reach {
        self.reach_of(filter)
    }

    fn ipv4_forwarding(&mut self) -> Ipv4Forwarding {
        if !self.forwards(Family::Ipv4) {
            return Ipv4Forwarding::default();
        }
        let has_ipv4 = |device: &&Device| {
            self.devices.addresses.iter().any(|found| found.index == device.index && found.address.addr().is_ipv4())
        };
        let routed = || {
            self.devices.all().filter(|device| !device.is_ours && device.link.up && device.name != DeviceName::LOOPBACK)
        };
        let off: Vec<DeviceName> =
            routed().filter(|device| !device.forwards).filter(has_ipv4).map(|device| device.name).collect();
        let is_off_everywhere =
            !off.is_empty() && !routed().filter(|device| device.forwards).any(|device| has_ipv4(&device));
        Ipv4Forwarding { off, is_off_everywhere }
    }

    /// Asking also makes the kernel load the feature's modules.
    fn supports(&mut self, feature: Feature) -> bool {
        let encap = match feature {
            _ if self.features.get(&feature) == Some(&true) => return true,
            Feature::Srv6 => Encap::Srv6 { mode: SRv6Mode::Encap, segments: Vec::new(), tag: 0 },
            Feature::Mpls => Encap::Mpls { labels: Vec::new(), ttl: 0 },
            // Whoever may not even write is only planning, for an agent that has both capabilities.
            Feature::Reroute if has_capability(CAP_NET_ADMIN) && bpf::load_reroute_program(0).is_err() => return false,
            Feature::Reroute => Encap::Reroute { mark: 0, headroom: 0, description: String::new() },
            _ => return true,
        };
        let is_supported =
            self.socket.send(&route::probe(&encap)).err().is_none_or(|error| error.errno != libc::EOPNOTSUPP);
        self.features.insert(feature, is_supported);
        is_supported
    }

    fn has_sysctl(&mut self, setting: Sysctl) -> bool {
        sysctl::exists(&setting.path())
    }

    fn takes_labels(&mut self, device: DeviceName) -> bool {
        sysctl::is_met(Sysctl::MplsInput(device))
    }

    fn filters_reverse_paths(&mut self, device: DeviceName) -> bool {
        sysctl::reverse_path_floor() != 0
            || sysctl::read(&format!("net/ipv4/conf/{device}/rp_filter")).is_ok_and(|value| value != 0)
    }
}

impl Kernel {
    /// Whether some device of a VRF has this address.
    pub fn has_address_in(&mut self, vrf: DeviceName, address: IpAddr) -> bool {
        let table = self.vrf_table(vrf);
        let holding = self.devices.addresses.iter().filter(|found| found.address.addr() == address);
        holding.filter_map(|found| self.devices.with_index(found.index)).any(|device| Some(device.table) == table)
    }

    /// The route's other working next hops, in an order that does not depend on the flow.
    fn without(&self, avoided: DeviceName, mut route: Route) -> Option<Route> {
        let works =
            |name: DeviceName| name != avoided && self.devices.get(name).is_some_and(|device| device.has_carrier);
        route.hops.retain(|hop| hop.device.is_some_and(works));
        route.hops.sort_by_key(|hop| (hop.device, hop.via));
        if let [only] = route.hops.as_mut_slice() {
            only.weight = 1;
        }
        (!route.hops.is_empty()).then_some(Route { group: None, ..route })
    }
}
