//! A set of IPv4 addresses, kept as ranges so that a gap is found at once.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

/// The first and last address of each range. No two touch.
#[derive(Clone, Default)]
pub struct AddressSet(BTreeMap<u32, u32>);

fn bounds(prefix: Ipv4Net) -> (u32, u32) {
    (prefix.network().to_bits(), prefix.broadcast().to_bits())
}

impl AddressSet {
    pub fn insert(&mut self, prefix: Ipv4Net) {
        let (mut first, mut last) = bounds(prefix);
        while let Some((&other_first, &other_last)) = self.0.range(..=last.saturating_add(1)).next_back()
            && other_last.saturating_add(1) >= first
        {
            self.0.remove(&other_first);
            (first, last) = (first.min(other_first), last.max(other_last));
        }
        self.0.insert(first, last);
    }

    /// The first address from `start` on that is not in it.
    pub fn first_gap(&self, start: Ipv4Addr) -> Option<Ipv4Addr> {
        let around = self.0.range(..=start.to_bits()).next_back().filter(|(_, last)| **last >= start.to_bits());
        around.map_or(Some(start), |(_, last)| last.checked_add(1).map(Ipv4Addr::from_bits))
    }

    pub fn contains(&self, address: Ipv4Addr) -> bool {
        self.first_gap(address) != Some(address)
    }

    pub fn count_within(&self, prefix: Ipv4Net) -> u32 {
        let (from, to) = bounds(prefix);
        let overlapping = self.0.range(..=to).rev().take_while(|(_, last)| **last >= from);
        overlapping.map(|(first, last)| (to.min(*last) - from.max(*first)).saturating_add(1)).sum()
    }
}
