//! Entering a tunnel in two steps.
//!
//! Linux wraps a packet for SRv6 as soon as it is routed: before the firewall, NAT and the check of its size, and in
//! whichever VRF it is. So the route to a destination only forwards the packet as usual, and at the last moment marks
//! it. A rule for that mark leads to a table of the object's own, whose default route does the wrapping.

use std::sync::Arc;

use super::{DEFAULT_METRIC, Draft, of_family};
use crate::api::{DeviceName, ObjectId, Prefix};
use crate::kernel::model::{Encap, Family, Key, Mark, Route, RouteKey, Rule, Value};
use crate::support::stable_hash;

/// Before the rules for VRFs.
const RULE_PRIORITY: u32 = 990;
const FIRST_TABLE: u32 = 1 << 31;
/// Cilium gives these bits of any packet a meaning.
const AVOIDED_BITS: u32 = 0xf00;
/// The kernel's limits.
const MAX_HEADROOM: u32 = 256;
const MAX_MTU: u32 = 65_520;
const MAX_DESCRIPTION: usize = 200;

/// The number of an object's own table, which is also its mark.
pub(super) fn table_of(id: &ObjectId) -> u32 {
    mark_for(&id.to_string())
}

fn mark_for(identity: &str) -> u32 {
    FIRST_TABLE | stable_hash(identity) as u32 & !AVOIDED_BITS
}

/// The route that stands for `second` on `device`. `link_mtu` is that of the link which the packet really leaves by,
/// where the kernel would not know.
pub(super) fn first_step(table: u32, second: &Route, device: DeviceName, link_mtu: u32, is_real_link: bool) -> Route {
    let overhead = second.encap.as_ref().map_or(0, Encap::overhead);
    let mut description = second.encap.as_ref().map(Encap::to_string).unwrap_or_default();
    if description.len() > MAX_DESCRIPTION {
        description.replace_range(MAX_DESCRIPTION.., "...");
    }
    let headroom = overhead.min(MAX_HEADROOM);
    let link_mtu = (!is_real_link || headroom < overhead).then_some(link_mtu.min(MAX_MTU));
    Route {
        encap: Some(Encap::Reroute { mark: table, headroom: headroom as u16, description }),
        mtu: second.mtu.into_iter().chain(link_mtu).min().map(|mtu| mtu.saturating_sub(overhead - headroom).max(68)),
        ..Route::through(device)
    }
}

impl Draft<'_> {
    /// With no route, keeps the one that is there.
    pub(super) fn second_step(&mut self, table: u32, family: Family, destinations: &[Prefix], route: Option<Route>) {
        let rule = self.route_by_mark(family, table, table);
        // There may have been no room ahead of another's.
        self.check_foreign_rules(&[Rule { priority: rule.priority + 1, ..rule }], of_family(destinations, family));
        self.hold(table, [family.default_route()].into_iter(), route.is_none());
        self.routes([family.default_route()].into_iter(), table, None, route.map(|route| Route { mtu: None, ..route }));
        self.intent.own_table = Some(table);
    }

    /// An outer header keeps the mark. If some rule would take it for one of its own, this leads past that to `onward`.
    pub(super) fn ignore_mark_afterwards(&mut self, mark: u32, onward: u32) {
        let mut tested = self.match_tables.marks();
        tested.extend(self.host.foreign_rules().iter().filter_map(|foreign| foreign.rule.mark));
        if tested.iter().any(|test| test.fits(mark) != test.fits(0)) {
            let first = self.rule_for_mark(Family::Ipv6, mark, onward);
            self.share(Key::Rule(Arc::new(Rule { priority: first.priority + 1, ..first })), Value::Present);
        }
    }

    /// Makes what this node sends by the table `from` be looked up in `to`, which no plain route or rule can do.
    pub(super) fn pass_on(&mut self, from: u32, to: u32, device: DeviceName) {
        let mark = mark_for(&format!("table {to}"));
        let encap = Some(Encap::Reroute { mark, headroom: 0, description: format!("table {to}") });
        let route = Value::Route(Arc::new(Route { encap, ..Route::through(device) }));
        for family in Family::BOTH {
            self.route_by_mark(family, mark, to);
            self.share(Key::Route(RouteKey::new(from, family.default_route(), DEFAULT_METRIC)), route.clone());
        }
    }

    fn route_by_mark(&mut self, family: Family, mark: u32, table: u32) -> Rule {
        let rule = self.rule_for_mark(family, mark, table);
        self.share(Key::Rule(Arc::new(rule.clone())), Value::Present);
        rule
    }

    fn rule_for_mark(&mut self, family: Family, mark: u32, table: u32) -> Rule {
        self.ahead_of_foreign_rules(Rule {
            mark: Some(Mark { value: mark, mask: u32::MAX }),
            input_device: Some(DeviceName::LOOPBACK),
            ..Rule::new(family, RULE_PRIORITY, table)
        })
    }
}
