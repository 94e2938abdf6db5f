//! The options of a flower filter: its keys and its actions.

use ipnet::Ipv4Net;
use netlink_packet_route::tc::{
    TcAction, TcActionAttribute, TcActionOption, TcFilterFlowerMplsLseOption as LabelKey, TcFilterFlowerMplsOption,
    TcFilterFlowerOption as FlowerOption,
};

use super::attribute::{Attributes, raw, u32_at};
use crate::api::{DeviceName, MacAddress};
use crate::kernel::devices::{Devices, NoDevice};
use crate::kernel::model::{Action, Family, Filter, Hook, Selector, Traffic};

const ACTIONS: u16 = 3;
const ETH_DST: u16 = 4;
const ETH_SRC: u16 = 6;
const IPV4_DST: u16 = 12;
const MPLS_BOTTOM: u16 = 68;
const MPLS_LABEL: u16 = 70;
const IP_TTL: u16 = 75;
const MPLS_ENTRIES: u16 = 99;
const SKIP_HARDWARE: u32 = 1;

const ENTRY_BOTTOM: u16 = 3;
const ENTRY_LABEL: u16 = 5;

const ACTION_KIND: u16 = 1;
const ACTION_OPTIONS: u16 = 2;
const ACTION_STATS: u16 = 4;
const ACTION_COOKIE: u16 = 6;
const STATS_BASIC: u16 = 1;
const STATS_PACKETS_64: u16 = 8;
/// Written by hand, as the library lacks gact, mpls and vlan. Like mirred they have a `struct tc_gen`, and then their own words.
const PARAMETERS: u16 = 2;
const MPLS_PROTOCOL: u16 = 4;
const PUSH_ETH_DST: u16 = 7;
const PUSH_ETH_SRC: u16 = 8;

const CONTINUE: u32 = u32::MAX;
const RECLASSIFY: u32 = 1;
const SHOT: u32 = 2;
const PIPE: u32 = 3;
const STOLEN: u32 = 4;
const EGRESS_REDIRECT: u32 = 1;
const EGRESS_MIRROR: u32 = 2;
const INGRESS_REDIRECT: u32 = 3;
const PUSH_ETH: u32 = 5;
const POP_LABEL: u32 = 1;

const GROUP_BIT: [u8; 6] = [1, 0, 0, 0, 0, 0];
/// With the handle, which ends in the route protocol, this marks a filter as ours.
const COOKIE: &[u8] = b"fibula/1";

pub fn encode(filter: &Filter, devices: &Devices) -> Result<Vec<FlowerOption>, NoDevice> {
    // Actions are numbered from 1, in the order in which they run.
    let actions = (1..).zip(&filter.actions).map(|(number, action)| encode_action(number, *action, devices));
    let mut options = encode_selector(&filter.selector);
    options.extend([FlowerOption::Flags(SKIP_HARDWARE), FlowerOption::Actions(actions.collect::<Result<_, _>>()?)]);
    Ok(options)
}

fn encode_selector(selector: &Selector) -> Vec<FlowerOption> {
    let mut keys = Vec::new();
    if let Some(mac) = selector.to {
        keys.extend([FlowerOption::EthDst(mac.0), FlowerOption::EthDstMask([0xff; 6])]);
    }
    if let Some(mac) = selector.from {
        keys.extend([FlowerOption::EthSrc(mac.0), FlowerOption::EthSrcMask([0xff; 6])]);
    }
    if selector.to_group {
        keys.extend([FlowerOption::EthDst(GROUP_BIT), FlowerOption::EthDstMask(GROUP_BIT)]);
    }
    if selector.low_ttl || selector.to_ipv4.is_some() {
        keys.push(FlowerOption::EthType(libc::ETH_P_IP as u16));
    }
    if selector.low_ttl {
        keys.extend([FlowerOption::IpTtl(0), FlowerOption::IpTtlMask(0b1110_0000)]);
    }
    if let Some(prefix) = selector.to_ipv4 {
        keys.extend([FlowerOption::Ipv4Dst(prefix.addr()), FlowerOption::Ipv4DstMask(prefix.netmask())]);
    }
    if !selector.labels.is_empty() {
        let entries = (1_u8..).zip(&selector.labels).map(|(depth, label)| {
            let is_bottom = selector.is_whole_stack && usize::from(depth) == selector.labels.len();
            let entry = [LabelKey::LseDepth(depth), LabelKey::LseLabel(*label)].into_iter();
            TcFilterFlowerMplsOption::Lse(entry.chain(is_bottom.then_some(LabelKey::LseBos(1))).collect())
        });
        keys.extend([FlowerOption::EthType(libc::ETH_P_MPLS_UC as u16), FlowerOption::MplsOpts(entries.collect())]);
    }
    keys
}

fn ether_type(family: Option<Family>) -> [u8; 2] {
    let number = match family {
        Some(Family::Ipv4) => libc::ETH_P_IP,
        Some(Family::Ipv6) => libc::ETH_P_IPV6,
        None => libc::ETH_P_MPLS_UC,
    };
    (number as u16).to_be_bytes()
}

fn encode_action(number: u16, action: Action, devices: &Devices) -> Result<TcAction, NoDevice> {
    let (kind, verdict, words) = match action {
        Action::AddFrame { .. } => ("vlan", PIPE, vec![PUSH_ETH]),
        Action::Copy(device) => ("mirred", PIPE, vec![EGRESS_MIRROR, devices.index(device)?]),
        Action::Redirect(device, Hook::Egress) => ("mirred", STOLEN, vec![EGRESS_REDIRECT, devices.index(device)?]),
        Action::Redirect(device, Hook::Ingress) => ("mirred", STOLEN, vec![INGRESS_REDIRECT, devices.index(device)?]),
        Action::PopLabel(family) => ("mpls", family.map_or(RECLASSIFY, |_| CONTINUE), vec![POP_LABEL]),
        Action::Drop => ("gact", SHOT, Vec::new()),
        Action::Count => ("gact", CONTINUE, Vec::new()),
    };
    let parameters: Vec<u8> = [0, 0, verdict, 0, 0].into_iter().chain(words).flat_map(u32::to_ne_bytes).collect();
    let mut options = vec![raw(PARAMETERS, parameters)];
    if let Action::AddFrame { to, from } = action {
        options.extend([raw(PUSH_ETH_DST, to.0), raw(PUSH_ETH_SRC, from.0)]);
    }
    if let Action::PopLabel(family) = action {
        options.push(raw(MPLS_PROTOCOL, ether_type(family)));
    }
    let mut encoded = TcAction::default();
    encoded.tab = number;
    encoded.attributes = vec![
        TcActionAttribute::Kind(kind.to_owned()),
        TcActionAttribute::Cookie(COOKIE.into()),
        TcActionAttribute::Options(options.into_iter().map(TcActionOption::Other).collect()),
    ];
    Ok(encoded)
}

/// None unless Fibula could have made it.
pub fn decode(options: Attributes<'_>, devices: &Devices) -> Option<(Filter, Traffic)> {
    let listed: Vec<Attributes<'_>> = options.nested(ACTIONS).all_nested().collect();
    let last = listed.last().filter(|last| last.get(ACTION_COOKIE) == Some(COOKIE))?;
    let actions = listed.iter().map(|action| decode_action(*action, devices)).collect::<Option<_>>()?;
    let statistics = last.nested(ACTION_STATS);
    let basic = statistics.get(STATS_BASIC).unwrap_or_default();
    let traffic = Traffic {
        bytes: basic.first_chunk().copied().map_or(0, u64::from_ne_bytes),
        packets: statistics
            .array(STATS_PACKETS_64)
            .map(u64::from_ne_bytes)
            .or(u32_at(basic, 8).map(u64::from))
            .unwrap_or_default(),
    };
    Some((Filter { selector: decode_selector(options), actions }, traffic))
}

/// A key's mask is the attribute after it.
fn decode_selector(options: Attributes<'_>) -> Selector {
    let to_group = options.array(ETH_DST + 1) == Some(GROUP_BIT);
    let to_ipv4 = options.array::<4>(IPV4_DST).zip(options.array::<4>(IPV4_DST + 1));
    // The kernel lists a single label in an older form.
    let entries = || options.nested(MPLS_ENTRIES).all_nested();
    Selector {
        to: options.array(ETH_DST).map(MacAddress).filter(|_| !to_group),
        from: options.array(ETH_SRC).map(MacAddress),
        to_group,
        to_ipv4: to_ipv4.and_then(|(address, mask)| Ipv4Net::with_netmask(address.into(), mask.into()).ok()),
        low_ttl: options.get(IP_TTL + 1).is_some(),
        labels: options
            .u32(MPLS_LABEL)
            .into_iter()
            .chain(entries().filter_map(|entry| entry.u32(ENTRY_LABEL)))
            .collect(),
        is_whole_stack: options.get(MPLS_BOTTOM).is_some() || entries().any(|entry| entry.get(ENTRY_BOTTOM).is_some()),
    }
}

fn decode_action(action: Attributes<'_>, devices: &Devices) -> Option<Action> {
    let options = action.nested(ACTION_OPTIONS);
    let word = |at: usize| u32_at(options.get(PARAMETERS)?, 4 * at);
    // A filter outlives its target, and then names no device.
    let target = || word(6).and_then(|index| devices.name(index)).unwrap_or(DeviceName::from_bytes(b"?"));
    Some(match (action.text(ACTION_KIND)?, word(5)) {
        (b"vlan", _) => Action::AddFrame {
            to: MacAddress(options.array(PUSH_ETH_DST)?),
            from: MacAddress(options.array(PUSH_ETH_SRC)?),
        },
        (b"mirred", Some(EGRESS_MIRROR)) => Action::Copy(target()),
        (b"mirred", Some(INGRESS_REDIRECT)) => Action::Redirect(target(), Hook::Ingress),
        (b"mirred", _) => Action::Redirect(target(), Hook::Egress),
        (b"mpls", _) => Action::PopLabel(
            Family::BOTH.into_iter().find(|family| options.array(MPLS_PROTOCOL) == Some(ether_type(Some(*family)))),
        ),
        (b"gact", _) if word(2) == Some(SHOT) => Action::Drop,
        (b"gact", _) => Action::Count,
        _ => return None,
    })
}
