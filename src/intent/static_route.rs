//! StaticRoute.

use super::{Draft, families, metric_of, of_family};
use crate::api::{Address, RouteType, StaticRouteSpec};
use crate::kernel::model::{Device, Family, MAIN_TABLE, NextHop, Route, RouteKind};
use crate::problem::Reason;

pub(super) fn describe(spec: &StaticRouteSpec, draft: &mut Draft<'_>) {
    let named_table = match spec.vrf.map(|vrf| draft.vrf_table(vrf)) {
        Some(None) => return draft.intent.keeps_earlier_claims = true,
        Some(table) => table,
        None => spec.table,
    };
    let table = draft.steer(spec.traffic.as_ref(), named_table, &spec.destinations);
    for prefix in &spec.except {
        draft.route_as_usual(table, prefix.0);
    }
    let kind = match spec.route_type.unwrap_or_default() {
        RouteType::Unicast => RouteKind::Unicast,
        RouteType::Blackhole => RouteKind::Blackhole,
        RouteType::Unreachable => RouteKind::Unreachable,
        RouteType::Prohibit => RouteKind::Prohibit,
    };
    let (health, hops) = best_hops(spec, named_table.unwrap_or(MAIN_TABLE), draft);
    let source = spec.preferred_source.map(Address::get);
    // Asking makes the route come back as soon as the address does.
    source.map(|source| draft.host.local_address(source));
    for family in families(&spec.destinations) {
        let preferred_source = source.filter(|source| Family::of(*source) == family);
        let route = Route { kind, hops: hops.clone(), mtu: spec.mtu, preferred_source, ..Route::default() };
        let route = (health > Health::DeviceUnusable).then_some(route);
        draft.routes(
            of_family(&spec.destinations, family),
            table,
            metric_of(spec.metric, health != Health::NoCarrier),
            route,
        );
    }
}

/// How much use a next hop is, from the least to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Health {
    DeviceUnusable,
    /// No subnet holds its address. The kernel will probably refuse it, and says why better than we can.
    Unplaced,
    NoCarrier,
    Working,
}

/// The healthiest next hops. The kernel would refuse a whole route over one dead hop, and would go on
/// sending flows to one with no carrier.
fn best_hops(spec: &StaticRouteSpec, table: u32, draft: &mut Draft<'_>) -> (Health, Vec<NextHop>) {
    let mut rated = Vec::new();
    for hop in &spec.next_hops {
        let via = hop.via.map(Address::get);
        let device = draft.device_for(hop.device, via, table).map(|name| draft.device(name));
        // The kernel would look for it in the main table next, and send the VRF's packets there.
        let leaves_vrf = hop.device.is_none() && device.flatten().is_none_or(|device| device.table != table);
        if let Some((vrf, via)) = spec.vrf.zip(via).filter(|_| leaves_vrf) {
            let advice = format_args!(
                "the next hop {via} is on no subnet of {vrf}: correct via, or set device to leave the VRF"
            );
            draft.fail(Reason::NoRoute, advice);
            rated.push((Health::DeviceUnusable, NextHop::new(Some(via), None)));
            continue;
        }
        let health = match device {
            None => Health::Unplaced,
            Some(Some(Device { has_carrier: true, .. })) => Health::Working,
            Some(Some(device)) if device.link.up => Health::NoCarrier,
            Some(_) => Health::DeviceUnusable,
        };
        let device = device.flatten().map(|device| device.name);
        // Network managers take the addresses off a device that has no carrier.
        let on_link = hop.on_link == Some(true) || (health == Health::NoCarrier && via.is_some());
        rated.push((health, NextHop { via, device, weight: hop.weight.unwrap_or(1), on_link }));
    }
    let best = rated.iter().map(|(health, _)| *health).max().unwrap_or(Health::Working);
    if let Some(via) = rated
        .iter()
        .find(|(health, _)| *health == Health::Unplaced && best > Health::Unplaced)
        .and_then(|(_, hop)| hop.via)
    {
        draft.fail(
            Reason::NoRoute,
            format_args!("the next hop {via} is on none of this node's subnets, so only the others are used"),
        );
    }
    let mut hops: Vec<NextHop> = rated.into_iter().filter(|(health, _)| *health == best).map(|(_, hop)| hop).collect();
    // The kernel keeps no weight for a lone next hop.
    if let [only] = hops.as_mut_slice() {
        only.weight = 1;
    }
    (best, hops)
}
