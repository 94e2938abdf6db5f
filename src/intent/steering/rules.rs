//! The kernel's rules for one match: one for each combination of its lists.

use crate::api::{DeviceName, Match, Protocol};
use crate::intent::of_family;
use crate::kernel::model::{Family, Mark, Rule};

/// After the VRF rule at 1000, and before the main table's at 32766.
pub const FIRST_MATCH_PRIORITY: u32 = 20_000;

pub(super) fn protocol_number(protocol: Protocol) -> u8 {
    match protocol {
        Protocol::Tcp => 6,
        Protocol::Udp => 17,
        Protocol::Sctp => 132,
    }
}

pub(super) fn mark(traffic: &Match) -> Option<Mark> {
    Some(Mark { value: traffic.mark?, mask: traffic.mark_mask.unwrap_or(u32::MAX) })
}

pub(super) fn fields_left_out(traffic: &Match) -> u32 {
    let left_out = [
        traffic.sources.is_empty(),
        traffic.protocol.is_none(),
        traffic.source_ports.is_empty(),
        traffic.destination_ports.is_empty(),
        traffic.uids.is_empty(),
        traffic.mark.is_none(),
        traffic.input_device.is_none(),
    ];
    left_out.into_iter().map(u32::from).sum()
}

/// The priority of a match's rules for as long as no other rule has to come before them. Spreading them out keeps
/// one match's arrival from moving the others.
fn usual_priority(traffic: &Match, table: u32) -> u32 {
    FIRST_MATCH_PRIORITY
        + traffic.priority.map_or(1000 * fields_left_out(traffic) + table % 1000, |given| given.min(999))
}

/// Makes a copy of each rule for each entry of a list. An empty list leaves them as they are.
fn multiply<T: Copy>(rules: Vec<Rule>, list: &[T], with: impl Fn(Rule, T) -> Rule) -> Vec<Rule> {
    if list.is_empty() {
        return rules;
    }
    rules.iter().flat_map(|rule| list.iter().map(|entry| with(rule.clone(), *entry))).collect()
}

pub(super) fn of(traffic: &Match, family: Family, table: u32) -> Vec<Rule> {
    let base = Rule {
        protocol: traffic.protocol.map(protocol_number),
        mark: mark(traffic),
        // To the kernel, forwarded packets belong to root.
        input_device: traffic.input_device.or((!traffic.uids.is_empty()).then_some(DeviceName::LOOPBACK)),
        ..Rule::new(family, usual_priority(traffic, table), table)
    };
    let sources: Vec<_> = of_family(&traffic.sources, family).collect();
    let rules = multiply(vec![base], &sources, |rule, source| Rule {
        source: (source.prefix_len() > 0).then_some(source),
        ..rule
    });
    let rules = multiply(rules, &traffic.source_ports, |rule, ports| Rule { source_ports: Some(ports), ..rule });
    let rules =
        multiply(rules, &traffic.destination_ports, |rule, ports| Rule { destination_ports: Some(ports), ..rule });
    let mut rules = multiply(rules, &traffic.uids, |rule, uids| Rule { uids: Some(uids), ..rule });
    rules.sort_unstable();
    rules.dedup();
    rules
}
