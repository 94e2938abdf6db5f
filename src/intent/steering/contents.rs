//! What the objects that share a match put into its table.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use ipnet::IpNet;

use super::Steered;
use crate::api::{Match, ObjectId};
use crate::kernel::model::Family;
use crate::net::covering_prefixes;

/// 0.0.0.0/1 with 128.0.0.0/1, and 2000::/3, are how people write a default route that beats another.
const MAX_DEFAULT_LENGTH: u8 = 3;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Contents {
    /// The first of the objects.
    pub owner: ObjectId,
    /// Each with its lowest metric, and whether that route forwards its traffic, rather than dropping it.
    destinations: BTreeMap<IpNet, (u32, bool)>,
    exceptions: BTreeMap<IpNet, Exception>,
    /// The match's sources, if it has no other field. It then takes all that this node sends from an address there.
    plain_sources: Vec<IpNet>,
}

/// Where objects disagree about one prefix, the first of these holds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Exception {
    Applies,
    /// Another object has a longer route there anyway.
    Needless,
    WouldOverride(ObjectId),
}

impl Exception {
    fn of(prefix: IpNet, excepting: &Steered<'_>, all: &[Steered<'_>]) -> Self {
        let route_length = |steered: &Steered<'_>| {
            steered
                .destinations
                .iter()
                .filter(|route| route.0.contains(&prefix))
                .map(|route| route.0.prefix_len())
                .max()
        };
        let own_length = route_length(excepting);
        let others = all.iter().filter(|other| !other.except.iter().any(|hole| hole.0.contains(&prefix)));
        let effects = others.filter_map(|other| match Some(route_length(other)?).cmp(&own_length) {
            Ordering::Greater => Some(Self::Needless),
            // A backup stands in for the route, exceptions and all.
            Ordering::Equal if other.metric > excepting.metric => None,
            _ => Some(Self::WouldOverride(other.id.clone())),
        });
        effects.min().unwrap_or(Self::Applies)
    }
}

fn is_default(prefix: IpNet) -> bool {
    prefix.prefix_len() <= MAX_DEFAULT_LENGTH
}

fn overlap(first: &IpNet, second: &IpNet) -> bool {
    first.contains(second) || second.contains(first)
}

fn keep_lowest<T: Ord>(map: &mut BTreeMap<IpNet, T>, prefix: IpNet, value: T) {
    if map.get(&prefix).is_none_or(|known| value < *known) {
        map.insert(prefix, value);
    }
}

impl Contents {
    pub fn new(first: &Steered<'_>, all: &[Steered<'_>]) -> Self {
        let traffic = first.traffic;
        let is_plain =
            *traffic == Match { sources: traffic.sources.clone(), priority: traffic.priority, ..Match::default() };
        let plain_sources = traffic.sources.iter().filter(|_| is_plain).map(|source| source.0).collect();
        let (mut destinations, mut exceptions) = (BTreeMap::new(), BTreeMap::new());
        for steered in all {
            for destination in steered.destinations {
                keep_lowest(&mut destinations, destination.0, (steered.metric, steered.forwards));
            }
            for prefix in steered.except {
                keep_lowest(&mut exceptions, prefix.0, Exception::of(prefix.0, steered, all));
            }
        }
        Self { owner: first.id.clone(), destinations, exceptions, plain_sources }
    }

    pub fn exception(&self, prefix: IpNet) -> Option<&Exception> {
        self.exceptions.get(&prefix)
    }

    fn excepted(&self) -> impl Iterator<Item = &IpNet> {
        self.exceptions.iter().filter(|(_, exception)| **exception == Exception::Applies).map(|(prefix, _)| prefix)
    }

    pub fn has_only_default_for(&self, subnet: IpNet) -> bool {
        self.route_for(subnet).is_some_and(|(route, _)| is_default(route))
    }

    pub fn has_family(&self, family: Family) -> bool {
        self.has_any_within(family.default_route())
    }

    fn has_any_within(&self, prefix: IpNet) -> bool {
        self.destinations.range(prefix..).next().is_some_and(|(next, _)| prefix.contains(next))
    }

    /// The longest destination that holds all of `prefix`.
    fn route_for(&self, prefix: IpNet) -> Option<(IpNet, bool)> {
        covering_prefixes(prefix).find_map(|supernet| Some((supernet, self.destinations.get(&supernet)?.1)))
    }

    /// Whether a connected subnet is routed as usual although a destination holds it. A default route must not take
    /// it, and no route may take the node's own answers to the very hosts that the match is for.
    pub fn leaves_alone(&self, subnet: IpNet) -> bool {
        let is_source = || self.plain_sources.iter().any(|source| source.contains(&subnet));
        self.route_for(subnet)
            .is_some_and(|(route, forwards)| forwards && route != subnet && (is_default(route) || is_source()))
    }

    /// Whether nothing for `destination` gets past this table that would be of use to a `later` one.
    pub fn takes_all_of(&self, destination: IpNet, later: &Self, connected: &[IpNet]) -> bool {
        let passes_both = |prefix: &IpNet| later.excepted().any(|other| other.contains(prefix));
        let excepted = self.excepted().filter(|prefix| !passes_both(prefix));
        // A default route is meant for the rest of the world, and not for these.
        let left_alone = connected.iter().filter(|subnet| !is_default(destination) && self.leaves_alone(**subnet));
        self.has_routes_for(destination) && !excepted.chain(left_alone).any(|hole| overlap(hole, &destination))
    }

    fn has_routes_for(&self, prefix: IpNet) -> bool {
        let has_both_halves = || {
            prefix.subnets(prefix.prefix_len() + 1).is_ok_and(|mut halves| halves.all(|half| self.has_routes_for(half)))
        };
        self.route_for(prefix).is_some() || (self.has_any_within(prefix) && has_both_halves())
    }
}
