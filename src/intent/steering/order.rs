//! The order of all the matches on a node.
//!
//! A rule keeps its usual priority unless a rule that overlaps it has to come first. Two rules never change places
//! while both exist, and the delta adds rules from the first and removes them from the last. So even while rules
//! move to other priorities, every packet meets them in the right order.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::IpNet;

use super::contents::Contents;
use super::{Steered, identity, overlap, rules, table};
use crate::api::{Match, Object, ObjectId, Prefix};
use crate::intent::of_family;
use crate::kernel::model::{Family, MAIN_RULE_PRIORITY, Mark, Rule};

const LAST_PRIORITY: u32 = MAIN_RULE_PRIORITY - 1;

/// By the table's number.
#[derive(Default)]
pub struct MatchTables(BTreeMap<u32, MatchTable>);

#[derive(PartialEq)]
pub(super) struct MatchTable {
    objects: Vec<ObjectId>,
    pub contents: Arc<Contents>,
    rules: Vec<PlacedRule>,
}

#[derive(PartialEq)]
struct PlacedRule {
    rule: Rule,
    /// The rules of other matches that overlap it and come first, with what their tables hold.
    earlier: Vec<(Rule, Arc<Contents>)>,
}

/// The lower comes first: by `priority`, then with more fields, then the narrower rule, then the narrower match.
fn rank(traffic: &Match, rule: &Rule, all_rules: &[Rule]) -> impl Ord + use<> {
    let size = |rule: &Rule| overlap::widths(rule).iter().map(|width| *width as f64 + 1.0).product::<f64>();
    (
        (traffic.priority.is_none(), traffic.priority),
        rules::fields_left_out(traffic),
        overlap::widths(rule),
        Reverse(rule.mark.unwrap_or_default().mask.count_ones()),
        (rule.input_device.is_none(), rule.protocol.is_none()),
        // The bits of positive numbers sort as the numbers do.
        (all_rules.iter().map(size).sum::<f64>().to_bits(), all_rules.len(), traffic.sources.len()),
        rule.table,
    )
}

impl MatchTables {
    pub(super) fn get(&self, table: u32) -> Option<&MatchTable> {
        self.0.get(&table)
    }

    /// The firewall marks that the matches select by.
    pub fn marks(&self) -> BTreeSet<Mark> {
        self.0.values().filter_map(|table| table.rules().next()?.mark).collect()
    }

    /// Orders the matches of these objects, and returns the objects for which anything has changed.
    pub fn update<'a>(&mut self, objects: impl Iterator<Item = &'a Object>, node_name: &str) -> Vec<ObjectId> {
        let mut gathered: BTreeMap<u32, Vec<Steered<'_>>> = BTreeMap::new();
        for steered in objects.filter_map(|object| Steered::of(object, node_name)) {
            gathered.entry(table(identity(steered.traffic))).or_default().push(steered);
        }

        let old = std::mem::take(&mut self.0);
        let mut ranked = Vec::new();
        for (number, all) in gathered {
            let Some(first @ Steered { traffic, .. }) = all.first() else { continue };
            let (objects, contents) =
                (all.iter().map(|steered| steered.id.clone()).collect(), Contents::new(first, &all));
            // Sharing what has not changed makes it quick to compare.
            let unchanged = old.get(&number).map(|table| &table.contents).filter(|old| ***old == contents);
            let contents = unchanged.cloned().unwrap_or_else(|| Arc::new(contents));
            for family in Family::BOTH.into_iter().filter(|family| contents.has_family(*family)) {
                let rules = rules::of(traffic, family, number);
                ranked.extend(rules.iter().map(|rule| (rank(traffic, rule, &rules), rule.clone(), contents.clone())));
            }
            self.0.insert(number, MatchTable { objects, contents, rules: Vec::new() });
        }
        ranked.sort_by(|first, second| first.0.cmp(&second.0));
        self.place(ranked.into_iter().map(|(_, rule, contents)| (rule, contents)));

        let changed = self.0.iter().filter(|(number, table)| old.get(number) != Some(table));
        changed.flat_map(|(_, table)| table.objects.clone()).collect()
    }

    fn place(&mut self, in_order: impl Iterator<Item = (Rule, Arc<Contents>)>) {
        let mut placed: Vec<(Rule, Arc<Contents>)> = Vec::new();
        for (mut rule, contents) in in_order {
            let mut earlier: Vec<_> =
                placed.iter().filter(|(other, _)| overlap::overlap(other, &rule)).cloned().collect();
            let first_free = earlier.iter().map(|(other, _)| other.priority + 1).max().unwrap_or_default();
            rule.priority = rule.priority.max(first_free).min(LAST_PRIORITY);
            earlier.retain(|(other, _)| other.table != rule.table);
            placed.push((rule.clone(), contents));
            if let Some(table) = self.0.get_mut(&rule.table) {
                table.rules.push(PlacedRule { rule, earlier });
            }
        }
    }
}

impl MatchTable {
    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().map(|placed| &placed.rule)
    }

    /// If earlier matches take every packet that this one would send to these destinations, one of their objects.
    pub fn shadowed_by(&self, destinations: &[Prefix], connected: &[IpNet]) -> Option<&ObjectId> {
        let mut winner = None;
        for PlacedRule { rule, earlier } in &self.rules {
            for destination in of_family(destinations, rule.family) {
                let mut takers =
                    earlier.iter().filter(|(_, other)| other.takes_all_of(destination, &self.contents, connected));
                if !overlap::is_covered(rule, takers.clone().map(|(other, _)| other)) {
                    return None;
                }
                winner = takers.next_back().map(|(_, other)| &other.owner);
            }
        }
        winner
    }
}
