//! SRv6Route.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use super::{DEFAULT_METRIC, Draft, Input, InputKey, families, metric_of, of_family};
use crate::api::{DeviceName, ObjectId, Problem, Reason, SRv6Mode, SRv6RouteSpec};
use crate::kernel::model::{Encap, Family, Feature, Key, MAIN_TABLE, Route, RouteKey, RouteKind, Sysctl, Value};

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

pub(super) fn describe(id: &ObjectId, spec: &SRv6RouteSpec, draft: &mut Draft<'_>) {
    if !draft.has(Feature::Srv6) {
        return;
    }
    let table = draft.steer(spec.traffic.as_ref(), spec.table, &spec.destinations);
    draft.forward(families(&spec.destinations).chain([Family::Ipv6]));

    let destinations = spec.destinations.iter().map(|prefix| prefix.0);
    let tunnel = tunnel(id, spec, draft).and_then(|tunnel| Some((IpAddr::from(*tunnel.segments.first()?), tunnel)));
    let Some((first, Tunnel { segments, mtu, tag })) = tunnel else {
        return draft.routes(destinations, table, spec.metric, None);
    };

    // With one segment EncapReduced has no header, and so no tag.
    let mode = spec.mode.filter(|_| tag == 0 || segments.len() > 1).unwrap_or_default();
    if mode != SRv6Mode::Inline {
        draft.sysctl(Sysctl::HashFlowLabels);
        draft.intent.tunnel_exit = segments.last().copied();
        draft.intent.needs_agent =
            Some("only an agent tells the senders of forwarded packets when those are too big once encapsulated");
    }
    // The kernel routes the packet again by its first segment, which must not lead back into this route.
    let covering_length =
        spec.destinations.iter().filter(|prefix| prefix.0.contains(&first)).map(|prefix| prefix.0.prefix_len()).max();
    if covering_length.is_some() && table != MAIN_TABLE {
        let skip_table = Route { kind: RouteKind::Throw, ..Route::default() };
        draft.share(
            Key::Route(RouteKey::new(table, first.into(), DEFAULT_METRIC - 1)),
            Value::Route(Arc::new(skip_table)),
        );
    }
    let device = choose_device(spec, first, covering_length.filter(|_| table == MAIN_TABLE), draft);
    let route = device.map(|device| Route {
        encap: Some(Encap::Srv6 { mode, segments, tag }),
        mtu: spec.mtu.into_iter().chain(mtu.map(|mtu| mtu.min(MAX_MTU))).min(),
        ..Route::through(device)
    });
    // The packet leaves by the route to its first segment, whichever device this route names.
    let way_out = draft.host.path_to(first).and_then(|path| draft.host.device(path.device));
    let is_alive = route.is_none() || way_out.is_none_or(|device| device.has_carrier);
    for family in families(&spec.destinations) {
        let preferred_source = draft.preferred_source(spec.preferred_source, family);
        let route = route.clone().map(|route| Route { preferred_source, ..route });
        draft.routes(of_family(&spec.destinations, family), table, metric_of(spec.metric, is_alive), route);
    }
}

fn choose_device(
    spec: &SRv6RouteSpec,
    first: IpAddr,
    covering_length: Option<u8>,
    draft: &mut Draft<'_>,
) -> Option<DeviceName> {
    let path = draft.host.path_to(first);
    if covering_length.is_some_and(|length| path.is_none_or(|path| path.prefix_length <= length)) {
        let advice = format_args!(
            "the first segment, {first}, is among the destinations, so packets would loop: give it a more specific route"
        );
        draft.fail(Reason::NoRoute, advice);
        return None;
    }
    // With a table of its own and a device, the way to the segment may lie where a plain lookup cannot see it.
    if path.is_none() && (spec.table.is_none_or(|table| table == MAIN_TABLE) || spec.device.is_none()) {
        draft.fail(Reason::NoRoute, format_args!("this node has no route to the first segment, {first}: add one"));
    }
    let name = spec.device.or(path.map(|path| path.device))?;
    // The kernel makes a reject route of any IPv6 route through `lo`.
    if name == DeviceName::LOOPBACK {
        draft.fail(
            Reason::Mismatch,
            format_args!(
                "the first segment, {first}, leads to lo: start with the next node's SID, and name no loopback device"
            ),
        );
        return None;
    }
    draft.device(name).filter(|device| device.link.up).map(|device| device.name)
}
