//! Rule messages.

use ipnet::IpNet;
use netlink_packet_core::Parseable;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage, RulePortRange, RuleUidRange};

use super::attribute::Attributes;
use super::{Error, Request, address_family, family_from_number};
use crate::api::{DeviceName, PortRange, UidRange};
use crate::kernel::model::{Family, ForeignRule, RouteKind, Rule};

const HEADER: usize = 12;
const FRA_PROTOCOL: u16 = 21;

pub fn dump(family: Family) -> Request {
    let mut message = RuleMessage::default();
    message.header.family = address_family(family);
    Request::typed(libc::RTM_GETRULE, &message)
}

pub fn put(rule: &Rule, protocol: u8) -> Request {
    let mut message = encode(rule, protocol);
    message.header.action = if rule.table == Rule::BLACKHOLE { RuleAction::Blackhole } else { RuleAction::ToTable };
    Request::typed(libc::RTM_NEWRULE, &message)
}

pub fn delete(rule: &Rule, protocol: u8) -> Request {
    Request::typed(libc::RTM_DELRULE, &encode(rule, protocol))
}

fn encode(rule: &Rule, protocol: u8) -> RuleMessage {
    let ports = |range: PortRange| RulePortRange { start: range.first, end: range.last };
    let mut message = RuleMessage::default();
    message.header.family = address_family(rule.family);
    message.header.src_len = rule.source.map_or(0, |source| source.prefix_len());
    let attributes = [
        Some(RuleAttribute::Protocol(protocol.into())),
        Some(RuleAttribute::Priority(rule.priority)),
        Some(RuleAttribute::Table(rule.table)),
        rule.source.map(|source| RuleAttribute::Source(source.addr())),
        rule.protocol.map(|number| RuleAttribute::IpProtocol(number.into())),
        rule.source_ports.map(ports).map(RuleAttribute::SourcePortRange),
        rule.destination_ports.map(ports).map(RuleAttribute::DestinationPortRange),
        rule.uids.map(|uids| RuleAttribute::UidRange(RuleUidRange { start: uids.first, end: uids.last })),
        rule.mark.map(|mark| RuleAttribute::FwMark(mark.value)),
        rule.mark.map(|mark| RuleAttribute::FwMask(mark.mask)),
        rule.input_device.map(|device| RuleAttribute::Iifname(device.to_string())),
    ];
    message.attributes.extend(attributes.into_iter().flatten());
    message
}

pub fn protocol(payload: &[u8]) -> u8 {
    Attributes::after(HEADER, payload).u8(FRA_PROTOCOL).unwrap_or_default()
}

pub fn has_protocol(payload: &[u8], wanted: u8) -> bool {
    protocol(payload) == wanted
}

/// The kind of route that does what a rule does, if that drops or rejects.
pub fn refusal(payload: &[u8]) -> RouteKind {
    match payload.get(7).map(|action| RuleAction::from(*action)) {
        Some(RuleAction::Unreachable) => RouteKind::Unreachable,
        Some(RuleAction::Prohibit) => RouteKind::Prohibit,
        _ => RouteKind::Blackhole,
    }
}

pub fn decode(payload: &[u8]) -> Result<Option<Rule>, Error> {
    Ok(selectors(RuleMessage::parse(payload)?))
}

pub fn decode_foreign(payload: &[u8]) -> Option<ForeignRule> {
    let message = RuleMessage::parse(payload).ok()?;
    let drops = matches!(message.header.action, RuleAction::Blackhole | RuleAction::Unreachable | RuleAction::Prohibit);
    let mut has_other_terms = message.header.tos != 0 || (!drops && message.header.action != RuleAction::ToTable);
    let (mut destination, mut suppressed_length) = (None, None);
    for attribute in &message.attributes {
        match attribute {
            RuleAttribute::Destination(address) => destination = IpNet::new(*address, message.header.dst_len).ok(),
            RuleAttribute::SuppressPrefixLen(length) => {
                suppressed_length = Some(*length).filter(|length| *length != u32::MAX)
            }
            RuleAttribute::Oifname(_) | RuleAttribute::L3MDev(_) | RuleAttribute::TunId(_) => has_other_terms = true,
            _ => {}
        }
    }
    let is_inverted = message.header.flags.contains(RuleFlags::Invert);
    let rule = selectors(message)?;
    let rule = Rule { table: if drops { Rule::BLACKHOLE } else { rule.table }, ..rule };
    Some(ForeignRule { rule, destination, is_inverted, suppressed_length, has_other_terms })
}

fn selectors(message: RuleMessage) -> Option<Rule> {
    let family = family_from_number(message.header.family.into())?;
    let ports = |range: RulePortRange| Some(PortRange { first: range.start, last: range.end });
    let mut rule = Rule::new(family, 0, 0);
    for attribute in message.attributes {
        match attribute {
            RuleAttribute::Priority(priority) => rule.priority = priority,
            RuleAttribute::Table(table) => rule.table = table,
            RuleAttribute::Source(address) => rule.source = IpNet::new(address, message.header.src_len).ok(),
            RuleAttribute::IpProtocol(protocol) => rule.protocol = Some(protocol.into()),
            RuleAttribute::SourcePortRange(range) => rule.source_ports = ports(range),
            RuleAttribute::DestinationPortRange(range) => rule.destination_ports = ports(range),
            RuleAttribute::UidRange(range) => rule.uids = Some(UidRange { first: range.start, last: range.end }),
            RuleAttribute::FwMark(value) => rule.mark.get_or_insert_default().value = value,
            RuleAttribute::FwMask(mask) => rule.mark.get_or_insert_default().mask = mask,
            RuleAttribute::Iifname(name) => rule.input_device = Some(DeviceName::from_bytes(name.as_bytes())),
            _ => {}
        }
    }
    Some(rule)
}
