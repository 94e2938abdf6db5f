//! What one end of a link has agreed with the others. It is stored, so that a restart changes nothing.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use crate::api::{Encapsulation, InterfaceAddress, MacAddress};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Leases {
    /// A feed's receivers, by address.
    #[serde(rename = "tenants")]
    pub receivers: Vec<LeasedReceiver>,
    /// A receiver's address.
    pub address: Option<InterfaceAddress>,
    /// The feeds that a receiver has a lease from, its default one first. On a feed, the others that have answered.
    pub feeds: Vec<FeedIdentity>,
    /// The tunnel address in each HELLO that a receiver holds, whether or not that feed has answered.
    pub heard: Vec<Ipv4Addr>,
    /// A feed's interval, which its receivers' timers are running on.
    pub interval: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LeasedReceiver {
    pub address: Ipv4Addr,
    pub mac: MacAddress,
    /// Where its messages come from, and so where its tunnel may.
    pub return_address: Ipv4Addr,
    pub is_static: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FeedIdentity {
    pub address: Ipv4Addr,
    pub tunnel_address: Ipv4Addr,
    pub mac: MacAddress,
    pub encapsulation: Encapsulation,
    pub interval: u8,
    pub lease_seconds: u32,
}
