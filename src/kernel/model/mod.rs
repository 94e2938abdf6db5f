//! The kernel's objects, keyed as the kernel keys them. No I/O.

mod feature;
mod filter;
mod gate;
mod host;
mod link;
mod netfilter;
mod packet;
mod route;
mod rule;
mod survey;
mod sysctl;
mod translator;
mod translator_port;

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde::{Deserialize, Serialize};

use crate::api::{DeviceName, MacAddress, Object};

pub use feature::Feature;
pub use filter::{Action, Filter, FilterKey, Hook, Reach, Selector, Traffic};
pub use gate::Gate;
pub use host::{Host, Ipv4Forwarding, LocalAddress, Path};
pub use link::{Device, Link, LinkKind, MAIN_VRF, SRV6_DEVICE, is_reserved};
pub use netfilter::{ClosedChain, Firewall, Hazard, NetfilterHook, NetfilterRule};
pub use packet::Packet;
pub use route::{
    Encap, FALLBACK_METRIC, LAST_FALLBACK_METRIC, LOCAL_TABLE, LearnedTarget, LocalSid, MAIN_TABLE, NextHop, Place,
    Resolution, Route, RouteKey, RouteKind, demoted,
};
pub use rule::{ForeignRule, MAIN_RULE_PRIORITY, Mark, Rule, VRF_RULE_PRIORITY};
pub use survey::{Survey, SurveyedRoute};
pub use sysctl::Sysctl;
pub use translator::{
    Mapping, NAT64_IPV4, NAT64_IPV6, TRANSLATOR_DEVICE, TRANSLATOR_FILTER, TranslatorConfig, WELL_KNOWN_PREFIX,
};
pub use translator_port::{FastPathLimits, NarrowRoute, TranslatorPort, XdpSettings, XdpSupport};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    pub fn default_route(self) -> IpNet {
        match self {
            Self::Ipv4 => Ipv4Net::default().into(),
            Self::Ipv6 => Ipv6Net::default().into(),
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(if *self == Self::Ipv4 { "IPv4" } else { "IPv6" })
    }
}

/// The place of one thing in the kernel: two things with the same key cannot both exist.
///
/// Keys sort in the order in which they must be made, since each class may need those above it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Key {
    Gate(Gate),
    Link(DeviceName),
    /// Someone else's device, with ARP turned off.
    NoArp(DeviceName),
    Sysctl(Sysctl),
    TunnelSource,
    Mapping(Ipv4Net),
    /// The translator's program, attached and configured.
    Translator,
    /// Its programs on a device that packets arrive by.
    TranslatorPort(DeviceName),
    Filter(FilterKey),
    Netfilter(Arc<NetfilterRule>),
    Address(DeviceName, Ipv4Net),
    Neighbor(DeviceName, Ipv4Addr),
    Label(u32),
    Route(RouteKey),
    Rule(Arc<Rule>),
    /// A nexthop object. Only learned routes use them, and those come after everything.
    NextHop(u32),
}

/// The variant of a [`Key`], which is also the unit that the kernel is read in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    Gate,
    Link,
    NoArp,
    Sysctl,
    TunnelSource,
    Mapping,
    Translator,
    TranslatorPort,
    Filter,
    Netfilter,
    Address,
    Neighbor,
    Label,
    Route,
    Rule,
    NextHop,
}

impl Class {
    pub const ALL: [Self; 16] = [
        Self::Gate,
        Self::Link,
        Self::NoArp,
        Self::Sysctl,
        Self::TunnelSource,
        Self::Mapping,
        Self::Translator,
        Self::TranslatorPort,
        Self::Filter,
        Self::Netfilter,
        Self::Address,
        Self::Neighbor,
        Self::Label,
        Self::Route,
        Self::Rule,
        Self::NextHop,
    ];
}

/// What stands at a [`Key`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Value {
    /// The key says it all, as for an address, a rule or a sysctl.
    Present,
    Link(Link),
    TunnelSource(Ipv6Addr),
    Mapping(Ipv6Net),
    Translator(Arc<TranslatorConfig>),
    /// None if the programs are an earlier run's, whose settings cannot be read.
    TranslatorPort(Option<Arc<TranslatorPort>>),
    Filter(Arc<Filter>),
    Neighbor(MacAddress),
    /// An IP route, or what happens to a label. Many keys share one.
    Route(Arc<Route>),
    /// A nexthop object with one hop.
    NextHop(Arc<Route>),
    /// One that is a group of those, each with its weight.
    Group(Arc<Vec<(u32, u16)>>),
}

impl Key {
    pub fn class(&self) -> Class {
        match self {
            Self::Gate(_) => Class::Gate,
            Self::Link(_) => Class::Link,
            Self::NoArp(_) => Class::NoArp,
            Self::Sysctl(_) => Class::Sysctl,
            Self::TunnelSource => Class::TunnelSource,
            Self::Mapping(_) => Class::Mapping,
            Self::Translator => Class::Translator,
            Self::TranslatorPort(_) => Class::TranslatorPort,
            Self::Filter(_) => Class::Filter,
            Self::Netfilter(_) => Class::Netfilter,
            Self::Address(..) => Class::Address,
            Self::Neighbor(..) => Class::Neighbor,
            Self::Label(_) => Class::Label,
            Self::Route(_) => Class::Route,
            Self::Rule(_) => Class::Rule,
            Self::NextHop(_) => Class::NextHop,
        }
    }

    /// The device that this lives and dies with.
    pub fn device(&self) -> Option<DeviceName> {
        match self {
            Self::Link(device)
            | Self::NoArp(device)
            | Self::TranslatorPort(device)
            | Self::Address(device, _)
            | Self::Neighbor(device, _) => Some(*device),
            Self::Filter(filter) => Some(filter.device),
            Self::Sysctl(sysctl) => sysctl.device(),
            Self::Netfilter(rule) => rule.device(),
            Self::Translator => Some(TRANSLATOR_DEVICE),
            Self::Gate(_)
            | Self::TunnelSource
            | Self::Mapping(_)
            | Self::Label(_)
            | Self::Route(_)
            | Self::Rule(_)
            | Self::NextHop(_) => None,
        }
    }
}

impl Value {
    /// Whether what was read from the kernel is what was asked for. The kernel fills in what was left open.
    pub fn satisfies(&self, wanted: &Self) -> bool {
        match (self, wanted) {
            (Self::Route(found), Self::Route(wanted)) => found.satisfies(wanted),
            (Self::Link(found), Self::Link(wanted)) => found.satisfies(wanted),
            _ => self == wanted,
        }
    }

    /// Whether a change to `device` could have altered or removed this with no notification.
    pub fn depends_on(&self, device: DeviceName) -> bool {
        match self {
            // The preferred source may be an address of any device.
            Self::Route(route) | Self::NextHop(route) => {
                route.preferred_source.is_some() || route.hops.iter().any(|hop| hop.device == Some(device))
            }
            Self::Filter(filter) => filter.sends_to(device),
            _ => false,
        }
    }
}

/// A part of the kernel's state that can be read in one go.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Class(Class),
    Table(Family, u32),
    One(Key),
}

impl Scope {
    /// The smallest scope that holds `key` and can always be read.
    pub fn around(key: &Key) -> Self {
        match key {
            Key::Route(route) => Self::Table(route.family(), route.table),
            key => Self::Class(key.class()),
        }
    }

    pub fn class(&self) -> Class {
        match self {
            Self::Class(class) => *class,
            Self::Table(..) => Class::Route,
            Self::One(key) => key.class(),
        }
    }

    pub fn contains(&self, key: &Key) -> bool {
        match self {
            Self::Class(class) => key.class() == *class,
            Self::Table(..) => *self == Self::around(key),
            Self::One(only) => only == key,
        }
    }
}

/// All of one [`Scope`], as the kernel has it.
#[derive(Debug, Default)]
pub struct Reading {
    pub ours: Vec<(Key, Value)>,
    /// What others have put where Fibula wants to be, each with a description.
    pub foreign: Vec<(Key, String)>,
    /// Our routes from BGP, which are too many to keep in the form of the rest. Those that say the same are together.
    pub learned: Vec<(Place, LearnedTarget, Vec<IpNet>)>,
}

/// What a reader needs to know of the desired state, so that it can drop everything else unseen.
pub trait Interest {
    /// Whether something foreign at `key` would be in Fibula's way.
    fn is_in_the_way(&self, key: &Key) -> bool;
    fn is_claimed(&self, key: &Key) -> bool;
    fn claimed(&self, class: Class) -> Box<dyn Iterator<Item = &Key> + '_>;
}

/// One write to the kernel.
#[derive(Clone, Debug)]
pub struct Change {
    pub key: Key,
    pub before: Option<Value>,
    pub after: Option<Value>,
    /// The object that wants it, or last did. An orphan from an earlier run has none.
    pub cause: Option<Arc<Object>>,
}

impl Change {
    /// Things are made from the lowest stage to the highest, and removed the other way round. That is the order of the
    /// classes, except that routes may need rules and each other.
    pub fn stage(&self) -> (Class, u8) {
        match (&self.key, self.after.as_ref().or(self.before.as_ref())) {
            // These only serve routes, and lead nowhere without them.
            (Key::Rule(rule), _) if rule.priority <= VRF_RULE_PRIORITY + 1 => (Class::Neighbor, 1),
            (key, Some(Value::Route(route))) => match route.encap {
                Some(Encap::Reroute { .. } | Encap::LocalSid(_)) => (key.class(), 2),
                // Its outer packets may need an exception in the same table.
                Some(Encap::Srv6 { .. }) => (key.class(), 1),
                // A gateway may be reachable only through another of our routes.
                _ => (key.class(), route.has_gateway().into()),
            },
            (key, _) => (key.class(), 0),
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Gate(gate) => write!(formatter, "xfrm policy {gate}"),
            Self::Link(device) => write!(formatter, "link {device}"),
            Self::NoArp(device) => write!(formatter, "arp off dev {device}"),
            Self::Sysctl(sysctl) => write!(formatter, "sysctl {sysctl}"),
            Self::TunnelSource => write!(formatter, "SRv6 tunnel source"),
            Self::Mapping(ipv4) => write!(formatter, "mapping {ipv4}"),
            Self::Translator => write!(formatter, "translator"),
            Self::TranslatorPort(device) => write!(formatter, "translator on {device}"),
            Self::Filter(filter) => write!(formatter, "tc filter {filter}"),
            Self::Netfilter(rule) => write!(formatter, "nftables rule {rule}"),
            Self::Address(device, address) => write!(formatter, "address {address} dev {device}"),
            Self::Neighbor(device, address) => write!(formatter, "neighbour {address} dev {device}"),
            Self::Label(label) => write!(formatter, "label {label}"),
            Self::Route(route) => write!(formatter, "route {route}"),
            Self::Rule(rule) => write!(formatter, "rule {rule}"),
            Self::NextHop(id) => write!(formatter, "nexthop {id}"),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Present => Ok(()),
            Self::Link(link) => link.fmt(formatter),
            Self::TunnelSource(address) => address.fmt(formatter),
            Self::Mapping(ipv6) => write!(formatter, "to {ipv6}"),
            Self::Translator(config) => config.fmt(formatter),
            Self::TranslatorPort(Some(port)) => port.fmt(formatter),
            Self::TranslatorPort(None) => write!(formatter, "of an earlier run"),
            Self::Filter(filter) => filter.fmt(formatter),
            Self::Neighbor(mac) => write!(formatter, "lladdr {mac}"),
            Self::Route(route) | Self::NextHop(route) => route.fmt(formatter),
            Self::Group(members) => {
                let members: Vec<String> = members.iter().map(|(id, weight)| format!("{id},{weight}")).collect();
                write!(formatter, "group {}", members.join("/"))
            }
        }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = &self.key;
        match (&self.before, &self.after) {
            (_, Some(Value::Present)) => write!(formatter, "+ {key}"),
            (None, Some(after)) => write!(formatter, "+ {key} {after}"),
            (Some(before), Some(after)) => write!(formatter, "~ {key} {after} (was {before})"),
            (Some(Value::Present) | None, None) => write!(formatter, "- {key}"),
            (Some(before), None) => write!(formatter, "- {key} {before}"),
        }
    }
}

/// Writes ` name value` if there is a value, in the style of `ip`.
fn option(formatter: &mut fmt::Formatter<'_>, name: &str, value: Option<impl fmt::Display>) -> fmt::Result {
    value.map_or(Ok(()), |value| write!(formatter, " {name} {value}"))
}

fn joined(list: &[impl ToString], separator: &str) -> Option<String> {
    (!list.is_empty()).then(|| list.iter().map(ToString::to_string).collect::<Vec<_>>().join(separator))
}
