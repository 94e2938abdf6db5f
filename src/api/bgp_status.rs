//! What statuses say about BGP sessions and mapping tables.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Status;

/// How far the selected nodes have got, and their sessions.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct BGPSpeakerStatus {
    /// What every kind reports.
    #[serde(flatten)]
    pub common: Status,
    /// How many sessions are up, on all the selected nodes together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub established: Option<u32>,
    /// The first 50 peers of those nodes, with any that are down first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<PeerStatus>,
}

/// One node's speaker.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct SpeakerReport {
    /// Its BGP identifier.
    #[serde(rename = "routerID")]
    pub router_id: String,
    /// How many sessions are up.
    pub established: u32,
    /// How many learned routes the kernel has.
    #[serde(default, rename = "installedRoutes")]
    pub installed_routes: u32,
    /// Draining or Drained, and why.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drain: Option<String>,
    /// An entry for each of its peers. A FibulaNode has the first 50, with any that are down first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<PeerStatus>,
}

/// One peer, or the sum of a range of them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PeerStatus {
    /// The node that has this peer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    /// Its name in the spec.
    pub name: String,
    /// Its address, or its range.
    pub address: String,
    /// Idle, Active, OpenSent, OpenConfirm, Established or Shutdown. A range is Listening.
    pub state: String,
    /// How many sessions are up: 0 or 1, or for a range any number.
    pub established: u32,
    /// When the session came up.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("format" = "date-time"))]
    pub established_at: Option<String>,
    /// The routes that were accepted from it.
    pub received: u32,
    /// The routes that it has been sent.
    pub sent: u32,
    /// The routes that were not accepted. `fibula show ignored` on the node says why.
    pub ignored: u32,
    /// The state of BFD, if it runs: Up, Init or Down. A range is Up only if all its members are.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bfd: Option<String>,
    /// Why a session last ended, or could not start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_error: Option<String>,
}

impl PeerStatus {
    /// A range is never down, because nobody knows who should be in it.
    pub(crate) fn is_down(&self) -> bool {
        !["Established", "Listening", "Shutdown"].contains(&self.state.as_str())
    }
}

/// One relay's table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct MappingTable {
    /// How many mappings it has.
    #[serde(rename = "mappings")]
    pub counts: MappingCounts,
    /// A hash of all that the kernel holds, for comparing relays.
    pub digest: String,
    /// The first 1,000 learned mappings, by their IPv4 sides.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub learned_mappings: Vec<LearnedMapping>,
    /// Whether there are more.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub learned_mappings_truncated: bool,
    /// The mode that each of its fast path's devices has got.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub fast_path: Vec<super::FastPathStatus>,
}

/// Mappings, by where they come from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct MappingCounts {
    /// From ExplicitAddressMappings.
    #[serde(rename = "static")]
    pub configured: u32,
    /// From BGP, and in use.
    pub learned: u32,
    /// From BGP, but not used because of a clash. `fibula show ignored` on a relay lists them.
    pub ignored: u32,
}

/// A mapping that was learned over BGP.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LearnedMapping {
    /// The address or prefix that IPv4 hosts see.
    pub ipv4: String,
    /// The address or prefix of the server.
    pub ipv6: String,
    /// The router ID of the speaker that announced it.
    pub originator: String,
    /// Its LOCAL_PREF. Of two servers for one IPv4 address, the higher wins.
    pub local_preference: u32,
}
