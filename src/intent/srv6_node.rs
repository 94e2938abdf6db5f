//! SRv6Node.

use std::net::IpAddr;
use std::sync::Arc;

use super::{DEFAULT_METRIC, Draft, derived_name, steering};
use crate::api::{Address, Behavior, DeviceName, Flavor, Reason, SRv6NodeSpec, Sid};
use crate::kernel::model::{
    Encap, Family, Feature, Key, Link, LinkKind, LocalSid, MAIN_TABLE, MAIN_VRF, NetfilterRule, NextHop, Route,
    RouteKey, SRV6_DEVICE, Sysctl, Value,
};
use crate::net::{is_link_local, protocol};
use crate::support::stable_hash;

pub(super) fn describe(spec: &SRv6NodeSpec, draft: &mut Draft<'_>) {
    if !draft.has(Feature::Srv6) {
        return;
    }
    draft.forward([Family::Ipv6]);
    draft.sysctl(Sysctl::AcceptSegments(None));
    let in_devices = draft.named_or_all(&spec.in_devices, |name| Sysctl::AcceptSegments(Some(name)));
    for device in &in_devices {
        draft.sysctl(Sysctl::AcceptSegments(Some(device.name)));
    }
    if let Some(source) = spec.tunnel_source {
        draft.share(Key::TunnelSource, Value::TunnelSource(source.0));
    }
    if draft.host.firewall().is_present {
        draft.netfilter_rule(NetfilterRule::UntrackSegments);
    }
    draft.check_main_table(spec.all_sids().map(|sid| sid.sid.0.into()));
    for sid in spec.all_sids() {
        let route = sid_route(&sid, draft);
        // A SID in a VRF is a route through that VRF, so the kernel does not remove it with its own device.
        let is_down = |name: DeviceName| draft.host.device(name).is_some_and(|device| !device.link.up);
        if !sid.device.is_some_and(is_down) {
            draft.routes([sid.sid.0.into()].into_iter(), MAIN_TABLE, None, route);
        }
    }
}

fn sid_route(sid: &Sid, draft: &mut Draft<'_>) -> Option<Route> {
    check_addresses(sid, draft);
    if matches!(sid.behavior, Behavior::EndDX4 | Behavior::EndDT4 | Behavior::EndDT46) {
        draft.forward([Family::Ipv4]);
    }
    let segments: Vec<_> = sid.segments.iter().map(|segment| segment.0).collect();
    if sid.behavior == Behavior::EndB6Encaps {
        draft.start_tunnel(&segments, None);
    }
    let device = match sid.device {
        Some(name) => Some(draft.device(name).filter(|device| device.link.up)?.name),
        None => None,
    };
    let table = match sid.vrf {
        Some(name) => Some(draft.vrf(name)?.table),
        None => sid.table,
    };
    let next_hop = sid.next_hop.map(Address::get);
    let native = LocalSid {
        behavior: sid.behavior,
        next_hop,
        out_device: device.filter(|_| sid.behavior == Behavior::EndDX2 || next_hop.is_some_and(is_link_local)),
        table,
        vrf_table: None,
        segments,
        psp: sid.flavors.contains(&Flavor::Psp),
        csid_lengths: sid.csid_lengths(),
    };
    let Some((vrf, vrf_table)) = unwrapping_vrf(sid, table, draft) else {
        let device = device.unwrap_or_else(|| {
            draft.dummy(SRV6_DEVICE, None);
            SRV6_DEVICE
        });
        return Some(Route { encap: Some(Encap::LocalSid(native)), ..Route::through(device) });
    };
    draft.sysctl(Sysctl::VrfStrictMode);
    let behavior = match sid.behavior {
        Behavior::EndDX4 => Behavior::EndDT4,
        Behavior::EndDX6 => Behavior::EndDT6,
        other => other,
    };
    // The kernel ties the SID to the VRF's index. As a route through it, the SID goes when the VRF does, and is made anew.
    let in_vrf = LocalSid { behavior, next_hop: None, table: None, vrf_table: Some(vrf_table), ..native };
    Some(Route { encap: Some(Encap::LocalSid(in_vrf)), ..Route::through(vrf) })
}

fn check_addresses(sid: &Sid, draft: &mut Draft<'_>) {
    let address = sid.sid.0.addr();
    if sid.sid.0.prefix_len() == 128 && draft.host.local_address(address.into()).is_some() {
        let advice =
            format_args!("the SID {address} is also an address of this node, and that wins: remove the address");
        draft.fail(Reason::Conflict, advice);
    }
    let cross_connects = matches!(sid.behavior, Behavior::EndDX4 | Behavior::EndDX6);
    let next_hop = sid.next_hop.map(Address::get).filter(|hop| !is_link_local(*hop));
    let Some(hop) = next_hop.or(sid.segments.first().map(|first| first.0.into())) else { return };
    match neighbor_device(sid, draft).filter(|_| cross_connects).or(draft.host.path_to(hop).map(|path| path.device)) {
        Some(device) => _ = draft.routed_device(device),
        None => draft.fail(
            Reason::NoRoute,
            format_args!("the SID {address} sends to {hop}, and this node has no route there: add one"),
        ),
    }
}

/// The device on which the SID's next hop is a neighbour.
fn neighbor_device(sid: &Sid, draft: &mut Draft<'_>) -> Option<DeviceName> {
    let table = sid.device.and_then(|name| draft.host.device(name)).map_or(MAIN_TABLE, |device| device.table);
    draft.host.device_towards(sid.next_hop?.0, table)
}

/// The VRF, and its table, if the SID unwraps into one. Only there does Linux show the packet to conntrack and NAT.
fn unwrapping_vrf(sid: &Sid, table: Option<u32>, draft: &mut Draft<'_>) -> Option<(DeviceName, u32)> {
    let has_firewall = draft.host.firewall().is_present;
    match (sid.behavior, table) {
        (Behavior::EndDX6, _) if !has_firewall && draft.host.path_to(sid.next_hop?.0).is_some() => None,
        (Behavior::EndDX4 | Behavior::EndDX6, _) => cross_connect(sid, draft),
        (Behavior::EndT, _) | (_, None) => None,
        (_, Some(MAIN_TABLE)) => Some(route_as_usual(draft)),
        (_, Some(table)) => match sid.vrf.and_then(|name| draft.vrf(name)).or_else(|| draft.vrf_with_table(table)) {
            Some(vrf) => {
                draft.sysctl(Sysctl::ForwardFrom(vrf.name));
                Some((vrf.name, table))
            }
            None if sid.behavior == Behavior::EndDT6 && !has_firewall => None,
            None => Some(vrf_that_leads_to(table, table, draft)),
        },
    }
}

/// A VRF with an empty table, so that its packets go on to the next rules. On a table that is in use it would lock the
/// host's own VRF out, and confuse a routing daemon.
fn empty_vrf(name: DeviceName, draft: &mut Draft<'_>) -> (DeviceName, u32) {
    let table = steering::table(stable_hash(name.as_bytes()));
    draft.needs_loose_firewall();
    draft.own_link(name, Link::new(LinkKind::Vrf { table }, 0));
    draft.accept_any_source(name);
    draft.sysctl(Sysctl::EnableIpv6(name));
    (name, table)
}

/// `way_back` is the table for errors about its packets.
fn vrf_that_leads_to(table: u32, way_back: u32, draft: &mut Draft<'_>) -> (DeviceName, u32) {
    let name = derived_name("fib-vrf", &format!("leads to {table}"));
    draft.route_arrivals(name, table);
    let (_, own_table) = empty_vrf(name, draft);
    // Those errors, and the check of the reverse path, look in the VRF's own table.
    if draft.host.supports(Feature::Reroute) {
        draft.dummy(SRV6_DEVICE, None);
        draft.pass_on(own_table, way_back, SRV6_DEVICE);
    }
    (name, own_table)
}

fn route_as_usual(draft: &mut Draft<'_>) -> (DeviceName, u32) {
    draft.reentry_device(SRV6_DEVICE, None);
    let gateway = RouteKey::new(MAIN_TABLE, IpAddr::from(NetfilterRule::LEAVE_VRF_GATEWAY).into(), DEFAULT_METRIC);
    draft.share(Key::Route(gateway), Value::Route(Arc::new(Route::through(SRV6_DEVICE))));
    let after_nat: &[u8] =
        if draft.host.firewall().has_destination_nat { &[protocol::TCP, protocol::UDP] } else { &[] };
    for family in Family::BOTH {
        draft.netfilter_rule(NetfilterRule::LeaveVrf(family));
        for protocol in after_nat {
            draft.netfilter_rule(NetfilterRule::LeaveVrfAfterNat(family, *protocol));
        }
    }
    empty_vrf(MAIN_VRF, draft)
}

/// Linux's own End.DX4 asks a neighbour's link for the packet's destination, and not for the next hop. A table with
/// nothing but a default route does as RFC 8986 says.
fn cross_connect(sid: &Sid, draft: &mut Draft<'_>) -> Option<(DeviceName, u32)> {
    let next_hop = sid.next_hop?.0;
    let is_behind_router = draft.host.path_to(next_hop).is_some_and(|path| !path.is_direct);
    let device = neighbor_device(sid, draft);
    if device.is_none() && is_behind_router {
        let advice = format!(
            "the SID {} sends to {next_hop}, which is no neighbour, so NAT, conntrack and rp_filter may drop its packets",
            sid.sid
        );
        draft.intent.advisories.push(advice);
        return None;
    }
    let table = steering::table(stable_hash(&format!("{next_hop} for {}", sid.sid)));
    let device = device.and_then(|name| draft.host.device(name));
    let hop = device
        .filter(|device| device.link.up)
        .map(|device| NextHop { on_link: true, ..NextHop::new(Some(next_hop), Some(device.name)) });
    let route = hop.map(|hop| Route { hops: vec![hop], ..Route::default() });
    draft.routes([Family::of(next_hop).default_route()].into_iter(), table, None, route);
    Some(vrf_that_leads_to(table, device.map_or(MAIN_TABLE, |device| device.table), draft))
}
