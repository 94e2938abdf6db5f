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

/// None if no path suits it. The standby is there so that the kernel, which removes a nexthop object when its link goes
/// down, does not remove the group and all its routes too.
pub fn gateway_claims(
    address: IpAddr,
    group: u32,
    paths: &[Route],
    standby: Option<&Route>,
) -> Option<Vec<(Key, Claim)>> {
    let family = Family::of(address);
    let paths: Vec<Route> = paths.iter().filter_map(|path| suited(path, family)).take(MAX_PATHS).collect();
    let standby = standby.and_then(|path| suited(path, family)).filter(|_| paths.len() == 1);
    let weight =
        |path: &Route| if standby.is_some() { MAX_WEIGHT } else { path.hops.first().map_or(1, |hop| hop.weight) };
    let weighted = paths.iter().map(|path| (path, weight(path))).chain(standby.iter().map(|path| (path, 1)));

    let claim = |key: Key, value: Value| (key, Claim { value: Some(value), is_shared: true });
    let (mut claims, mut members) = (Vec::new(), Vec::new());
    for ((path, weight), id) in weighted.zip(group - (IDS_PER_GATEWAY - 1)..group) {
        let hops = path.hops.iter().map(|hop| NextHop { weight: 1, ..*hop }).collect();
        claims.push(claim(
            Key::NextHop(id),
            Value::NextHop(Arc::new(Route { hops, encap: path.encap.clone(), ..Route::default() })),
        ));
        members.push((id, weight));
    }
    claims.push(claim(Key::NextHop(group), Value::Group(Arc::new(members))));
    // As any other way into a label-switched path does.
    if matches!(paths.first()?.encap, Some(Encap::Mpls { .. })) {
        claims.push(claim(Key::Sysctl(Sysctl::Forwarding(family)), Value::Present));
    }
    Some(claims)
}
