//! `fibula show routes` and `fibula show advertised`. BGP's routes may be millions, so they are printed a page at a time.

use std::net::IpAddr;

use super::arguments::{AskArguments, Format};
use super::ask::{ask, or_dash};
use super::output::{self, JsonList, Table};
use super::{Failure, Outcome};
use crate::api::Prefix;
use crate::kernel::model::MAIN_TABLE;
use crate::subsystems::bgp::AdvertisedRow;
use crate::subsystems::{DeclaredRoute, Query, RouteRow};

fn learned_cells(row: RouteRow) -> [String; 8] {
    let with_link = |address: Option<IpAddr>| match (address, row.device) {
        (Some(address), Some(device)) if crate::net::is_link_local(address) => format!("{address}%{device}"),
        _ => or_dash(address),
    };
    let (next_hop, peer, preference) = (with_link(row.next_hop), with_link(row.peer), row.local_preference.to_string());
    let state = row.state + if row.stale { " (stale)" } else { "" };
    let as_path = or_dash(Some(row.as_path).filter(|path| !path.is_empty()));
    [row.prefix, state, next_hop, peer, preference, or_dash(row.med), as_path, row.communities.join(" ")]
}

fn declared_cells(row: RouteRow) -> Option<[String; 6]> {
    let DeclaredRoute { object, table, metric, route } = row.declared?;
    let table = if table == MAIN_TABLE { "main".to_owned() } else { table.to_string() };
    Some([row.prefix, row.state, table, metric.to_string(), object, route])
}

pub(super) fn show(from: &AskArguments, about: Option<Prefix>, format: Format) -> Result<Outcome, Failure> {
    let declared: Vec<RouteRow> = ask(from, Query::Routes(about))?;
    let mut table = Table::new(["PREFIX", "STATE", "NEXT HOP", "PEER", "PREFERENCE", "MED", "AS PATH", "COMMUNITIES"]);
    let (mut list, mut after) = (JsonList::default(), None);
    // Files have no speaker, and standard input cannot be read twice.
    while from.paths.is_empty() && !output::is_closed() {
        let page: Vec<RouteRow> = ask(from, Query::LearnedRoutes { about, after })?;
        let Some(last) = page.last().and_then(|row| row.prefix.parse().ok()) else { break };
        after = Some(last);
        match format {
            Format::Json => list.print(&page),
            Format::Text => table.print(page.into_iter().map(learned_cells)),
        }
    }
    match format {
        Format::Json => {
            list.print(&declared);
            list.finish();
        }
        Format::Text if declared.is_empty() => table.print([]),
        Format::Text => {
            output::lines(after.map(|_| ""));
            let heading = ["PREFIX", "STATE", "TABLE", "METRIC", "OBJECT", "ROUTE"];
            output::table(heading, declared.into_iter().filter_map(declared_cells));
        }
    }
    Ok(Outcome::Done)
}

pub(super) fn advertised(from: &AskArguments, peer: Option<String>, format: Format) -> Result<Outcome, Failure> {
    let mut table =
        Table::new(["PREFIX", "PEER", "ADDRESS", "STATE", "NEXT HOP", "PREFERENCE", "MED", "AS PATH", "COMMUNITIES"]);
    let cells = |row: AdvertisedRow| {
        let [preference, med] = [row.local_preference, row.med].map(or_dash);
        let as_path = or_dash(Some(row.as_path).filter(|path| !path.is_empty()));
        [
            row.prefix,
            row.peer,
            row.address,
            row.state,
            or_dash(row.next_hop),
            preference,
            med,
            as_path,
            row.communities.join(" "),
        ]
    };
    let (mut list, mut after) = (JsonList::default(), None);
    loop {
        let page: Vec<AdvertisedRow> = ask(from, Query::Advertised { peer: peer.clone(), after })?;
        after = page.last().and_then(|row| row.prefix.parse().ok());
        match format {
            Format::Json => list.print(&page),
            Format::Text => table.print(page.into_iter().map(cells)),
        }
        if after.is_none() || output::is_closed() {
            break;
        }
    }
    if format == Format::Json {
        list.finish();
    }
    Ok(Outcome::Done)
}
