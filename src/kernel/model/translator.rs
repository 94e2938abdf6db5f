//! What the translator's program is given: its settings and its mappings.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};
use serde::{Deserialize, Serialize};

use super::{FilterKey, Hook};
use crate::api::{DeviceName, TranslatorSpec, ZeroUdpChecksum};

pub const TRANSLATOR_DEVICE: DeviceName = DeviceName::from_bytes(b"fibula-siit");
pub const TRANSLATOR_FILTER: FilterKey =
    FilterKey { device: TRANSLATOR_DEVICE, hook: Hook::Egress, priority: 1, entry: 0 };
/// Conntrack gives NAT64's hosts this source, which is mapped like any other. It is from the discard prefix (RFC 6666).
pub const NAT64_IPV6: Ipv6Addr = Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0x213, 0x64);
/// What that is mapped to if the node's own address is to replace it. RFC 7335 keeps it for such a use within a node.
pub const NAT64_IPV4: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 6);
/// RFC 7600's stand-in for a router that has no IPv4 address.
const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
pub const WELL_KNOWN_PREFIX: Ipv6Net = Ipv6Net::new_assert(Ipv6Addr::new(0x64, 0xff9b, 0, 0, 0, 0, 0, 0), 96);

/// An explicit address mapping. The IPv6 side has at least as many host bits as the IPv4 side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mapping {
    pub ipv4: Ipv4Net,
    pub ipv6: Ipv6Net,
}

impl Mapping {
    /// The IPv4 suffix comes straight after the IPv6 prefix, and this many zero bits follow it.
    fn suffix_shift(self) -> u32 {
        u32::from(128 - self.ipv6.prefix_len()).saturating_sub((32 - self.ipv4.prefix_len()).into())
    }

    pub fn ipv6_for(self, address: Ipv4Addr) -> Ipv6Addr {
        let suffix = u128::from((address & self.ipv4.hostmask()).to_bits());
        self.ipv6.network() | Ipv6Addr::from_bits(suffix.unbounded_shl(self.suffix_shift()))
    }

    pub fn ipv4_for(self, address: Ipv6Addr) -> Ipv4Addr {
        let suffix = Ipv4Addr::from_bits(address.to_bits().unbounded_shr(self.suffix_shift()) as u32);
        self.ipv4.network() | (suffix & self.ipv4.hostmask())
    }
}

/// A Translator's spec with its defaults filled in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TranslatorConfig {
    pub prefix: Ipv6Net,
    pub icmp_source: Ipv4Addr,
    pub lowest_ipv6_mtu: u16,
    pub errors_per_second: u16,
    pub hairpinning: bool,
    /// The prefix may stand only for global IPv4 addresses.
    pub only_global: bool,
    pub drop_zero_udp_checksum: bool,
}

impl From<&TranslatorSpec> for TranslatorConfig {
    fn from(spec: &TranslatorSpec) -> Self {
        Self {
            prefix: spec.prefix.0,
            icmp_source: spec.icmp_source.map_or(DUMMY_ADDRESS, |source| source.0),
            lowest_ipv6_mtu: spec.lowest_ipv6_mtu.unwrap_or(1280),
            errors_per_second: spec.icmp_errors_per_second.unwrap_or(100),
            hairpinning: spec.hairpinning.unwrap_or(true),
            only_global: spec.prefix.0 == WELL_KNOWN_PREFIX && spec.allow_non_global != Some(true),
            drop_zero_udp_checksum: spec.zero_udp_checksum == Some(ZeroUdpChecksum::Drop),
        }
    }
}

impl TranslatorConfig {
    /// Whether the spec names one.
    pub fn has_icmp_source(&self) -> bool {
        self.icmp_source != DUMMY_ADDRESS
    }
}

impl fmt::Display for TranslatorConfig {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "prefix {} icmp-source {} lowest-ipv6-mtu {}",
            self.prefix, self.icmp_source, self.lowest_ipv6_mtu
        )?;
        write!(formatter, " errors-per-second {}", self.errors_per_second)?;
        let flags = [
            (self.hairpinning, " hairpinning"),
            (self.only_global, " only-global"),
            (self.drop_zero_udp_checksum, " drop-zero-udp-checksum"),
        ];
        flags.into_iter().filter(|(is_set, _)| *is_set).try_for_each(|(_, name)| formatter.write_str(name))
    }
}
