//! Random objects, and the packets that each promises to carry. Every slot has addresses and labels of its own.

use proptest::prelude::*;
use proptest::sample::select;

use super::network::{LAN, Network, REMOTE, uplink_gateway};
use super::wire::{NODE, Outer, Probe};
use crate::lab::object;

const UPLINKS: [&str; 2] = ["eth0", "eth1"];

/// Whose traffic a route takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    Main,
    Match,
    Vrf,
}

/// Where a SID unwraps to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exit {
    Main,
    Vrf,
    VrfByTable,
    NextHop4,
    NextHop6,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Object {
    Route { uplink: usize, scope: Scope, names_device: bool },
    Mapping,
    Encapsulate { uplink: usize, scope: Scope, names_device: bool },
    Push { uplink: usize, scope: Scope, names_device: bool },
    Swap { uplink: usize },
    Pop { into_vrf: bool },
    End,
    EndX { uplink: usize },
    Unwrap(Exit),
}

pub fn any(has_full_kernel: bool) -> BoxedStrategy<Object> {
    let scopes = &[Scope::Main, Scope::Match, Scope::Vrf][..if has_full_kernel { 3 } else { 2 }];
    let way = || (0..2_usize, select(scopes), proptest::bool::ANY);
    let route = way().prop_map(|(uplink, scope, names_device)| Object::Route { uplink, scope, names_device });
    if !has_full_kernel {
        return prop_oneof![2 => route, 1 => Just(Object::Mapping)].boxed();
    }
    prop_oneof![
        2 => route,
        1 => Just(Object::Mapping),
        3 => way().prop_map(|(uplink, scope, names_device)| Object::Encapsulate { uplink, scope, names_device }),
        2 => way().prop_map(|(uplink, scope, names_device)| Object::Push { uplink, scope, names_device }),
        1 => (0..2_usize).prop_map(|uplink| Object::Swap { uplink }),
        2 => proptest::bool::ANY.prop_map(|into_vrf| Object::Pop { into_vrf }),
        1 => Just(Object::End),
        1 => (0..2_usize).prop_map(|uplink| Object::EndX { uplink }),
        3 => select(&[Exit::Main, Exit::Vrf, Exit::VrfByTable, Exit::NextHop4, Exit::NextHop6][..]).prop_map(Object::Unwrap),
    ]
    .boxed()
}

pub fn translator() -> String {
    object("Translator", "border", "prefix: '2001:db8:64::/96'")
}

/// What one slot's object uses.
struct Names {
    destinations: [String; 2],
    sid: String,
    label: u32,
    pod: String,
}

impl Names {
    fn of(slot: usize) -> Self {
        Self {
            destinations: [format!("198.51.100.1{slot}"), format!("2001:db8:5::1{slot}")],
            sid: format!("2001:db8:f9::{slot}d"),
            label: 100 + slot as u32,
            pod: format!("2001:db8:1::10{slot}"),
        }
    }
}

fn remote_sid(uplink: usize) -> String {
    format!("2001:db8:f{uplink}::d")
}

impl Object {
    pub fn manifest(self, slot: usize) -> String {
        let Names { destinations: [ipv4, ipv6], sid, label, pod } = Names::of(slot);
        let to = format!("destinations: [{ipv4}, '{ipv6}']");
        let device = |uplink: usize, is_named: bool| {
            if is_named { format!("device: {},", UPLINKS[uplink]) } else { String::new() }
        };
        let matching = |scope: Scope| {
            if scope == Scope::Match { "match: {sources: [192.0.2.0/26, '2001:db8:1::/64']}," } else { "" }
        };
        let vrf = |is_in_vrf: bool| if is_in_vrf { "vrf: red," } else { "" };
        let sids = |fields: String| ("SRv6Node", format!("sids: [{{sid: '{sid}', {fields}}}]"));
        let (kind, spec) = match self {
            Self::Route { uplink, scope, names_device } => {
                let hop = format!(
                    "{} via: '{}'",
                    device(uplink, names_device || scope == Scope::Vrf),
                    uplink_gateway(uplink, false)
                );
                ("StaticRoute", format!("{to}, {} {} nextHops: [{{{hop}}}]", matching(scope), vrf(scope == Scope::Vrf)))
            }
            Self::Mapping => ("ExplicitAddressMapping", format!("ipv4: {ipv4}, ipv6: '{pod}'")),
            Self::Encapsulate { uplink, scope, names_device } => {
                let place = [matching(scope), vrf(scope == Scope::Vrf), &device(uplink, names_device)].concat();
                ("SRv6Route", format!("{to}, {place} segments: ['{}']", remote_sid(uplink)))
            }
            Self::Push { uplink, scope, names_device } => {
                let way = format!(
                    "{} {} via: {}",
                    vrf(scope == Scope::Vrf),
                    device(uplink, names_device),
                    uplink_gateway(uplink, true)
                );
                (
                    "StaticLSP",
                    format!("{to}, {} hops: [{{nodeName: node, outLabels: [{label}], {way}}}]", matching(scope)),
                )
            }
            Self::Swap { uplink } => {
                let via = uplink_gateway(uplink, true);
                ("StaticLSP", format!("hops: [{{nodeName: node, inLabel: {label}, outLabels: [900], via: {via}}}]"))
            }
            Self::Pop { into_vrf } => {
                ("StaticLSP", format!("hops: [{{nodeName: node, {} inLabel: {label}}}]", vrf(into_vrf)))
            }
            Self::End => sids("behavior: End".to_owned()),
            Self::EndX { uplink } => sids(format!("behavior: End.X, nextHop: '{}'", uplink_gateway(uplink, false))),
            Self::Unwrap(Exit::Main) => sids("behavior: End.DT46, table: 254".to_owned()),
            Self::Unwrap(Exit::Vrf) => sids("behavior: End.DT46, vrf: red".to_owned()),
            Self::Unwrap(Exit::VrfByTable) => sids("behavior: End.DT46, table: 100".to_owned()),
            Self::Unwrap(Exit::NextHop4) => sids(format!("behavior: End.DX4, nextHop: {}", uplink_gateway(0, true))),
            Self::Unwrap(Exit::NextHop6) => sids(format!("behavior: End.DX6, nextHop: '{}'", uplink_gateway(1, false))),
        };
        object(kind, &format!("slot-{slot}"), &spec)
    }

    pub fn probes(self, slot: usize, net: &Network) -> Vec<Probe> {
        let Names { destinations, sid, label, pod } = Names::of(slot);
        // With its uplink gone, a default route may still lead to a segment or a next hop.
        let towards = |address: String, uplink: usize| {
            let is_by_core = net.node.try_run(&format!("ip route get {address}")).stdout.contains("dev core");
            if is_by_core { "core" } else { UPLINKS[uplink] }
        };
        let to_gateway = |uplink: usize, is_ipv4: bool| towards(uplink_gateway(uplink, is_ipv4), uplink);
        let outward = |scope: Scope, exit: &'static str, outer: Outer| {
            let entry = if scope == Scope::Vrf { "tenant" } else { "lan" };
            let probe = |(from, to): (&str, &String)| Probe::new(entry, from, to).leaves_by(exit, outer.clone());
            Vec::from_iter(LAN.into_iter().zip(&destinations).map(probe))
        };
        let inward = |outer: Outer, to: [&str; 2], exit: &'static str, leaving: Outer| {
            let probe =
                |(from, to)| Probe::new("core", from, to).wrapped(outer.clone()).leaves_by(exit, leaving.clone());
            Vec::from_iter(REMOTE.into_iter().zip(to).map(probe))
        };
        let to_main = |outer: Outer| {
            [
                inward(outer.clone(), LAN, "lan", Outer::None),
                inward(outer, ["192.0.2.1", "2001:db8:1::1"], NODE, Outer::None),
            ]
            .concat()
        };
        let (to_sid, anywhere) = (Outer::Segments(vec![sid.clone()]), ["203.0.113.77", "2001:db8:77::7"]);
        match self {
            Self::Route { uplink, scope, .. } => outward(scope, UPLINKS[uplink], Outer::None),
            Self::Encapsulate { uplink, scope, .. } => {
                outward(scope, towards(remote_sid(uplink), uplink), Outer::Segments(vec![remote_sid(uplink)]))
            }
            Self::Push { uplink, scope, .. } => outward(scope, UPLINKS[uplink], Outer::Label(label)),
            Self::Mapping => vec![
                Probe::new("lan", &pod, "2001:db8:64::203.0.113.9")
                    .leaves_by("core", Outer::None)
                    .seen_from(&destinations[0]),
            ],
            Self::Swap { uplink } => inward(Outer::Label(label), LAN, UPLINKS[uplink], Outer::Label(900)),
            Self::Pop { into_vrf: false } => to_main(Outer::Label(label)),
            Self::Pop { into_vrf: true } => inward(Outer::Label(label), LAN, "tenant", Outer::None),
            // An End promises nothing about the way to the next segment, so that leads back by `core`.
            Self::End => {
                let next = "2001:db8:f8::d".to_owned();
                inward(Outer::Segments(vec![sid, next.clone()]), LAN, "core", Outer::Segments(vec![next]))
            }
            Self::EndX { uplink } => {
                let next = remote_sid(1 - uplink);
                inward(
                    Outer::Segments(vec![sid, next.clone()]),
                    LAN,
                    to_gateway(uplink, false),
                    Outer::Segments(vec![next]),
                )
            }
            Self::Unwrap(Exit::Main) => to_main(to_sid),
            // The table is empty then, and the SID leads nowhere.
            Self::Unwrap(Exit::VrfByTable) if !net.has_vrf.get() => Vec::new(),
            Self::Unwrap(Exit::Vrf | Exit::VrfByTable) => inward(to_sid, LAN, "tenant", Outer::None),
            Self::Unwrap(Exit::NextHop4) => inward(to_sid, anywhere, to_gateway(0, true), Outer::None)[..1].to_vec(),
            Self::Unwrap(Exit::NextHop6) => inward(to_sid, anywhere, to_gateway(1, false), Outer::None)[1..].to_vec(),
        }
    }
}
