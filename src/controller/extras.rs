//! What some kinds' statuses add to the common one. No I/O.

use std::collections::BTreeMap;

use super::view::{NodeReport, View};
use crate::api::{
    ComputedPath, ExchangeReport, FastPathStatus, Kind, LearnedMapping, LinkEnd, MappingCounts, MappingTable,
    PeerStatus, TranslatorSpec,
};

const MAX_NAMED_NODES: usize = 10;
const MAX_LISTED_ENDS: usize = 20;
const MAX_LISTED_PEERS: usize = 50;
const MAX_LISTED_DEVICES: usize = 50;

/// What the relays hold.
pub(super) struct Tables {
    pub counts: MappingCounts,
    pub learned: Vec<LearnedMapping>,
    /// The reason and the message of the `Consistent` condition.
    pub verdict: (&'static str, String),
}

impl View {
    fn live_reports<'a>(
        &'a self,
        nodes: impl Iterator<Item = &'a str>,
    ) -> impl Iterator<Item = (&'a str, &'a NodeReport)> {
        nodes.filter(|node| self.is_alive(node)).filter_map(|node| Some((node, self.reports.get(node)?)))
    }

    /// The table that most relays hold is taken for the right one.
    pub(super) fn tables<'a>(&'a self, translator: &TranslatorSpec, relays: impl Iterator<Item = &'a str>) -> Tables {
        let mut by_digest: BTreeMap<&str, (&MappingTable, Vec<&str>)> = BTreeMap::new();
        for (node, table) in self.live_reports(relays).filter_map(|(node, report)| Some((node, report.table.as_ref()?)))
        {
            by_digest.entry(&table.digest).or_insert((table, Vec::new())).1.push(node);
        }
        let largest = by_digest
            .values()
            .max_by_key(|(table, nodes)| (nodes.len(), table.counts.learned))
            .map(|(table, _)| *table);
        let mut others: Vec<&str> = by_digest
            .values()
            .filter(|(table, _)| Some(*table) != largest)
            .flat_map(|(_, nodes)| nodes)
            .copied()
            .collect();
        others.sort_unstable();
        let verdict = match (largest, others.len()) {
            (None, _) => ("NoRelays", "no relay has reported its table".to_owned()),
            (_, 0) => ("Consistent", "every relay that is reporting holds the same table".to_owned()),
            (_, count) => (
                "TablesDiffer",
                format!(
                    "{count} of the relays hold another table than the rest: {}",
                    others[..count.min(MAX_NAMED_NODES)].join(", ")
                ),
            ),
        };
        let configured = self
            .of_kind(Kind::ExplicitAddressMapping)
            .filter(|mapping| mapping.is_static_mapping() && translator.uses_mapping(&mapping.labels));
        Tables {
            counts: MappingCounts {
                configured: configured.count() as u32,
                ..largest.map(|table| table.counts.clone()).unwrap_or_default()
            },
            learned: largest.map(|table| table.learned_mappings.clone()).unwrap_or_default(),
            verdict,
        }
    }

    /// One row for all the relays that say the same of a device.
    pub(super) fn fast_paths<'a>(&'a self, relays: impl Iterator<Item = &'a str>) -> Vec<FastPathStatus> {
        let mut counts: BTreeMap<&FastPathStatus, u32> = BTreeMap::new();
        for row in self.live_reports(relays).flat_map(|(_, report)| &report.table).flat_map(|table| &table.fast_path) {
            *counts.entry(row).or_default() += 1;
        }
        let rows = counts.into_iter().map(|(row, nodes)| FastPathStatus { nodes: Some(nodes), ..row.clone() });
        rows.take(MAX_LISTED_DEVICES).collect()
    }

    /// The first of a route's paths, with any that lack bandwidth first, and the `BandwidthMet` condition's reason and message.
    pub(super) fn paths<'a>(
        &'a self,
        route: &str,
        nodes: impl Iterator<Item = &'a str>,
    ) -> (Vec<ComputedPath>, &'static str, String) {
        let of_route = |(_, report): (&str, &NodeReport)| report.paths.iter().find(|path| path.route == route).cloned();
        let mut paths: Vec<ComputedPath> = self.live_reports(nodes).filter_map(of_route).collect();
        paths.sort_by_key(|path| path.shortfall().is_none());
        paths.truncate(MAX_NAMED_NODES);
        let (reason, message) = match paths.first().map(ComputedPath::shortfall) {
            None => ("NoPath", "no node has reported a path".to_owned()),
            Some(Some(shortfall)) => ("NotEnoughBandwidth", format!("{shortfall}, and no other path is much better")),
            Some(None) => ("BandwidthMet", "every link on the way has room".to_owned()),
        };
        (paths, reason, message)
    }

    /// The first of a link's ends, and the `AddressesAvailable` condition's reason and message.
    pub(super) fn ends<'a>(
        &'a self,
        link: &str,
        nodes: impl Iterator<Item = &'a str>,
    ) -> (Vec<LinkEnd>, &'static str, String) {
        let of_link =
            |(node, report): (&'a str, &'a NodeReport)| Some((node, report.links.iter().find(|end| end.link == link)?));
        let mut ends: Vec<(&str, &LinkEnd)> = self.live_reports(nodes).filter_map(of_link).collect();
        ends.sort_by_key(|(_, end)| (end.leases.is_none(), end.address.is_some()));
        let (reason, message) = match ends.iter().find(|(_, end)| end.free_addresses == Some(0)) {
            Some((node, _)) => (
                "PoolEmpty",
                format!("{node} has no address left to assign, and serves only fixed ones: widen addressPool"),
            ),
            None => ("AddressesAvailable", "no feed that is reporting has run out".to_owned()),
        };
        let listed = ends
            .into_iter()
            .take(MAX_LISTED_ENDS)
            .map(|(node, end)| LinkEnd { node: Some(node.to_owned()), ..end.clone() });
        (listed.collect(), reason, message)
    }

    /// The first of a peering's nodes, with any that are in an emergency first.
    pub(super) fn exchanges<'a>(&'a self, peering: &str, nodes: impl Iterator<Item = &'a str>) -> Vec<ExchangeReport> {
        let of_peering = |(node, report): (&str, &NodeReport)| {
            let exchange = report.exchange.clone().filter(|exchange| exchange.peering == peering)?;
            Some(ExchangeReport { node: Some(node.to_owned()), ..exchange })
        };
        let mut exchanges: Vec<ExchangeReport> = self.live_reports(nodes).filter_map(of_peering).collect();
        exchanges.sort_by_key(|exchange| !exchange.is_emergency());
        exchanges.truncate(MAX_NAMED_NODES);
        exchanges
    }

    /// How many sessions are up in all, and the first of the peers: those that are down, then by node.
    pub(super) fn sessions<'a>(&'a self, nodes: impl Iterator<Item = &'a str>) -> (u32, Vec<PeerStatus>) {
        let speakers: Vec<_> =
            self.live_reports(nodes).filter_map(|(node, report)| Some((node, report.bgp.as_ref()?))).collect();
        let mut peers: Vec<_> =
            speakers.iter().flat_map(|(node, speaker)| speaker.peers.iter().map(move |peer| (*node, peer))).collect();
        peers.sort_by_key(|(_, peer)| peer.established > 0);
        let listed = peers
            .into_iter()
            .take(MAX_LISTED_PEERS)
            .map(|(node, peer)| PeerStatus { node: Some(node.to_owned()), ..peer.clone() });
        (speakers.iter().fold(0, |sum, (_, speaker)| sum.saturating_add(speaker.established)), listed.collect())
    }
}
