//! Bringing an edit to the nodes a few at a time.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::NodeShare;

/// An edit reaches the next node only once those before it are Ready, and a failure stops it. Files ignore this.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Rollout {
    /// How many nodes take an edit at a time, as a number or like 10% of the selected nodes. The default is 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_unavailable: Option<NodeShare>,
}

/// How far this generation has got, for an object with `rollout`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct RolloutStatus {
    /// The nodes whose turn it is.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub updating: Vec<String>,
    /// How many nodes keep an earlier generation until their turn.
    pub waiting: u32,
    /// Every live node has been Ready with it, so any other takes it at once.
    pub complete: bool,
}

/// Whether a node may take an object's newest generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Turn {
    #[default]
    NotNeeded,
    Awaited,
    Given,
}

impl Rollout {
    /// From the JSON of an object of any kind.
    pub(crate) fn of(object: &Value) -> Option<Self> {
        Self::deserialize(&object["spec"]["rollout"]).ok()
    }

    pub(crate) fn nodes_at_once(&self, selected: usize) -> usize {
        self.max_unavailable.map_or(1, |share| share.of(selected))
    }
}

impl Turn {
    /// A new object has no earlier generation to keep, and may be replacing one that was deleted.
    pub fn of(node: &str, object: &Value, generation: i64) -> Self {
        if generation <= 1 || Rollout::of(object).is_none() {
            return Self::NotNeeded;
        }
        let status = Some(&object["status"]).filter(|status| status["observedGeneration"] == generation);
        match status.and_then(|status| RolloutStatus::deserialize(&status["rollout"]).ok()) {
            Some(rollout) if rollout.complete => Self::NotNeeded,
            Some(rollout) if rollout.updating.iter().any(|name| name == node) => Self::Given,
            _ => Self::Awaited,
        }
    }
}
