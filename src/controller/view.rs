//! The cluster as the controller sees it, and which statuses each change could affect. No I/O.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::{PodSpec, Taint};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::scheduling::can_run;
use crate::api::{
    ComputedPath, ExchangeReport, FibulaNodeStatus, Fingerprint, Kind, LearnedMapping, LinkEnd, MappingCounts,
    MappingTable, Node, Object, ObjectFailure, ObjectId, PeerStatus, Reason, Rollout, SpeakerReport, Status,
};
use crate::kube::Heartbeat;

/// How long a new node gets to start its agent and bring up its sessions before that is worth a warning.
const JOINING_TIME: SignedDuration = SignedDuration::from_mins(5);

/// A node that takes an edit and falls silent may be undoing it, which takes about this long however short its heartbeat.
const MIN_TURN_SILENCE: Duration = Duration::from_secs(30);

/// The status of an object of any kind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct AnyStatus {
    #[serde(flatten)]
    pub common: Status,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mappings: Option<MappingCounts>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub learned_mappings: Vec<LearnedMapping>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub learned_mappings_truncated: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fast_path: Vec<crate::api::FastPathStatus>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub established: Option<u32>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<PeerStatus>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub paths: Vec<ComputedPath>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leases: Option<u32>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ends: Vec<LinkEnd>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub exchanges: Vec<ExchangeReport>,
}

/// An object, with the status that the API server holds.
pub struct Tracked {
    pub object: Object,
    pub stored: AnyStatus,
    pub rollout: Option<Rollout>,
}

/// What matters of a Node.
#[derive(Default, PartialEq)]
pub struct Member {
    pub node: Node,
    pub created: Timestamp,
    pub taints: Vec<Taint>,
}

/// What matters of a FibulaNode.
#[derive(Default)]
pub struct NodeReport {
    /// Sorted.
    pub ready: Vec<Fingerprint>,
    pub failed: Vec<Fingerprint>,
    pub waiting: Vec<Fingerprint>,
    pub failures: Vec<ObjectFailure>,
    pub warning: Option<String>,
    pub table: Option<MappingTable>,
    pub bgp: Option<SpeakerReport>,
    pub exchange: Option<ExchangeReport>,
    pub links: Vec<LinkEnd>,
    /// Without their rates, which change too often for a status.
    pub paths: Vec<ComputedPath>,
}

impl From<FibulaNodeStatus> for NodeReport {
    fn from(status: FibulaNodeStatus) -> Self {
        let (ready, failed) = (Fingerprint::decode_set(&status.ready_set), Fingerprint::decode_set(&status.failed_set));
        Self {
            ready,
            failed,
            waiting: Fingerprint::decode_set(&status.waiting_set),
            failures: status.failures,
            warning: status.warnings.into_iter().next(),
            table: status.translator,
            bgp: status.bgp,
            exchange: status.exchange,
            links: status.links,
            paths: status
                .srv6
                .into_iter()
                .flat_map(|srv6| srv6.paths)
                .map(|path| ComputedPath { rate: None, ..path })
                .collect(),
        }
    }
}

struct LastBeat {
    renewed: i64,
    /// When the node counts as dead, and when it loses a turn in a rollout. Each is None once it has passed.
    expiries: [Option<Instant>; 2],
}

#[derive(Default)]
pub struct View {
    pub(super) objects: BTreeMap<ObjectId, Tracked>,
    pub(super) nodes: BTreeMap<String, Member>,
    /// The pods of the agents' DaemonSets, and the nodes that none of them can run on.
    daemon_sets: BTreeMap<String, PodSpec>,
    agentless: BTreeSet<String>,
    /// The nodes that have only just joined, and until when that is so.
    joining: BTreeMap<String, Timestamp>,
    /// Why nothing is known of any node.
    pub(super) blindness: Option<String>,
    pub(super) reports: HashMap<String, NodeReport>,
    heartbeats: HashMap<String, LastBeat>,
    /// The nodes that have rolled something back.
    pub(super) rolled_back: BTreeSet<String>,
    by_fingerprint: HashMap<Fingerprint, ObjectId>,
    /// Objects whose status may be wrong.
    pub dirty: BTreeSet<ObjectId>,
    /// Everything may be wrong. Kept apart from `dirty` so that a thousand node events cost one pass.
    is_all_dirty: bool,
    /// Every list has arrived at least once.
    pub has_synced: bool,
}

impl View {
    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Object> {
        self.objects
            .range(ObjectId { kind, name: "".into() }..)
            .map(|(_, tracked)| &tracked.object)
            .take_while(move |object| object.id.kind == kind)
    }

    fn touch_kind(&mut self, kind: Kind) {
        let ids: Vec<ObjectId> = self.of_kind(kind).map(|object| object.id.clone()).collect();
        self.dirty.extend(ids);
    }

    pub fn set_object(&mut self, id: ObjectId, tracked: Option<Tracked>) {
        let old = self.objects.remove(&id);
        if old.as_ref().map(|old| &old.object) != tracked.as_ref().map(|new| &new.object) {
            // Translators decide where mappings go, and count them.
            self.is_all_dirty |= id.kind == Kind::Translator;
            if id.kind == Kind::ExplicitAddressMapping {
                self.touch_kind(Kind::Translator);
            }
        }
        if let Some(old) = old {
            self.by_fingerprint.remove(&old.object.fingerprint);
        }
        if let Some(tracked) = tracked {
            self.by_fingerprint.insert(tracked.object.fingerprint, id.clone());
            self.objects.insert(id.clone(), tracked);
            self.dirty.insert(id);
        }
    }

    pub fn set_node(&mut self, name: String, member: Option<Member>) {
        if self.nodes.get(&name) == member.as_ref() {
            return;
        }
        self.is_all_dirty = true;
        self.agentless.remove(&name);
        let Some(member) = member else {
            // Another node may come by the same name.
            self.heartbeats.remove(&name);
            self.nodes.remove(&name);
            return;
        };
        self.agentless
            .extend((!can_run(self.daemon_sets.values(), &member.node, &member.taints)).then(|| name.clone()));
        self.joining.extend(member.created.checked_add(JOINING_TIME).map(|until| (name.clone(), until)));
        self.nodes.insert(name, member);
    }

    pub fn set_daemon_set(&mut self, name: String, pod: Option<PodSpec>) {
        if self.daemon_sets.get(&name) == pod.as_ref() {
            return;
        }
        match pod {
            Some(pod) => self.daemon_sets.insert(name, pod),
            None => self.daemon_sets.remove(&name),
        };
        let agentless =
            self.nodes.iter().filter(|(_, member)| !can_run(self.daemon_sets.values(), &member.node, &member.taints));
        self.agentless = agentless.map(|(name, _)| name.clone()).collect();
        self.is_all_dirty = true;
    }

    /// Whether a selector counts this node. One with a live agent does, wherever that came from.
    pub(super) fn counts(&self, node: &str) -> bool {
        !self.agentless.contains(node) || self.is_alive(node)
    }

    /// Whether a node is not ready only because it is new. With an object that is newer still, only its agent may be late.
    pub(super) fn is_joining(&self, node: &str, object: &Object, reason: &str) -> bool {
        let is_newer = self.nodes.get(node).is_some_and(|member| member.created.as_second() > object.created);
        self.joining.contains_key(node) && (reason == "NoAgent" || (is_newer && reason != "AgentDown"))
    }

    pub fn end_joining(&mut self, now: Timestamp) {
        self.is_all_dirty |= self.joining.extract_if(.., |_, until| *until <= now).count() > 0;
    }

    pub fn set_blindness(&mut self, blindness: Option<String>) {
        self.is_all_dirty |= blindness != self.blindness;
        self.blindness = blindness;
    }

    pub fn set_report(&mut self, name: String, report: Option<NodeReport>) {
        let (old, new) = (self.reports.remove(&name).unwrap_or_default(), report.unwrap_or_default());
        let moved = [
            (&old.ready, &new.ready),
            (&new.ready, &old.ready),
            (&old.waiting, &new.waiting),
            (&new.waiting, &old.waiting),
        ]
        .into_iter()
        .flat_map(|(one, other)| one.iter().filter(|entry| other.binary_search(entry).is_err()));
        // A failure's message can change while its fingerprint stays.
        let touched = moved.chain(&old.failed).chain(&new.failed);
        self.dirty.extend(touched.filter_map(|fingerprint| self.by_fingerprint.get(fingerprint).cloned()));
        self.is_all_dirty |= old.warning != new.warning;
        let changed_kinds = [
            (Kind::Translator, old.table != new.table),
            (Kind::BGPSpeaker, old.bgp != new.bgp),
            (Kind::OnDemandPeering, old.exchange != new.exchange),
            (Kind::UnidirectionalLink, old.links != new.links),
        ];
        for (kind, _) in changed_kinds.into_iter().filter(|(_, has_changed)| *has_changed) {
            self.touch_kind(kind);
        }
        if old.paths != new.paths {
            let routes = old.paths.iter().chain(&new.paths);
            self.dirty.extend(routes.map(|path| ObjectId { kind: Kind::SRv6Route, name: path.route.as_str().into() }));
        }
        self.rolled_back.remove(&name);
        if new.failures.iter().any(|failure| failure.reason == Reason::RolledBack.to_string()) {
            self.rolled_back.insert(name.clone());
        }
        self.reports.insert(name, new);
    }

    pub fn beat(&mut self, heartbeat: Heartbeat, now: Instant) {
        let was_alive = self.is_alive(&heartbeat.node);
        let Some(age) = heartbeat.age_after(self.heartbeats.get(&heartbeat.node).map(|last| last.renewed)) else {
            return;
        };
        let expiries = [heartbeat.lasts, heartbeat.lasts.max(MIN_TURN_SILENCE)]
            .map(|lasts| lasts.checked_sub(age).and_then(|left| now.checked_add(left)));
        self.is_all_dirty |= was_alive != expiries[0].is_some();
        self.heartbeats.insert(heartbeat.node, LastBeat { renewed: heartbeat.renewed, expiries });
    }

    /// While the API server cannot be heard, neither can the agents, and that is not their fault.
    pub fn extend_heartbeats(&mut self, until: Instant) {
        for expiry in self.heartbeats.values_mut().flat_map(|last| last.expiries.iter_mut().flatten()) {
            *expiry = until.max(*expiry);
        }
    }

    pub fn expire_heartbeats(&mut self, now: Instant) {
        for expiry in self.heartbeats.values_mut().flat_map(|last| &mut last.expiries) {
            self.is_all_dirty |= expiry.take_if(|expiry| *expiry <= now).is_some();
        }
    }

    pub(super) fn is_alive(&self, node: &str) -> bool {
        self.heartbeats.get(node).is_some_and(|last| last.expiries[0].is_some())
    }

    pub(super) fn may_keep_turn(&self, node: &str) -> bool {
        self.heartbeats.get(node).is_some_and(|last| last.expiries[1].is_some())
    }

    pub(super) fn has_ever_beaten(&self, node: &str) -> bool {
        self.heartbeats.contains_key(node)
    }

    pub fn invalidate_all(&mut self) {
        self.is_all_dirty = true;
    }

    pub fn take_dirty(&mut self) -> BTreeSet<ObjectId> {
        let dirty = std::mem::take(&mut self.dirty);
        if std::mem::take(&mut self.is_all_dirty) { self.objects.keys().cloned().collect() } else { dirty }
    }
}
