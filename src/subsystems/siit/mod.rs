//! The stateless IPv4/IPv6 translator (SIIT-DC).
//!
//! Routes steer traffic into a TUN device. An eBPF program on its egress (`bpf/`) translates ordinary
//! packets in the kernel. The rest reach the agent (`slow_path`), which uses `translate`: all of
//! RFC 7915 as pure functions.

mod address;
mod counters;
mod datapath;
#[cfg(test)]
mod differential;
mod maps;
mod slow_path;
mod translate;

use std::fmt;
use std::net::Ipv4Addr;

use ipnet::Ipv6Net;

pub use address::{Mapping, Mappings};
pub use counters::{Counters, Translated};
pub use datapath::{Datapath, DatapathError, program_name};
#[cfg(any(test, fuzzing))]
pub use slow_path::Engine;
pub use slow_path::SlowPath;
pub use translate::{Explanation, Translator};

use crate::api::{DeviceName, TranslatorSpec, ZeroUdpChecksum};

pub const DEVICE: DeviceName = DeviceName::from_bytes(b"fibula-siit");

/// RFC 7600's stand-in for a router that has no IPv4 address.
const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
const WELL_KNOWN_PREFIX: Ipv6Net = Ipv6Net::new_assert(std::net::Ipv6Addr::new(0x64, 0xff9b, 0, 0, 0, 0, 0, 0), 96);

/// A Translator's spec with its defaults filled in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    pub prefix: Ipv6Net,
    pub icmp_source: Ipv4Addr,
    pub lowest_ipv6_mtu: u16,
    pub errors_per_second: u16,
    pub hairpinning: bool,
    /// The prefix may stand only for global IPv4 addresses.
    pub only_global: bool,
    pub drop_zero_udp_checksum: bool,
}

impl From<&TranslatorSpec> for Config {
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

impl fmt::Display for Config {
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
