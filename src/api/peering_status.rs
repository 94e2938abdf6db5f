//! What statuses say about emergency peering.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Status;

/// How far the selected nodes have got, and what each is doing on the exchange.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct OnDemandPeeringStatus {
    /// What every kind reports.
    #[serde(flatten)]
    pub common: Status,
    /// The first 10 nodes, with any that are in an emergency first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub exchanges: Vec<ExchangeReport>,
}

/// One node on an emergency exchange.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ExchangeReport {
    /// The OnDemandPeering's name.
    pub peering: String,
    /// The node.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    /// Starting, Standby, Searching, Choosing, Peered or Returning. With no `request`, Standby.
    pub phase: String,
    /// The same in words.
    pub message: String,
    /// The AS of the provider in use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider: Option<u32>,
    /// On standby with `checkInterval`: Pending, Passed if an allowed provider would help, or Failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub check: Option<String>,
    /// Who answered in this emergency, or the last check.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub candidates: Vec<ExchangeMember>,
    /// The first 32 sites that this node is helping.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub guests: Vec<ExchangeMember>,
}

/// Another speaker on the exchange.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ExchangeMember {
    /// Its global AS number.
    pub asn: u32,
    /// Its number within its confederation.
    #[serde(rename = "memberASN")]
    pub member_asn: u32,
    /// The address that it peers from.
    pub address: String,
    /// A candidate is Asked, Offered, Chosen, Closed, Failed, NotAllowed or NoCommonSubnet, or has declined: Unlisted,
    /// Taken or Unable. A guest is Invited, Established or OverLimit.
    pub state: String,
    /// How many ASes lie on a candidate's way to the upstream, its own and the upstream's included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path_length: Option<u32>,
}

impl ExchangeReport {
    pub(crate) fn is_emergency(&self) -> bool {
        ["Searching", "Choosing", "Peered", "Returning"].contains(&self.phase.as_str())
    }
}
