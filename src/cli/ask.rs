//! The commands that ask about this node: its agent, or with files the kernel itself.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::arguments::{AskArguments, Format, PacketArguments, ShowFormat, Topic};
use super::one_pass::{OnePass, load};
use super::{Failure, Outcome, output, routes};
use crate::agent::{LspRow, Report, query};
use crate::api::{ComputedPath, ExchangeMember, ExchangeReport, FastPathStatus, LinkEnd, Prefix, rough_rate};
use crate::kernel::model::Packet;
use crate::subsystems::bgp::{IgnoredRoute, PeerRow};
use crate::subsystems::dtcp::LeaseRow;
use crate::subsystems::siit::{Counters, MappingRow};
use crate::subsystems::srv6::paths::Drawing;
use crate::subsystems::{Explained, Query};

pub(super) fn ask<T: DeserializeOwned>(from: &AskArguments, query: Query) -> Result<T, Failure> {
    if from.paths.is_empty() {
        return query::ask(query).map_err(Failure::not_ready);
    }
    let mut pass = OnePass::new(from.node.node()?, load(&from.paths)?.objects, &from.kernel)?;
    let pending = pass.plan()?;
    if query.needs_agent() {
        return Err(Failure::bad_input("only an agent knows this: leave out -f"));
    }
    let answer = pass.answer(query, &pending).encode();
    serde_json::from_slice::<Result<T, String>>(&answer).map_err(Failure::not_ready)?.map_err(Failure::not_ready)
}

pub(super) fn status(from: &AskArguments, format: Format) -> Result<Outcome, Failure> {
    let report: Report = ask(from, Query::Status)?;
    if format == Format::Json {
        output::json(&report);
    } else {
        let ready = report.objects.iter().filter(|object| object.ready).count();
        output::lines([
            &format!(
                "Node {}: {ready} of {} objects ready. Drift repairs: {}.",
                report.node,
                report.objects.len(),
                report.drift_repairs
            ),
            "",
        ]);
        output::report(&report);
        output::lines(
            report
                .sections
                .bgp
                .iter()
                .filter_map(|speaker| Some(format!("BGP: {}.", speaker.drain.as_ref()?.trim_end_matches('.')))),
        );
        print_links(&report.sections.links);
        if let Some(exchange) = &report.sections.exchange {
            print_exchange(exchange);
        }
        print_fast_path(report.sections.table.as_ref().map_or(&[], |table| &table.fast_path));
        if let Some(counters) = &report.sections.translator {
            print_counters(counters);
        }
    }
    Ok(Outcome::ready_if(report.ready))
}

fn print_links(ends: &[LinkEnd]) {
    let row = |end: &LinkEnd| {
        let feeds: Vec<String> = end.feeds.iter().map(|feed| format!("{} {}", feed.address, feed.state)).collect();
        let free = end
            .free_addresses
            .map(|free| if free == 0 { "none: the pool is empty".to_owned() } else { free.to_string() });
        [
            end.link.clone(),
            end.role.clone(),
            or_dash(end.address.as_ref()),
            or_dash(end.leases),
            or_dash(free),
            feeds.join(", "),
        ]
    };
    if !ends.is_empty() {
        output::lines([""]);
        output::table(["LINK", "ROLE", "ADDRESS", "LEASES", "FREE", "FEEDS"], ends.iter().map(row));
    }
}

fn print_exchange(exchange: &ExchangeReport) {
    output::lines(["", &format!("Emergency peering: {}: {}.", exchange.phase, exchange.message)]);
    let row = |other: &ExchangeMember| {
        [
            other.asn.to_string(),
            other.member_asn.to_string(),
            other.address.clone(),
            other.state.clone(),
            or_dash(other.path_length),
        ]
    };
    for (role, others) in [("CANDIDATE", &exchange.candidates), ("GUEST", &exchange.guests)] {
        if !others.is_empty() {
            output::table([role, "MEMBER", "ADDRESS", "STATE", "PATH LENGTH"], others.iter().map(row));
        }
    }
}

fn print_fast_path(devices: &[FastPathStatus]) {
    if !devices.is_empty() {
        output::lines([""]);
        let row = |row: &FastPathStatus| [&row.device, &row.mode, &row.reason].map(String::clone);
        output::table(["FAST PATH", "MODE", "REASON"], devices.iter().map(row));
    }
}

fn print_counters(counters: &Counters) {
    output::lines([""]);
    let on_arrival = [("  of which in XDP", counters.xdp), ("  of which on tc", counters.tc)];
    let on_arrival = on_arrival.into_iter().filter(|(_, counts)| counts.total() > 0);
    let paths =
        [("fast path", counters.fast_path)].into_iter().chain(on_arrival).chain([("slow path", counters.slow_path)]);
    let row = |(name, path): (&str, crate::subsystems::siit::Translated)| {
        [name.to_owned(), path.to_ipv6.to_string(), path.to_ipv4.to_string(), path.hairpinned.to_string()]
    };
    output::table(["TRANSLATED", "TO IPV6", "TO IPV4", "HAIRPINNED"], paths.map(row));
    output::lines([
        "",
        &format!(
            "ICMP errors sent: {}. Held back by the rate limit: {}.",
            counters.errors_sent, counters.errors_rate_limited
        ),
    ]);
    if !counters.drops.is_empty() {
        output::lines([""]);
        output::table(
            ["DROPPED", "PACKETS"],
            counters.drops.iter().map(|(why, packets)| [why.to_string(), packets.to_string()]),
        );
    }
}

pub(super) fn show(
    from: &AskArguments,
    topic: Topic,
    about: Option<String>,
    output: ShowFormat,
) -> Result<Outcome, Failure> {
    if about.is_some() && ![Topic::Routes, Topic::Advertised].contains(&topic) {
        return Err(Failure::bad_input(
            "only `show routes` takes a prefix, and `show advertised` a peer: leave it out",
        ));
    }
    let format = || match output {
        ShowFormat::Text => Ok(Format::Text),
        ShowFormat::Json => Ok(Format::Json),
        ShowFormat::Dot | ShowFormat::Mermaid => {
            Err(Failure::bad_input("only the topology can be drawn: use -o text or -o json"))
        }
    };
    match topic {
        Topic::Mappings => mappings(from, format()?),
        Topic::Peers => peers(from, format()?),
        Topic::Ignored => ignored(from, format()?),
        Topic::Routes => {
            let about = about.map(|text| text.parse::<Prefix>()).transpose().map_err(Failure::bad_input)?;
            routes::show(from, about, format()?)
        }
        Topic::Advertised => routes::advertised(from, about, format()?),
        Topic::Lsps => lsps(from, format()?),
        Topic::Leases => leases(from, format()?),
        Topic::Paths => paths(from, format()?),
        Topic::Topology => topology(from, output),
    }
}

/// Asks for a list, and prints it as JSON or as a table.
fn list<Row: Serialize + DeserializeOwned, const N: usize>(
    from: &AskArguments,
    query: Query,
    format: Format,
    heading: [&str; N],
    cells: impl Fn(Row) -> [String; N],
) -> Result<Outcome, Failure> {
    let rows: Vec<Row> = ask(from, query)?;
    match format {
        Format::Json => output::json(&rows),
        Format::Text => output::table(heading, rows.into_iter().map(cells)),
    }
    Ok(Outcome::Done)
}

pub(super) fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

fn clock(seconds: u64) -> String {
    format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

fn mappings(from: &AskArguments, format: Format) -> Result<Outcome, Failure> {
    list(from, Query::Mappings, format, ["IPV4", "IPV6", "SOURCE", "FROM"], |row: MappingRow| {
        [row.ipv4, row.ipv6, row.source, or_dash(row.name.or(row.originator.map(|originator| originator.to_string())))]
    })
}

fn peers(from: &AskArguments, format: Format) -> Result<Outcome, Failure> {
    let heading = ["NAME", "ADDRESS", "STATE", "UPTIME", "BFD", "RECEIVED", "SENT", "IGNORED", "LAST ERROR"];
    list(from, Query::Peers, format, heading, |PeerRow { peer, uptime_seconds }| {
        let uptime = uptime_seconds.map(clock);
        let [received, sent, ignored] = [peer.received, peer.sent, peer.ignored].map(|count| count.to_string());
        [
            peer.name,
            peer.address,
            peer.state,
            or_dash(uptime),
            or_dash(peer.bfd),
            received,
            sent,
            ignored,
            or_dash(peer.last_error),
        ]
    })
}

fn ignored(from: &AskArguments, format: Format) -> Result<Outcome, Failure> {
    list(from, Query::Ignored, format, ["PREFIX", "REASON", "FROM"], |route: IgnoredRoute| {
        [route.prefix, route.reason, route.from]
    })
}

fn lsps(from: &AskArguments, format: Format) -> Result<Outcome, Failure> {
    list(
        from,
        Query::Lsps,
        format,
        ["NAME", "ROLE", "IN", "OUT", "VIA", "PACKETS", "BYTES", "DROPPED"],
        |row: LspRow| {
            let labels = row.out_labels.iter().map(u32::to_string).reduce(|stack, label| format!("{stack}/{label}"));
            let via = or_dash(row.via) + if row.on_backup { " (backup)" } else { "" };
            let [packets, bytes, dropped] = [row.packets, row.bytes, row.dropped].map(|count| count.to_string());
            [row.name, row.role, or_dash(row.in_label), or_dash(labels), via, packets, bytes, dropped]
        },
    )
}

fn leases(from: &AskArguments, format: Format) -> Result<Outcome, Failure> {
    list(
        from,
        Query::Leases,
        format,
        ["LINK", "ADDRESS", "TYPE", "MAC", "FEED", "TUNNEL PEER", "TIME LEFT"],
        |row: LeaseRow| {
            let [address, feed, peer] = [row.address, row.feed, row.tunnel_peer].map(|address| address.to_string());
            [row.link, address, row.kind, row.mac.to_string(), feed, peer, clock(row.seconds_left)]
        },
    )
}

fn paths(from: &AskArguments, format: Format) -> Result<Outcome, Failure> {
    let heading = ["ROUTE", "NODES", "SEGMENTS", "ASKS", "SENDS", "BOTTLENECK", "FREE", "LAST CHANGE"];
    list(from, Query::Paths, format, heading, |path: ComputedPath| {
        let basis = (!path.measured).then(|| "from capacities alone".to_owned());
        let unusable =
            (!path.unusable_links.is_empty()).then(|| format!("not usable: {}", path.unusable_links.join(", ")));
        let notes = [format!("{}: {}", path.reason, path.message)]
            .into_iter()
            .chain(path.shortfall())
            .chain(basis)
            .chain(unusable);
        let [asks, sends, free] =
            [Some(path.bandwidth), path.rate, path.free].map(|rate| or_dash(rate.map(rough_rate)));
        let (nodes, segments) = (path.nodes.join(","), path.segments.join(","));
        [path.route, nodes, segments, asks, sends, or_dash(path.bottleneck), free, Vec::from_iter(notes).join("; ")]
    })
}

fn topology(from: &AskArguments, output: ShowFormat) -> Result<Outcome, Failure> {
    let drawing: Drawing = ask(from, Query::Topology)?;
    match output {
        ShowFormat::Text | ShowFormat::Dot => output::lines(drawing.graphviz()),
        ShowFormat::Mermaid => output::lines(drawing.mermaid()),
        ShowFormat::Json => output::json(&drawing),
    }
    Ok(Outcome::Done)
}

fn question(given: &PacketArguments) -> Result<Query, Failure> {
    let &PacketArguments { source, destination, label, input_device, source_port, destination_port, uid, mark, .. } =
        given;
    match (label, source, destination) {
        (Some(label), _, _) => Ok(Query::ExplainLabel { label, input_device }),
        (_, Some(source), Some(destination)) if source.0.is_ipv4() == destination.0.is_ipv4() => {
            let (source, protocol) = (Some(source.0), given.protocol.map(|protocol| protocol as u8));
            let plain = Packet::to(destination.0);
            Ok(Query::Explain(Packet {
                source,
                protocol,
                source_port,
                destination_port,
                uid,
                mark,
                input_device,
                ..plain
            }))
        }
        _ => Err(Failure::bad_input("a packet's source and destination are both IPv4 or both IPv6")),
    }
}

pub(super) fn explain(from: &AskArguments, packet: &PacketArguments, format: Format) -> Result<Outcome, Failure> {
    let explained: Explained = ask(from, question(packet)?)?;
    if format == Format::Json {
        output::json(&explained);
        return Ok(Outcome::Done);
    }
    let steps = explained
        .steps
        .iter()
        .map(|step| format!("{}  [{}]", step.what, step.object.as_deref().unwrap_or("not Fibula's")));
    let addresses =
        explained.addresses.iter().flat_map(|both| [("source     ", &both.source), ("destination", &both.destination)]);
    let addresses = addresses.map(|(role, outcome)| match (outcome.translated, &outcome.by) {
        (Some(translated), Some(by)) => format!("{role} {} -> {translated}, by {by}", outcome.address),
        _ => {
            format!("{role} {} cannot be translated: {}", outcome.address, outcome.error.as_deref().unwrap_or_default())
        }
    });
    let warnings = explained.advisories.iter().map(|advisory| format!("warning: {advisory}"));
    output::lines(steps.chain(addresses).chain([explained.verdict.clone()]).chain(warnings));
    Ok(Outcome::Done)
}
