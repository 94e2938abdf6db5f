//! A BGP next hop, as a group of nexthop objects. Its routes name only the group, so they all move when it does.

use std::net::IpAddr;
use std::sync::Arc;

use super::{Claim, static_lsp};
use crate::kernel::model::{Encap, Family, Key, NextHop, Route, Sysctl, Value};

/// A gateway has this many IDs in a row. The last is its group's, so that the members are made first and go last.
pub const IDS_PER_GATEWAY: u32 = 64;
const MAX_PATHS: usize = 32;
const MAX_WEIGHT: u16 = 256;

/// An IPv6 route can go to an IPv4 router only under a label.
fn suited(path: &Route, family: Family) -> Option<Route> {
    let hop = *path.hops.first()?;
    match (family, hop.via, &path.encap) {
        (Family::Ipv6, Some(IpAddr::V4(via)), Some(Encap::Mpls { .. })) => {
            Some(Route { hops: vec![static_lsp::next_hop(family, via.into(), hop.device?)], ..path.clone() })
        }
        (Family::Ipv6, Some(IpAddr::V4(_)), _) => None,
        _ => Some(path.clone()),
    }
}

/// What the kernel needs to send packets towards one BGP next hop.
#[derive(Clone, Debug, PartialEq)]
pub struct GatewayClaims {
    /// Its nexthop objects, and any setting that they need.
    pub members: Vec<(Key, Claim)>,
    /// The IDs and weights of the members that carry traffic.
    pub active: Vec<(u32, u16)>,
    /// It is there so that the kernel, which removes a nexthop object when its link goes down, does not remove the
    /// group and all its routes too.
    standby: Option<u32>,
}

fn claim(key: Key, value: Value) -> (Key, Claim) {
    (key, Claim { value: Some(value), is_shared: true })
}

impl GatewayClaims {
    /// None if no path suits it.
    pub fn new(address: IpAddr, group: u32, paths: &[Route], standby: Option<&Route>) -> Option<Self> {
        let family = Family::of(address);
        let paths: Vec<Route> = paths.iter().filter_map(|path| suited(path, family)).take(MAX_PATHS).collect();
        let standby = standby.and_then(|path| suited(path, family)).filter(|_| paths.len() == 1);
        let ids = group - (IDS_PER_GATEWAY - 1)..group;
        let member = |(path, id): (&Route, u32)| {
            let hops = path.hops.iter().map(|hop| NextHop { weight: 1, ..*hop }).collect();
            let route = Route { hops, encap: path.encap.clone(), ..Route::default() };
            claim(Key::NextHop(id), Value::NextHop(Arc::new(route)))
        };
        let mut members: Vec<_> = paths.iter().chain(&standby).zip(ids.clone()).map(member).collect();
        // As any other way into a label-switched path does.
        if matches!(paths.first()?.encap, Some(Encap::Mpls { .. })) {
            members.push(claim(Key::Sysctl(Sysctl::Forwarding(family)), Value::Present));
        }
        let weights = paths.iter().map(|path| path.hops.first().map_or(1, |hop| hop.weight));
        Some(Self { members, standby: standby.map(|_| ids.start + 1), active: ids.zip(weights).collect() })
    }

    /// The group of the routes that have only this next hop.
    pub fn own_group(&self) -> Value {
        Value::Group(Arc::new(match (self.standby, self.active.as_slice()) {
            (Some(standby), [(primary, _)]) => vec![(*primary, MAX_WEIGHT), (standby, 1)],
            _ => self.active.clone(),
        }))
    }

    /// The group of the routes that have several. Groups cannot be nested, so each gets its share by weights.
    pub fn multipath_group(gateways: &[&Self]) -> Value {
        let total = |gateway: &Self| gateway.active.iter().map(|(_, weight)| u32::from(*weight)).sum::<u32>().max(1);
        let share = gateways.iter().map(|gateway| total(gateway)).max().unwrap_or(1).min(MAX_WEIGHT.into());
        let members = gateways.iter().flat_map(|gateway| {
            let scaled = move |weight: u16| (u32::from(weight) * share / total(gateway)).max(1) as u16;
            gateway.active.iter().map(move |(id, weight)| (*id, scaled(*weight)))
        });
        Value::Group(Arc::new(members.collect()))
    }
}
