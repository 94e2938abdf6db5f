//! StaticRoute.

use super::{Draft, families, metric_of, of_family};
use crate::api::{self, Address, Reason, RouteType, StaticRouteSpec};
use crate::kernel::model::{MAIN_TABLE, NextHop, Route, RouteKind};

pub(super) fn describe(spec: &StaticRouteSpec, draft: &mut Draft<'_>) {
    let named_table = match spec.vrf.map(|vrf| draft.vrf(vrf).map(|vrf| vrf.table)) {
        Some(None) => return draft.intent.keeps_earlier_claims = true,
        Some(table) => table,
        None => spec.table,
    };
    let table = draft.steer(spec.traffic.as_ref(), named_table, &spec.destinations);
    for prefix in &spec.except {
        draft.except(table, prefix.0);
    }
    let kind = match spec.route_type.unwrap_or_default() {
        RouteType::Unicast => RouteKind::Unicast,
        RouteType::Blackhole => RouteKind::Blackhole,
        RouteType::Unreachable => RouteKind::Unreachable,
        RouteType::Prohibit => RouteKind::Prohibit,
    };
    let (health, hops) = best_hops(spec, named_table.unwrap_or(MAIN_TABLE), draft);
    for family in families(&spec.destinations) {
        let preferred_source = draft.preferred_source(spec.preferred_source, family);
        let route = Route { kind, hops: hops.clone(), mtu: spec.mtu, preferred_source, ..Route::default() };
        let mut claim = |is_alive: bool, route: Option<Route>| {
            draft.routes(of_family(&spec.destinations, family), table, metric_of(spec.metric, is_alive), route)
        };
        match health {
            Health::Working | Health::Unplaced => claim(true, Some(route)),
            Health::Silent | Health::NoCarrier => claim(false, Some(route)),
            Health::DeviceUnusable => claim(true, None),
            // So a restart neither brings back a dead route nor demotes a working one. The delta writes the demoted one
            // only if the other is missing.
            Health::Unknown => {
                claim(true, None);
                claim(false, Some(route));
            }
        }
    }
}

/// How much use a next hop is, from the least to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Health {
    DeviceUnusable,
    /// No subnet holds its address. The kernel will probably refuse it, and says why better than we can.
    Unplaced,
    NoCarrier,
    /// Its probe or its BFD session has failed.
    Silent,
    Working,
    /// Its check has only just started. Until that ends, nobody knows which hops the route should have.
    Unknown,
}

/// The healthiest next hops. The kernel would refuse a whole route over one dead hop, and would go on
/// sending flows to one with no carrier.
fn best_hops(spec: &StaticRouteSpec, table: u32, draft: &mut Draft<'_>) -> (Health, Vec<NextHop>) {
    let rated: Vec<(Health, NextHop)> = spec.next_hops.iter().map(|hop| rate(spec, hop, table, draft)).collect();
    let best = rated.iter().map(|(health, _)| *health).max().unwrap_or(Health::Working);
    let unplaced = rated.iter().find(|(health, _)| *health == Health::Unplaced && best > Health::Unplaced);
    if let Some(via) = unplaced.and_then(|(_, hop)| hop.via) {
        let advice = format_args!("the next hop {via} is on none of this node's subnets, so only the others are used");
        draft.fail(Reason::NoRoute, advice);
    }
    let mut hops: Vec<NextHop> = rated.into_iter().filter(|(health, _)| *health == best).map(|(_, hop)| hop).collect();
    // The kernel keeps no weight for a lone next hop.
    if let [only] = hops.as_mut_slice() {
        only.weight = 1;
    }
    (best, hops)
}

fn rate(spec: &StaticRouteSpec, hop: &api::NextHop, table: u32, draft: &mut Draft<'_>) -> (Health, NextHop) {
    let via = hop.via.map(Address::get);
    let name = draft.device_for(hop.device, via, table);
    let device = name.and_then(|name| draft.routed_device(name));
    let health = match (spec.vrf.zip(via), device) {
        // The kernel would look for it in the main table next, and send the VRF's packets there.
        (Some((vrf, via)), _) if hop.device.is_none() && device.is_none_or(|device| device.table != table) => {
            let advice = format_args!(
                "the next hop {via} is on no subnet of {vrf}: correct via, or set device to leave the VRF"
            );
            draft.fail(Reason::NoRoute, advice);
            Health::DeviceUnusable
        }
        (_, None) if name.is_none() => Health::Unplaced,
        (_, Some(device)) if device.link.up => {
            match draft.is_alive(hop, &device, spec.preferred_source.map(Address::get)) {
                _ if !device.has_carrier => Health::NoCarrier,
                Some(true) => Health::Working,
                Some(false) => Health::Silent,
                None => Health::Unknown,
            }
        }
        _ => Health::DeviceUnusable,
    };
    // Network managers take the addresses off a device that has no carrier.
    let on_link = hop.on_link == Some(true) || (health == Health::NoCarrier && via.is_some());
    (health, NextHop { via, device: device.map(|device| device.name), weight: hop.weight.unwrap_or(1), on_link })
}
