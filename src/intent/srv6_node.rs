//! SRv6Node.

use std::net::IpAddr;

use super::{Draft, derived_name};
use crate::api::{Address, Behavior, DeviceName, Flavor, Reason, SRv6NodeSpec, Sid};
use crate::kernel::model::{Encap, Family, Feature, Key, Link, LinkKind, LocalSid, MAIN_TABLE, Route, Sysctl, Value};

/// A SID is a route and needs a device. `lo` cannot serve, and a real one would take the SID down with it.
const ANCHOR: DeviceName = DeviceName::from_bytes(b"fibula-srv6");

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
    for sid in spec.all_sids() {
        let route = sid_route(&sid, draft);
        draft.routes([sid.sid.0.into()].into_iter(), MAIN_TABLE, None, route);
    }
    if spec.sids.iter().any(|sid| sid.behavior == Behavior::EndDX4) {
        // End.DX4 leaves the packet on the device that it came by, and that one's security is not ours to loosen.
        let mut usable = in_devices.iter().filter(|device| device.link.up).map(|device| device.name);
        if let Some(name) = usable.find(|name| draft.host.filters_reverse_paths(*name)) {
            let advice = format_args!(
                "reverse-path filtering on {name} can drop what End.DX4 decapsulates: set net.ipv4.conf.all.rp_filter and \
                 net.ipv4.conf.{name}.rp_filter to 0, leave {name} out of inDevices, or use End.DT4"
            );
            draft.fail(Reason::Mismatch, advice);
        }
    }
}

fn sid_route(sid: &Sid, draft: &mut Draft<'_>) -> Option<Route> {
    let address = sid.sid.0.addr();
    if sid.sid.0.prefix_len() == 128 && draft.host.local_address(address.into()).is_some() {
        draft.fail(
            Reason::Conflict,
            format_args!("the SID {address} is also an address of this node, and that wins: remove the address"),
        );
    }
    let next_hop = sid.next_hop.map(Address::get);
    let is_link_local = matches!(next_hop, Some(IpAddr::V6(hop)) if hop.is_unicast_link_local());
    if let Some(hop) = next_hop.filter(|_| !is_link_local).or(sid.segments.first().map(|first| first.0.into())) {
        match draft.host.path_to(hop) {
            Some(path) => _ = draft.device(path.device),
            None => draft.fail(
                Reason::NoRoute,
                format_args!("the SID {address} sends to {hop}, and this node has no route there: add one"),
            ),
        }
    }
    if matches!(sid.behavior, Behavior::EndDX4 | Behavior::EndDT4 | Behavior::EndDT46) {
        draft.forward([Family::Ipv4]);
    }
    if sid.behavior == Behavior::EndB6Encaps {
        draft.sysctl(Sysctl::HashFlowLabels);
    }
    let (table, vrf_table) = tables(sid, draft)?;
    let device = match sid.device {
        Some(name) => draft.device(name).filter(|device| device.link.up)?.name,
        None => {
            draft.own_link(ANCHOR, Link::new(LinkKind::Dummy, 0));
            draft.sysctl(Sysctl::EnableIpv6(ANCHOR));
            ANCHOR
        }
    };
    let behavior = LocalSid {
        behavior: sid.behavior,
        next_hop,
        out_device: sid.device.and(Some(device)).filter(|_| sid.behavior == Behavior::EndDX2 || is_link_local),
        table,
        vrf_table,
        segments: sid.segments.iter().map(|segment| segment.0).collect(),
        psp: sid.flavors.contains(&Flavor::Psp),
        csid_lengths: sid.csid_lengths(),
    };
    Some(Route { encap: Some(Encap::LocalSid(behavior)), ..Route::through(device) })
}

/// The SID's plain table or its VRF's table. Linux can decapsulate IPv4 only into a VRF, so a table
/// that has none is given one.
fn tables(sid: &Sid, draft: &mut Draft<'_>) -> Option<(Option<u32>, Option<u32>)> {
    let table = match sid.vrf {
        Some(name) => draft.vrf_table(name)?,
        None => match sid.table {
            Some(table) => table,
            None => return Some((None, None)),
        },
    };
    if sid.behavior == Behavior::EndT || (sid.behavior == Behavior::EndDT6 && sid.vrf.is_none()) {
        return Some((Some(table), None));
    }
    let kind = LinkKind::Vrf { table };
    match draft.host.foreign_devices().into_iter().find(|device| device.link.kind == kind) {
        Some(vrf) => _ = draft.device(vrf.name),
        None => {
            let name = derived_name("fib-vrf", &table.to_string());
            draft.own_link(name, Link::new(kind, 0));
            draft.accept_any_source(name);
            draft.sysctl(Sysctl::EnableIpv6(name));
        }
    }
    draft.sysctl(Sysctl::VrfStrictMode);
    Some((None, Some(table)))
}
