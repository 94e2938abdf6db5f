//! FibulaNode.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Nothing: a FibulaNode is all status.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "fibula.dev", version = "v1alpha1", kind = "FibulaNode", category = "fibula", shortname = "fnode")]
#[kube(doc = "One node's report, written only by its agent. The controller sums these into every other status.")]
#[kube(status = "FibulaNodeStatus", attr = "allow(missing_docs)")]
#[kube(printcolumn(name = "Objects", type_ = "integer", json_path = ".status.objects.selected"))]
#[kube(printcolumn(name = "Installed", type_ = "integer", json_path = ".status.objects.ready"))]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = r#".status.conditions[?(@.type=="Ready")].status"#))]
#[kube(printcolumn(name = "Kernel", type_ = "string", json_path = ".status.kernel"))]
#[kube(printcolumn(name = "Agent", type_ = "string", json_path = ".status.agentVersion"))]
#[kube(printcolumn(name = "Warning", type_ = "string", json_path = ".status.warnings[0]"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[non_exhaustive]
pub struct FibulaNodeSpec {}

/// What the agent found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct FibulaNodeStatus {
    /// The version of this report's format, now 1.
    pub format: u32,
    /// The agent's version.
    pub agent_version: String,
    /// The kernel's release.
    pub kernel: String,
    /// The kernel options that objects on this node have needed, and whether each is there.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub features: BTreeMap<String, bool>,
    /// Ready: every object is ready here, and there is no warning.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<super::Condition>,
    /// How many objects apply to this node, and how many are ready.
    pub objects: ObjectCounts,
    /// The first 100 failing objects.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failures: Vec<ObjectFailure>,
    /// Problems that belong to no one object.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// What may stop packets where Fibula cannot tell, such as a firewall's policy. These leave the node Ready.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub advisories: Vec<String>,
    /// The node's BGP speaker.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bgp: Option<super::SpeakerReport>,
    /// The node on its emergency exchange.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exchange: Option<super::ExchangeReport>,
    /// The node's translator.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub translator: Option<super::MappingTable>,
    /// The node's SRv6 links and computed paths.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub srv6: Option<super::SRv6Report>,
    /// The node's dynamic one-way links.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub links: Vec<super::LinkEnd>,
    /// For the controller: eight characters for each ready object, made from its UID and generation.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub ready_set: String,
    /// For the controller: the same for each failing object.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub failed_set: String,
    /// For the controller: the same for each edit that waits for its turn in a rollout.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub waiting_set: String,
}

/// Objects, counted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ObjectCounts {
    /// The objects that apply to this node.
    pub selected: u32,
    /// Those that were read back from the kernel.
    pub ready: u32,
}

/// Why one object is not ready on this node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ObjectFailure {
    /// The object's kind.
    pub kind: String,
    /// The object's name.
    pub name: String,
    /// The generation that failed.
    pub generation: i64,
    /// The cause in one word, like Conflict.
    pub reason: String,
    /// What went wrong and what to do, with the kernel's own words if it refused.
    pub message: String,
}
