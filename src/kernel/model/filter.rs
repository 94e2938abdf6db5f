//! tc filters: which packets each takes, and what it does with them.

use std::fmt;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::{Family, option};
use crate::api::{DeviceName, MacAddress};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Hook {
    Ingress,
    Egress,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FilterKey {
    pub device: DeviceName,
    pub hook: Hook,
    /// Filters on one hook run from the lowest to the highest.
    pub priority: u16,
    /// Tells apart those of one priority, among which the kernel picks by a hash. It has 24 bits.
    pub entry: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filter {
    pub selector: Selector,
    pub actions: Vec<Action>,
}

/// The default takes every packet.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selector {
    pub to: Option<MacAddress>,
    pub from: Option<MacAddress>,
    /// Broadcast and multicast frames.
    pub to_group: bool,
    pub to_ipv4: Option<Ipv4Net>,
    /// IPv4 packets with a TTL below 32.
    pub low_ttl: bool,
    /// The outermost MPLS labels.
    pub labels: Vec<u32>,
    /// There is no label under those.
    pub is_whole_stack: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Gives a bare IP packet an Ethernet header, without which packet sockets would misread it.
    AddFrame {
        to: MacAddress,
        from: MacAddress,
    },
    /// Sends a copy.
    Copy(DeviceName),
    Redirect(DeviceName, Hook),
    /// Takes off the last label, so that the rest arrives as a packet of this family. With none there is another label
    /// under it, and the filters start again.
    PopLabel(Option<Family>),
    Drop,
    /// Lets it go on to the next filter. Every action counts what it sees.
    Count,
}

/// Whether other programs' filters let packets get as far as one of ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reach {
    /// None of theirs comes before it.
    First,
    /// Some do, and there is no telling what they do with a packet.
    Unknown,
    Reached,
    Bypassed,
}

impl Reach {
    /// A filter of ours that drops the frames for this address can be tested by sending one.
    pub const TEST_ADDRESS: MacAddress = MacAddress([2, 0x46, 0x42, 0, 0, 1]);
}

/// What a filter has taken since it was made.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
}

impl Filter {
    pub fn sends_to(&self, device: DeviceName) -> bool {
        self.actions.iter().any(|action| matches!(action, Action::Copy(to) | Action::Redirect(to, _) if *to == device))
    }
}

impl fmt::Display for Hook {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(if *self == Self::Ingress { "ingress" } else { "egress" })
    }
}

impl fmt::Display for FilterKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "dev {} {} pref {}", self.device, self.hook, self.priority)?;
        option(formatter, "entry", (self.entry != 0).then_some(self.entry))
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let actions = self.actions.iter().map(|action| match action {
            Action::AddFrame { to, .. } => format!("add a frame to {to}"),
            Action::Copy(device) => format!("copy to {device}"),
            Action::Redirect(device, hook) => format!("redirect to {device} {hook}"),
            Action::PopLabel(Some(family)) => format!("pop the label off {family}"),
            Action::PopLabel(None) => "pop the outer label".to_owned(),
            Action::Drop => "drop".to_owned(),
            Action::Count => "count".to_owned(),
        });
        formatter.write_str(&actions.collect::<Vec<_>>().join(", "))?;
        let selector = &self.selector;
        option(formatter, "if dst_mac", selector.to)?;
        option(formatter, "if dst_mac", selector.to_group.then_some("is a group"))?;
        option(formatter, "if src_mac", selector.from)?;
        option(formatter, "if dst_ip", selector.to_ipv4)?;
        option(formatter, "if ttl below", selector.low_ttl.then_some(32))?;
        option(formatter, "if mpls", super::joined(&selector.labels, "/"))
    }
}
