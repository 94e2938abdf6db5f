//! What happened to the packets that reached the translator.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::address::Untranslatable;
use super::maps::Maps;
use crate::net::Malformed;

/// Why a packet was dropped. These names are part of the interface, and `docs/siit.md` explains each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Dropped {
    UntranslatableSource,
    UntranslatableDestination,
    UntranslatableQuote,
    NonGlobalAddress,
    IllegalAddress,
    SourceRoute,
    #[serde(rename = "ZeroUDPChecksum")]
    ZeroUdpChecksum,
    #[serde(rename = "UnsupportedICMP")]
    UnsupportedIcmp,
    #[serde(rename = "FragmentedICMP")]
    FragmentedIcmp,
    UnsupportedProtocol,
    HeaderInFragment,
    TooLong,
    BadChecksum,
    Malformed,
    Loop,
    NoMemory,
    SlowPathFull,
    BacklogFull,
}

impl Dropped {
    pub(super) fn for_source(why: Untranslatable) -> Self {
        Self::for_address(why, Self::UntranslatableSource)
    }

    pub(super) fn for_destination(why: Untranslatable) -> Self {
        Self::for_address(why, Self::UntranslatableDestination)
    }

    fn for_address(why: Untranslatable, unmapped: Self) -> Self {
        match why {
            Untranslatable::Illegal => Self::IllegalAddress,
            Untranslatable::NotGlobal => Self::NonGlobalAddress,
            Untranslatable::NoMapping => unmapped,
        }
    }
}

impl fmt::Display for Dropped {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

impl From<Malformed> for Dropped {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// Packets translated by one path.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Translated {
    #[serde(rename = "toIPv6")]
    pub to_ipv6: u64,
    #[serde(rename = "toIPv4")]
    pub to_ipv4: u64,
    pub hairpinned: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Counters {
    /// All that the kernel has translated.
    pub fast_path: Translated,
    /// The parts of that which were translated as they arrived.
    #[serde(default)]
    pub xdp: Translated,
    #[serde(default)]
    pub tc: Translated,
    pub slow_path: Translated,
    pub errors_sent: u64,
    pub errors_rate_limited: u64,
    /// Only the reasons that have occurred.
    pub drops: BTreeMap<Dropped, u64>,
}

impl Counters {
    pub fn count_drops(&mut self, why: Dropped, packets: u64) {
        if packets > 0 {
            *self.drops.entry(why).or_default() += packets;
        }
    }

    /// Adds the programs' own, in the order of `enum hook` and `enum outcome`.
    pub(super) fn add_kernels(&mut self, maps: &Maps) {
        let hooks @ [_, tc, xdp] =
            [0, 1, 2].map(|hook| [0, 1, 2, 3, 4].map(|outcome| maps.counter(5 * hook + outcome)));
        let all @ [.., looped, no_memory]: [u64; 5] =
            std::array::from_fn(|outcome| hooks.iter().map(|hook| hook[outcome]).sum());
        [self.fast_path, self.tc, self.xdp] =
            [all, tc, xdp].map(|[to_ipv6, to_ipv4, hairpinned, _, _]| Translated { to_ipv6, to_ipv4, hairpinned });
        self.count_drops(Dropped::Loop, looped);
        self.count_drops(Dropped::NoMemory, no_memory);
    }
}

impl Translated {
    pub fn total(self) -> u64 {
        self.to_ipv6 + self.to_ipv4 + self.hairpinned
    }
}
