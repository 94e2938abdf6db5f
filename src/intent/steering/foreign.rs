//! Other programs' rules that come before ours, or before the main table's.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::overlap;
use crate::api::Reason;
use crate::intent::Draft;
use crate::kernel::model::{Family, ForeignRule, Rule};

/// An address from each end of a prefix. Both ends of a default route are special, so there they are moved inwards.
fn both_ends(prefix: IpNet) -> [IpAddr; 2] {
    let (lowest, highest): (IpAddr, IpAddr) = match prefix {
        IpNet::V4(_) => (Ipv4Addr::new(1, 0, 0, 1).into(), Ipv4Addr::new(223, 255, 255, 254).into()),
        IpNet::V6(_) => (Ipv6Addr::from_bits(0x2000 << 112 | 1).into(), Ipv6Addr::from_bits(0x3fff << 112 | 1).into()),
    };
    [prefix.network(), prefix.broadcast()]
        .map(|end| Some(end.clamp(lowest, highest)).filter(|moved| prefix.contains(moved)).unwrap_or(end))
}

/// Whether it comes first, and asks nothing of a packet that `ours` does not, its destination aside.
fn comes_before(foreign: &ForeignRule, ours: &Rule) -> bool {
    let theirs = &foreign.rule;
    let fits = match foreign.is_inverted {
        true => theirs.family == ours.family && foreign.destination.is_some(),
        false => overlap::overlap(theirs, ours) && overlap::is_covered(ours, [theirs].into_iter()),
    };
    fits && !foreign.has_other_terms && theirs.priority < ours.priority && theirs.table != ours.table
}

impl Draft<'_> {
    /// Moves a rule that serves a tunnel ahead of every foreign one that might take its packets, and leaves room for one
    /// more behind it. No fixed priority would do: a rule that is added with none goes just before the first.
    pub(in crate::intent) fn ahead_of_foreign_rules(&mut self, ours: Rule) -> Rule {
        let might_take = |foreign: &&ForeignRule| match foreign.is_inverted {
            true => foreign.rule.family == ours.family,
            false => overlap::overlap(&foreign.rule, &ours),
        };
        let first = self.host.foreign_rules().iter().filter(might_take).map(|foreign| foreign.rule.priority).min();
        // Behind a rule at priority 0, those that are added with none would come in the opposite order.
        Rule { priority: first.map_or(ours.priority, |first| first.saturating_sub(2).clamp(1, ours.priority)), ..ours }
    }

    /// A destination is shadowed if foreign rules take it from every one of these rules of its family.
    pub(in crate::intent) fn check_foreign_rules(&mut self, ours: &[Rule], destinations: impl Iterator<Item = IpNet>) {
        let foreign = self.host.foreign_rules();
        if foreign.is_empty() {
            return;
        }
        let earlier =
            |rule: &Rule| Vec::from_iter(foreign.iter().enumerate().filter(|(_, other)| comes_before(other, rule)));
        let rivals: Vec<(Family, Vec<(usize, &ForeignRule)>)> =
            ours.iter().map(|rule| (rule.family, earlier(rule))).collect();
        for destination in destinations {
            let of_family = rivals.iter().filter(|(family, _)| *family == Family::of(destination.addr()));
            let winners: Option<Vec<&ForeignRule>> = of_family
                .map(|(_, earlier)| {
                    Some(earlier.iter().find(|(place, other)| self.takes(*place, other, destination))?.1)
                })
                .collect();
            if let Some(winner) = winners.as_deref().and_then(<[_]>::first) {
                let advice = format_args!(
                    "another program's rule ({winner}) comes first and takes the traffic to {destination}: remove or narrow it"
                );
                return self.fail(Reason::Shadowed, advice);
            }
        }
    }

    fn takes(&mut self, place: usize, foreign: &ForeignRule, destination: IpNet) -> bool {
        both_ends(destination).into_iter().all(|address| {
            foreign.destination.is_none_or(|prefix| prefix.contains(&address) != foreign.is_inverted) && {
                // Asking this is what has the agent follow the routes there.
                self.host.path_to(address);
                self.host.rule_takes(place, address)
            }
        })
    }
}
