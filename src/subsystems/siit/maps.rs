//! The eBPF program's maps, in the layouts of `bpf/address.h`.

use std::net::{Ipv4Addr, Ipv6Addr};

use aya::maps::lpm_trie::Key;
use aya::maps::{HashMap, LpmTrie, Map, MapData, MapError, PerCpuArray};
use ipnet::{Ipv4Net, Ipv6Net};

use super::Mappings;
use super::host_index::HostIndex;
use super::mapped_bits::MappedBits;
use crate::kernel::model::{Mapping, TranslatorConfig};
use crate::support::stable_hash;

type RawConfig = [u8; 32];
pub(super) type RawMapping = [u8; 24];

pub struct Maps {
    settings: HashMap<MapData, u32, RawConfig>,
    by_ipv4: LpmTrie<MapData, [u8; 4], RawMapping>,
    by_ipv6: LpmTrie<MapData, [u8; 16], RawMapping>,
    ipv4_hosts: HostIndex<4>,
    ipv6_hosts: HostIndex<16>,
    pub(super) mapped_bits: MappedBits,
    counters: PerCpuArray<MapData, u64>,
    digest: u64,
}

fn ipv4_key(prefix: Ipv4Net) -> Key<[u8; 4]> {
    Key::new(prefix.prefix_len().into(), prefix.addr().octets())
}

fn ipv6_key(prefix: Ipv6Net) -> Key<[u8; 16]> {
    Key::new(prefix.prefix_len().into(), prefix.addr().octets())
}

pub(super) fn pack<const N: usize>(fields: &[&[u8]]) -> [u8; N] {
    let mut bytes = fields.iter().copied().flatten();
    std::array::from_fn(|_| bytes.next().copied().unwrap_or_default())
}

fn encode_mapping(Mapping { ipv4, ipv6 }: Mapping) -> RawMapping {
    pack(&[&ipv6.addr().octets(), &ipv4.addr().octets(), &[ipv6.prefix_len(), ipv4.prefix_len()]])
}

fn decode_mapping([ipv6 @ .., a, b, c, d, ipv6_length, ipv4_length, _, _]: RawMapping) -> Option<Mapping> {
    Some(Mapping {
        ipv4: Ipv4Net::new([a, b, c, d].into(), ipv4_length).ok()?,
        ipv6: Ipv6Net::new(ipv6.into(), ipv6_length).ok()?,
    })
}

/// Relays of different releases compare these.
fn mapping_hash(Mapping { ipv4, ipv6 }: Mapping) -> u64 {
    let lengths = [ipv4.prefix_len(), ipv6.prefix_len()];
    let hash = stable_hash(&[&ipv4.addr().octets()[..], &ipv6.addr().octets(), &lengths].concat());
    // Without this last mixing, two mappings that swapped their IPv6 sides could give the same sum.
    (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
}

impl Maps {
    pub fn new(mut take: impl FnMut(&str) -> Option<Map>) -> Result<Self, MapError> {
        let mut take = |name: &str| take(name).ok_or_else(|| MapError::InvalidName { name: name.to_owned() });
        Ok(Self {
            settings: take("settings")?.try_into()?,
            by_ipv4: take("by_ipv4")?.try_into()?,
            by_ipv6: take("by_ipv6")?.try_into()?,
            ipv4_hosts: HostIndex::new(take("ipv4_hosts")?)?,
            ipv6_hosts: HostIndex::new(take("ipv6_hosts")?)?,
            mapped_bits: MappedBits::new(take("mapped_bits")?)?,
            counters: take("counters")?.try_into()?,
            digest: 0,
        })
    }

    pub fn config(&self) -> Option<TranslatorConfig> {
        let [prefix @ .., a, b, c, d, m0, m1, e0, e1, length, hairpinning, only_global, drop_zero, _, _, _, _] =
            self.settings.get(&0, 0).ok()?;
        Some(TranslatorConfig {
            prefix: Ipv6Net::new(prefix.into(), length).ok()?,
            icmp_source: [a, b, c, d].into(),
            lowest_ipv6_mtu: u16::from_ne_bytes([m0, m1]),
            errors_per_second: u16::from_ne_bytes([e0, e1]),
            hairpinning: hairpinning != 0,
            only_global: only_global != 0,
            drop_zero_udp_checksum: drop_zero != 0,
        })
    }

    pub fn set_config(&mut self, config: &TranslatorConfig, tun: u32) -> Result<(), MapError> {
        let raw: RawConfig = pack(&[
            &config.prefix.addr().octets(),
            &config.icmp_source.octets(),
            &config.lowest_ipv6_mtu.to_ne_bytes(),
            &config.errors_per_second.to_ne_bytes(),
            &[
                config.prefix.prefix_len(),
                config.hairpinning.into(),
                config.only_global.into(),
                config.drop_zero_udp_checksum.into(),
            ],
            &tun.to_ne_bytes(),
        ]);
        self.settings.insert(0, raw, 0)
    }

    pub fn exact_ipv4(&self, ipv4: Ipv4Net) -> Option<Mapping> {
        self.by_ipv4.get(&ipv4_key(ipv4), 0).ok().and_then(decode_mapping).filter(|found| found.ipv4 == ipv4)
    }

    fn has_way_back(&self, mapping: Mapping) -> bool {
        self.by_ipv6.get(&ipv6_key(mapping.ipv6), 0).is_ok_and(|found| found == encode_mapping(mapping))
    }

    /// Another mapping may have taken over the IPv6 side already, and then it stays.
    fn remove_way_back(&mut self, mapping: Mapping) -> Result<(), MapError> {
        if !self.has_way_back(mapping) {
            return Ok(());
        }
        self.ipv6_hosts.remove(&ipv6_key(mapping.ipv6));
        self.by_ipv6.remove(&ipv6_key(mapping.ipv6))
    }

    /// The way back comes first and goes last, so that no request gets through that cannot be answered.
    /// `old` is what its IPv4 side has now.
    pub fn put(&mut self, mapping: Mapping, old: Option<Mapping>) -> Result<(), MapError> {
        self.mapped_bits.add(mapping)?;
        self.ipv6_hosts.insert(&mut self.by_ipv6, &ipv6_key(mapping.ipv6), encode_mapping(mapping))?;
        self.ipv4_hosts.insert(&mut self.by_ipv4, &ipv4_key(mapping.ipv4), encode_mapping(mapping))?;
        self.digest = self.digest.wrapping_sub(old.map_or(0, mapping_hash)).wrapping_add(mapping_hash(mapping));
        old.filter(|old| *old != mapping).map_or(Ok(()), |old| self.remove_way_back(old))
    }

    pub fn remove(&mut self, ipv4: Ipv4Net) -> Result<(), MapError> {
        let Some(old) = self.exact_ipv4(ipv4) else { return Ok(()) };
        self.ipv4_hosts.remove(&ipv4_key(ipv4));
        self.by_ipv4.remove(&ipv4_key(ipv4))?;
        self.digest = self.digest.wrapping_sub(mapping_hash(old));
        self.remove_way_back(old)
    }

    /// From now on, single addresses are also kept where they are found sooner.
    pub fn index_hosts(&mut self) -> Result<(), MapError> {
        self.ipv4_hosts.start(&self.by_ipv4)?;
        self.ipv6_hosts.start(&self.by_ipv6)
    }

    pub fn copy_from(&mut self, old: &Self) -> Result<(), MapError> {
        old.mappings()?.into_iter().try_for_each(|mapping| self.put(mapping, None))?;
        old.settings.get(&0, 0).map_or(Ok(()), |config| self.settings.insert(0, config, 0))
    }

    pub fn mappings(&self) -> Result<Vec<Mapping>, MapError> {
        self.by_ipv4.iter().filter_map(|entry| entry.map(|(_, raw)| decode_mapping(raw)).transpose()).collect()
    }

    /// For maps that an earlier run filled. Returns the number of mappings, unless a crash between two writes
    /// left the tables disagreeing.
    pub fn take_over(&mut self) -> Option<usize> {
        let mappings = self.mappings().ok()?;
        let agree =
            self.by_ipv6.keys().count() == mappings.len() && mappings.iter().all(|mapping| self.has_way_back(*mapping));
        self.digest = mappings.iter().copied().map(mapping_hash).fold(0, u64::wrapping_add);
        agree.then_some(mappings.len())
    }

    /// The sum of a hash of each mapping, so it is the same in whatever order they came.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn counter(&self, index: u32) -> u64 {
        self.counters.get(&index, 0).map_or(0, |per_cpu| per_cpu.iter().sum())
    }
}

/// The slow path searches the kernel's own tables, so the two paths cannot drift apart.
impl Mappings for Maps {
    fn for_ipv4(&self, address: Ipv4Addr) -> Option<Mapping> {
        self.by_ipv4.get(&ipv4_key(address.into()), 0).ok().and_then(decode_mapping)
    }

    fn for_ipv6(&self, address: Ipv6Addr) -> Option<Mapping> {
        self.by_ipv6.get(&ipv6_key(address.into()), 0).ok().and_then(decode_mapping)
    }
}
