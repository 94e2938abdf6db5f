//! The spec that asks for what one of the kernel's routes does. Null stands for a field that is left out.

use serde_json::{Value, json};

use crate::api::{DeviceName, Kind, SRv6Mode};
use crate::kernel::model::{Encap, LinkKind, LocalSid, MAIN_TABLE, NextHop, Route, RouteKey, RouteKind, Survey};

type Spec = Result<Value, &'static str>;

pub(super) fn vrf_with_table(table: u32, survey: &Survey) -> Option<DeviceName> {
    survey.devices.iter().find(|device| device.link.kind == LinkKind::Vrf { table }).map(|device| device.name)
}

fn only_hop(route: &Route) -> Result<NextHop, &'static str> {
    if let [hop] = route.hops[..] { Ok(hop) } else { Err("a StaticLSP has one next hop and one backup") }
}

/// It has no destinations yet. `scope` has its table, its VRF or its match.
pub(super) fn route(metric: u32, route: &Route, scope: &Value, node_name: &str, survey: &Survey) -> (Kind, Spec) {
    let (kind, spec) = match &route.encap {
        None => (Kind::StaticRoute, plain(route)),
        Some(Encap::Srv6 { mode, segments, .. }) => {
            (Kind::SRv6Route, Ok(json!({"segments": segments, "mode": (*mode != SRv6Mode::Encap).then_some(mode)})))
        }
        Some(Encap::Mpls { labels, ttl }) => {
            let spec = only_hop(route).and_then(|NextHop { via, device, .. }| {
                let hop = json!({"nodeName": node_name, "outLabels": labels, "via": via, "device": device, "vrf": scope["vrf"]});
                match ttl {
                    0 | 255 => Ok(json!({"hops": [hop], "propagateTTL": (*ttl == 255 || survey.hides_label_hops).then_some(false)})),
                    _ => Err("a StaticLSP pushes the packet's own TTL, or 255"),
                }
            });
            (Kind::StaticLSP, spec)
        }
        Some(_) => (Kind::StaticRoute, Err("no object has that encapsulation")),
    };
    let whole = spec.map(|mut spec| {
        (spec["metric"], spec["mtu"], spec["preferredSource"]) =
            (metric.into(), json!(route.mtu), json!(route.preferred_source));
        (spec["match"], spec["table"]) = (scope["match"].clone(), scope["table"].clone());
        if kind != Kind::StaticLSP {
            (spec["nodeName"], spec["vrf"]) = (node_name.into(), scope["vrf"].clone());
        }
        spec
    });
    (kind, whole)
}

fn plain(route: &Route) -> Spec {
    let hop = |&NextHop { via, device, weight, on_link }: &NextHop| json!({"via": via, "device": device, "weight": (weight != 1).then_some(weight), "onLink": on_link.then_some(true)});
    match route.kind {
        RouteKind::Unicast => Ok(json!({"nextHops": Vec::from_iter(route.hops.iter().map(hop))})),
        RouteKind::Throw | RouteKind::Other => Err("a StaticRoute is not local, broadcast or multicast"),
        kind => Ok(json!({"type": kind})),
    }
}

pub(super) fn label(label: u32, route: &Route, node_name: &str, survey: &Survey) -> Spec {
    let NextHop { via, device, .. } = only_hop(route)?;
    let found = survey.devices.iter().find(|known| Some(known.name) == device);
    let vrf = found.and_then(|found| {
        vrf_with_table(found.table, survey).or(matches!(found.link.kind, LinkKind::Vrf { .. }).then_some(found.name))
    });
    let is_lookup = via.is_none() && (device == Some(DeviceName::LOOPBACK) || device == vrf);
    let out_labels = if let Some(Encap::Mpls { labels, .. }) = &route.encap { labels.as_slice() } else { &[] };
    let in_devices = Vec::from_iter(survey.label_inputs.iter().filter(|name| **name != DeviceName::LOOPBACK));
    let hop = json!({
        "nodeName": node_name, "inLabel": label, "inDevices": in_devices, "outLabels": out_labels, "via": via,
        "device": device.filter(|_| !is_lookup), "vrf": vrf.filter(|_| out_labels.is_empty()),
    });
    let propagates = route.propagate_ttl.unwrap_or(!survey.hides_label_hops);
    Ok(json!({"hops": [hop], "propagateTTL": (!propagates).then_some(false)}))
}

/// An entry of an SRv6Node's `sids`.
pub(super) fn sid(key: RouteKey, sid: &LocalSid, survey: &Survey) -> Spec {
    let LocalSid { behavior, next_hop, out_device, table, vrf_table, segments, psp, csid_lengths } = sid;
    if key.table != MAIN_TABLE {
        return Err("an SRv6Node's SIDs are in the main table");
    }
    if csid_lengths
        .is_some_and(|(block, csid)| ![block.saturating_add(csid), 128].contains(&key.destination.prefix_len()))
    {
        return Err("with NextCSID, a SID's prefix is the block and one CSID");
    }
    let table = table.or(*vrf_table);
    let vrf = table.and_then(|table| vrf_with_table(table, survey));
    let flavors = Vec::from_iter(psp.then_some("PSP").into_iter().chain(csid_lengths.and(Some("NextCSID"))));
    Ok(json!({
        "sid": key.destination, "behavior": behavior, "nextHop": next_hop, "device": out_device, "vrf": vrf,
        "table": table.filter(|_| vrf.is_none()), "segments": segments, "flavors": flavors,
        "blockLength": csid_lengths.map(|(block, _)| block),
    }))
}
