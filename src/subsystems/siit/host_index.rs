//! A hash of a trie's single addresses, for the fast path. It may lack an entry of the trie, but never disagrees.
//!
//! A hash takes memory for its capacity, so a full one is replaced by a larger.

use aya::maps::lpm_trie::Key;
use aya::maps::{ArrayOfMaps, HashMap, LpmTrie, Map, MapData, MapError};

use super::maps::RawMapping;

const NO_PREALLOCATION: u32 = 1;
const SMALLEST: usize = 1024;

type Hosts<const N: usize> = HashMap<MapData, [u8; N], RawMapping>;
type Trie<const N: usize> = LpmTrie<MapData, [u8; N], RawMapping>;

pub(super) struct HostIndex<const N: usize> {
    slot: ArrayOfMaps<MapData, Hosts<N>>,
    /// None until a fast path needs it.
    hosts: Option<Hosts<N>>,
}

fn host<const N: usize>(key: &Key<[u8; N]>) -> Option<[u8; N]> {
    (key.prefix_len() as usize == 8 * N).then(|| key.data())
}

impl<const N: usize> HostIndex<N> {
    pub fn new(map: Map) -> Result<Self, MapError> {
        let slot: ArrayOfMaps<MapData, Hosts<N>> = map.try_into()?;
        let hosts = match slot.get(&0, 0) {
            Err(MapError::KeyNotFound) => None,
            found => Some(found?),
        };
        Ok(Self { slot, hosts })
    }

    pub fn start(&mut self, trie: &Trie<N>) -> Result<(), MapError> {
        if self.hosts.is_some() { Ok(()) } else { self.rebuild(trie) }
    }

    fn rebuild(&mut self, trie: &Trie<N>) -> Result<(), MapError> {
        let entries = trie.iter().collect::<Result<Vec<_>, _>>()?;
        let mut hosts = Hosts::create((4 * entries.len()).max(SMALLEST) as u32, NO_PREALLOCATION)?;
        for (address, mapping) in entries.iter().filter_map(|(key, mapping)| Some((host(key)?, mapping))) {
            hosts.insert(address, mapping, 0)?;
        }
        self.slot.set(0, &hosts, 0)?;
        self.hosts = Some(hosts);
        Ok(())
    }

    /// Into both.
    pub fn insert(&mut self, trie: &mut Trie<N>, key: &Key<[u8; N]>, mapping: RawMapping) -> Result<(), MapError> {
        self.remove(key);
        trie.insert(key, mapping, 0)?;
        let Some((hosts, address)) = self.hosts.as_mut().zip(host(key)) else { return Ok(()) };
        hosts.insert(address, mapping, 0).or_else(|_| self.rebuild(trie))
    }

    /// Call it before the trie loses the entry.
    pub fn remove(&mut self, key: &Key<[u8; N]>) {
        if let Some((hosts, address)) = self.hosts.as_mut().zip(host(key)) {
            _ = hosts.remove(&address);
        }
    }
}
