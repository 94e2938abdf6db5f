//! One way to a prefix, as a peer or this node offers it.

use std::net::Ipv4Addr;

use super::SessionId;
use crate::net::ScopedAddress;
use crate::subsystems::bgp::config::Relation;
use crate::subsystems::bgp::wire::Attributes;

/// The LOCAL_PREF of what crosses an emergency session, which ranks below any other.
pub const LAST_RESORT: u32 = 1;

/// Who a path came from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sender {
    pub address: ScopedAddress,
    pub relation: Relation,
    /// A path from an earlier session than the peer's current one is stale.
    pub session: SessionId,
}

/// Every prefix of one UPDATE shares one of these.
#[derive(Clone, Debug)]
pub struct Path {
    /// None for our own.
    pub sender: Option<Sender>,
    /// The ORIGINATOR_ID, or else the router ID of whoever sent it.
    pub originator: Ipv4Addr,
    /// For a mapping this is its IPv6 side, and need not be reachable.
    pub next_hop: ScopedAddress,
    pub is_mapping: bool,
    pub attributes: Attributes,
}

impl Path {
    pub fn local_preference(&self) -> u32 {
        self.attributes.local_preference.unwrap_or(100)
    }

    pub fn peer(&self) -> Option<ScopedAddress> {
        self.sender.map(|sender| sender.address)
    }

    pub fn relation(&self) -> Option<Relation> {
        self.sender.map(|sender| sender.relation)
    }

    /// The address that packets would be sent to, if it is a route from a peer.
    pub fn gateway(&self) -> Option<ScopedAddress> {
        self.sender.filter(|_| !self.is_mapping).map(|_| self.next_hop)
    }

    pub fn says_the_same(&self, other: &Self) -> bool {
        (self.peer(), self.originator, self.next_hop, &self.attributes)
            == (other.peer(), other.originator, other.next_hop, &other.attributes)
    }
}
