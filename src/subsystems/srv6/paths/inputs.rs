//! What a path is chosen from: the route's demand, and the network as it is now.

use std::net::Ipv6Addr;
use std::time::Instant;

use k8s_openapi::jiff::Timestamp;

use super::topology::Families;
use super::{Network, Topology};
use crate::api::{DeviceName, PathRequest, Rate, SRv6RouteSpec};

#[derive(Clone, PartialEq)]
pub struct Demand {
    pub request: PathRequest,
    pub families: Families,
}

impl Demand {
    pub fn of(spec: &SRv6RouteSpec) -> Option<Self> {
        let has = |is_ipv4: bool| spec.destinations.iter().any(|prefix| prefix.0.addr().is_ipv4() == is_ipv4);
        Some(Self { request: spec.path.clone()?, families: [has(true), has(false)] })
    }

    pub(super) fn bandwidth(&self) -> u64 {
        self.request.bandwidth.map_or(0, Rate::get)
    }
}

/// Everything that a choice may depend on.
#[derive(Clone, Copy)]
pub struct Snapshot<'a> {
    pub topology: &'a Topology,
    pub network: &'a Network,
    /// The device by which this node's kernel sends to a SID.
    pub leaves_by: &'a dyn Fn(Ipv6Addr) -> Option<DeviceName>,
    /// What the route with this tag sends, in bit/s, if that is known.
    pub rate_of: &'a dyn Fn(u16) -> Option<u64>,
    pub now: Instant,
    pub wall_clock: Timestamp,
}
