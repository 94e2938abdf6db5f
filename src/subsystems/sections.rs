//! The subsystems' parts of a node's report.

use serde::{Deserialize, Serialize};

use super::siit::Counters;
use crate::api::{ExchangeReport, LinkEnd, MappingTable, SRv6Report, SpeakerReport};

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sections {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub translator: Option<Counters>,
    #[serde(flatten)]
    pub table: Option<MappingTable>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bgp: Option<SpeakerReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exchange: Option<ExchangeReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub srv6: Option<SRv6Report>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub links: Vec<LinkEnd>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refused_connections: Option<u64>,
}
