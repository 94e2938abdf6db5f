//! `match`: a table for the routes, and the rules that send matching traffic to it.
//!
//! The table comes from a hash of the match. So it needs no stored state, objects with the same match share it,
//! and a changed match is built in full before the old one goes.

mod contents;
mod foreign;
mod order;
mod overlap;
mod rules;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;

use ipnet::IpNet;

use self::contents::Exception;
pub use self::order::MatchTables;
use super::{DEFAULT_METRIC, Draft, families};
use crate::api::{DeviceName, Match, Object, ObjectId, Prefix, Reason, RouteType, Spec};
use crate::kernel::model::{
    FALLBACK_METRIC, Family, Key, MAIN_RULE_PRIORITY, MAIN_TABLE, Route, RouteKey, RouteKind, Rule, VRF_RULE_PRIORITY,
    Value,
};
use crate::support::stable_hash;
pub use rules::FIRST_MATCH_PRIORITY;

const FIRST_TABLE: u32 = 1_000_000_000;
const TABLES: u64 = 1_000_000_000;

/// What an object with a `match` puts into that match's table.
pub(super) struct Steered<'a> {
    pub traffic: &'a Match,
    destinations: &'a [Prefix],
    except: &'a [Prefix],
    id: &'a ObjectId,
    metric: u32,
    /// It sends the traffic on, rather than dropping it.
    forwards: bool,
}

impl<'a> Steered<'a> {
    pub fn of(object: &'a Object, node_name: &str) -> Option<Self> {
        let (traffic, destinations, metric, except, forwards) = match object.spec.as_ref().ok()? {
            Spec::StaticRoute(spec) => {
                let forwards = spec.route_type.unwrap_or_default() == RouteType::Unicast;
                (&spec.traffic, &spec.destinations, spec.metric, spec.except.as_slice(), forwards)
            }
            Spec::SRv6Route(spec) => (&spec.traffic, &spec.destinations, spec.metric, &[][..], true),
            Spec::StaticLSP(spec)
                if spec.hops.iter().any(|hop| hop.node_name == node_name && hop.in_label.is_none()) =>
            {
                (&spec.traffic, &spec.destinations, spec.metric, &[][..], true)
            }
            _ => return None,
        };
        let metric = metric.unwrap_or(DEFAULT_METRIC);
        Some(Self { traffic: traffic.as_ref()?, id: &object.id, destinations, metric, except, forwards })
    }
}

/// The same for every way of writing one match, in every release.
pub(super) fn identity(traffic: &Match) -> u64 {
    fn set(list: impl IntoIterator<Item = impl ToString>) -> String {
        Vec::from_iter(list.into_iter().map(|entry| entry.to_string()).collect::<BTreeSet<_>>()).join(",")
    }
    let mut fields = vec![
        set(&traffic.sources),
        set(traffic.protocol.map(rules::protocol_number)),
        set(&traffic.source_ports),
        set(&traffic.destination_ports),
        set(&traffic.uids),
        set(rules::mark(traffic)),
        set(traffic.input_device),
    ];
    fields.extend(traffic.priority.map(|priority| priority.to_string()));
    stable_hash(&fields.join(";"))
}

pub(super) fn table(identity: u64) -> u32 {
    FIRST_TABLE + (identity % TABLES) as u32
}

impl Draft<'_> {
    /// Claims any rules that `traffic` needs, and returns the table for the routes.
    pub(super) fn steer(&mut self, traffic: Option<&Match>, named_table: Option<u32>, destinations: &[Prefix]) -> u32 {
        let prefixes = destinations.iter().map(|prefix| prefix.0);
        let Some(traffic) = traffic else {
            let table = named_table.unwrap_or(MAIN_TABLE);
            if table == MAIN_TABLE {
                self.check_main_table(prefixes);
            } else if self.vrf_with_table(table).is_some() {
                self.check_foreign_rules(
                    &Family::BOTH.map(|family| Rule::new(family, VRF_RULE_PRIORITY, table)),
                    prefixes,
                );
            }
            return table;
        };
        let number = table(identity(traffic));
        let Some(table) = self.match_tables.get(number) else { return number };
        let families: Vec<Family> = families(destinations).collect();

        let mut input_device = traffic.input_device;
        if let Some(name) = input_device.filter(|name| *name != DeviceName::LOOPBACK) {
            input_device = self.input_device(name).or(input_device);
            self.forward_from(input_device.unwrap_or(name), families.iter().copied());
        }
        // A rule can wait for a device that is missing, but not by a name that is too long for it.
        if !input_device.is_some_and(DeviceName::is_long) {
            for rule in table.rules().filter(|rule| families.contains(&rule.family)) {
                let rule = Rule { input_device: input_device.or(rule.input_device), ..rule.clone() };
                self.share(Key::Rule(Arc::new(rule)), Value::Present);
            }
        }

        self.check_foreign_rules(&Vec::from_iter(table.rules().cloned()), prefixes);
        let connected = self.host.connected_subnets();
        let winner = table.shadowed_by(destinations, &connected);
        // What earlier matches leave alone must not end here, in a default route that is said never to apply.
        let is_spared = |subnet: IpNet| winner.is_some() && table.contents.has_only_default_for(subnet);
        for subnet in connected.iter().filter(|subnet| table.contents.leaves_alone(**subnet) || is_spared(**subnet)) {
            self.route_as_usual(number, *subnet);
        }
        if let Some(winner) = winner {
            let advice = format_args!(
                "the match of {winner} comes first and takes all of this traffic: give this one a lower match.priority, \
                 or to make it a backup the same match and a higher metric"
            );
            self.fail(Reason::Shadowed, advice);
        }
        number
    }

    pub(super) fn check_main_table(&mut self, destinations: impl Iterator<Item = IpNet>) {
        self.check_foreign_rules(
            &Family::BOTH.map(|family| Rule::new(family, MAIN_RULE_PRIORITY, MAIN_TABLE)),
            destinations,
        );
    }

    /// The name by which the kernel's rules know the device.
    fn input_device(&mut self, name: DeviceName) -> Option<DeviceName> {
        let device = self.routed_device(name)?;
        if device.link.master.is_some() && device.table != MAIN_TABLE {
            let advice =
                format_args!("{name} is in a VRF, whose table comes before any match: use vrf in place of match");
            self.fail(Reason::Mismatch, advice);
        }
        Some(device.name)
    }

    /// An exception holds for the whole table, so it must not take traffic from another object with the same match.
    pub(super) fn except(&mut self, table: u32, prefix: IpNet) {
        match self.match_tables.get(table).and_then(|table| table.contents.exception(prefix)) {
            Some(Exception::Applies) | None => self.route_as_usual(table, prefix),
            Some(Exception::Needless) => {}
            Some(Exception::WouldOverride(other)) => self.fail(
                Reason::Conflict,
                format_args!(
                    "excepting {prefix} would also take it from {other}, which has the same match: list it there too"
                ),
            ),
        }
    }

    /// Makes a lookup for `prefix` leave the table and go on to the next rule, unless the table has a route to it.
    fn route_as_usual(&mut self, table: u32, prefix: IpNet) {
        let throw = Route { kind: RouteKind::Throw, ..Route::default() };
        self.share(Key::Route(RouteKey::new(table, prefix, FALLBACK_METRIC)), Value::Route(Arc::new(throw)));
    }
}
