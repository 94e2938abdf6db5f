//! `match`: steering only some of the traffic to a destination.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check::{Checked, FieldError, at_most, require};
use super::schema::rules;
use super::{DeviceName, PortRange, Prefix, UidRange};

/// The kernel walks its rules for every packet, and a match takes one for each combination of its lists.
const MAX_RULES: usize = 256;

const NOT_EMPTY: &str = "set at least one field besides priority, or remove match to steer all traffic";
const PORTS_NEED_PROTOCOL: &str = "ports need a protocol: TCP, UDP or SCTP";
const MASK_NEEDS_MARK: &str = "markMask needs mark";
const ZERO_NEEDS_MASK: &str = "0 is no mark: use 1 or more, or add markMask to match the packets that lack those bits";
const UIDS_ARE_LOCAL: &str = "uids match only local traffic and inputDevice only forwarded traffic: remove one";

/// Steers only the packets that satisfy every field given. A list is satisfied by any of its entries.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(transform = rules(&[
    ("has(self.sources) || has(self.protocol) || has(self.uids) || has(self.mark) || has(self.inputDevice) || has(self.sourcePorts) || has(self.destinationPorts)", NOT_EMPTY),
    ("has(self.protocol) || !(has(self.sourcePorts) || has(self.destinationPorts))", PORTS_NEED_PROTOCOL),
    ("!(has(self.uids) && has(self.inputDevice))", UIDS_ARE_LOCAL),
    ("!has(self.markMask) || has(self.mark)", MASK_NEEDS_MARK),
    ("!has(self.mark) || self.mark != 0 || has(self.markMask)", ZERO_NEEDS_MASK),
]))]
#[non_exhaustive]
pub struct Match {
    /// Source addresses or prefixes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 256))]
    pub sources: Vec<Prefix>,
    /// The transport protocol. Ports need it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Protocol>,
    /// Source ports, each a number or a range like "6000-6010".
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 256))]
    pub source_ports: Vec<PortRange>,
    /// Destination ports, each a number or a range like "6000-6010".
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 256))]
    pub destination_ports: Vec<PortRange>,
    /// Owners of the local socket, each a user ID or a range like "1000-1999".
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 256))]
    pub uids: Vec<UidRange>,
    /// The packet's firewall mark. 0 needs `markMask`, and matches the packets that have none of those bits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mark: Option<u32>,
    /// The bits of the firewall mark to compare. The default is all of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub mark_mask: Option<u32>,
    /// The device that the packet arrived on. `lo` stands for locally generated traffic.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub input_device: Option<DeviceName>,
    /// Of two matches that fit a packet, the lowest priority wins. Matches with none come after all that have one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<u32>,
}

/// A transport protocol with ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "UPPERCASE")]
#[expect(missing_docs, reason = "the names are the protocols' own")]
pub enum Protocol {
    Tcp,
    Udp,
    Sctp,
}

impl Match {
    pub(super) fn check(&self, destinations: &[Prefix]) -> Checked {
        require(*self != Self { priority: self.priority, ..Self::default() }, "match", NOT_EMPTY)?;
        if let Some(mask) = self.mark_mask {
            let mark = self.mark.ok_or_else(|| FieldError::new("match.markMask", MASK_NEEDS_MARK))?;
            let advice = format_args!("the mark {mark:#x} has bits outside the mask {mask:#x}: change one of them");
            require(mask != 0, "match.markMask", "0 compares no bits: use 1 or more")?;
            require(mark & !mask == 0, "match.markMask", advice)?;
        }
        let has_ports = !self.source_ports.is_empty() || !self.destination_ports.is_empty();
        require(self.protocol.is_some() || !has_ports, "match.protocol", PORTS_NEED_PROTOCOL)?;
        require(self.uids.is_empty() || self.input_device.is_none(), "match.uids", UIDS_ARE_LOCAL)?;
        require(self.mark != Some(0) || self.mark_mask.is_some(), "match.mark", ZERO_NEEDS_MASK)?;
        at_most(&self.sources, MAX_RULES, "match.sources")?;

        let lists = [self.sources.len(), self.source_ports.len(), self.destination_ports.len(), self.uids.len()];
        let combinations = lists.into_iter().fold(1, |product: usize, length| product.saturating_mul(length.max(1)));
        let advice = format_args!(
            "its lists combine into {combinations} rules and the limit is {MAX_RULES}: use ranges or a mark"
        );
        require(combinations <= MAX_RULES, "match", advice)?;

        for (family, is_ipv4) in [("IPv4", true), ("IPv6", false)] {
            let has_family = |list: &[Prefix]| list.iter().any(|prefix| prefix.0.addr().is_ipv4() == is_ipv4);
            let can_match = self.sources.is_empty() || has_family(&self.sources) || !has_family(destinations);
            require(
                can_match,
                "match.sources",
                format_args!("nothing would reach the {family} destinations: add an {family} source"),
            )?;
        }
        Ok(())
    }
}
