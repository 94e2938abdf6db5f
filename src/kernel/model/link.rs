//! Devices.

use std::fmt;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::{Feature, option};
use crate::api::{DeviceName, MacAddress};

/// A SID is a route and needs a device. `lo` cannot serve, and a real one would take the SID down with it.
pub const SRV6_DEVICE: DeviceName = DeviceName::from_bytes(b"fibula-srv6");
/// Where a SID with the main table unwraps.
pub const MAIN_VRF: DeviceName = DeviceName::from_bytes(b"fib-vrf-main");

/// Whether this is a name that Fibula gives to its own devices.
pub fn is_reserved(name: DeviceName) -> bool {
    ["fibula-s", "fibula-mpls", "fib-vrf", "fib-vpn", "fib-udl"]
        .iter()
        .any(|prefix| name.as_bytes().starts_with(prefix.as_bytes()))
}

/// A device that Fibula makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Link {
    pub kind: LinkKind,
    pub mtu: u32,
    pub up: bool,
    /// The index of the bridge, bond or VRF that it belongs to.
    pub master: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum LinkKind {
    Tun,
    Dummy,
    Veth,
    Bridge,
    Vrf {
        table: u32,
    },
    /// The unspecified address means any. Linux lets a tunnel either have a TTL of its own or fragment:
    /// one that is bound to a device, by its index, does the second.
    Ipip {
        local: Ipv4Addr,
        remote: Ipv4Addr,
        fragments_over: Option<u32>,
    },
    /// Ethernet in GRE, with a TTL of its own. It fragments whatever it must.
    Gretap {
        local: Ipv4Addr,
        remote: Ipv4Addr,
        mac: Option<MacAddress>,
    },
    Other,
}

impl Link {
    pub fn new(kind: LinkKind, mtu: u32) -> Self {
        Self { kind, mtu, up: true, master: None }
    }

    /// An MTU of zero leaves the choice to the kernel.
    pub(super) fn satisfies(&self, wanted: &Self) -> bool {
        (self.kind, self.up, self.master) == (wanted.kind, wanted.up, wanted.master)
            && (wanted.mtu == 0 || self.mtu == wanted.mtu)
    }
}

impl LinkKind {
    pub fn feature(self) -> Option<Feature> {
        match self {
            Self::Tun => Some(Feature::Tun),
            Self::Dummy => Some(Feature::Dummy),
            Self::Vrf { .. } => Some(Feature::Vrf),
            Self::Ipip { .. } => Some(Feature::Ipip),
            Self::Gretap { .. } => Some(Feature::Gre),
            Self::Veth | Self::Bridge | Self::Other => None,
        }
    }
}

/// Any device on the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Device {
    pub name: DeviceName,
    pub index: u32,
    pub link: Link,
    pub has_carrier: bool,
    pub has_arp: bool,
    pub mac: Option<MacAddress>,
    pub is_ours: bool,
    /// Routing sees a bridge or a bond, and never one of its ports.
    pub is_port: bool,
    /// Whether IPv4 that arrives on it is forwarded. IPv6 has no such setting for one device.
    pub forwards: bool,
    /// Where the routes to its subnets go: the table of its VRF, or else the main one.
    pub table: u32,
}

impl fmt::Display for Link {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            LinkKind::Tun => write!(formatter, "type tun"),
            LinkKind::Dummy => write!(formatter, "type dummy"),
            LinkKind::Vrf { table } => write!(formatter, "type vrf table {table}"),
            LinkKind::Ipip { local, remote, fragments_over } => {
                write!(formatter, "type ipip local {local} remote {remote}")?;
                option(formatter, "nopmtudisc over device", fragments_over)
            }
            LinkKind::Gretap { local, remote, .. } => write!(formatter, "type gretap local {local} remote {remote}"),
            LinkKind::Veth | LinkKind::Bridge | LinkKind::Other => write!(formatter, "of another type"),
        }?;
        option(formatter, "mtu", (self.mtu != 0).then_some(self.mtu))?;
        option(formatter, "master", self.master)?;
        option(formatter, "state", (!self.up).then_some("down"))
    }
}
