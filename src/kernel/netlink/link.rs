//! Link messages.

use std::net::Ipv4Addr;

use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoIpTunnel, InfoKind, InfoVrf, LinkAttribute, LinkFlags,
    LinkInfo, LinkMessage,
};

use super::Request;
use super::attribute::{Attributes, Builder, u32_at};
use crate::api::{DeviceName, MacAddress};
use crate::kernel::model::{Device, Link, LinkKind, MAIN_TABLE};

const HEADER: usize = 16;
const IFLA_VRF_TABLE: u16 = 1;
const IFLA_VRF_PORT_TABLE: u16 = 1;
const IFLA_IPTUN_LINK: u16 = 1;
const IFLA_IPTUN_LOCAL: u16 = 2;
const IFLA_IPTUN_REMOTE: u16 = 3;
const IFLA_GRE_LOCAL: u16 = 6;
const IFLA_GRE_REMOTE: u16 = 7;
const IFLA_GRE_TTL: u16 = 8;
const IFLA_GRE_PMTUDISC: u16 = 10;
const IFLA_GRE_IGNORE_DF: u16 = 19;
/// Where `tx_dropped` stands in `struct rtnl_link_stats64`.
pub const TX_BYTES: usize = 3 * 8;
pub const TX_DROPPED: usize = 7 * 8;

fn message(index: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message.attributes = attributes;
    message
}

pub fn dump() -> Request {
    Request::typed(libc::RTM_GETLINK, &LinkMessage::default())
}

pub fn get(name: DeviceName) -> Request {
    Request::typed(libc::RTM_GETLINK, &message(0, vec![LinkAttribute::IfName(name.to_string())]))
}

/// Makes a link, or changes its type's own settings. The group marks it as ours from its first moment.
pub fn put(name: DeviceName, kind: LinkKind, group: u32) -> Request {
    let info = match kind {
        LinkKind::Dummy => vec![LinkInfo::Kind(InfoKind::Dummy)],
        LinkKind::Vrf { table } => {
            vec![LinkInfo::Kind(InfoKind::Vrf), LinkInfo::Data(InfoData::Vrf(vec![InfoVrf::TableId(table)]))]
        }
        LinkKind::Ipip { local, remote, fragments_over } => {
            let mut tunnel = vec![InfoIpTunnel::Local(local.into()), InfoIpTunnel::Remote(remote.into())];
            tunnel.extend(match fragments_over {
                Some(index) => [InfoIpTunnel::Link(index), InfoIpTunnel::PMtuDisc(false)],
                None => [InfoIpTunnel::Ttl(64), InfoIpTunnel::PMtuDisc(true)],
            });
            vec![LinkInfo::Kind(InfoKind::IpIp), LinkInfo::Data(InfoData::IpTunnel(tunnel))]
        }
        LinkKind::Gretap { local, remote, mac } => return put_gretap(name, [local, remote], mac, group),
        LinkKind::Tun | LinkKind::Other => Vec::new(),
    };
    let mut attributes = vec![LinkAttribute::IfName(name.to_string()), LinkAttribute::Group(group)];
    attributes.extend((!info.is_empty()).then_some(LinkAttribute::LinkInfo(info)));
    Request::typed(libc::RTM_NEWLINK, &message(0, attributes))
}

/// `ip` refuses a TTL with no path MTU discovery, but the kernel does not.
fn put_gretap(name: DeviceName, [local, remote]: [Ipv4Addr; 2], mac: Option<MacAddress>, group: u32) -> Request {
    let mut message = Builder::new(&[0; HEADER]);
    message.text(libc::IFLA_IFNAME, &name.to_string()).u32(libc::IFLA_GROUP, group);
    mac.into_iter().for_each(|mac| _ = message.put(libc::IFLA_ADDRESS, &mac.0));
    message.nest(libc::IFLA_LINKINFO, |info| {
        info.text(libc::IFLA_INFO_KIND, "gretap").nest(libc::IFLA_INFO_DATA, |data| {
            data.put(IFLA_GRE_LOCAL, &local.octets());
            data.address(IFLA_GRE_REMOTE, (!remote.is_unspecified()).then_some(remote.into()));
            data.put(IFLA_GRE_TTL, &[64]).put(IFLA_GRE_PMTUDISC, &[0]).put(IFLA_GRE_IGNORE_DF, &[1]);
        });
    });
    Request::new(libc::RTM_NEWLINK, message.0)
}

pub fn set_arp(index: u32, is_on: bool) -> Request {
    let mut message = message(index, Vec::new());
    message.header.flags.set(LinkFlags::Noarp, !is_on);
    message.header.change_mask = LinkFlags::Noarp;
    Request::typed(libc::RTM_SETLINK, &message)
}

/// Keeps a link from taking a link-local address, and so from sending packets of its own.
pub fn silence(name: DeviceName) -> Request {
    let no_addresses = vec![AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)])];
    Request::typed(
        libc::RTM_SETLINK,
        &message(0, vec![LinkAttribute::IfName(name.to_string()), LinkAttribute::AfSpecUnspec(no_addresses)]),
    )
}

pub fn bring_up(name: DeviceName, mtu: u32) -> Request {
    let mut message = message(0, vec![LinkAttribute::IfName(name.to_string())]);
    message.attributes.extend((mtu != 0).then_some(LinkAttribute::Mtu(mtu)));
    message.header.flags = LinkFlags::Up;
    // With no multicast, it announces no group memberships either.
    message.header.change_mask = LinkFlags::Up | LinkFlags::Multicast;
    Request::typed(libc::RTM_SETLINK, &message)
}

pub fn delete(index: u32) -> Request {
    Request::typed(libc::RTM_DELLINK, &message(index, Vec::new()))
}

pub fn decode_index(payload: &[u8]) -> Option<u32> {
    u32_at(payload, 4)
}

pub fn decode(payload: &[u8], our_group: u32) -> Option<Device> {
    let attributes = Attributes::after(HEADER, payload);
    let flags = LinkFlags::from_bits_retain(u32_at(payload, 8)?);
    let info = attributes.nested(libc::IFLA_LINKINFO);
    let data = info.nested(libc::IFLA_INFO_DATA);
    let endpoint = |kind: u16| data.array::<4>(kind).map_or(Ipv4Addr::UNSPECIFIED, Ipv4Addr::from);
    let mac = attributes.array(libc::IFLA_ADDRESS).map(MacAddress);
    let kind = match info.text(libc::IFLA_INFO_KIND).unwrap_or_default() {
        b"tun" => LinkKind::Tun,
        b"dummy" => LinkKind::Dummy,
        b"vrf" => LinkKind::Vrf { table: data.u32(IFLA_VRF_TABLE)? },
        b"ipip" => LinkKind::Ipip {
            local: endpoint(IFLA_IPTUN_LOCAL),
            remote: endpoint(IFLA_IPTUN_REMOTE),
            fragments_over: data.u32(IFLA_IPTUN_LINK).filter(|index| *index != 0),
        },
        b"gretap" => LinkKind::Gretap { local: endpoint(IFLA_GRE_LOCAL), remote: endpoint(IFLA_GRE_REMOTE), mac },
        _ => LinkKind::Other,
    };
    let table = match (kind, info.text(libc::IFLA_INFO_SLAVE_KIND)) {
        (LinkKind::Vrf { table }, _) => table,
        (_, Some(b"vrf")) => info.nested(libc::IFLA_INFO_SLAVE_DATA).u32(IFLA_VRF_PORT_TABLE)?,
        _ => MAIN_TABLE,
    };
    Some(Device {
        table,
        master: attributes.u32(libc::IFLA_MASTER),
        name: DeviceName::from_bytes(attributes.text(libc::IFLA_IFNAME)?),
        index: decode_index(payload)?,
        link: Link { kind, mtu: attributes.u32(libc::IFLA_MTU)?, up: flags.contains(LinkFlags::Up) },
        has_carrier: flags.contains(LinkFlags::LowerUp),
        has_arp: !flags.contains(LinkFlags::Noarp),
        mac,
        is_ours: attributes.u32(libc::IFLA_GROUP) == Some(our_group),
    })
}

pub fn decode_alternative_names(payload: &[u8]) -> impl Iterator<Item = &[u8]> {
    let names = Attributes::after(HEADER, payload).nested(libc::IFLA_PROP_LIST).all_nested();
    names.filter_map(|name| name.0.split(|&byte| byte == 0).next())
}

pub fn decode_counter(payload: &[u8], offset: usize) -> Option<u64> {
    let statistics = Attributes::after(HEADER, payload).get(libc::IFLA_STATS64)?;
    Some(u64::from_ne_bytes(*statistics.get(offset..)?.first_chunk()?))
}
