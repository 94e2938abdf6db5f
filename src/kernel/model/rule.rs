//! Policy routing rules.

use std::fmt;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Family, MAIN_TABLE, Packet, option};
use crate::api::{DeviceName, PortRange, UidRange};

/// Of the rule by which the kernel sends a VRF's packets to its table.
pub const VRF_RULE_PRIORITY: u32 = 1000;

pub const MAIN_RULE_PRIORITY: u32 = 32_766;

/// Sends matching packets to a table. The kernel has no key for a rule, so all of it is one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Rule {
    pub family: Family,
    pub priority: u32,
    pub table: u32,
    pub source: Option<IpNet>,
    pub protocol: Option<u8>,
    pub source_ports: Option<PortRange>,
    pub destination_ports: Option<PortRange>,
    pub uids: Option<UidRange>,
    pub mark: Option<Mark>,
    pub input_device: Option<DeviceName>,
}

/// The value that some bits of a packet's firewall mark must have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Mark {
    pub value: u32,
    pub mask: u32,
}

impl Mark {
    pub fn fits(self, mark: u32) -> bool {
        (self.value ^ mark) & self.mask == 0
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.mask {
            u32::MAX if self.value > i32::MAX as u32 => write!(formatter, "{:#x}", self.value),
            u32::MAX => self.value.fmt(formatter),
            mask => write!(formatter, "{:#x}/{mask:#x}", self.value),
        }
    }
}

impl Rule {
    /// In place of a table, this drops the packets.
    pub const BLACKHOLE: u32 = 0;

    /// A rule that matches every packet of its family.
    pub fn new(family: Family, priority: u32, table: u32) -> Self {
        Self {
            family,
            priority,
            table,
            source: None,
            protocol: None,
            source_ports: None,
            destination_ports: None,
            uids: None,
            mark: None,
            input_device: None,
        }
    }

    /// As the kernel does it, where the node's own packets come from `lo`.
    pub fn matches(&self, packet: &Packet) -> bool {
        let has_port = |ports: Option<PortRange>, port: Option<u16>| {
            ports.is_none_or(|ports| port.is_some_and(|port| (ports.first..=ports.last).contains(&port)))
        };
        self.family == Family::of(packet.destination)
            && self.source.is_none_or(|prefix| packet.source.is_some_and(|source| prefix.contains(&source)))
            && self.protocol.is_none_or(|protocol| packet.protocol == Some(protocol))
            && has_port(self.source_ports, packet.source_port)
            && has_port(self.destination_ports, packet.destination_port)
            && self.uids.is_none_or(|uids| (uids.first..=uids.last).contains(&packet.uid.unwrap_or_default()))
            && self.mark.is_none_or(|mark| mark.fits(packet.mark.unwrap_or_default()))
            && self.input_device.is_none_or(|device| device == packet.input_device.unwrap_or(DeviceName::LOOPBACK))
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} pref {}", if self.family == Family::Ipv4 { "-4" } else { "-6" }, self.priority)?;
        option(formatter, "from", self.source)?;
        option(formatter, "iif", self.input_device)?;
        option(formatter, "fwmark", self.mark)?;
        option(formatter, "uidrange", self.uids)?;
        option(formatter, "ipproto", self.protocol)?;
        option(formatter, "sport", self.source_ports)?;
        option(formatter, "dport", self.destination_ports)?;
        if self.table == Self::BLACKHOLE {
            write!(formatter, " blackhole")
        } else {
            write!(formatter, " lookup {}", self.table)
        }
    }
}

/// Another program's rule, which may take packets before they get to a table of ours.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ForeignRule {
    /// Its table is [`Rule::BLACKHOLE`] if it drops or rejects.
    pub rule: Rule,
    pub destination: Option<IpNet>,
    /// It takes the packets that do not fit.
    pub is_inverted: bool,
    /// It passes over routes up to this length.
    pub suppressed_length: Option<u32>,
    /// It jumps, or selects by something that no rule of ours does, such as the output device.
    pub has_other_terms: bool,
}

impl ForeignRule {
    /// Only such a rule can take all of a destination from the main table.
    pub fn asks_only_for_destination(&self) -> bool {
        self.rule.table != MAIN_TABLE
            && !self.has_other_terms
            && (self.is_inverted || self.rule == Rule::new(self.rule.family, self.rule.priority, self.rule.table))
    }
}

impl fmt::Display for ForeignRule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.rule.fmt(formatter)?;
        option(formatter, if self.is_inverted { "unless to" } else { "if to" }, self.destination)
    }
}
