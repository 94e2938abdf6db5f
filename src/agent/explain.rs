//! `fibula explain`. The kernel says which route a packet takes, and the delta says whose that is.

use std::net::IpAddr;

use crate::api::DeviceName;
use crate::intent::{self, Question};
use crate::kernel::model::{
    Action, Class, Device, Encap, Family, Host, Interest, Key, LOCAL_TABLE, MAIN_TABLE, NetfilterHook, Packet, Route,
    RouteKey, RouteKind, Value,
};
use crate::plan::Delta;
use crate::subsystems::{Context, Explained, Lookup, Step, Subsystem};

fn sent_on(route: &Route) -> String {
    let devices: Vec<String> = route.hops.iter().filter_map(|hop| Some(hop.device?.to_string())).collect();
    format!("sent on {}", devices.join(" or "))
}

fn step(key: &Key, value: &dyn std::fmt::Display, is_ours: bool, cx: &Context<'_>) -> Step {
    let speaker =
        cx.routes.owner().filter(|_| matches!(key, Key::Route(route) if cx.routes.installed_at(route).is_some()));
    let owner = cx
        .delta
        .winner(key)
        .or(speaker)
        .map_or_else(|| "left by an earlier run".to_owned(), |owner| owner.id.to_string());
    Step { what: format!("{key} {value}").trim_end().to_owned(), object: is_ours.then_some(owner) }
}

/// Our rules that match, with their tables, in the kernel's order.
fn rules_for<'a>(packet: &Packet, delta: &'a Delta) -> impl Iterator<Item = (&'a Key, u32)> {
    delta.claimed(Class::Rule).filter_map(|key| match key {
        Key::Rule(rule) if rule.matches(packet) => Some((key, rule.table)),
        _ => None,
    })
}

/// The kernel only says that it would drop the packet, so this finds the route of ours that does it.
fn dropping_route(packet: &Packet, cx: &Context<'_>) -> Option<(RouteKey, Route, bool)> {
    let best_in = |table: u32| {
        let covering = cx.delta.claimed(Class::Route).filter_map(|key| match (key, cx.delta.observed(key)?) {
            (Key::Route(key), Value::Route(route)) if key.table == table => Some((*key, route)),
            _ => None,
        });
        covering
            .filter(|(key, _)| key.destination.contains(&packet.destination))
            .min_by_key(|(key, _)| (std::cmp::Reverse(key.destination.prefix_len()), key.metric))
            .filter(|(_, route)| route.kind != RouteKind::Throw)
    };
    let (key, route) = rules_for(packet, cx.delta).map(|(_, table)| table).chain([MAIN_TABLE]).find_map(best_in)?;
    (route.kind != RouteKind::Unicast).then(|| (key, Route::clone(route), true))
}

/// Adds the steps of one lookup, and returns its route or else the verdict.
fn look_up(packet: &Packet, steps: &mut Vec<Step>, cx: &mut Context<'_>) -> Result<Route, String> {
    let (key, route, is_ours) = cx.kernel.route_for(packet).or_else(|error| match error.errno {
        libc::ENETUNREACH => Err(format!("dropped: this node has no route to {}", packet.destination)),
        _ => dropping_route(packet, cx).ok_or_else(|| {
            format!("dropped by a route or rule that Fibula did not make, or by reverse-path filtering: {error}")
        }),
    })?;
    if key.table == LOCAL_TABLE || route.kind == RouteKind::Other {
        return Err("delivered to this node".to_owned());
    }
    if key.table != MAIN_TABLE {
        let ours = rules_for(packet, cx.delta).find(|(_, table)| *table == key.table);
        let theirs = || Step { what: format!("a rule that leads to table {}", key.table), object: None };
        steps.push(ours.map_or_else(theirs, |(rule, _)| step(rule, &"", true, cx)));
    }
    steps.push(step(&Key::Route(key), &route, is_ours, cx));
    if route.kind == RouteKind::Unicast { Ok(route) } else { Err(format!("dropped by a route of type {route}")) }
}

fn arrival_device(source: IpAddr, cx: &mut Context<'_>) -> Option<DeviceName> {
    let towards_source = cx.kernel.path_to(source).map(|path| path.device);
    let mut others =
        cx.kernel.foreign_devices().into_iter().filter(|device| device.has_carrier).map(|device| device.name);
    towards_source.or_else(|| others.find(|name| *name != DeviceName::LOOPBACK))
}

pub(super) fn packet(
    mut packet: Packet,
    subsystems: &[Box<dyn Subsystem>],
    cx: &mut Context<'_>,
) -> Result<Explained, String> {
    let (source, destination) = (packet.source.ok_or("give a source")?, packet.destination);
    if let Some(name) = &mut packet.input_device {
        let missing = || format!("there is no device {name} on this node: correct --input-device");
        let device = cx.kernel.device(*name).ok_or_else(missing)?;
        // What arrives on a port is routed as coming from its bridge or bond.
        let master = device.link.master.filter(|_| device.is_port).and_then(|index| cx.kernel.device_name(index));
        *name = master.unwrap_or(device.name);
    }
    // A tenant's gateway address is the node's own, and what it sends does not arrive from anywhere.
    let in_vrf = packet.input_device.filter(|name| cx.kernel.vrf_table(*name).is_some());
    if let Some(vrf) = in_vrf.filter(|vrf| cx.kernel.has_address_in(*vrf, source)) {
        (packet.input_device, packet.output_device) = (None, Some(vrf));
    }
    if packet.input_device.is_none() && cx.kernel.local_address(source).is_none() {
        packet.input_device = arrival_device(source, cx);
    }
    let mut explained = Explained::default();
    let is_forwarded = packet.input_device.is_some() && cx.kernel.local_address(destination).is_none();
    if is_forwarded && !cx.kernel.forwards(Family::of(destination)) {
        explained.verdict = "dropped: this node does not forward this family".to_owned();
        return Ok(explained);
    }
    let arrival = packet.input_device.and_then(|name| cx.kernel.device(name));
    if let Some(Device { name, .. }) =
        arrival.filter(|device| is_forwarded && destination.is_ipv4() && !device.forwards)
    {
        explained.verdict = format!("dropped: net.ipv4.conf.{name}.forwarding is 0");
        return Ok(explained);
    }
    let route = look_up(&packet, &mut explained.steps, cx);
    let verdict = route.clone().and_then(|route| send(&route, destination, &mut explained.steps, cx));
    explained.verdict = verdict.unwrap_or_else(|verdict| verdict);
    let lookup = Lookup { source, destination, input_device: packet.input_device, is_forwarded, route: route.ok() };
    for subsystem in subsystems {
        subsystem.explain(&lookup, &mut explained, cx);
    }
    if packet.input_device.is_some() {
        let hook = if is_forwarded { NetfilterHook::Forward } else { NetfilterHook::Input };
        let families =
            Family::BOTH.into_iter().filter(|family| explained.translated || *family == Family::of(destination));
        // It is polled only while some object depends on it.
        if !cx.objects.answers().has_asked(Question::Firewall) {
            cx.kernel.forget_firewall();
        }
        let firewall = cx.kernel.firewall();
        explained.advisories.extend(families.flat_map(|family| firewall.warnings(hook, family)));
    }
    Ok(explained)
}

fn send(route: &Route, destination: IpAddr, steps: &mut Vec<Step>, cx: &mut Context<'_>) -> Result<String, String> {
    match &route.encap {
        Some(Encap::Reroute { mark, .. }) => {
            let second = cx.kernel.route_for(&Packet { mark: Some(*mark), ..Packet::to(destination) }).ok();
            let (_, second, _) =
                second.filter(|(key, ..)| key.table == *mark).ok_or("dropped: the tunnel has no way out")?;
            send(&second, destination, steps, cx)
        }
        Some(Encap::Srv6 { segments, .. }) if let Some(first) = segments.first() => {
            let onward = look_up(&Packet::to((*first).into()), steps, cx)?;
            Ok(format!("given its segments and {}, towards {first}", sent_on(&onward)))
        }
        Some(Encap::LocalSid(sid)) => Ok(format!("handled by this node's {} SID", sid.behavior)),
        Some(Encap::Mpls { .. }) => Ok(format!("labelled and {}", sent_on(route))),
        _ => Ok(sent_on(route)),
    }
}

pub(super) fn label(label: u32, input_device: Option<DeviceName>, cx: &Context<'_>) -> Explained {
    let key = Key::Label(label);
    let Some(Value::Route(route)) = cx.delta.observed(&key) else {
        let verdict = format!("no object has label {label} here: `ip -M route` lists other programs' labels");
        return Explained { verdict, ..Explained::default() };
    };
    let verdict = match (input_device.filter(|device| !takes_label(*device, label, cx)), &route.encap) {
        (Some(device), _) => format!("dropped: {device} is not among the hop's inDevices"),
        (None, Some(_)) => format!("swapped and {}", sent_on(route)),
        (None, None) if route.hops.iter().all(|hop| hop.via.is_none()) => "popped and looked up again".to_owned(),
        (None, None) => format!("popped and {}", sent_on(route)),
    };
    Explained { verdict, steps: vec![step(&key, route, true, cx)], ..Explained::default() }
}

fn takes_label(device: DeviceName, label: u32, cx: &Context<'_>) -> bool {
    let filter = cx.delta.observed(&Key::Filter(intent::arrival_filter(device, label)));
    matches!(filter, Some(Value::Filter(filter)) if filter.actions == [Action::Count])
}
