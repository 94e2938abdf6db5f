//! Which IPv6 routes have changed, for a subsystem that follows the ways to very many addresses.

use std::collections::BTreeSet;

use ipnet::{IpNet, Ipv6Net};

/// Beyond this many, the default route stands for them all.
const MAX_LISTED: usize = 16_384;

#[derive(Default)]
pub struct RouteChanges {
    /// Nothing is recorded unless someone takes it.
    pub is_watched: bool,
    pub prefixes: BTreeSet<Ipv6Net>,
    /// A link, a rule or a nexthop object has changed, which can alter routes with no event of their own.
    pub has_unlisted: bool,
}

impl RouteChanges {
    pub fn add(&mut self, prefix: IpNet) {
        if let (true, IpNet::V6(prefix)) = (self.is_watched, prefix) {
            self.prefixes.insert(if self.prefixes.len() < MAX_LISTED { prefix } else { Ipv6Net::default() });
        }
    }

    pub fn add_unlisted(&mut self) {
        self.has_unlisted = self.is_watched;
    }

    pub fn is_empty(&self) -> bool {
        self.prefixes.is_empty() && !self.has_unlisted
    }

    /// Returns what there is, and says whether to go on recording.
    pub fn take(&mut self, is_watched: bool) -> Self {
        std::mem::replace(self, Self { is_watched, ..Self::default() })
    }
}
