//! A BGP next hop, as a group of nexthop objects. Its routes name only the group, so they all move when it does.

use std::net::IpAddr;
use std::sync::Arc;

use super::{Claim, static_lsp};
use crate::kernel::model::{Encap, Family, Key, NextHop, Route, Sysctl, Value};

/// A gateway has this many IDs in a row. The last is its group's, so that the members are made first and go last.
pub const IDS_PER_GATEWAY: u32 = 64;
const MOST_WAYS: usize = 32;
const HEAVIEST: u16 = 256;

/// An IPv6 route can go to an IPv4 router only under a label.
fn suited(way: &Route, family: Family) -> Option<Route> {
    let hop = *way.hops.first()?;
    match (family, hop.via, &way.encap) {
        (Family::Ipv6, Some(IpAddr::V4(via)), Some(Encap::Mpls { .. })) => {
            Some(Route { hops: vec![static_lsp::next_hop(family, via.into(), hop.device?)], ..way.clone() })
        }
        (Family::Ipv6, Some(IpAddr::V4(_)), _) => None,
        _ => Some(way.clone()),
    }
}

/// None if no way suits it. The standby is there so that the kernel, which removes a nexthop object when its link goes
/// down, does not remove the group and all its routes too.
pub fn gateway_claims(
    address: IpAddr,
    group: u32,
    ways: &[Route],
    standby: Option<&Route>,
) -> Option<Vec<(Key, Claim)>> {
    let family = Family::of(address);
    let ways: Vec<Route> = ways.iter().filter_map(|way| suited(way, family)).take(MOST_WAYS).collect();
    let standby = standby.and_then(|way| suited(way, family)).filter(|_| ways.len() == 1);
    let weight = |way: &Route| if standby.is_some() { HEAVIEST } else { way.hops.first().map_or(1, |hop| hop.weight) };
    let weighted = ways.iter().map(|way| (way, weight(way))).chain(standby.iter().map(|way| (way, 1)));

    let claim = |key: Key, value: Value| (key, Claim { value: Some(value), is_shared: true });
    let (mut claims, mut members) = (Vec::new(), Vec::new());
    for ((way, weight), id) in weighted.zip(group - (IDS_PER_GATEWAY - 1)..group) {
        let hops = way.hops.iter().map(|hop| NextHop { weight: 1, ..*hop }).collect();
        claims.push(claim(
            Key::NextHop(id),
            Value::Way(Arc::new(Route { hops, encap: way.encap.clone(), ..Route::default() })),
        ));
        members.push((id, weight));
    }
    claims.push(claim(Key::NextHop(group), Value::Group(Arc::new(members))));
    // As any other way into a label-switched path does.
    if matches!(ways.first()?.encap, Some(Encap::Mpls { .. })) {
        claims.push(claim(Key::Sysctl(Sysctl::Forwarding(family)), Value::Present));
    }
    Some(claims)
}
