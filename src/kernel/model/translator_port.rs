//! What the translator does on a device that packets arrive by.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{FilterKey, Hook, RouteKey};
use crate::api::{DeviceName, MacAddress};

/// It always has the tc program, which takes what XDP has passed on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TranslatorPort {
    pub mac: MacAddress,
    pub translates: bool,
    pub answers_arp: bool,
    pub xdp: Option<XdpSettings>,
    pub limits: FastPathLimits,
}

/// What the rest of the node needs the fast path to leave alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FastPathLimits {
    /// Translated packets that are longer, for IPv4 and for IPv6.
    pub route_mtus: [Option<u16>; 2],
    /// Flows that have not been answered yet, because they may need the node's NAT.
    pub waits_for_answers: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NarrowRoute {
    pub mtu: u16,
    pub key: RouteKey,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct XdpSettings {
    /// The indexes of a bond's members, in order. Its program runs on them.
    pub members: Vec<u32>,
    /// The longest that XDP can send by this device. Zero is none.
    pub longest_frame: u16,
    /// Its peer is software, which may leave checksums to a card that is not there.
    pub hears_unfinished_checksums: bool,
}

#[derive(Clone, Debug, Hash)]
pub enum XdpSupport {
    Present(XdpSettings),
    /// Before 6.3, Linux does not say what a driver can do.
    Unknown(XdpSettings),
    /// With the reason.
    Absent(String),
}

impl TranslatorPort {
    /// After other programs' usual places, so that their policies come first.
    pub const PRIORITY: u16 = 58_000;

    pub fn filter(device: DeviceName) -> FilterKey {
        FilterKey { device, hook: Hook::Ingress, priority: Self::PRIORITY, entry: 0 }
    }
}

impl fmt::Display for TranslatorPort {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sends_frames = self.xdp.as_ref().is_some_and(|xdp| xdp.longest_frame > 0);
        let flags = [
            (self.xdp.is_some(), " xdp"),
            (sends_frames, " xdp-egress"),
            (self.translates, " tc"),
            (self.answers_arp, " proxy-arp"),
            (self.limits.waits_for_answers, " beside-nat"),
        ];
        write!(formatter, "lladdr {}", self.mac)?;
        flags.into_iter().filter(|(is_set, _)| *is_set).try_for_each(|(_, name)| formatter.write_str(name))?;
        let mut mtus = ["ipv4", "ipv6"].into_iter().zip(self.limits.route_mtus);
        mtus.try_for_each(|(family, mtu)| mtu.map_or(Ok(()), |mtu| write!(formatter, " {family}-mtu {mtu}")))
    }
}
