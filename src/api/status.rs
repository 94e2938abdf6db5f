//! The status that the controller sums up for each object.

use k8s_openapi::jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{LearnedMapping, MappingCounts, RolloutStatus};

/// How far the selected nodes have got.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Status {
    /// The generation that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready, Reconciling and Stalled, as kstatus reads them. Ready means read back from every selected node's kernel.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// How many nodes are selected, and how many of them are ready.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nodes: Option<NodeCounts>,
    /// The first 10 failing nodes, by name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failures: Vec<NodeFailure>,
    /// With `spec.rollout`, how far this generation has got.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rollout: Option<RolloutStatus>,
}

/// How far the selected nodes have got, and what they translate.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TranslatorStatus {
    /// What every kind reports.
    #[serde(flatten)]
    pub common: Status,
    /// How many mappings the translator uses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mappings: Option<MappingCounts>,
    /// The first 1,000 mappings that most relays have learned over BGP, by their IPv4 sides.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub learned_mappings: Vec<LearnedMapping>,
    /// Whether there are more.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub learned_mappings_truncated: bool,
    /// The modes that the fast path's devices have got, for the first 50 that differ.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fast_path: Vec<super::FastPathStatus>,
}

/// Nodes, counted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct NodeCounts {
    /// The nodes that the object applies to.
    pub selected: u32,
    /// Those whose agent is alive and has read this generation back from the kernel.
    pub ready: u32,
    /// Both numbers, like 2/3, for `kubectl get`.
    pub summary: String,
}

/// Why one node is not ready.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct NodeFailure {
    /// The node's name.
    pub node: String,
    /// The cause in one word, like Conflict.
    pub reason: String,
    /// What went wrong and what to do, with the kernel's own words if it refused.
    pub message: String,
}

/// One aspect of an object's state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Condition {
    /// The aspect.
    #[serde(rename = "type")]
    pub condition_type: String,
    /// Whether it holds.
    pub status: ConditionStatus,
    /// The cause in one word.
    pub reason: String,
    /// The cause in full.
    pub message: String,
    /// The generation that it describes.
    pub observed_generation: i64,
    /// When `status` last changed.
    #[schemars(extend("format" = "date-time"))]
    pub last_transition_time: String,
}

impl Condition {
    pub(crate) fn holds(&self) -> bool {
        self.status == ConditionStatus::True
    }

    /// A condition that keeps the transition time of its namesake in `previous`, unless its status differs.
    pub(crate) fn new(
        condition_type: &str,
        holds: bool,
        reason: &str,
        message: &str,
        generation: i64,
        previous: &[Self],
        now: Timestamp,
    ) -> Self {
        let status = if holds { ConditionStatus::True } else { ConditionStatus::False };
        let unchanged = previous.iter().find(|old| old.condition_type == condition_type && old.status == status);
        Self {
            condition_type: condition_type.to_owned(),
            status,
            reason: reason.to_owned(),
            message: message.to_owned(),
            observed_generation: generation,
            last_transition_time: unchanged.map_or_else(|| format!("{now:.0}"), |old| old.last_transition_time.clone()),
        }
    }
}

/// Whether a condition holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[expect(missing_docs, reason = "the names are Kubernetes' own")]
pub enum ConditionStatus {
    True,
    False,
    Unknown,
}
