//! A record of what an intent has asked about the node, and a node that has everything.

use std::hash::{BuildHasher, Hash};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net};

use crate::api::{DeviceName, MacAddress};
use crate::kernel::model::{
    Device, Family, Feature, FilterKey, Firewall, ForeignRule, Host, Ipv4Forwarding, Link, LinkKind, LocalAddress,
    MAIN_TABLE, NarrowRoute, Path, Reach, Route, Sysctl, XdpSettings, XdpSupport,
};
use crate::support::stable_hash;

/// A call to a [`Host`], kept so that it can be made again to see whether the answer has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Question {
    /// These sort first.
    Device(DeviceName),
    ForeignDevices,
    FacesPods(DeviceName),
    LocalAddress(IpAddr),
    SourceAddress(DeviceName, IpAddr),
    IsOnlyWayTo(DeviceName, IpAddr),
    ConnectedSubnets,
    DeviceTowards(IpAddr, u32),
    PathTo(IpAddr),
    RouteAvoiding(Ipv4Addr, DeviceName),
    Firewall,
    ForeignRules,
    RuleTakes(usize, IpAddr),
    IsReached(FilterKey),
    Ipv4Forwarding,
    Supports(Feature),
    HasSysctl(Sysctl),
    TakesLabels(DeviceName),
    FiltersReversePaths(DeviceName),
    IsLocal(IpAddr),
    RoutesWithin(Ipv4Net),
    XdpSupport(DeviceName),
    NarrowestRoute(Family),
}

fn digest(answer: &impl Hash) -> u64 {
    fnv::FnvBuildHasher::default().hash_one(answer)
}

impl Question {
    /// A digest of today's answer.
    pub fn ask(self, host: &mut dyn Host) -> u64 {
        match self {
            Self::Device(name) => digest(&host.device(name)),
            Self::ForeignDevices => digest(&host.foreign_devices()),
            Self::FacesPods(device) => digest(&host.faces_pods(device)),
            Self::LocalAddress(address) => digest(&host.local_address(address)),
            Self::SourceAddress(device, target) => digest(&host.source_address(device, target)),
            Self::IsOnlyWayTo(device, neighbor) => digest(&host.is_only_way_to(device, neighbor)),
            Self::ConnectedSubnets => digest(&host.connected_subnets()),
            Self::DeviceTowards(neighbor, table) => digest(&host.device_towards(neighbor, table)),
            Self::PathTo(address) => digest(&host.path_to(address)),
            Self::RouteAvoiding(address, avoided) => digest(&host.route_avoiding(address, avoided)),
            Self::Firewall => digest(&host.firewall()),
            Self::ForeignRules => digest(&host.foreign_rules()),
            Self::RuleTakes(place, destination) => digest(&host.rule_takes(place, destination)),
            Self::IsReached(filter) => digest(&host.is_reached(filter)),
            Self::Ipv4Forwarding => digest(&host.ipv4_forwarding()),
            Self::Supports(feature) => digest(&host.supports(feature)),
            Self::HasSysctl(setting) => digest(&host.has_sysctl(setting)),
            Self::TakesLabels(device) => digest(&host.takes_labels(device)),
            Self::FiltersReversePaths(device) => digest(&host.filters_reverse_paths(device)),
            Self::IsLocal(address) => digest(&host.is_local(address)),
            Self::RoutesWithin(prefix) => digest(&host.routes_within(prefix)),
            Self::XdpSupport(device) => digest(&host.xdp_support(device)),
            Self::NarrowestRoute(family) => digest(&host.narrowest_route(family)),
        }
    }
}

/// Passes questions on to a host, and notes each with the digest of its answer.
pub struct Recorder<'a> {
    pub host: &'a mut dyn Host,
    pub asked: Vec<(Question, u64)>,
}

impl Recorder<'_> {
    fn note<T: Hash>(&mut self, question: Question, ask: impl FnOnce(&mut dyn Host) -> T) -> T {
        let answer = ask(self.host);
        self.asked.push((question, digest(&answer)));
        answer
    }
}

impl Host for Recorder<'_> {
    fn device(&mut self, name: DeviceName) -> Option<Device> {
        self.note(Question::Device(name), |host| host.device(name))
    }

    fn vrf_table(&mut self, name: DeviceName) -> Option<u32> {
        self.device(name).and(self.host.vrf_table(name))
    }

    fn foreign_devices(&mut self) -> Vec<Device> {
        self.note(Question::ForeignDevices, |host| host.foreign_devices())
    }

    fn faces_pods(&mut self, device: DeviceName) -> bool {
        self.note(Question::FacesPods(device), |host| host.faces_pods(device))
    }

    fn local_address(&mut self, address: IpAddr) -> Option<LocalAddress> {
        self.note(Question::LocalAddress(address), |host| host.local_address(address))
    }

    fn source_address(&mut self, device: DeviceName, target: IpAddr) -> Option<IpAddr> {
        self.note(Question::SourceAddress(device, target), |host| host.source_address(device, target))
    }

    fn is_only_way_to(&mut self, device: DeviceName, neighbor: IpAddr) -> bool {
        self.note(Question::IsOnlyWayTo(device, neighbor), |host| host.is_only_way_to(device, neighbor))
    }

    fn connected_subnets(&mut self) -> Vec<IpNet> {
        self.note(Question::ConnectedSubnets, |host| host.connected_subnets())
    }

    fn device_towards(&mut self, neighbor: IpAddr, table: u32) -> Option<DeviceName> {
        self.note(Question::DeviceTowards(neighbor, table), |host| host.device_towards(neighbor, table))
    }

    fn path_to(&mut self, address: IpAddr) -> Option<Path> {
        self.note(Question::PathTo(address), |host| host.path_to(address))
    }

    fn route_avoiding(&mut self, address: Ipv4Addr, avoided: DeviceName) -> Option<Route> {
        self.note(Question::RouteAvoiding(address, avoided), |host| host.route_avoiding(address, avoided))
    }

    fn firewall(&mut self) -> Arc<Firewall> {
        self.note(Question::Firewall, |host| host.firewall())
    }

    fn foreign_rules(&mut self) -> Arc<[ForeignRule]> {
        self.note(Question::ForeignRules, |host| host.foreign_rules())
    }

    fn rule_takes(&mut self, place: usize, destination: IpAddr) -> bool {
        self.note(Question::RuleTakes(place, destination), |host| host.rule_takes(place, destination))
    }

    fn is_reached(&mut self, filter: FilterKey) -> Reach {
        self.note(Question::IsReached(filter), |host| host.is_reached(filter))
    }

    fn ipv4_forwarding(&mut self) -> Ipv4Forwarding {
        self.note(Question::Ipv4Forwarding, |host| host.ipv4_forwarding())
    }

    fn supports(&mut self, feature: Feature) -> bool {
        self.note(Question::Supports(feature), |host| host.supports(feature))
    }

    fn has_sysctl(&mut self, setting: Sysctl) -> bool {
        self.note(Question::HasSysctl(setting), |host| host.has_sysctl(setting))
    }

    fn takes_labels(&mut self, device: DeviceName) -> bool {
        self.note(Question::TakesLabels(device), |host| host.takes_labels(device))
    }

    fn filters_reverse_paths(&mut self, device: DeviceName) -> bool {
        self.note(Question::FiltersReversePaths(device), |host| host.filters_reverse_paths(device))
    }

    fn is_local(&mut self, address: IpAddr) -> bool {
        self.note(Question::IsLocal(address), |host| host.is_local(address))
    }

    fn routes_within(&mut self, prefix: Ipv4Net) -> Vec<Ipv4Net> {
        self.note(Question::RoutesWithin(prefix), |host| host.routes_within(prefix))
    }

    fn xdp_support(&mut self, device: DeviceName) -> XdpSupport {
        self.note(Question::XdpSupport(device), |host| host.xdp_support(device))
    }

    fn narrowest_route(&mut self, family: Family) -> Option<NarrowRoute> {
        self.note(Question::NarrowestRoute(family), |host| host.narrowest_route(family))
    }
}

/// A node with every device and feature and a route to everywhere, for finding conflicts with no kernel.
pub struct IdealHost;

const ANY_DEVICE: DeviceName = DeviceName::from_bytes(b"any");

impl Host for IdealHost {
    fn device(&mut self, name: DeviceName) -> Option<Device> {
        Some(Device {
            name,
            index: 1,
            link: Link::new(LinkKind::Other, 1500),
            has_carrier: true,
            has_arp: true,
            mac: Some(MacAddress([2, 0, 0, 0, 0, 1])),
            is_ours: false,
            is_port: false,
            forwards: true,
            table: MAIN_TABLE,
        })
    }

    fn vrf_table(&mut self, name: DeviceName) -> Option<u32> {
        Some(stable_hash(name.as_bytes()) as u32)
    }

    fn foreign_devices(&mut self) -> Vec<Device> {
        Vec::new()
    }

    fn faces_pods(&mut self, _: DeviceName) -> bool {
        false
    }

    fn local_address(&mut self, _: IpAddr) -> Option<LocalAddress> {
        None
    }

    fn source_address(&mut self, _: DeviceName, target: IpAddr) -> Option<IpAddr> {
        Some(target)
    }

    fn is_only_way_to(&mut self, _: DeviceName, _: IpAddr) -> bool {
        true
    }

    fn connected_subnets(&mut self) -> Vec<IpNet> {
        Vec::new()
    }

    fn device_towards(&mut self, _: IpAddr, _: u32) -> Option<DeviceName> {
        Some(ANY_DEVICE)
    }

    fn path_to(&mut self, _: IpAddr) -> Option<Path> {
        Some(Path {
            device: ANY_DEVICE,
            table: MAIN_TABLE,
            prefix_length: u8::MAX,
            is_direct: false,
            is_own_sid: false,
        })
    }

    fn route_avoiding(&mut self, _: Ipv4Addr, _: DeviceName) -> Option<Route> {
        Some(Route::through(ANY_DEVICE))
    }

    fn firewall(&mut self) -> Arc<Firewall> {
        Arc::default()
    }

    fn foreign_rules(&mut self) -> Arc<[ForeignRule]> {
        Arc::default()
    }

    fn rule_takes(&mut self, _: usize, _: IpAddr) -> bool {
        false
    }

    fn is_reached(&mut self, _: FilterKey) -> Reach {
        Reach::First
    }

    fn ipv4_forwarding(&mut self) -> Ipv4Forwarding {
        Ipv4Forwarding::default()
    }

    fn supports(&mut self, _: Feature) -> bool {
        true
    }

    fn has_sysctl(&mut self, _: Sysctl) -> bool {
        true
    }

    fn takes_labels(&mut self, _: DeviceName) -> bool {
        false
    }

    fn filters_reverse_paths(&mut self, _: DeviceName) -> bool {
        false
    }

    fn is_local(&mut self, _: IpAddr) -> bool {
        false
    }

    fn routes_within(&mut self, _: Ipv4Net) -> Vec<Ipv4Net> {
        Vec::new()
    }

    fn narrowest_route(&mut self, _: Family) -> Option<NarrowRoute> {
        None
    }

    fn xdp_support(&mut self, _: DeviceName) -> XdpSupport {
        XdpSupport::Present(XdpSettings {
            members: Vec::new(),
            longest_frame: u16::MAX,
            hears_unfinished_checksums: false,
        })
    }
}
