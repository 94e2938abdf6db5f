//! StaticLSP.

use std::net::IpAddr;
use std::sync::Arc;

use super::reentry::Vrf;
use super::{Draft, families, metric_of, of_family, reroute};
use crate::api::{Address, DeviceName, Hop, Label, ObjectId, Reason, StaticLSPSpec};
use crate::kernel::model::{
    Action, Device, Encap, Family, Feature, FilterKey, Hook, Key, LAST_FALLBACK_METRIC, MAIN_TABLE, NextHop, Route,
    Selector, Sysctl, Value,
};
use crate::support::stable_hash;

const POP_DEVICE: DeviceName = DeviceName::from_bytes(b"fibula-mpls");
const EXPLICIT_NULLS: [(u32, Family); 2] = [(0, Family::Ipv4), (2, Family::Ipv6)];
const LABEL_BYTES: u32 = 4;
/// After others' filters, and before a one-way link's, which take the packet away.
const FILTER_PRIORITY: u16 = 59_000;
/// A filter can look at no more.
const MAX_MATCHED_LABELS: usize = 7;

/// One of this node's hops as it is now, and the filters that count its packets.
#[derive(Debug, Default, PartialEq)]
pub struct HopInUse {
    pub in_label: Option<u32>,
    pub out_labels: Vec<u32>,
    pub via: Option<IpAddr>,
    pub device: Option<DeviceName>,
    pub is_on_backup: bool,
    /// It pops the label and looks the packet up.
    pub is_last: bool,
    pub counters: Vec<FilterKey>,
    pub drops: Vec<FilterKey>,
}

/// A way to a hop's next router.
struct Exit {
    via: IpAddr,
    device: Device,
    labels: Vec<u32>,
    is_backup: bool,
}

pub(super) fn describe(id: &ObjectId, spec: &StaticLSPSpec, node_name: &str, draft: &mut Draft<'_>) {
    if !draft.has(Feature::Mpls) {
        return;
    }
    let own = || spec.hops.iter().enumerate().filter(|(_, hop)| hop.node_name == node_name);
    for (at, hop) in own() {
        let vrf = match hop.vrf.map(|name| draft.vrf(name)) {
            Some(None) => {
                draft.intent.keeps_earlier_claims = true;
                continue;
            }
            vrf => vrf.flatten(),
        };
        let exits = exits(hop, vrf.filter(|_| hop.in_label.is_some()), draft);
        let mut in_use =
            HopInUse { in_label: hop.in_label.map(Label::get), is_last: hop.via.is_none(), ..HopInUse::default() };
        if let Some(exit) = exits.first() {
            (in_use.via, in_use.device) = (Some(exit.via), Some(exit.device.name));
            (in_use.out_labels, in_use.is_on_backup) = (exit.labels.clone(), exit.is_backup);
        }
        match hop.in_label {
            None => {
                push(id, spec, vrf, &exits, &spec.hops[at + 1..], draft);
                in_use.counters = count_departures(&exits, draft);
            }
            Some(label) => {
                switch(spec, hop, label, vrf, exits.first(), draft);
                let follows_own_pop = own().any(|(other, before)| other + 1 == at && before.via.is_none());
                (in_use.counters, in_use.drops) = filter_arrivals(hop, label, follows_own_pop, draft);
            }
        }
        draft.intent.hops.push(in_use);
    }
}

/// The exit to use, and then any standby. A path that works on its backup is ready.
fn exits(hop: &Hop, vrf: Option<Vrf>, draft: &mut Draft<'_>) -> Vec<Exit> {
    let Some(Address(via)) = hop.via else { return Vec::new() };
    let backup = hop.backup.iter().map(|backup| {
        (
            backup.via.0,
            backup.device,
            if backup.out_labels.is_empty() { &hop.out_labels } else { &backup.out_labels },
            true,
        )
    });
    // The kernel would look for a tenant's router in the main table next.
    let device_for = |named: Option<DeviceName>, via: IpAddr, draft: &mut Draft<'_>| {
        let name = draft.device_for(named, Some(via), vrf.map_or(MAIN_TABLE, |vrf| vrf.table))?;
        let is_inside = |vrf: Vrf| draft.host.device(name).is_some_and(|device| device.table == vrf.table);
        (named.is_some() || vrf.is_none_or(is_inside)).then_some(name)
    };
    let mut exits = Vec::new();
    for (via, named, labels, is_backup) in [(via, hop.device, &hop.out_labels, false)].into_iter().chain(backup) {
        let device =
            device_for(named, via, draft).and_then(|name| draft.host.device(name)).filter(|device| device.link.up);
        exits.extend(device.map(|device| Exit {
            via,
            device,
            labels: labels.iter().map(|label| label.get()).collect(),
            is_backup,
        }));
    }
    if hop.backup.is_some() {
        draft.intent.needs_agent = Some("only an agent moves a hop to its backup");
    }
    let works = |exit: &Exit| exit.device.has_carrier && !exit.device.is_port;
    exits.sort_by_key(|exit| !works(exit));
    if !exits.first().is_some_and(works) {
        match device_for(hop.device, via, draft) {
            Some(name) => _ = draft.routed_device(name),
            None => draft.fail(
                Reason::NoRoute,
                format_args!("the next router, {via}, is on none of this node's subnets: correct via, or set device"),
            ),
        }
    }
    exits
}

/// The most labels that later hops pile onto the ingress's stack. They drop in silence what then
/// does not fit, so the ingress must leave room.
fn growth(later: &[Hop]) -> u32 {
    let depths = later.iter().filter(|hop| hop.in_label.is_some()).scan(0, |depth: &mut i32, hop| {
        *depth +=
            hop.backup.iter().map(|backup| backup.out_labels.len()).fold(hop.out_labels.len(), usize::max) as i32 - 1;
        Some(*depth)
    });
    depths.max().unwrap_or_default().max(0) as u32
}

pub(super) fn next_hop(family: Family, via: IpAddr, device: DeviceName) -> NextHop {
    match (family, via) {
        // As in 6PE: an IPv6 route names an IPv4 router by its mapped address.
        (Family::Ipv6, IpAddr::V4(via)) => {
            NextHop { on_link: true, ..NextHop::new(Some(via.to_ipv6_mapped().into()), Some(device)) }
        }
        _ => NextHop::new(Some(via), Some(device)),
    }
}

fn push(id: &ObjectId, spec: &StaticLSPSpec, vrf: Option<Vrf>, exits: &[Exit], later: &[Hop], draft: &mut Draft<'_>) {
    let table = draft.steer(spec.traffic.as_ref(), vrf.map(|vrf| vrf.table), &spec.destinations);
    draft.forward(families(&spec.destinations));
    let (room, ttl) = (growth(later) * LABEL_BYTES, if spec.propagate_ttl == Some(false) { 255 } else { 0 });
    let route = |exit: &Exit, family: Family| Route {
        hops: vec![next_hop(family, exit.via, exit.device.name)],
        encap: Some(Encap::Mpls { labels: exit.labels.clone(), ttl }),
        mtu: spec
            .mtu
            .or((room > 0).then_some(exit.device.link.mtu.min(65520)))
            .map(|mtu| mtu.saturating_sub(room).max(68)),
        ..Route::default()
    };
    for family in families(&spec.destinations) {
        let mut pushing = exits.first().map(|exit| route(exit, family));
        let mut is_alive = exits.first().is_none_or(|exit| exit.device.has_carrier);
        // An IPv6 error finds its way by the VRF of the outgoing device, which would be the core's. NAT passes over a
        // VRF's own device, so the packet still meets it only once.
        if let Some(vrf) = vrf.filter(|_| family == Family::Ipv6 && draft.has(Feature::Reroute)) {
            let own_table = reroute::table_of(id);
            draft.second_step(own_table, family, &spec.destinations, pushing.clone());
            let first_step = |(second, exit): (Route, &Exit)| {
                reroute::first_step(own_table, &second, vrf.name, exit.device.link.mtu, false)
            };
            pushing = pushing.zip(exits.first()).map(first_step);
            // The VRF stays up, so the kernel does not take this route away with the core's device.
            is_alive &= !exits.is_empty();
        }
        draft.routes(of_family(&spec.destinations, family), table, metric_of(spec.metric, is_alive), pushing);
    }
    if vrf.is_some() && spec.metric < Some(LAST_FALLBACK_METRIC) {
        draft.hold(table, spec.destinations.iter().map(|prefix| prefix.0), false);
    }
    draft.intent.standby =
        exits.get(1).filter(|exit| exit.device.has_carrier).map(|exit| Box::new(route(exit, Family::Ipv4)));
}

/// Both exits keep their counters, so that moving between them loses no count.
fn count_departures(exits: &[Exit], draft: &mut Draft<'_>) -> Vec<FilterKey> {
    let mut keys = Vec::new();
    for exit in exits {
        let labels: Vec<u32> = exit.labels.iter().copied().take(MAX_MATCHED_LABELS).collect();
        let entry = match labels.as_slice() {
            [only] => *only,
            stack => {
                stable_hash(&stack.iter().flat_map(|label| label.to_be_bytes()).collect::<Vec<u8>>()) as u32 >> 9
                    | 1 << 23
            }
        };
        let key = FilterKey { device: exit.device.name, hook: Hook::Egress, priority: FILTER_PRIORITY, entry };
        draft.filter(
            key,
            Selector { is_whole_stack: labels == exit.labels, labels, ..Selector::default() },
            &[Action::Count],
        );
        keys.extend((!keys.contains(&key)).then_some(key));
    }
    keys
}

pub fn arrival_filter(device: DeviceName, label: u32) -> FilterKey {
    FilterKey { device, hook: Hook::Ingress, priority: FILTER_PRIORITY, entry: label }
}

/// The kernel would pop the two explicit null labels to `lo`, where firewalls accept everything.
fn accept_labels(device: DeviceName, draft: &mut Draft<'_>) {
    draft.sysctl(Sysctl::MplsInput(device));
    for (label, family) in EXPLICIT_NULLS {
        let selector = Selector { labels: vec![label], is_whole_stack: true, ..Selector::default() };
        draft.filter(arrival_filter(device, label), selector.clone(), &[Action::PopLabel(Some(family))]);
        // RFC 4182 allows them above other labels too.
        let next = FilterKey { priority: FILTER_PRIORITY + 1, ..arrival_filter(device, label) };
        draft.filter(next, Selector { is_whole_stack: false, ..selector }, &[Action::PopLabel(None)]);
    }
}

/// Turns MPLS input on for the hop's devices, and returns them. A pod or a tenant must not be able to inject labels.
fn take_labels(hop: &Hop, draft: &mut Draft<'_>) -> Vec<DeviceName> {
    let mut devices = draft.named_or_all(&hop.in_devices, Sysctl::MplsInput);
    if hop.in_devices.is_empty() {
        let any_is_up = |devices: &[Device]| devices.iter().any(|device| device.link.up);
        let had_any = any_is_up(&devices);
        devices.retain(|device| !device.is_port && device.table == MAIN_TABLE && !draft.host.faces_pods(device.name));
        if had_any && !any_is_up(&devices) {
            draft.fail(
                Reason::Mismatch,
                "all of this node's devices seem to lead to pods or tenants, so none takes labels: set inDevices",
            );
        }
    }
    for device in &devices {
        draft.refuse_port(device);
        accept_labels(device.name, draft);
    }
    devices.iter().map(|device| device.name).collect()
}

/// Linux has one label space, so every device that takes any label gets a filter for this one. It counts on the hop's
/// own devices, and drops on the rest. Others' labels, such as LDP's, meet no filter. Returns both lists.
fn filter_arrivals(
    hop: &Hop,
    label: Label,
    follows_own_pop: bool,
    draft: &mut Draft<'_>,
) -> (Vec<FilterKey>, Vec<FilterKey>) {
    let allowed = take_labels(hop, draft);
    let (mut counters, mut drops) = (Vec::new(), Vec::new());
    // A port passes its packets on to its bond or bridge, whose filter decides.
    let routed = draft.host.foreign_devices().into_iter().filter(|device| !device.is_port);
    let takes_inner_label = follows_own_pop || hop.in_devices.is_empty() || allowed.contains(&DeviceName::LOOPBACK);
    for name in routed.map(|device| device.name).chain([POP_DEVICE]) {
        // A label that was under another arrives on one of these, and that must be no way round the filter.
        let is_allowed =
            allowed.contains(&name) || ([POP_DEVICE, DeviceName::LOOPBACK].contains(&name) && takes_inner_label);
        if allowed.contains(&name) || draft.host.takes_labels(name) {
            let (key, (action, keys)) = (
                arrival_filter(name, label.get()),
                if is_allowed { (Action::Count, &mut counters) } else { (Action::Drop, &mut drops) },
            );
            draft.filter(key, Selector { labels: vec![label.get()], ..Selector::default() }, &[action]);
            keys.push(key);
        }
    }
    (counters, drops)
}

fn switch(spec: &StaticLSPSpec, hop: &Hop, label: Label, vrf: Option<Vrf>, exit: Option<&Exit>, draft: &mut Draft<'_>) {
    // Growing in steps keeps the number of different demands small.
    draft.sysctl(Sysctl::LabelTable((label.get() + 1).next_power_of_two().clamp(1024, Label::MAX)));
    let next = match hop.via {
        Some(_) => exit.map(|exit| NextHop::new(Some(exit.via), Some(exit.device.name))),
        None => Some(look_up(spec, vrf, draft)),
    };
    let labels = exit.map(|exit| exit.labels.clone()).filter(|labels| !labels.is_empty());
    let route = next.map(|next| Route {
        hops: vec![next],
        propagate_ttl: labels.is_none().then_some(spec.propagate_ttl != Some(false)),
        encap: labels.map(|labels| Encap::Mpls { labels, ttl: 0 }),
        ..Route::default()
    });
    draft.claim(Key::Label(label.get()), route.map(|route| Value::Route(Arc::new(route))));
}

/// The packet arrives again, to be routed or to have its next label read.
fn look_up(spec: &StaticLSPSpec, vrf: Option<Vrf>, draft: &mut Draft<'_>) -> NextHop {
    let families: Vec<Family> = match spec.destinations.is_empty() {
        true => draft.kernel_families().collect(),
        false => families(&spec.destinations).collect(),
    };
    draft.forward(families);
    let device = vrf.map(|vrf| draft.vrf_port(vrf)).unwrap_or_else(|| {
        draft.reentry_device(POP_DEVICE, None);
        draft.needs_loose_firewall();
        accept_labels(POP_DEVICE, draft);
        POP_DEVICE
    });
    NextHop::new(None, Some(device))
}
