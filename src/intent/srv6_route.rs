//! SRv6Route.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use super::reentry::Vrf;
use super::{DEFAULT_METRIC, Draft, Input, InputKey, families, metric_of, of_family, reroute};
use crate::api::{DeviceName, ObjectId, Problem, Reason, SRv6Mode, SRv6RouteSpec};
use crate::kernel::model::{
    Device, Encap, Family, Feature, Key, LAST_FALLBACK_METRIC, MAIN_TABLE, NetfilterRule, Route, RouteKey, RouteKind,
    SRV6_DEVICE, Sysctl, Value,
};

/// The kernel lowers any higher one to this.
const MAX_MTU: u32 = 65_520;

#[derive(Clone, Debug, PartialEq)]
pub struct Tunnel {
    pub segments: Vec<Ipv6Addr>,
    /// The smallest on the way, if that is known.
    pub mtu: Option<u32>,
    pub tag: u16,
}

/// The outcome of computing a route's path. With a problem, the tunnel is the last one that there was.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PathChoice {
    pub tunnel: Option<Tunnel>,
    pub problem: Option<Problem>,
}

fn tunnel(id: &ObjectId, spec: &SRv6RouteSpec, draft: &mut Draft<'_>) -> Option<Tunnel> {
    if spec.path.is_none() {
        return Some(Tunnel { segments: spec.segments.iter().map(|segment| segment.0).collect(), mtu: None, tag: 0 });
    }
    match draft.input(InputKey::Path(id.name.clone())) {
        Some(Input::Path(PathChoice { tunnel, problem: Some(problem) })) => {
            draft.fail(problem.reason, &problem.message);
            tunnel.clone()
        }
        Some(Input::Path(PathChoice { tunnel: Some(tunnel), .. })) => Some(tunnel.clone()),
        _ => {
            draft.fail(Reason::Verifying, "waiting for the other nodes' reports");
            None
        }
    }
}

/// The way to the first segment.
struct Exit {
    /// The device for the route to name.
    device: Device,
    /// The packet leaves by the route to its first segment, whichever device this route names.
    has_carrier: bool,
    is_own_sid: bool,
    /// The table that has that route.
    table: u32,
}

pub(super) fn describe(id: &ObjectId, spec: &SRv6RouteSpec, draft: &mut Draft<'_>) {
    if !draft.has(Feature::Srv6) {
        return;
    }
    let vrf = match spec.vrf.map(|name| draft.vrf(name)) {
        Some(None) => return draft.intent.keeps_earlier_claims = true,
        Some(vrf) => vrf,
        None => spec.table.and_then(|table| draft.vrf_with_table(table)),
    };
    let table = draft.steer(spec.traffic.as_ref(), vrf.map(|vrf| vrf.table).or(spec.table), &spec.destinations);
    draft.forward(families(&spec.destinations).chain([Family::Ipv6]));
    let tunnel = tunnel(id, spec, draft);
    let first = tunnel.as_ref().and_then(|tunnel| tunnel.segments.first()).map(|first| IpAddr::from(*first));
    let has_two_steps = has_two_steps(spec, first, draft);
    let is_tenants = has_two_steps && vrf.is_some();
    let would_loop = first.is_some_and(|first| covers_own_way(spec, table, first, is_tenants, draft));
    if spec.metric < Some(LAST_FALLBACK_METRIC) {
        draft.hold(table, spec.destinations.iter().map(|prefix| prefix.0), would_loop);
    }

    let exit = first.filter(|_| !would_loop).and_then(|first| exit(spec, first, has_two_steps, draft));
    let wrapping = tunnel.and_then(|tunnel| wrapping_route(spec, tunnel, exit.as_ref(), vrf, draft));
    // A tenant's route is on a device that stays up, so the kernel does not take it away with the core's.
    let is_alive = exit.as_ref().map_or(vrf.is_none(), |exit| exit.has_carrier);
    let route = match has_two_steps {
        true => in_two_steps(reroute::table_of(id), spec, wrapping.zip(exit), vrf, draft),
        false => wrapping,
    };
    for family in families(&spec.destinations) {
        let preferred_source = draft.preferred_source(spec.preferred_source, family);
        let route = route.clone().map(|route| Route { preferred_source, ..route });
        draft.routes(of_family(&spec.destinations, family), table, metric_of(spec.metric, is_alive), route);
    }
}

/// The kernel routes the packet again by its first segment, which must not lead back into this route.
fn covers_own_way(spec: &SRv6RouteSpec, table: u32, first: IpAddr, is_tenants: bool, draft: &mut Draft<'_>) -> bool {
    let covering = spec.destinations.iter().filter(|prefix| prefix.0.contains(&first));
    let Some(length) = covering.map(|prefix| prefix.0.prefix_len()).max() else { return false };
    if table != MAIN_TABLE {
        let key = Key::Route(RouteKey::new(table, first.into(), DEFAULT_METRIC - 1));
        // A tenant's outer packet is in no VRF. What the tenant itself sends to the segment would pass for one.
        let kind = if is_tenants { RouteKind::Unreachable } else { RouteKind::Throw };
        draft.share(key, Value::Route(Arc::new(Route::of_kind(kind))));
        return false;
    }
    let would_loop = draft.host.path_to(first).is_none_or(|path| path.prefix_length <= length);
    if would_loop {
        let advice = format_args!(
            "the first segment, {first}, is among the destinations, so packets would loop: give it a more specific route"
        );
        draft.fail(Reason::NoRoute, advice);
    }
    would_loop
}

fn has_two_steps(spec: &SRv6RouteSpec, first: Option<IpAddr>, draft: &mut Draft<'_>) -> bool {
    // With a table of its own and a device, the way to the segment may lie where only a forwarded packet finds it.
    let named = spec.device.filter(|_| spec.table.is_some_and(|table| table != MAIN_TABLE));
    let is_elsewhere = named.zip(first).is_some_and(|(name, first)| {
        draft.host.device(name).is_some_and(|device| device.table != MAIN_TABLE) || draft.host.path_to(first).is_none()
    });
    let has_firewall = draft.host.firewall().is_present;
    if is_elsewhere {
        draft.intent.advisories.extend(has_firewall.then(|| {
            "an SRv6Route whose first segment the main table does not lead to bypasses the firewall and NAT".to_owned()
        }));
        return false;
    }
    if has_firewall || spec.vrf.is_some() {
        draft.has(Feature::Reroute) || spec.vrf.is_some()
    } else {
        draft.host.supports(Feature::Reroute)
    }
}

fn exit(spec: &SRv6RouteSpec, first: IpAddr, has_two_steps: bool, draft: &mut Draft<'_>) -> Option<Exit> {
    let path = draft.host.path_to(first);
    if path.is_none() && (has_two_steps || spec.table.is_none_or(|table| table == MAIN_TABLE) || spec.device.is_none())
    {
        draft.fail(Reason::NoRoute, format_args!("this node has no route to the first segment, {first}: add one"));
    }
    let is_own_sid = path.is_some_and(|path| path.is_own_sid);
    if is_own_sid && !has_two_steps {
        draft.has(Feature::Reroute);
    }
    let name = spec.device.or(path.map(|path| path.device))?;
    // The kernel makes a reject route of any IPv6 route through `lo`.
    if name == DeviceName::LOOPBACK {
        let advice =
            format_args!("the first segment, {first}, leads to lo: start with a SID, and name no loopback device");
        draft.fail(Reason::Mismatch, advice);
        return None;
    }
    let device = draft.routed_device(name).filter(|device| device.link.up)?;
    let way_out = path.and_then(|path| draft.host.device(path.device));
    way_out.iter().for_each(|device| draft.refuse_port(device));
    Some(Exit {
        device,
        has_carrier: way_out.is_none_or(|device| device.has_carrier),
        is_own_sid,
        table: path.map_or(MAIN_TABLE, |path| path.table),
    })
}

fn wrapping_route(
    spec: &SRv6RouteSpec,
    Tunnel { segments, mtu, tag }: Tunnel,
    exit: Option<&Exit>,
    vrf: Option<Vrf>,
    draft: &mut Draft<'_>,
) -> Option<Route> {
    // With one segment EncapReduced has no header, and so no tag.
    let mode = spec.mode.filter(|_| tag == 0 || segments.len() > 1).unwrap_or_default();
    if mode != SRv6Mode::Inline {
        draft.start_tunnel(&segments, vrf);
    }
    Some(Route {
        encap: Some(Encap::Srv6 { mode, segments, tag }),
        mtu: spec.mtu.into_iter().chain(mtu.map(|mtu| mtu.min(MAX_MTU))).min(),
        ..Route::through(exit?.device.name)
    })
}

/// Claims the second step, and returns the first.
fn in_two_steps(
    own_table: u32,
    spec: &SRv6RouteSpec,
    wrapping: Option<(Route, Exit)>,
    vrf: Option<Vrf>,
    draft: &mut Draft<'_>,
) -> Option<Route> {
    // Routes from BGP may bring either family.
    for family in
        Family::BOTH.into_iter().filter(|family| *family == Family::Ipv6 || spec.mode != Some(SRv6Mode::Inline))
    {
        draft.second_step(own_table, family, &spec.destinations, wrapping.as_ref().map(|(route, _)| route.clone()));
    }
    let port = vrf.map(|vrf| draft.vrf_port(vrf));
    let Some((wrapping, exit)) = wrapping else {
        // The second step that is being kept still needs its way out of the table.
        draft.intent.keeps_own_table = true;
        return None;
    };
    if let Some(Encap::Srv6 { segments, .. }) = &wrapping.encap {
        // The outer packet has the mark too. A SID acts only on what arrives, so for one of our own it arrives again.
        let onward = match exit.is_own_sid {
            true => {
                draft.reentry_device(SRV6_DEVICE, None);
                Route::through(SRV6_DEVICE)
            }
            false => {
                draft.ignore_mark_afterwards(own_table, exit.table);
                Route::of_kind(RouteKind::Throw)
            }
        };
        draft.routes(
            segments.first().map(|first| IpAddr::from(*first).into()).into_iter(),
            own_table,
            None,
            Some(onward),
        );
    }
    let device = port.unwrap_or(exit.device.name);
    Some(reroute::first_step(own_table, &wrapping, device, exit.device.link.mtu, port.is_none()))
}

impl Draft<'_> {
    /// What any route or SID needs that gives packets an outer header.
    pub(super) fn start_tunnel(&mut self, segments: &[Ipv6Addr], vrf: Option<Vrf>) {
        self.sysctl(Sysctl::HashFlowLabels);
        self.intent.tunnel_exits.extend(segments.last().map(|exit| (*exit, vrf.map(|vrf| vrf.index))));
        self.intent.needs_agent = Some("only an agent tells senders of a narrower link further along the segments");
        if self.host.firewall().is_present {
            self.netfilter_rule(NetfilterRule::UntrackTooBig);
        }
    }
}
