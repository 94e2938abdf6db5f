//! Which values each bit has in any mapping's side, in the layout of `bpf/address.h`.
//!
//! Half of all lookups are for an address on the Internet, which differs from every mapping in some bit. This spares
//! them. Bits are only ever added, so a program that reads during a write misses no mapping that it could have found.

use aya::maps::{Array, Map, MapData, MapError};

use crate::kernel::model::Mapping;

/// The bits that may be one and those that may be zero, for IPv6 and then for IPv4.
type RawBits = [u8; 40];

pub(super) struct MappedBits {
    map: Array<MapData, RawBits>,
    bits: RawBits,
}

fn bits_of(Mapping { ipv4, ipv6 }: Mapping) -> RawBits {
    super::maps::pack(&[
        &ipv6.broadcast().octets(),
        &(!ipv6.network()).octets(),
        &ipv4.broadcast().octets(),
        &(!ipv4.network()).octets(),
    ])
}

impl MappedBits {
    pub fn new(map: Map) -> Result<Self, MapError> {
        let map: Array<MapData, RawBits> = map.try_into()?;
        Ok(Self { bits: map.get(&0, 0)?, map })
    }

    /// Call it before the mapping goes in.
    pub fn add(&mut self, mapping: Mapping) -> Result<(), MapError> {
        let more = bits_of(mapping);
        let bits: RawBits = std::array::from_fn(|at| self.bits[at] | more[at]);
        if bits != self.bits {
            self.map.set(0, bits, 0)?;
            self.bits = bits;
        }
        Ok(())
    }

    #[cfg(test)]
    pub fn clear(&mut self) {
        self.bits = [0; 40];
        self.map.set(0, self.bits, 0).unwrap();
    }
}
