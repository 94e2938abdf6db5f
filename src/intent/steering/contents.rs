//! What the objects that share a match put into its table.

use std::collections::BTreeMap;

use ipnet::IpNet;

use super::Steered;
use crate::api::{Match, ObjectId};
use crate::kernel::model::Family;

/// 0.0.0.0/1 with 128.0.0.0/1, and 2000::/3, are how people write a default route that beats another.
const LONGEST_DEFAULT: u8 = 3;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Contents {
    /// The first of the objects.
    pub owner: ObjectId,
    /// Each with whether some object forwards its traffic, rather than dropping it.
    destinations: BTreeMap<IpNet, bool>,
    except: Vec<IpNet>,
    /// The match's sources, if it has no other field. It then takes all that this node sends from an address there.
    plain_sources: Vec<IpNet>,
}

fn is_default(prefix: IpNet) -> bool {
    prefix.prefix_len() <= LONGEST_DEFAULT
}

fn overlap(first: &IpNet, second: &IpNet) -> bool {
    first.contains(second) || second.contains(first)
}

impl Contents {
    pub fn new(owner: ObjectId, traffic: &Match) -> Self {
        let is_plain =
            *traffic == Match { sources: traffic.sources.clone(), priority: traffic.priority, ..Match::default() };
        let plain_sources = traffic.sources.iter().filter(|_| is_plain).map(|source| source.0).collect();
        Self { owner, destinations: BTreeMap::new(), except: Vec::new(), plain_sources }
    }

    pub fn add(&mut self, steered: &Steered<'_>) {
        for destination in steered.destinations {
            *self.destinations.entry(destination.0).or_default() |= steered.forwards;
        }
        self.except.extend(steered.except.iter().map(|prefix| prefix.0));
    }

    pub fn has_family(&self, family: Family) -> bool {
        self.has_any_within(family.default_route())
    }

    fn has_any_within(&self, prefix: IpNet) -> bool {
        self.destinations.range(prefix..).next().is_some_and(|(next, _)| prefix.contains(next))
    }

    /// The longest destination that holds all of `prefix`.
    fn route_for(&self, prefix: IpNet) -> Option<(IpNet, bool)> {
        let mut supernets = std::iter::successors(Some(prefix), IpNet::supernet);
        supernets.find_map(|supernet| Some((supernet, *self.destinations.get(&supernet)?)))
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
        let passes_both = |prefix: &IpNet| later.except.iter().any(|other| other.contains(prefix));
        let excepted = self.except.iter().filter(|prefix| !passes_both(prefix));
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
