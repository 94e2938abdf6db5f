//! The translator's part in the agent: learned mappings, the slow path and the counters.

mod report;

use std::time::Instant;

pub use self::report::MappingRow;
use super::counters::Dropped;
use super::datapath::SharedMaps;
use super::masquerade::MappedSources;
use super::slow_path::SlowPath;
use super::{Datapath, SharedMappings};
use crate::api::Kind;
use crate::kernel::model::{Host, Key, Route, TRANSLATOR_DEVICE};
use crate::subsystems::resync::Resync;
use crate::subsystems::{Answer, Context, Explained, Keyring, Lookup, Query, Sections, Subsystem};
use crate::support::metrics::Metrics;

pub struct Siit {
    maps: SharedMaps,
    learned: SharedMappings,
    mapped_sources: MappedSources,
    edge_routes: Resync<[u64; 2]>,
    slow_path: SlowPath,
    slow_path_error: Option<std::io::Error>,
}

impl Siit {
    pub fn new(datapath: &Datapath, learned: &SharedMappings) -> Self {
        Self {
            maps: datapath.maps(),
            learned: learned.clone(),
            mapped_sources: MappedSources::default(),
            edge_routes: Resync::default(),
            slow_path: SlowPath::default(),
            slow_path_error: None,
        }
    }
}

impl Subsystem for Siit {
    fn collect(&mut self, cx: &mut Context<'_>) {
        let mut learned = self.learned.borrow_mut();
        learned.update(cx.objects, cx.delta, cx.kernel);
        let kinds = [Kind::Translator, Kind::BGPSpeaker];
        if self.edge_routes.take_due([cx.objects.revision_of(&kinds), cx.kernel.device_revision()], cx.now) {
            self.edge_routes.retry_if(learned.follow_routes(cx.objects, cx.delta, cx.kernel), cx.now);
        }
        self.mapped_sources.update(&learned, cx);
    }

    fn sync(&mut self, cx: &mut Context<'_>, _: &Keyring) {
        self.mapped_sources.update(&self.learned.borrow(), cx);
        let device = cx.kernel.device(TRANSLATOR_DEVICE).filter(|_| cx.delta.observed(&Key::Translator).is_some());
        self.slow_path_error = device.and_then(|device| self.slow_path.serve(device.index, &self.maps).err());
    }

    fn deadline(&self) -> Option<Instant> {
        self.edge_routes.deadline()
    }

    fn warnings(&self) -> Vec<String> {
        let warning = |error| format!("cannot read {TRANSLATOR_DEVICE}, so ICMP errors are not translated: {error}");
        self.slow_path_error.iter().map(warning).collect()
    }

    fn advisory(&self, cx: &mut Context<'_>) -> Option<String> {
        cx.objects.has_agent().then(|| report::unreachable_server(cx))?
    }

    fn report(&self, sections: &mut Sections, cx: &mut Context<'_>) {
        if !cx.objects.has_agent() {
            return;
        }
        sections.table = self.mapping_table(cx);
        if cx.delta.observed(&Key::Translator).is_some() {
            let (overflowed, unread) = cx.kernel.dropped_packets(TRANSLATOR_DEVICE).unwrap_or_default();
            let mut counters = self.slow_path.counters();
            self.maps.read(|maps| counters.add_kernels(maps));
            counters.count_drops(Dropped::BacklogFull, overflowed);
            counters.count_drops(Dropped::SlowPathFull, unread);
            sections.translator = Some(counters);
        }
    }

    fn metrics(&self, sections: &Sections, metrics: &mut Metrics) {
        let paths = sections
            .translator
            .iter()
            .flat_map(|counters| [("fast", counters.fast_path), ("slow", counters.slow_path)]);
        let translated = paths.flat_map(|(path, counts)| {
            [("to_ipv6", counts.to_ipv6), ("to_ipv4", counts.to_ipv4), ("hairpin", counts.hairpinned)]
                .map(|(direction, packets)| ([path, direction].map(str::to_owned), packets))
        });
        metrics.counters(
            "translated_packets",
            "Packets that the translator passed on",
            ["path", "direction"],
            translated,
        );
        let hooks = sections.translator.iter().flat_map(|counters| [("xdp", counters.xdp), ("tc", counters.tc)]);
        let on_arrival = hooks.map(|(hook, counts)| ([hook.to_owned()], counts.total()));
        metrics.counters("fast_path_packets", "Packets that were translated as they arrived", ["hook"], on_arrival);
        let drops = sections.translator.iter().flat_map(|counters| &counters.drops);
        let drops = drops.map(|(why, packets)| ([why.to_string()], *packets));
        metrics.counters("dropped_packets", "Packets that the translator dropped", ["reason"], drops);
        let mappings = sections.table.iter().map(|table| &table.counts).flat_map(|counts| {
            [("static", counts.configured), ("learned", counts.learned), ("ignored", counts.ignored)]
                .map(|(source, count)| ([source.to_owned()], count.into()))
        });
        metrics.gauges("mappings", "The translator's mappings", ["source"], mappings);
    }

    fn answer(&mut self, query: &Query, cx: &mut Context<'_>) -> Option<Answer> {
        matches!(query, Query::Mappings).then(|| self.mapping_rows(cx).map_or_else(Answer::Refused, Answer::rows))
    }

    fn explain(&self, lookup: &Lookup, explained: &mut Explained, cx: &mut Context<'_>) {
        let has_translator = cx.objects.singleton(Kind::Translator).is_some();
        match &lookup.route {
            Some(route) if route.hops == Route::through(TRANSLATOR_DEVICE).hops => {
                explained.verdict = self.translate(lookup, explained, cx);
                explained.advisories.extend(report::caveats(lookup, explained.translated, cx));
            }
            None if explained.steps.is_empty() && has_translator && lookup.is_forwarded => {
                explained.verdict += &format!(
                    ", and no route steers {} into the translator: add a mapping, or list it in capture",
                    lookup.destination
                );
            }
            _ => {}
        }
    }
}
