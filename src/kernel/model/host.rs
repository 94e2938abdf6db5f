//! What can be asked about the node. The kernel answers, or a stand-in where there is none.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net};

use super::{
    Device, Family, Feature, FilterKey, Firewall, ForeignRule, LinkKind, NarrowRoute, Reach, Route, Sysctl, XdpSupport,
};
use crate::api::DeviceName;

pub trait Host {
    fn device(&mut self, name: DeviceName) -> Option<Device>;
    fn vrf_table(&mut self, name: DeviceName) -> Option<u32> {
        match self.device(name)?.link.kind {
            LinkKind::Vrf { table } => Some(table),
            _ => None,
        }
    }
    fn foreign_devices(&mut self) -> Vec<Device>;
    /// Whether only pods or containers seem to be behind a device: it is a veth with no subnet, or a bridge of veths.
    fn faces_pods(&mut self, device: DeviceName) -> bool;
    fn local_address(&mut self, address: IpAddr) -> Option<LocalAddress>;
    /// For the planner, and not for intents: it is not recorded.
    fn local_addresses(&mut self) -> BTreeSet<IpAddr> {
        BTreeSet::new()
    }
    /// The address to send from on `device`, so that an answer from `target` comes back the same way.
    fn source_address(&mut self, device: DeviceName, target: IpAddr) -> Option<IpAddr>;
    /// Whether `device` alone, of those in no VRF, has a subnet that holds `neighbor`.
    fn is_only_way_to(&mut self, device: DeviceName, neighbor: IpAddr) -> bool;
    /// The subnets of the devices that are up and in no VRF.
    fn connected_subnets(&mut self) -> Vec<IpNet>;
    /// The device on which `neighbor` is one hop away, for a route in `table`.
    fn device_towards(&mut self, neighbor: IpAddr, table: u32) -> Option<DeviceName>;
    fn path_to(&mut self, address: IpAddr) -> Option<Path>;
    /// Whether the node takes packets to `address` for its own, by an address or a local route.
    fn is_local(&mut self, address: IpAddr) -> bool;
    /// The destinations of the routes inside a prefix, in any table, but for those into the translator.
    fn routes_within(&mut self, prefix: Ipv4Net) -> Vec<Ipv4Net>;
    /// The best working route to `address` that does not lead through `avoided`.
    fn route_avoiding(&mut self, address: Ipv4Addr, avoided: DeviceName) -> Option<Route>;
    fn firewall(&mut self) -> Arc<Firewall>;
    fn foreign_rules(&mut self) -> Arc<[ForeignRule]>;
    /// Whether the rule at this place among the foreign ones takes those of its packets that go to `destination`.
    fn rule_takes(&mut self, place: usize, destination: IpAddr) -> bool;
    /// Whether packets get as far as a filter's place on its hook.
    fn is_reached(&mut self, filter: FilterKey) -> Reach;
    fn ipv4_forwarding(&mut self) -> Ipv4Forwarding;
    fn supports(&mut self, feature: Feature) -> bool;
    fn has_sysctl(&mut self, setting: Sysctl) -> bool;
    fn takes_labels(&mut self, device: DeviceName) -> bool;
    fn filters_reverse_paths(&mut self, device: DeviceName) -> bool;
    fn xdp_support(&mut self, device: DeviceName) -> XdpSupport;
    /// The route with the lowest MTU that the fast path would not be told of.
    fn narrowest_route(&mut self, family: Family) -> Option<NarrowRoute>;
}

#[derive(Clone, Copy, Debug, Hash)]
pub struct LocalAddress {
    pub device: DeviceName,
    /// The address with its length.
    pub subnet: IpNet,
    pub is_ours: bool,
}

/// The route that a packet would take.
#[derive(Clone, Copy, Debug, Hash)]
pub struct Path {
    pub device: DeviceName,
    pub table: u32,
    pub prefix_length: u8,
    pub is_direct: bool,
    pub is_own_sid: bool,
}

/// The exceptions that someone has made to `net.ipv4.ip_forward`, among the devices that have an IPv4 address.
#[derive(Debug, Default, Hash)]
pub struct Ipv4Forwarding {
    pub off: Vec<DeviceName>,
    pub is_off_everywhere: bool,
}
