//! What the commands can ask, and the answers that several subsystems share. No query writes to the kernel.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use super::siit::Explanation;
use crate::api::{DeviceName, Prefix};
use crate::kernel::model::{Packet, Route};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Query {
    Status,
    Metrics,
    Liveness,
    Readiness,
    Mappings,
    Peers,
    Ignored,
    /// Those that objects list.
    Routes(Option<Prefix>),
    /// One page of BGP's, which may be millions. An empty page is the last.
    LearnedRoutes {
        about: Option<Prefix>,
        after: Option<IpNet>,
    },
    /// One page of what the speaker sends to one peer, or to all.
    Advertised {
        peer: Option<String>,
        after: Option<IpNet>,
    },
    /// Start or end a drain, or with nothing only say how it stands.
    Drain(Option<bool>),
    ResetPeer(String),
    Lsps,
    Leases,
    Paths,
    Topology,
    /// Keep what `apply --revert-after` did.
    Confirm,
    Explain(Packet),
    ExplainLabel {
        label: u32,
        input_device: Option<DeviceName>,
    },
}

impl Query {
    /// The others can be answered from files and the kernel alone.
    pub fn needs_agent(&self) -> bool {
        !matches!(
            self,
            Self::Status
                | Self::Mappings
                | Self::Routes(_)
                | Self::LearnedRoutes { .. }
                | Self::Lsps
                | Self::Explain(_)
                | Self::ExplainLabel { .. }
        )
    }
}

/// It is written as a `Result` in JSON.
#[derive(Serialize)]
pub enum Answer {
    #[serde(rename = "Ok")]
    Value(Box<RawValue>),
    #[serde(rename = "Ok")]
    Rows(Vec<Box<RawValue>>),
    #[serde(rename = "Err")]
    Refused(String),
}

impl Answer {
    pub fn value(value: impl Serialize) -> Self {
        to_raw_value(&value).map_or_else(|error| Self::Refused(error.to_string()), Self::Value)
    }

    pub fn rows(rows: impl IntoIterator<Item = impl Serialize>) -> Self {
        let rows: serde_json::Result<Vec<Box<RawValue>>> = rows.into_iter().map(|row| to_raw_value(&row)).collect();
        rows.map_or_else(|error| Self::Refused(error.to_string()), Self::Rows)
    }

    /// Rows add up. Of anything else, the first answer counts.
    pub fn merge(mut self, other: Self) -> Self {
        if let (Self::Rows(rows), Self::Rows(more)) = (&mut self, other) {
            rows.extend(more);
        }
        self
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }
}

/// One row of `fibula show routes`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RouteRow {
    pub prefix: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_hop: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peer: Option<IpAddr>,
    /// The link of a link-local peer or next hop.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<DeviceName>,
    pub as_path: String,
    pub local_preference: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub med: Option<u32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub communities: Vec<String>,
    pub best: bool,
    /// It is kept for a peer that is restarting.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stale: bool,
    pub state: String,
    /// None for a BGP route.
    #[serde(flatten)]
    pub declared: Option<DeclaredRoute>,
}

/// A route that an object lists.
#[derive(Serialize, Deserialize)]
pub struct DeclaredRoute {
    pub object: String,
    pub table: u32,
    pub metric: u32,
    /// Its next hops and options, in the style of `ip route`.
    pub route: String,
}

/// Where the kernel's routing takes a packet.
pub struct Lookup {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub input_device: Option<crate::api::DeviceName>,
    pub is_forwarded: bool,
    /// None if it is dropped, or delivered to this node.
    pub route: Option<Route>,
}

/// The output of `fibula explain -o json`.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Explained {
    pub translated: bool,
    /// What happens, in a sentence.
    pub verdict: String,
    /// The rules, routes and labels that it meets, in order.
    pub steps: Vec<Step>,
    /// What may stop it all the same.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub advisories: BTreeSet<String>,
    /// What the translator makes of the addresses, if it gets the packet.
    #[serde(flatten)]
    pub addresses: Option<Explanation>,
}

#[derive(Serialize, Deserialize)]
pub struct Step {
    pub what: String,
    /// None if Fibula did not make it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub object: Option<String>,
}
