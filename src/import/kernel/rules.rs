//! A rule and the table that it leads to become routes with a `match`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use ipnet::IpNet;
use serde_json::{Value, json};

use super::Scope;
use super::specs::vrf_with_table;
use crate::import::Imported;
use crate::intent::FIRST_MATCH_PRIORITY;
use crate::kernel::model::{
    Family, ForeignRule, MAIN_RULE_PRIORITY, MAIN_TABLE, Route, RouteKey, RouteKind, Rule, Survey,
};
use crate::net::protocol;

type Routes<'a> = Vec<(RouteKey, &'a Route)>;

pub(super) fn scopes<'a>(
    survey: &Survey,
    mut tables: BTreeMap<u32, Routes<'a>>,
    imported: &mut Imported,
) -> Vec<Scope<'a>> {
    let (mut scopes, mut matched, mut still_needed) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    let converted = Vec::from_iter(survey.rules.iter().map(|(found, refusal)| {
        let routes = tables.get(&found.rule.table).map_or(&[][..], Vec::as_slice);
        (found, traffic(found).and_then(|traffic| Ok((traffic, routes_of(found, *refusal, routes, survey)?))))
    }));
    let kept = Vec::from_iter(converted.iter().filter(|(_, outcome)| outcome.is_err()).map(|(found, _)| &found.rule));
    for (found @ ForeignRule { rule, .. }, outcome) in converted {
        let what = format!("rule {found}{}", if found.is_inverted { ", with `not`," } else { "" });
        let keeps_order = !kept.iter().any(|other| would_change_order(rule, other));
        match outcome
            .and_then(|parts| keeps_order.then_some(parts).ok_or("a match would change places with a rule that stays"))
        {
            Ok((traffic, routes)) => {
                if routes
                    .iter()
                    .any(|(key, route)| key.destination.prefix_len() == 0 && route.kind == RouteKind::Unicast)
                {
                    imported.warn(
                        None,
                        format_args!(
                            "{what} leads to a default route, which under a match spares the connected subnets"
                        ),
                    );
                }
                matched.insert((rule.table, rule.family));
                scopes.push(Scope { fields: json!({"match": traffic}), routes });
            }
            Err(why) => {
                still_needed.insert((rule.table, rule.family));
                imported.leave_out(None, what, format_args!("{why}, so keep the rule"));
            }
        }
    }
    for (table, routes) in &mut tables {
        routes.retain(|(key, _)| {
            !matched.contains(&(*table, key.family())) || still_needed.contains(&(*table, key.family()))
        });
        let fields = match vrf_with_table(*table, survey) {
            Some(vrf) => json!({"vrf": vrf}),
            None if *table == MAIN_TABLE => json!({}),
            None => json!({"table": table}),
        };
        scopes.push(Scope { fields, routes: std::mem::take(routes) });
    }
    scopes
}

/// A match's rules go in from one priority on, wherever the rule was.
fn would_change_order(rule: &Rule, kept: &Rule) -> bool {
    kept.family == rule.family && (rule.priority.min(FIRST_MATCH_PRIORITY)..MAIN_RULE_PRIORITY).contains(&kept.priority)
}

fn everything(family: Family) -> IpNet {
    let any: IpAddr = if family == Family::Ipv4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    IpNet::new(any, 0).unwrap_or_default()
}

fn traffic(found: &ForeignRule) -> Result<Value, &'static str> {
    let Rule { family, priority, source, protocol, source_ports, destination_ports, uids, mark, input_device, .. } =
        found.rule;
    if found.has_other_terms || found.is_inverted || found.suppressed_length.is_some() {
        return Err("a match has no `not`, `oif`, `tos`, `goto` or `suppress_prefixlength`");
    }
    if priority >= MAIN_RULE_PRIORITY {
        return Err("it comes after the main table, and a match comes before");
    }
    let names = [(protocol::TCP, "TCP"), (protocol::UDP, "UDP"), (libc::IPPROTO_SCTP as u8, "SCTP")];
    let protocol = match protocol.map(|number| names.into_iter().find(|(known, _)| *known == number)) {
        Some(None) => return Err("a match knows only TCP, UDP and SCTP"),
        None if source_ports.or(destination_ports).is_some() => return Err("a match needs a protocol for its ports"),
        known => known.flatten().map(|(_, name)| name),
    };
    // A match cannot be empty.
    let is_bare = found.rule == Rule::new(family, priority, found.rule.table);
    Ok(json!({
        "priority": priority,
        "sources": source.or(is_bare.then(|| everything(family))).as_slice(),
        "protocol": protocol,
        "sourcePorts": source_ports.as_slice(),
        "destinationPorts": destination_ports.as_slice(),
        "uids": uids.as_slice(),
        "mark": mark.map(|mark| mark.value & mark.mask),
        "markMask": mark.filter(|mark| mark.mask != u32::MAX || mark.value == 0).map(|mark| mark.mask),
        "inputDevice": input_device,
    }))
}

/// Those of its table that it can lead to, cut down to its own destination.
fn routes_of<'a>(
    found: &ForeignRule,
    refusal: RouteKind,
    table: &[(RouteKey, &'a Route)],
    survey: &Survey,
) -> Result<Routes<'a>, &'static str> {
    static REFUSALS: LazyLock<[Route; 3]> =
        LazyLock::new(|| [RouteKind::Blackhole, RouteKind::Unreachable, RouteKind::Prohibit].map(Route::of_kind));
    let wanted = found.destination.unwrap_or(everything(found.rule.family));
    if found.rule.table == Rule::BLACKHOLE {
        let route = REFUSALS.iter().filter(|route| route.kind == refusal);
        return Ok(route.map(|route| (RouteKey::new(Rule::BLACKHOLE, wanted, 0), route)).collect());
    }
    if survey.shared_tables.contains(&found.rule.table) {
        return Err("its table has routes that were not made by hand");
    }
    let longest_cover = table
        .iter()
        .map(|(key, _)| key.destination)
        .filter(|prefix| prefix.contains(&wanted))
        .max_by_key(IpNet::prefix_len);
    let routes = Vec::from_iter(table.iter().filter_map(|&(key, route)| match key.destination {
        prefix if Some(prefix) == longest_cover => Some((RouteKey { destination: wanted, ..key }, route)),
        prefix => wanted.contains(&prefix).then_some((key, route)),
    }));
    if routes.is_empty() { Err("its table has no route for it") } else { Ok(routes) }
}
