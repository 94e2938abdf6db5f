//! What each object wants of the kernel, given the facts of the node. No I/O.

mod explicit_address_mapping;
mod gateway;
mod input;
mod leases;
mod liveness;
mod nat64;
mod neighbours;
mod on_demand_peering;
mod questions;
mod reentry;
mod reroute;
mod reservation;
mod srv6_node;
mod srv6_route;
mod static_lsp;
mod static_route;
mod steering;
mod translator;
mod translator_ports;
mod unidirectional_link;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net};

use self::reentry::Vrf;
use crate::api::{Address, DeviceName, FastPathStatus, Object, Problem, Reason, Spec};
use crate::kernel::model::{
    Action, Device, Family, Feature, Filter, FilterKey, Host, Key, LAST_FALLBACK_METRIC, Link, LinkKind, MAIN_TABLE,
    Mapping, Route, RouteKey, RouteKind, Selector, Sysctl, Value, demoted,
};
use crate::support::stable_hash;

pub use explicit_address_mapping::{is_steered, mapping_claims};
pub use gateway::{GatewayClaims, IDS_PER_GATEWAY};
pub use input::{Input, InputKey, Inputs};
pub use leases::{FeedIdentity, LeasedReceiver, Leases};
pub use liveness::{HopCheck, Liveness, Method};
pub use questions::{IdealHost, Question, Recorder};
pub use reservation::{Reservation, reservations};
pub use srv6_route::{PathChoice, Tunnel};
pub use static_lsp::{HopInUse, arrival_filter};
pub use steering::FIRST_MATCH_PRIORITY;
pub use steering::MatchTables;

/// Lower than FRR's 20 and BIRD's 32, so that a route which someone declared beats a learned one.
pub const DEFAULT_METRIC: u32 = 10;

/// One object's request for one key.
#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    /// None keeps whatever is there: the object cannot say what it wants just now, and removing a
    /// route would send its traffic somewhere else.
    pub value: Option<Value>,
    /// Other objects may want the same value here, and that is no conflict.
    pub is_shared: bool,
}

#[derive(Debug, Default, PartialEq)]
pub struct Intent {
    pub claims: Vec<(Key, Claim)>,
    /// Why the object cannot be ready even when all its claims are met.
    pub problem: Option<Problem>,
    /// What may keep its packets from flowing, where nobody but the administrator can tell.
    pub advisories: Vec<String>,
    /// It cannot even name its keys just now, so it holds on to those that it last claimed.
    pub keeps_earlier_claims: bool,
    /// What does not work unless an agent is running.
    pub needs_agent: Option<&'static str>,
    /// The last segment of each SRv6 tunnel that starts here, with the index of the VRF whose traffic it carries.
    pub tunnel_exits: Vec<(Ipv6Addr, Option<u32>)>,
    /// The table that only serves its other routes.
    pub own_table: Option<u32>,
    /// It holds on to the routes that it last claimed there.
    pub keeps_own_table: bool,
    /// This node's hops of a label-switched path.
    pub hops: Vec<HopInUse>,
    /// What it has read, or wants to, of what subsystems find out.
    pub inputs: Vec<InputKey>,
    /// The route that would take over from the ingress's.
    pub standby: Option<Box<Route>>,
    /// The mode of each of a translator's fast devices.
    pub fast_path: Vec<FastPathStatus>,
}

/// Everything that an intent may depend on.
pub struct Facts<'a> {
    pub node_name: &'a str,
    /// The Translator that won on this node.
    pub translator: Option<&'a Object>,
    pub match_tables: &'a MatchTables,
    pub inputs: &'a Inputs,
    /// Without one, no probe or protocol runs.
    pub has_agent: bool,
    pub host: &'a mut dyn Host,
}

pub fn of(object: &Object, facts: Facts<'_>) -> Intent {
    let Facts { node_name, translator, match_tables, inputs, has_agent, host } = facts;
    let mut draft = Draft { intent: Intent::default(), match_tables, inputs, has_agent, host };
    match &object.spec {
        Ok(Spec::StaticRoute(spec)) => static_route::describe(spec, &mut draft),
        Ok(Spec::Translator(spec)) => translator::describe(spec, object.created > 0, &mut draft),
        Ok(Spec::StaticMapping(ipv4, ipv6)) => {
            explicit_address_mapping::describe(Mapping { ipv4: ipv4.0, ipv6: ipv6.0 }, translator, &mut draft)
        }
        Ok(Spec::OnDemandPeering(spec)) => on_demand_peering::describe(spec, &mut draft),
        Ok(Spec::SRv6Node(spec)) => srv6_node::describe(spec, &mut draft),
        Ok(Spec::SRv6Route(spec)) => srv6_route::describe(&object.id, spec, &mut draft),
        Ok(Spec::StaticLSP(spec)) => static_lsp::describe(&object.id, spec, node_name, &mut draft),
        Ok(Spec::UnidirectionalLink(spec)) => unidirectional_link::describe(spec, node_name, &mut draft),
        // The rest ask nothing of the kernel themselves. Their subsystems claim what they learn.
        Ok(_) => {}
        Err(error) => draft.fail(Reason::Invalid, error),
    }
    draft.check_filters();
    draft.intent
}

/// An intent in the making, with the steps that several kinds share.
struct Draft<'a> {
    intent: Intent,
    match_tables: &'a MatchTables,
    inputs: &'a Inputs,
    has_agent: bool,
    host: &'a mut dyn Host,
}

impl Draft<'_> {
    fn claim(&mut self, key: Key, value: impl Into<Option<Value>>) {
        self.intent.claims.push((key, Claim { value: value.into(), is_shared: false }));
    }

    fn share(&mut self, key: Key, value: Value) {
        self.intent.claims.push((key, Claim { value: Some(value), is_shared: true }));
    }

    fn sysctl(&mut self, setting: Sysctl) {
        self.share(Key::Sysctl(setting), Value::Present);
    }

    fn filter(&mut self, key: FilterKey, selector: Selector, actions: &[Action]) {
        self.share(Key::Filter(key), Value::Filter(Arc::new(Filter { selector, actions: actions.to_vec() })));
    }

    /// Claims a route to each destination. With no route, keeps those that are there.
    fn routes(
        &mut self,
        destinations: impl Iterator<Item = IpNet>,
        table: u32,
        metric: Option<u32>,
        route: Option<Route>,
    ) {
        let value = route.map(|route| Value::Route(Arc::new(route)));
        for destination in destinations {
            self.claim(Key::Route(RouteKey::new(table, destination, metric.unwrap_or(DEFAULT_METRIC))), value.clone());
        }
    }

    /// Linux deletes the routes of a device that goes down. These then keep a tunnel's traffic from leaving unwrapped by a
    /// shorter prefix or a later table. With `only_keep`, none is added.
    fn hold(&mut self, table: u32, destinations: impl Iterator<Item = IpNet>, only_keep: bool) {
        let value = (!only_keep).then(|| Value::Route(Arc::new(Route::of_kind(RouteKind::Unreachable))));
        for destination in destinations {
            let key = Key::Route(RouteKey::new(table, destination, LAST_FALLBACK_METRIC));
            self.intent.claims.push((key, Claim { value: value.clone(), is_shared: true }));
        }
    }

    fn preferred_source(&mut self, given: Option<Address>, family: Family) -> Option<IpAddr> {
        let source = given.map(Address::get).filter(|source| Family::of(*source) == family)?;
        // Asking makes the route come back as soon as the address does.
        self.host.local_address(source);
        Some(source)
    }

    fn fail(&mut self, reason: Reason, message: impl std::fmt::Display) {
        Problem::keep_worse(&mut self.intent.problem, Problem::new(reason, message));
    }

    fn has(&mut self, feature: Feature) -> bool {
        let is_supported = self.host.supports(feature);
        if !is_supported {
            Problem::keep_worse(&mut self.intent.problem, feature.missing());
        }
        is_supported
    }

    /// The device, if it exists. Anything short of a working one is the object's problem.
    fn device(&mut self, name: DeviceName) -> Option<Device> {
        let device = self.host.device(name);
        match device {
            None => self.fail(
                Reason::DeviceNotFound,
                format_args!("there is no device {name} on this node: create it, or correct the name"),
            ),
            Some(device) if !device.link.up => {
                self.fail(Reason::DeviceDown, format_args!("{name} is down: run `ip link set {name} up`"))
            }
            Some(device) if !device.has_carrier => {
                self.fail(Reason::DeviceDown, format_args!("{name} has no carrier: check its cable and its peer"))
            }
            Some(_) => {}
        }
        device
    }

    /// The same for a device that routed packets leave by. Its neighbours' answers would never get back to a port.
    fn routed_device(&mut self, name: DeviceName) -> Option<Device> {
        let device = self.device(name)?;
        self.refuse_port(&device);
        Some(device)
    }

    fn refuse_port(&mut self, device: &Device) {
        let devices = if device.is_port { self.host.foreign_devices() } else { Vec::new() };
        if let Some(master) = devices.iter().find(|other| Some(other.index) == device.link.master) {
            let (port, master) = (device.name, master.name);
            self.fail(Reason::Mismatch, format_args!("{port} is a port of {master}, and is not routed: name {master}"));
        }
    }

    /// The device to reach a neighbour by: the one that is named, or else the one that the kernel would choose.
    fn device_for(&mut self, named: Option<DeviceName>, neighbor: Option<IpAddr>, table: u32) -> Option<DeviceName> {
        named.or_else(|| self.host.device_towards(neighbor?, table))
    }

    fn vrf(&mut self, name: DeviceName) -> Option<Vrf> {
        let device = self.device(name)?;
        let table = self.host.vrf_table(name);
        if table.is_none() {
            self.fail(Reason::Mismatch, format_args!("{name} is not a VRF: name one"));
        }
        Some(Vrf { name: device.name, index: device.index, table: table? })
    }

    /// The host's own VRF on a table.
    fn vrf_with_table(&mut self, table: u32) -> Option<Vrf> {
        let devices = if table == MAIN_TABLE { Vec::new() } else { self.host.foreign_devices() };
        self.vrf(devices.iter().find(|device| device.link.kind == LinkKind::Vrf { table })?.name)
    }

    /// The named devices, or else every device that has a setting.
    fn named_or_all(&mut self, named: &[DeviceName], setting: impl Fn(DeviceName) -> Sysctl) -> Vec<Device> {
        if !named.is_empty() {
            return named.iter().filter_map(|name| self.device(*name)).collect();
        }
        let mut devices = self.host.foreign_devices();
        devices.retain(|device| device.name != DeviceName::LOOPBACK && self.host.has_sysctl(setting(device.name)));
        devices
    }

    /// Lets IPv4 arrive on one of our own devices from any source that the node has a route to.
    /// Even loose reverse-path filtering drops everything on a device with no address, so it gets
    /// one from 127/8, which nothing can see or choose as a source.
    fn accept_any_source(&mut self, device: DeviceName) {
        self.sysctl(Sysctl::ForwardFrom(device));
        self.sysctl(Sysctl::NoStrictReversePath(device));
        self.share(Key::Address(device, Ipv4Net::from(Ipv4Addr::new(127, 213, 0, 1))), Value::Present);
    }

    fn own_link(&mut self, name: DeviceName, link: Link) {
        self.share(Key::Link(name), Value::Link(link));
    }
}

fn metric_of(given: Option<u32>, is_alive: bool) -> Option<u32> {
    if is_alive { given } else { Some(demoted(given.unwrap_or(DEFAULT_METRIC))) }
}

/// A device name that is the same in every run: a prefix of up to 7 characters, then a hash of `identity`.
fn derived_name(prefix: &str, identity: &str) -> DeviceName {
    DeviceName::from_bytes(format!("{prefix}{:08x}", stable_hash(identity) as u32).as_bytes())
}

fn families(destinations: &[crate::api::Prefix]) -> impl Iterator<Item = Family> + use<> {
    let present = Family::BOTH
        .map(|family| destinations.iter().any(|prefix| Family::of(prefix.0.addr()) == family).then_some(family));
    present.into_iter().flatten()
}

fn of_family(destinations: &[crate::api::Prefix], family: Family) -> impl Iterator<Item = IpNet> {
    destinations.iter().map(|prefix| prefix.0).filter(move |prefix| Family::of(prefix.addr()) == family)
}
