//! Settings under /proc/sys/net.

use std::fmt;

use super::Family;
use crate::api::DeviceName;

/// A demand on one setting. It never says more than it must, so demands cannot conflict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub enum Sysctl {
    Forwarding(Family),
    /// Of the IPv4 packets that arrive on one device.
    ForwardFrom(DeviceName),
    /// Room for labels below this number.
    LabelTable(u32),
    MplsInput(DeviceName),
    /// Accept segment routing headers: needed once for the node (no device), and again for each device.
    AcceptSegments(Option<DeviceName>),
    /// Give an SRv6 outer header a flow label from a hash of the inner packet (RFC 8754, section 5.5).
    HashFlowLabels,
    VrfStrictMode,
    /// Anything but strict reverse-path filtering, which drops packets that reappear on another device.
    NoStrictReversePath(DeviceName),
    /// Accept packets whose source is one of the node's own addresses.
    AcceptLocal(DeviceName),
    /// Keep others' addresses in a subnet when ours leaves it.
    PromoteSecondaries(DeviceName),
    EnableIpv6(DeviceName),
    /// Keep using the device's IPv6 routes while it has no carrier.
    RouteWithoutCarrier(DeviceName),
}

impl Sysctl {
    /// Every demand that can be made of a device.
    pub fn all_of(device: DeviceName) -> [Self; 8] {
        [
            Self::ForwardFrom(device),
            Self::MplsInput(device),
            Self::AcceptSegments(Some(device)),
            Self::NoStrictReversePath(device),
            Self::AcceptLocal(device),
            Self::PromoteSecondaries(device),
            Self::EnableIpv6(device),
            Self::RouteWithoutCarrier(device),
        ]
    }

    /// The path under /proc/sys.
    pub fn path(self) -> String {
        match self {
            Self::Forwarding(Family::Ipv4) => "net/ipv4/ip_forward".to_owned(),
            Self::Forwarding(Family::Ipv6) => "net/ipv6/conf/all/forwarding".to_owned(),
            Self::ForwardFrom(device) => format!("net/ipv4/conf/{device}/forwarding"),
            Self::LabelTable(_) => "net/mpls/platform_labels".to_owned(),
            Self::MplsInput(device) => format!("net/mpls/conf/{device}/input"),
            Self::AcceptSegments(None) => "net/ipv6/conf/all/seg6_enabled".to_owned(),
            Self::AcceptSegments(Some(device)) => format!("net/ipv6/conf/{device}/seg6_enabled"),
            Self::HashFlowLabels => "net/ipv6/seg6_flowlabel".to_owned(),
            Self::VrfStrictMode => "net/vrf/strict_mode".to_owned(),
            Self::NoStrictReversePath(device) => format!("net/ipv4/conf/{device}/rp_filter"),
            Self::AcceptLocal(device) => format!("net/ipv4/conf/{device}/accept_local"),
            Self::PromoteSecondaries(device) => format!("net/ipv4/conf/{device}/promote_secondaries"),
            Self::EnableIpv6(device) => format!("net/ipv6/conf/{device}/disable_ipv6"),
            Self::RouteWithoutCarrier(device) => format!("net/ipv6/conf/{device}/ignore_routes_with_linkdown"),
        }
    }

    /// What to write when the demand is not met.
    pub fn value(self) -> i64 {
        match self {
            Self::LabelTable(size) => size.into(),
            Self::NoStrictReversePath(_) => 2,
            Self::EnableIpv6(_) | Self::RouteWithoutCarrier(_) => 0,
            _ => 1,
        }
    }

    pub fn is_met_by(self, effective: i64) -> bool {
        match self {
            Self::NoStrictReversePath(_) => effective != 1,
            Self::EnableIpv6(_) | Self::RouteWithoutCarrier(_) => effective == 0,
            _ => effective >= self.value(),
        }
    }

    /// Others may have come to rely on forwarding without a trace, and a smaller label table drops labels.
    pub fn is_safe_to_restore(self) -> bool {
        !matches!(self, Self::Forwarding(_) | Self::LabelTable(_))
    }

    pub fn device(mut self) -> Option<DeviceName> {
        self.device_mut().copied()
    }

    pub fn device_mut(&mut self) -> Option<&mut DeviceName> {
        match self {
            Self::Forwarding(_) | Self::LabelTable(_) | Self::HashFlowLabels | Self::VrfStrictMode => None,
            Self::AcceptSegments(device) => device.as_mut(),
            Self::ForwardFrom(device)
            | Self::MplsInput(device)
            | Self::NoStrictReversePath(device)
            | Self::AcceptLocal(device)
            | Self::PromoteSecondaries(device)
            | Self::EnableIpv6(device)
            | Self::RouteWithoutCarrier(device) => Some(device),
        }
    }
}

impl fmt::Display for Sysctl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}={}", self.path().replace('/', "."), self.value())
    }
}
