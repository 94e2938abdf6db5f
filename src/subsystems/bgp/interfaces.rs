//! The node's links, as far as its sessions depend on them.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::api::{DeviceName, MacAddress};
use crate::kernel::model::Family;
use crate::net::{ScopedAddress, is_link_local};

#[derive(Clone, Debug, PartialEq)]
pub struct Interface {
    pub name: DeviceName,
    pub index: u32,
    pub has_carrier: bool,
    pub mac: Option<MacAddress>,
    /// Each with the neighbours that it gives the link.
    pub addresses: Vec<(IpAddr, IpNet)>,
}

/// Those that have a subnet, and those that the spec names.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interfaces(pub Vec<Interface>);

impl Interface {
    /// The address that a neighbour can use as a next hop. A global one comes before a link-local one.
    pub fn next_hop(&self, family: Family) -> Option<IpAddr> {
        let usable =
            self.addresses.iter().filter(|(own, subnet)| Family::of(*own) == family && *subnet != (*own).into());
        usable.map(|(own, _)| *own).min_by_key(|own| (is_link_local(*own), *own))
    }
}

impl Interfaces {
    pub fn named(&self, name: DeviceName) -> Option<&Interface> {
        self.0.iter().find(|interface| interface.name == name)
    }

    pub fn with_index(&self, index: u32) -> Option<&Interface> {
        self.0.iter().find(|interface| interface.index == index)
    }

    /// The link that a peer is on, unless there are routers between.
    pub fn towards(&self, peer: ScopedAddress) -> Option<&Interface> {
        if peer.scope != 0 {
            return self.with_index(peer.scope);
        }
        let subnets =
            self.0.iter().flat_map(|interface| interface.addresses.iter().map(move |(_, subnet)| (interface, subnet)));
        let holding = subnets.filter(|(_, subnet)| subnet.contains(&peer.address));
        holding
            .max_by_key(|(interface, subnet)| (subnet.prefix_len(), interface.has_carrier))
            .map(|(interface, _)| interface)
    }
}
