//! The agent's metrics. No packet or peer can add a series.

use super::reconciler::Tally;
use super::{LspRow, Report};
use crate::api::LinkEnd;
use crate::support::metrics::Sheet;

const MOST_LSPS: usize = 5000;

pub fn render(report: &Report, lsps: &[LspRow], tally: Tally) -> String {
    let mut sheet = Sheet::default();
    reconciling(&mut sheet, report, tally);
    translating(&mut sheet, report);
    bgp(&mut sheet, report);
    labels(&mut sheet, lsps);
    links(&mut sheet, report);
    sheet.text()
}

fn reconciling(sheet: &mut Sheet, report: &Report, tally: Tally) {
    let objects = report
        .objects
        .iter()
        .map(|object| ([object.kind.clone(), object.reason.clone().unwrap_or_else(|| "Ready".to_owned())], 1));
    sheet.gauges("objects", "Objects on this node, by kind and by Ready or why not", ["kind", "reason"], objects);
    sheet.gauge("warnings", "Troubles that belong to no one object", report.warnings.len() as u64);
    sheet.counter("reconciles", "Passes that compared the kernel with the objects", tally.passes);
    sheet.seconds("reconcile_seconds", "The time that those passes took", tally.time);
    let writes = [("accepted", tally.accepted), ("refused", tally.refused)];
    let writes = writes.map(|(result, count)| ([result.to_owned()], count));
    sheet.counters("kernel_writes", "Changes that were sent to the kernel", ["result"], writes);
    sheet.counter("drift_repairs", "Times that something which was in place had to be put back", report.drift_repairs);
}

fn translating(sheet: &mut Sheet, report: &Report) {
    let paths =
        report.translator.iter().flat_map(|counters| [("fast", counters.fast_path), ("slow", counters.slow_path)]);
    let translated = paths.flat_map(|(path, counts)| {
        [("to_ipv6", counts.to_ipv6), ("to_ipv4", counts.to_ipv4), ("hairpin", counts.hairpinned)]
            .map(|(direction, packets)| ([path, direction].map(str::to_owned), packets))
    });
    sheet.counters("translated_packets", "Packets that the translator passed on", ["path", "direction"], translated);
    let drops = report.translator.iter().flat_map(|counters| &counters.drops);
    let drops = drops.map(|(why, packets)| ([why.to_string()], *packets));
    sheet.counters("dropped_packets", "Packets that the translator dropped", ["reason"], drops);
    let mappings = report.table.iter().map(|table| &table.counts).flat_map(|counts| {
        [("static", counts.configured), ("learned", counts.learned), ("ignored", counts.ignored)]
            .map(|(source, count)| ([source.to_owned()], count.into()))
    });
    sheet.gauges("mappings", "The translator's mappings", ["source"], mappings);
}

fn bgp(sheet: &mut Sheet, report: &Report) {
    let peers = || report.bgp.iter().flat_map(|speaker| &speaker.peers);
    sheet.gauge("bgp_sessions", "BGP sessions that are up", peers().map(|peer| u64::from(peer.established)).sum());
    let down = peers().filter(|peer| peer.is_down()).count();
    sheet.gauge("bgp_peers_down", "Peers with an address and no session", down as u64);
    let routes = peers().flat_map(|peer| {
        [("received", peer.received), ("sent", peer.sent), ("ignored", peer.ignored)]
            .map(|(state, count)| ([state.to_owned()], count.into()))
    });
    sheet.gauges("bgp_routes", "Routes and mappings, summed over all sessions", ["state"], routes);
    let installed = report.bgp.as_ref().map_or(0, |speaker| speaker.installed_routes.into());
    sheet.gauge("bgp_installed_routes", "Learned routes in the kernel", installed);
    let is_emergency = report.exchange.as_ref().is_some_and(|exchange| exchange.is_emergency());
    sheet.gauge("emergency", "1 from the loss of the upstream until the return to it", is_emergency.into());
    let refused = report.refused_connections.unwrap_or_default();
    sheet.counter("bgp_refused_connections", "Connections from addresses that are not peers", refused);
}

fn labels(sheet: &mut Sheet, lsps: &[LspRow]) {
    let names = ["lsp", "role"];
    let samples = |figure: fn(&LspRow) -> u64| {
        lsps.iter().take(MOST_LSPS).map(move |hop| ([hop.name.clone(), hop.role.clone()], figure(hop)))
    };
    sheet.counters("lsp_packets", "Packets on a label-switched path", names, samples(|hop| hop.packets));
    sheet.counters("lsp_bytes", "Their bytes, from the first label on", names, samples(|hop| hop.bytes));
    sheet.counters(
        "lsp_dropped_packets",
        "Packets with its label from the wrong device",
        names,
        samples(|hop| hop.dropped),
    );
    sheet.gauges("lsp_on_backup", "1 while the hop uses its backup", names, samples(|hop| hop.on_backup.into()));
}

fn links(sheet: &mut Sheet, report: &Report) {
    let of_feeds = |figure: fn(&LinkEnd) -> Option<u32>| {
        report.links.iter().filter_map(move |end| Some(([end.link.clone()], figure(end)?.into())))
    };
    sheet.gauges("link_leases", "Leases that this feed has given", ["link"], of_feeds(|end| end.leases));
    sheet.gauges(
        "link_free_addresses",
        "Addresses that it can still assign",
        ["link"],
        of_feeds(|end| end.free_addresses),
    );
}
