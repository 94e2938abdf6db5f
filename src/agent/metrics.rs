//! The agent's metrics. No packet or peer can add a series.

use super::reconciler::Statistics;
use super::{LspRow, Report};
use crate::support::metrics::Metrics;

const MAX_LSPS: usize = 5000;

pub fn reconciling(metrics: &mut Metrics, report: &Report, statistics: Statistics) {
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

pub fn labels(metrics: &mut Metrics, lsps: &[LspRow]) {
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
