//! A feed's table of leases, and which addresses it may give to whom.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Instant;

use ipnet::Ipv4Net;

use super::FeedSettings;
use super::lease::{AddressPreference, Denial};
use crate::api::{MacAddress, is_host_in};
use crate::intent::LeasedReceiver;

/// With no key anyone can ask for leases, and each costs kernel memory.
const MAX_LEASES: usize = 100_000;

pub(super) struct Pool {
    subnet: Ipv4Net,
    whole: Option<Ipv4Net>,
    /// Each feed assigns only from its own part, so no two can assign the same address.
    own_part: Range<u32>,
    listed: HashMap<MacAddress, Ipv4Addr>,
    /// The feeds' addresses, and the listed receivers'.
    reserved: HashSet<Ipv4Addr>,
    leases: BTreeMap<Ipv4Addr, (LeasedReceiver, Instant)>,
    by_mac: HashMap<MacAddress, Ipv4Addr>,
    /// Going round the pool leaves a freed address unused for as long as it can be.
    cursor: u32,
    pub revision: u64,
}

impl Pool {
    pub fn new(settings: &FeedSettings) -> Self {
        let own = settings.address.addr();
        let feeds = || settings.others.iter().map(|(address, _)| *address).chain([own]);
        let own_part = settings.pool.map_or(0..0, |pool| {
            let (place, count) = (feeds().filter(|other| *other < own).count() as u64, feeds().count() as u64);
            let size = 1u64 << (32 - pool.prefix_len());
            let edge = |place: u64| pool.network().to_bits().saturating_add((size * place / count) as u32);
            edge(place)..edge(place + 1)
        });
        Self {
            subnet: settings.address.trunc(),
            whole: settings.pool,
            cursor: own_part.start,
            own_part,
            listed: settings.listed.iter().copied().collect(),
            reserved: feeds().chain(settings.listed.iter().map(|(_, address)| *address)).collect(),
            leases: BTreeMap::new(),
            by_mac: HashMap::new(),
            revision: 0,
        }
    }

    fn is_usable(&self, address: Ipv4Addr) -> bool {
        is_host_in(self.subnet, address) && !self.reserved.contains(&address)
    }

    fn is_pooled(&self, address: Ipv4Addr) -> bool {
        self.whole.is_some_and(|pool| pool.contains(&address))
    }

    fn is_free(&self, address: Ipv4Addr) -> bool {
        self.own_part.contains(&address.to_bits()) && self.is_usable(address) && !self.leases.contains_key(&address)
    }

    fn choose(&mut self, mac: MacAddress, preference: AddressPreference, named: Ipv4Addr) -> Result<Ipv4Addr, Denial> {
        if let Some(listed) = self.listed.get(&mac) {
            return (preference == AddressPreference::Any || named == *listed)
                .then_some(*listed)
                .ok_or(Denial::Unsuitable);
        }
        let has = self.by_mac.get(&mac).copied();
        if has.is_none() && self.leases.len() >= MAX_LEASES {
            return Err(Denial::PoolEmpty);
        }
        if preference == AddressPreference::Any {
            let after_cursor = (self.cursor..self.own_part.end).chain(self.own_part.start..self.cursor);
            let mut candidates = [named].into_iter().chain(after_cursor.map(Ipv4Addr::from));
            let kept = has.filter(|address| self.is_pooled(*address));
            let address =
                kept.or_else(|| candidates.find(|address| self.is_free(*address))).ok_or(Denial::PoolEmpty)?;
            self.cursor = (address.to_bits() + 1).clamp(self.own_part.start, self.own_part.end);
            return Ok(address);
        }
        // A fixed address in the pool could be one that another feed is assigning just now.
        if !self.is_usable(named) || self.is_pooled(named) != (preference == AddressPreference::Held) {
            return Err(Denial::Unsuitable);
        }
        if has != Some(named) && self.leases.contains_key(&named) { Err(Denial::Taken) } else { Ok(named) }
    }

    /// Makes or extends a lease. A receiver has at most one.
    pub fn grant(
        &mut self,
        mac: MacAddress,
        preference: AddressPreference,
        named: Ipv4Addr,
        from: Ipv4Addr,
        until: Instant,
    ) -> Result<LeasedReceiver, Denial> {
        let address = self.choose(mac, preference, named)?;
        let is_static = !self.is_pooled(address) || self.listed.contains_key(&mac);
        let receiver = LeasedReceiver { address, mac, return_address: from, is_static };
        if self.leases.get(&address).is_none_or(|(old, _)| *old != receiver) {
            self.release(mac);
            self.revision += 1;
        }
        self.leases.insert(address, (receiver, until));
        self.by_mac.insert(mac, address);
        Ok(receiver)
    }

    pub fn release(&mut self, mac: MacAddress) {
        if let Some(address) = self.by_mac.remove(&mac) {
            self.leases.remove(&address);
            self.revision += 1;
        }
    }

    pub fn expire(&mut self, now: Instant) {
        let over: Vec<MacAddress> =
            self.leases().filter(|(_, until)| *until <= now).map(|(receiver, _)| receiver.mac).collect();
        for mac in over {
            self.release(mac);
        }
    }

    pub fn leases(&self) -> impl ExactSizeIterator<Item = (LeasedReceiver, Instant)> {
        self.leases.values().copied()
    }

    /// How many more addresses this feed can assign. None if there is no pool.
    pub fn free(&self) -> Option<u32> {
        let edges =
            [self.subnet.network(), self.subnet.broadcast()].into_iter().filter(|edge| !is_host_in(self.subnet, *edge));
        let gone: HashSet<Ipv4Addr> = edges.chain(self.reserved.iter().chain(self.leases.keys()).copied()).collect();
        let gone = gone.iter().filter(|address| self.own_part.contains(&address.to_bits())).count();
        self.whole.map(|_| (self.own_part.len() - gone) as u32)
    }
}
