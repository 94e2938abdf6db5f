//! What `fibula show leases` lists.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use crate::api::MacAddress;

/// One row of `fibula show leases`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LeaseRow {
    pub link: String,
    pub address: Ipv4Addr,
    pub mac: MacAddress,
    /// `static` or `assigned`.
    #[serde(rename = "type")]
    pub kind: String,
    pub feed: Ipv4Addr,
    /// The other end's address on the return network.
    pub tunnel_peer: Ipv4Addr,
    pub seconds_left: u64,
}

pub(super) fn kind_name(is_static: bool) -> String {
    (if is_static { "static" } else { "assigned" }).to_owned()
}
