//! What statuses say about one-way links.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Status;

/// How far the selected nodes have got, and who is on the link.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct UnidirectionalLinkStatus {
    /// What every kind reports.
    #[serde(flatten)]
    pub common: Status,
    /// With `dynamic`, the leases on the feed that has the most.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leases: Option<u32>,
    /// With `dynamic`, the first 20 of the link's nodes: the feeds, then any receivers with no address.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ends: Vec<LinkEnd>,
}

/// One node's end of a dynamic link.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LinkEnd {
    /// The UnidirectionalLink's name.
    pub link: String,
    /// The node.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    /// Feed or Receiver.
    pub role: String,
    /// Its address on the link. A receiver has one only while it has a lease.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// The feeds that a receiver hears, or a feed's fellows.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub feeds: Vec<FeedStatus>,
    /// How many leases a feed has given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leases: Option<u32>,
    /// How many more addresses a feed can assign. With none, it still serves fixed addresses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub free_addresses: Option<u32>,
    /// A feed's first 20 leases. `fibula show leases` there has them all, with the time left.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub receivers: Vec<LeaseStatus>,
}

/// A feed, as another node sees it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct FeedStatus {
    /// Its address on the link.
    pub address: String,
    /// Its address on the return network.
    pub tunnel_address: String,
    /// To a receiver: Heard, Registered, or a denial (PoolEmpty, Taken, Unsuitable). To a feed: Unknown until it answers, then Known.
    pub state: String,
}

/// One receiver's lease.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct LeaseStatus {
    /// Its address on the link.
    pub address: String,
    /// Its MAC address.
    pub mac: String,
    /// `static` or `assigned`.
    #[serde(rename = "type")]
    pub lease_type: String,
}
