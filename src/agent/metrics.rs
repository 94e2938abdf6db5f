//! The agent's metrics. No packet or peer can add a series.

use super::reconciler::Statistics;
use super::{LspRow, Report};
use crate::api::LinkEnd;
use crate::support::metrics::Metrics;

const MAX_LSPS: usize = 5000;

pub fn render(report: &Report, lsps: &[LspRow], statistics: Statistics) -> String {
    let mut metrics = Metrics::default();
    reconciling(&mut metrics, report, statistics);
    translating(&mut metrics, report);
    bgp(&mut metrics, report);
    labels(&mut metrics, lsps);
    links(&mut metrics, report);
    metrics.text()
}

fn reconciling(metrics: &mut Metrics, report: &Report, statistics: Statistics) {
    let objects = report
        .objects
        .iter()
        .map(|object| ([object.kind.clone(), object.reason.clone().unwrap_or_else(|| "Ready".to_owned())], 1));
    metrics.gauges("objects", "Objects on this node, by kind and by Ready or why not", ["kind", "reason"], objects);
    metrics.gauge("warnings", "Problems that belong to no one object", report.warnings.len() as u64);
    metrics.counter("reconciles", "Passes that compared the kernel with the objects", statistics.passes);
    metrics.seconds("reconcile_seconds", "The time that those passes took", statistics.time);
    let writes = [("accepted", statistics.accepted), ("refused", statistics.refused)];
    let writes = writes.map(|(result, count)| ([result.to_owned()], count));
    metrics.counters("kernel_writes", "Changes that were sent to the kernel", ["result"], writes);
    metrics.counter(
        "drift_repairs",
        "Times that something which was in place had to be put back",
        report.drift_repairs,
    );
}

fn translating(metrics: &mut Metrics, report: &Report) {
    let paths =
        report.translator.iter().flat_map(|counters| [("fast", counters.fast_path), ("slow", counters.slow_path)]);
    let translated = paths.flat_map(|(path, counts)| {
        [("to_ipv6", counts.to_ipv6), ("to_ipv4", counts.to_ipv4), ("hairpin", counts.hairpinned)]
            .map(|(direction, packets)| ([path, direction].map(str::to_owned), packets))
    });
    metrics.counters("translated_packets", "Packets that the translator passed on", ["path", "direction"], translated);
    let drops = report.translator.iter().flat_map(|counters| &counters.drops);
    let drops = drops.map(|(why, packets)| ([why.to_string()], *packets));
    metrics.counters("dropped_packets", "Packets that the translator dropped", ["reason"], drops);
    let mappings = report.table.iter().map(|table| &table.counts).flat_map(|counts| {
        [("static", counts.configured), ("learned", counts.learned), ("ignored", counts.ignored)]
            .map(|(source, count)| ([source.to_owned()], count.into()))
    });
    metrics.gauges("mappings", "The translator's mappings", ["source"], mappings);
}

fn bgp(metrics: &mut Metrics, report: &Report) {
    let peers = || report.bgp.iter().flat_map(|speaker| &speaker.peers);
    metrics.gauge("bgp_sessions", "BGP sessions that are up", peers().map(|peer| u64::from(peer.established)).sum());
    let down = peers().filter(|peer| peer.is_down()).count();
    metrics.gauge("bgp_peers_down", "Peers with an address and no session", down as u64);
    let routes = peers().flat_map(|peer| {
        [("received", peer.received), ("sent", peer.sent), ("ignored", peer.ignored)]
            .map(|(state, count)| ([state.to_owned()], count.into()))
    });
    metrics.gauges("bgp_routes", "Routes and mappings, summed over all sessions", ["state"], routes);
    let installed = report.bgp.as_ref().map_or(0, |speaker| speaker.installed_routes.into());
    metrics.gauge("bgp_installed_routes", "Learned routes in the kernel", installed);
    let is_emergency = report.exchange.as_ref().is_some_and(|exchange| exchange.is_emergency());
    metrics.gauge("emergency", "1 from the loss of the upstream until the return to it", is_emergency.into());
    let refused = report.refused_connections.unwrap_or_default();
    metrics.counter("bgp_refused_connections", "Connections from addresses that are not peers", refused);
}

fn labels(metrics: &mut Metrics, lsps: &[LspRow]) {
    let names = ["lsp", "role"];
    let samples = |figure: fn(&LspRow) -> u64| {
        lsps.iter().take(MAX_LSPS).map(move |hop| ([hop.name.clone(), hop.role.clone()], figure(hop)))
    };
    metrics.counters("lsp_packets", "Packets on a label-switched path", names, samples(|hop| hop.packets));
    metrics.counters("lsp_bytes", "Their bytes, from the first label on", names, samples(|hop| hop.bytes));
    metrics.counters(
        "lsp_dropped_packets",
        "Packets with its label from the wrong device",
        names,
        samples(|hop| hop.dropped),
    );
    metrics.gauges("lsp_on_backup", "1 while the hop uses its backup", names, samples(|hop| hop.on_backup.into()));
}

fn links(metrics: &mut Metrics, report: &Report) {
    let of_feeds = |figure: fn(&LinkEnd) -> Option<u32>| {
        report.links.iter().filter_map(move |end| Some(([end.link.clone()], figure(end)?.into())))
    };
    metrics.gauges("link_leases", "Leases that this feed has given", ["link"], of_feeds(|end| end.leases));
    metrics.gauges(
        "link_free_addresses",
        "Addresses that it can still assign",
        ["link"],
        of_feeds(|end| end.free_addresses),
    );
}
