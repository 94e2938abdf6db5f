//! What nodes report about their SRv6 links and computed paths.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Status;

/// How far the selected nodes have got, and the paths that they have computed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct SRv6RouteStatus {
    /// What every kind reports. A route with `path` also has the condition BandwidthMet.
    #[serde(flatten)]
    pub common: Status,
    /// The paths of the first 10 nodes, with any that lack bandwidth first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub paths: Vec<ComputedPath>,
}

/// One node's part of the topology.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct SRv6Report {
    /// Its links, in the direction away from it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub links: Vec<LinkUse>,
    /// The SIDs in its kernel that a computed path may end at.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub exits: Vec<String>,
    /// The first 200 paths that start here, by their routes' names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub paths: Vec<ComputedPath>,
}

/// One direction of a link.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct LinkUse {
    /// The End.X SID that sends over it.
    pub sid: String,
    /// The sending device.
    pub device: String,
    /// The device has a carrier, and the SID is in the kernel.
    pub up: bool,
    /// The device's MTU.
    pub mtu: u32,
    /// In bit/s. It is absent if neither the spec nor the device gives one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacity: Option<u64>,
    /// What the device sends, in bit/s, to within a tenth of the capacity.
    pub used: u64,
}

/// The path that one node has chosen for one route.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ComputedPath {
    /// The SRv6Route's name.
    pub route: String,
    /// The nodes on the way, from the ingress.
    pub nodes: Vec<String>,
    /// The End.X SID of each link on the way.
    pub links: Vec<String>,
    /// The SIDs that packets carry, in travel order.
    pub segments: Vec<String>,
    /// What the route asks for, in bit/s.
    pub bandwidth: u64,
    /// What it sends, in bit/s, to within a tenth of the bottleneck's capacity. A route's status leaves it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<u64>,
    /// The link with the least room, like `r1 -> r3`. It is absent if no link on the way has a capacity.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bottleneck: Option<String>,
    /// Roughly the room there for this route, in bit/s.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub free: Option<u64>,
    /// The first 5 links that it could not have used, each with the reason.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unusable_links: Vec<String>,
    /// False when running from files, where only capacities are known.
    pub measured: bool,
    /// Why it last changed: Placed, Edited, PathLost, Congestion, ShorterPath or Recomputed.
    pub reason: String,
    /// The same in full.
    pub message: String,
    /// When it last changed.
    pub changed_at: String,
}

impl ComputedPath {
    /// How much is missing, and where.
    pub(crate) fn shortfall(&self) -> Option<String> {
        let missing = self.bandwidth.checked_sub(self.free?).filter(|missing| *missing > 0)?;
        let (missing, asked) = (super::rough_rate(missing), super::rough_rate(self.bandwidth));
        Some(format!("{missing} of {asked} is missing on {}", self.bottleneck.as_ref()?))
    }
}
