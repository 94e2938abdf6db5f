//! What each of our nftables rules does, in the kernel's expressions. All of them work on the first register.

use std::net::Ipv4Addr;

use ipnet::Ipv6Net;
use netlink_packet_netfilter::nftables::{
    Bitwise, Cmp, DataAttribute, Expressions, Immediate, Meta, MetaKey, Operator, Payload, Register, Verdict,
    VerdictAttribute,
};

use super::{family_number, number, set};
use crate::api::DeviceName;
use crate::kernel::model::{Family, Hazard, MAIN_VRF, NAT64_IPV4, NAT64_IPV6, NetfilterRule, TRANSLATOR_DEVICE};
use crate::kernel::netlink::attribute::{Attributes, raw};
use crate::net::protocol;

/// `dup` wants a next hop, although the device has no neighbours.
const LEAVE_VRF_IPV4_GATEWAY: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

const FIRST_REGISTER: u32 = 1;
const SECOND_REGISTER: u32 = 2;
const NETWORK_HEADER: u32 = 1;
const TRANSPORT_HEADER: u32 = 2;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
const PACKET_TOO_BIG: u8 = 2;
const SEGMENT_ROUTING: u8 = 4;

pub(super) fn of(rule: NetfilterRule, index: u32) -> Vec<Expressions> {
    let is_family = |family: Family| vec![meta(MetaKey::Nfproto), equals([family_number(Some(family))])];
    let is_ipv6 = || is_family(Family::Ipv6);
    let into_translator = || [is_ipv6(), is_device(MetaKey::Oifname, TRANSLATOR_DEVICE)].concat();
    let ipv6_source = || payload(NETWORK_HEADER, 8, 16);
    let network_of_source = |prefix: Ipv6Net| vec![ipv6_source(), masked(&prefix.netmask().octets())];
    let keep_source = || vec![ipv6_source(), snat(Family::Ipv6)];
    let is_protocol = |number: u8| vec![meta(MetaKey::L4Proto), equals([number])];
    let notrack = || vec![other("notrack", &[])];
    let parts = match rule {
        NetfilterRule::UntrackSegments => vec![is_ipv6(), vec![routing_type(), equals([SEGMENT_ROUTING])], notrack()],
        NetfilterRule::SkipSyn => vec![
            is_protocol(protocol::TCP),
            vec![payload(TRANSPORT_HEADER, 13, 1), masked(&[SYN | ACK]), equals([SYN]), verdict(libc::NF_ACCEPT)],
        ],
        NetfilterRule::UntrackInto(device) => vec![is_device(MetaKey::Oifname, device), notrack()],
        NetfilterRule::UntrackFrom(device) => vec![is_device(MetaKey::Iifname, device), notrack()],
        NetfilterRule::UntrackTooBig => vec![
            is_ipv6(),
            is_protocol(protocol::ICMPV6),
            vec![payload(TRANSPORT_HEADER, 0, 1), equals([PACKET_TOO_BIG])],
            notrack(),
        ],
        NetfilterRule::KeepSource(prefix) => {
            vec![
                into_translator(),
                network_of_source(prefix),
                vec![is_in(&set::name(prefix.prefix_len()))],
                keep_source(),
            ]
        }
        NetfilterRule::ShareSource(prefix) => vec![
            into_translator(),
            network_of_source(prefix),
            vec![
                equals(prefix.network().octets()),
                constant(Register::Reg1, NAT64_IPV6.octets().into()),
                snat(Family::Ipv6),
            ],
        ],
        NetfilterRule::KeepAnySource => vec![into_translator(), keep_source()],
        NetfilterRule::ShareIpv4(address) => vec![
            is_family(Family::Ipv4),
            vec![payload(NETWORK_HEADER, 12, 4), equals(NAT64_IPV4.octets())],
            match address {
                Some(address) => vec![constant(Register::Reg1, address.octets().into()), snat(Family::Ipv4)],
                None => vec![other("masq", &[])],
            },
        ],
        NetfilterRule::LeaveVrf(family) => {
            vec![is_device(MetaKey::Iifname, MAIN_VRF), vec![output_device(), equals([0; 4])], send_to(family, index)]
        }
        NetfilterRule::LeaveVrfAfterNat(family, protocol) => {
            vec![is_device(MetaKey::Iifname, MAIN_VRF), is_protocol(protocol), undo_nat(family), send_to(family, index)]
        }
        NetfilterRule::Stray => Vec::new(),
    };
    parts.concat()
}

fn snat(family: Family) -> Expressions {
    other("nat", &[(1, libc::NFT_NAT_SNAT as u32), (2, family_number(Some(family)).into()), (3, FIRST_REGISTER)])
}

fn is_in(set: &str) -> Expressions {
    let attributes = vec![raw(1, format!("{set}\0")), raw(2, FIRST_REGISTER.to_be_bytes())];
    Expressions::Other { expression_type: "lookup".to_owned(), attributes }
}

/// Only a copy can be sent elsewhere, so the packet itself is dropped.
fn send_to(family: Family, index: u32) -> Vec<Expressions> {
    let gateway = match family {
        Family::Ipv4 => LEAVE_VRF_IPV4_GATEWAY.octets().to_vec(),
        Family::Ipv6 => NetfilterRule::LEAVE_VRF_GATEWAY.octets().to_vec(),
    };
    vec![
        constant(Register::Reg1, gateway),
        constant(Register::Reg2, index.to_ne_bytes().into()),
        other("dup", &[(1, FIRST_REGISTER), (2, SECOND_REGISTER)]),
        verdict(libc::NF_DROP),
    ]
}

/// Gives a packet in its connection's first direction the destination address and port that it came with.
fn undo_nat(family: Family) -> Vec<Expressions> {
    const DIRECTION: u32 = 1;
    const DESTINATION_PORT: u32 = 12;
    const IPV4_DESTINATION: u32 = 20;
    const IPV6_DESTINATION: u32 = 22;
    const ORIGINAL: u8 = 0;
    let original = |key: u32| Expressions::Other {
        expression_type: "ct".to_owned(),
        attributes: vec![raw(1, FIRST_REGISTER.to_be_bytes()), raw(2, key.to_be_bytes()), raw(3, [ORIGINAL])],
    };
    let (address, store_address) = match family {
        Family::Ipv4 => (IPV4_DESTINATION, store(NETWORK_HEADER, 16, 4, Some(10))),
        Family::Ipv6 => (IPV6_DESTINATION, store(NETWORK_HEADER, 24, 16, None)),
    };
    vec![
        other("ct", &[(1, FIRST_REGISTER), (2, DIRECTION)]),
        equals([ORIGINAL]),
        original(address),
        store_address,
        original(DESTINATION_PORT),
        store(TRANSPORT_HEADER, 2, 2, None),
    ]
}

/// Writes into a header, and corrects the checksum of TCP or UDP and any that the header has at `checksum`.
fn store(header: u32, offset: u32, length: u32, checksum: Option<u32>) -> Expressions {
    let (kind, place) = (checksum.is_some().into(), checksum.unwrap_or_default());
    other("payload", &[(5, FIRST_REGISTER), (2, header), (3, offset), (4, length), (6, kind), (7, place), (8, 1)])
}

fn meta(key: MetaKey) -> Expressions {
    Expressions::Meta(vec![Meta::Key(key), Meta::DestinationRegister(Register::Reg1)])
}

fn payload(header: u32, offset: u32, length: u32) -> Expressions {
    let register = Payload::DestinationRegister(Register::Reg1);
    Expressions::Payload(vec![register, Payload::Base(header), Payload::Offset(offset), Payload::Len(length)])
}

fn masked(mask: &[u8]) -> Expressions {
    Expressions::Bitwise(vec![
        Bitwise::SourceRegister(Register::Reg1),
        Bitwise::DestinationRegister(Register::Reg1),
        Bitwise::Length(mask.len() as u32),
        Bitwise::Mask(DataAttribute::Value(mask.to_vec())),
        Bitwise::Xor(DataAttribute::Value(vec![0; mask.len()])),
    ])
}

fn equals(value: impl Into<Vec<u8>>) -> Expressions {
    let value = Cmp::Data(DataAttribute::Value(value.into()));
    Expressions::Cmp(vec![Cmp::SourceRegister(Register::Reg1), Cmp::Op(Operator::Equal), value])
}

fn is_device(which: MetaKey, device: DeviceName) -> Vec<Expressions> {
    let mut name = device.as_bytes().to_vec();
    name.resize(libc::IFNAMSIZ, 0);
    vec![meta(which), equals(name)]
}

fn constant(register: Register, value: Vec<u8>) -> Expressions {
    Expressions::Immediate(vec![Immediate::DestinationRegister(register), Immediate::Data(DataAttribute::Value(value))])
}

fn verdict(code: i32) -> Expressions {
    let code = DataAttribute::Verdict(vec![VerdictAttribute::Code(Verdict::Other(code as u32))]);
    Expressions::Immediate(vec![Immediate::DestinationRegister(Register::Verdict), Immediate::Data(code)])
}

/// One that the library has no type for, from its attributes' numbers and values.
fn other(name: &str, numbers: &[(u16, u32)]) -> Expressions {
    let attributes = numbers.iter().map(|(kind, value)| raw(*kind, value.to_be_bytes())).collect();
    Expressions::Other { expression_type: name.to_owned(), attributes }
}

/// `rt type`: the register, the header, and the field's offset and length.
fn routing_type() -> Expressions {
    let word = |kind: u16, value: u32| raw(kind, value.to_be_bytes());
    let attributes = vec![word(1, FIRST_REGISTER), raw(2, [protocol::ROUTING]), word(3, 2), word(4, 1)];
    Expressions::Other { expression_type: "exthdr".to_owned(), attributes }
}

/// `fib daddr oif`, which is 0 for an address of this node. `fib daddr type` would ask only the VRF's own table.
fn output_device() -> Expressions {
    const OUTPUT_DEVICE: u32 = 1;
    const BY_DESTINATION: u32 = 2;
    other("fib", &[(1, FIRST_REGISTER), (2, OUTPUT_DEVICE), (3, BY_DESTINATION)])
}

/// What another program's rule may do to our packets.
pub(super) fn hazard(expressions: Attributes<'_>) -> Option<Hazard> {
    let hazards = [
        (Hazard::DropsTheRest, drop_everything(expressions)),
        (Hazard::ChecksReversePath, expressions.all_nested().any(checks_reverse_path)),
        (Hazard::Redirects, expressions.all_nested().any(redirects)),
    ];
    hazards.into_iter().find_map(|(hazard, is_there)| is_there.then_some(hazard))
}

fn redirects(expression: Attributes<'_>) -> bool {
    matches!(
        (expression.text(1), expression.nested(2).text(1)),
        (Some(b"redir"), _) | (Some(b"target"), Some(b"REDIRECT"))
    )
}

/// Whether a rule drops or rejects with no condition, which is how firewalld and others end a chain.
fn drop_everything(expressions: Attributes<'_>) -> bool {
    for expression in expressions.all_nested() {
        let data = expression.nested(2);
        match expression.text(1).unwrap_or_default() {
            b"counter" | b"log" => {}
            b"reject" => return true,
            b"target" => return data.text(1) == Some(b"REJECT"),
            b"immediate" => return number(data.nested(2).nested(2), 1) == Some(libc::NF_DROP as u32),
            _ => return false,
        }
    }
    false
}

/// `fib saddr . iif`, or iptables' `rpfilter`.
fn checks_reverse_path(expression: Attributes<'_>) -> bool {
    const BY_SOURCE_AND_INPUT_DEVICE: u32 = 1 | 8;
    let data = expression.nested(2);
    match expression.text(1).unwrap_or_default() {
        b"fib" => number(data, 3).is_some_and(|flags| flags & BY_SOURCE_AND_INPUT_DEVICE == BY_SOURCE_AND_INPUT_DEVICE),
        b"match" => data.text(1) == Some(b"rpfilter"),
        _ => false,
    }
}
