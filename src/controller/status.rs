//! Working out one object's status. No I/O.

use std::collections::BTreeSet;

use k8s_openapi::jiff::Timestamp;

use super::extras::Tables;
use super::view::{AnyStatus, Tracked, View};
use crate::api::{Condition, Kind, Node, NodeCounts, NodeFailure, Object, ObjectFailure, Spec, Status};

const MAX_LISTED_NODES: usize = 10;
/// Starts the message about such a node, and keeps it out of the Events.
pub(super) const JUST_JOINED: &str = "it has only just joined, and ";

enum Outcome<'a> {
    Ready,
    /// It may well come right by itself.
    Waiting(&'a str, String),
    Failed(String, String),
}

impl View {
    fn translator_on(&self, node: &Node) -> Option<&Object> {
        self.of_kind(Kind::Translator)
            .filter(|translator| translator.applies_to(node, None))
            .min_by_key(|translator| translator.rank())
    }

    /// A node that is named counts even if it does not exist: a path with a hop missing is not ready.
    fn selected_nodes<'a>(&'a self, object: &'a Object, spec: &'a Spec) -> BTreeSet<&'a str> {
        let placements = spec.placements();
        let mut selected: BTreeSet<&str> = placements.iter().filter_map(|placement| placement.name).collect();
        let is_mapping = object.is_static_mapping();
        if is_mapping || placements.iter().any(|placement| placement.name.is_none()) {
            let applies =
                |node: &&Node| object.applies_to(node, is_mapping.then(|| self.translator_on(node)).flatten());
            let nodes = self.nodes.values().map(|member| &member.node).filter(|node| self.counts(&node.name));
            selected.extend(nodes.filter(applies).map(|node| node.name.as_str()));
        }
        // So does one that could not give the object up.
        let has_kept_it = |node: &&String| self.nodes.contains_key(*node) && self.has_failed(object, node);
        selected.extend(self.rolled_back.iter().filter(has_kept_it).map(String::as_str));
        selected
    }

    /// With this very generation, as the node last said.
    pub(super) fn has_failed(&self, object: &Object, node: &str) -> bool {
        self.reports.get(node).is_some_and(|report| report.failed.binary_search(&object.fingerprint).is_ok())
    }

    /// Of whichever generation the node has.
    pub(super) fn listed_failure(&self, object: &Object, node: &str) -> Option<&ObjectFailure> {
        let mut failures = self.reports.get(node)?.failures.iter();
        failures.find(|failure| failure.kind == object.id.kind.name() && *failure.name == *object.id.name)
    }

    fn outcome(&self, object: &Object, node: &str) -> Outcome<'_> {
        if !self.nodes.contains_key(node) {
            return Outcome::Waiting(
                "NodeNotFound",
                "the cluster has no such Node: correct nodeName, or add the node".to_owned(),
            );
        }
        if !self.is_alive(node) {
            return match self.has_ever_beaten(node) {
                true => Outcome::Waiting(
                    "AgentDown",
                    "its agent has stopped reporting, and the kernel keeps what it had: check the agent".to_owned(),
                ),
                false => Outcome::Waiting(
                    "NoAgent",
                    "no agent has reported from it: run one there, with the controller's --namespace".to_owned(),
                ),
            };
        }
        let report = self.reports.get(node);
        if report.is_some_and(|report| report.ready.binary_search(&object.fingerprint).is_ok()) {
            return Outcome::Ready;
        }
        if !self.has_failed(object, node) {
            return Outcome::Waiting(
                "Progressing",
                report.and_then(|report| report.warning.clone()).unwrap_or_default(),
            );
        }
        match self.listed_failure(object, node) {
            // Sessions and paths take a moment to come up, and that must not fail a rollout.
            Some(failure)
                if ["PeerDown", "NotAnnounced", "Unhealthy", "NoPath", "NoLease", "NoProvider"]
                    .contains(&failure.reason.as_str()) =>
            {
                Outcome::Waiting(&failure.reason, failure.message.clone())
            }
            Some(failure) => Outcome::Failed(failure.reason.clone(), failure.message.clone()),
            None => Outcome::Failed(
                "Failed".to_owned(),
                "the node has more failures than its report can list: run `fibula status` there".to_owned(),
            ),
        }
    }

    /// The nodes that are not ready, the first few reasons, and whether any of those is a failure.
    fn unready<'a>(
        &self,
        object: &Object,
        selected: &BTreeSet<&'a str>,
    ) -> (BTreeSet<&'a str>, Vec<NodeFailure>, bool) {
        if self.blindness.is_some() {
            return (selected.clone(), Vec::new(), false);
        }
        let (mut unready, mut failed, mut waiting, mut joining) = (BTreeSet::new(), Vec::new(), Vec::new(), Vec::new());
        for node in selected {
            let outcome = self.outcome(object, node);
            unready.extend((!matches!(outcome, Outcome::Ready)).then_some(*node));
            let (list, reason, message) = match outcome {
                Outcome::Ready => continue,
                // A node that is simply on its way is not a failure.
                Outcome::Waiting(_, message) if message.is_empty() => continue,
                Outcome::Waiting(reason, message) if self.is_joining(node, object, reason) => {
                    (&mut joining, reason.to_owned(), format!("{JUST_JOINED}{message}"))
                }
                Outcome::Waiting(reason, message) => (&mut waiting, reason.to_owned(), message),
                Outcome::Failed(reason, message) => (&mut failed, reason, message),
            };
            list.extend((list.len() < MAX_LISTED_NODES).then(|| NodeFailure {
                node: (*node).to_owned(),
                reason,
                message,
            }));
        }
        let has_failed = !failed.is_empty();
        (unready, failed.into_iter().chain(waiting).chain(joining).take(MAX_LISTED_NODES).collect(), has_failed)
    }

    pub fn status(&self, tracked: &Tracked, now: Timestamp) -> AnyStatus {
        let Tracked { object, stored, .. } = tracked;
        let selected = object.spec.as_ref().map(|spec| self.selected_nodes(object, spec)).unwrap_or_default();
        let (unready, failures, has_failed) = self.unready(object, &selected);
        // A failure still stands when its node has fallen silent.
        let has_stopped =
            has_failed || unready.iter().any(|node| !self.is_alive(node) && self.has_failed(object, node));
        let rollout = self.rollout(tracked, &selected, &unready, has_stopped);
        let is_stalled = object.spec.is_err() || has_failed;
        let (total, ready) = (selected.len() as u32, (selected.len() - unready.len()) as u32);
        let is_ready = total > 0 && ready == total && rollout.as_ref().is_none_or(|rollout| rollout.complete);

        let (reason, mut message) = match (&object.spec, failures.first()) {
            (Err(error), _) => {
                ("Invalid", format!("{:.1000}; nodes keep any earlier version that was valid", error.to_string()))
            }
            _ if let Some(blindness) = &self.blindness => ("Unknown", blindness.clone()),
            (_, Some(first)) => (first.reason.as_str(), format!("{}: {}", first.node, first.message)),
            _ if is_ready => ("Ready", "installed and read back on every selected node".to_owned()),
            _ if total > 0 => ("Progressing", "waiting for the selected nodes to report".to_owned()),
            _ if object.is_static_mapping() => (
                "NoNodesSelected",
                "no Translator on any node uses this mapping: create one, or check its mappingSelector".to_owned(),
            ),
            _ => (
                "NoNodesSelected",
                "no node that can run an agent matches: check nodeSelector and the nodes' labels".to_owned(),
            ),
        };
        message.extend(rollout.as_ref().map(|rollout| rollout.describe(has_stopped)));
        let condition = |(name, holds): (&str, bool)| {
            Condition::new(name, holds, reason, &message, object.generation, &stored.common.conditions, now)
        };
        let conditions = [("Ready", is_ready), ("Reconciling", !is_ready && !is_stalled), ("Stalled", is_stalled)]
            .map(condition)
            .into();
        let nodes = Some(NodeCounts { selected: total, ready, summary: format!("{ready}/{total}") });
        let mut status = AnyStatus {
            common: Status { observed_generation: Some(object.generation), conditions, nodes, failures, rollout },
            ..AnyStatus::default()
        };
        let extra_condition = |name: &str, reason: &str, message: &str| {
            Condition::new(name, reason == name, reason, message, object.generation, &stored.common.conditions, now)
        };
        match &object.spec {
            Ok(Spec::SRv6Route(route)) if route.path.is_some() => {
                let (paths, reason, message) = self.paths(&object.id.name, selected.into_iter());
                status.common.conditions.push(extra_condition("BandwidthMet", reason, &message));
                status.paths = paths;
            }
            Ok(Spec::Translator(translator)) => {
                let won_here = |name: &&str| {
                    self.nodes
                        .get(*name)
                        .and_then(|member| self.translator_on(&member.node))
                        .is_some_and(|winner| winner.id == object.id)
                };
                let relays = Vec::from_iter(selected.into_iter().filter(won_here));
                let Tables { counts, learned, verdict: (reason, message) } =
                    self.tables(translator, relays.iter().copied());
                status.fast_path = self.fast_paths(relays.into_iter());
                status.common.conditions.push(extra_condition("Consistent", reason, &message));
                status.learned_mappings_truncated = counts.learned as usize > learned.len();
                (status.mappings, status.learned_mappings) = (Some(counts), learned);
            }
            Ok(Spec::UnidirectionalLink(link)) if link.dynamic.is_some() => {
                let (ends, reason, message) = self.ends(&object.id.name, selected.into_iter());
                status.common.conditions.push(extra_condition("AddressesAvailable", reason, &message));
                (status.leases, status.ends) = (ends.iter().filter_map(|end| end.leases).max(), ends);
            }
            Ok(Spec::OnDemandPeering(_)) => status.exchanges = self.exchanges(&object.id.name, selected.into_iter()),
            Ok(Spec::BGPSpeaker(_)) => {
                let (established, peers) = self.sessions(selected.into_iter());
                (status.established, status.peers) = (Some(established), peers);
            }
            _ => {}
        }
        status
    }
}

/// Whether a status only tells of progress: nodes are still on their way, and nothing else has changed.
/// Such a status is held back for a while, since the final one usually follows within a second.
pub fn is_mere_progress(stored: &AnyStatus, new: &AnyStatus) -> bool {
    if (&stored.learned_mappings, &stored.peers, &stored.paths, &stored.exchanges)
        != (&new.learned_mappings, &new.peers, &new.paths, &new.exchanges)
    {
        return false;
    }
    let (stored, new) = (&stored.common, &new.common);
    let turns = |status: &Status| status.rollout.clone().map(|rollout| (rollout.updating, rollout.complete));
    // Nodes wait for these.
    if new.rollout.is_some() && (turns(stored), stored.observed_generation) != (turns(new), new.observed_generation) {
        return false;
    }
    let ready = |status: &Status| status.conditions.first().map(|ready| (ready.status, ready.reason.clone()));
    let is_progressing = new.conditions.first().is_some_and(|ready| ready.reason == "Progressing");
    match stored.observed_generation == new.observed_generation {
        true => ready(stored) == ready(new) && new.nodes.as_ref().is_some_and(|nodes| nodes.ready < nodes.selected),
        false => is_progressing,
    }
}
