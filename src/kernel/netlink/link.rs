//! Link messages.

use std::net::Ipv4Addr;

use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoGre, LinkAttribute, LinkFlags, LinkMessage,
};
use rtnetlink::{LinkDummy, LinkGre, LinkIpIp, LinkUnspec, LinkVrf};

use super::Request;
use super::attribute::{Attributes, raw, u32_at};
use crate::api::{DeviceName, MacAddress};
use crate::kernel::model::{Device, Link, LinkKind, MAIN_TABLE};

const HEADER: usize = 16;
const IFLA_INET_CONF: u16 = 1;
const IFLA_VRF_TABLE: u16 = 1;
const IFLA_VRF_PORT_TABLE: u16 = 1;
const IFLA_IPTUN_LINK: u16 = 1;
const IFLA_IPTUN_LOCAL: u16 = 2;
const IFLA_IPTUN_REMOTE: u16 = 3;
const IFLA_GRE_LOCAL: u16 = 6;
const IFLA_GRE_REMOTE: u16 = 7;
const IFLA_GRE_IGNORE_DF: u16 = 19;
/// Where these stand in `struct rtnl_link_stats64`.
pub const TX_BYTES: usize = 3 * 8;
pub const RX_DROPPED: usize = 6 * 8;
pub const TX_DROPPED: usize = 7 * 8;

pub fn dump() -> Request {
    Request::typed(libc::RTM_GETLINK, &LinkMessage::default())
}

pub fn get(name: DeviceName) -> Request {
    Request::typed(libc::RTM_GETLINK, &LinkUnspec::new_with_name(&name.to_string()).build())
}

/// Makes a link, or changes its type's own settings. The group marks it as ours from its first moment.
pub fn put(name: DeviceName, kind: LinkKind, group: u32) -> Request {
    let name = &name.to_string();
    let mut message = match kind {
        LinkKind::Dummy => LinkDummy::new(name).build(),
        LinkKind::Vrf { table } => LinkVrf::new(name, table).build(),
        LinkKind::Ipip { local, remote, fragments_over } => {
            let tunnel = LinkIpIp::new(name).local(local).remote(remote).pmtudisc(fragments_over.is_none());
            if let Some(index) = fragments_over { tunnel.dev(index) } else { tunnel.ttl(64) }.build()
        }
        LinkKind::Gretap { local, remote, mac } => {
            // `ip` refuses a TTL with no path MTU discovery, but the kernel does not. The library lacks ignore-df.
            let ignore_df = InfoGre::Other(raw(IFLA_GRE_IGNORE_DF, [1]));
            let mut settings =
                vec![InfoGre::Local(local), InfoGre::Ttl(64), InfoGre::PathMTUDiscovery(false), ignore_df];
            settings.extend((!remote.is_unspecified()).then_some(InfoGre::Remote(remote)));
            let tunnel = LinkGre::new_gretap(name).set_info_data(InfoData::GreTap(settings));
            if let Some(mac) = mac { tunnel.address(mac.0.into()) } else { tunnel }.build()
        }
        LinkKind::Tun | LinkKind::Veth | LinkKind::Bridge | LinkKind::Other => LinkUnspec::new_with_name(name).build(),
    };
    message.attributes.push(LinkAttribute::Group(group));
    Request::typed(libc::RTM_NEWLINK, &message)
}

pub fn set_arp(index: u32, is_on: bool) -> Request {
    Request::typed(libc::RTM_SETLINK, &LinkUnspec::new_with_index(index).arp(is_on).build())
}

/// Keeps a link from taking a link-local address, and so from sending packets of its own.
pub fn silence(name: DeviceName) -> Request {
    let no_addresses = vec![AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)])];
    let link =
        LinkUnspec::new_with_name(&name.to_string()).append_extra_attribute(LinkAttribute::AfSpecUnspec(no_addresses));
    Request::typed(libc::RTM_SETLINK, &link.build())
}

pub fn bring_up(name: DeviceName, mtu: u32, master: Option<u32>) -> Request {
    // With no multicast, it announces no group memberships either.
    let link =
        LinkUnspec::new_with_name(&name.to_string()).up().multicast(false).controller(master.unwrap_or_default());
    Request::typed(libc::RTM_SETLINK, &if mtu == 0 { link } else { link.mtu(mtu) }.build())
}

pub fn delete(index: u32) -> Request {
    Request::typed(libc::RTM_DELLINK, &LinkUnspec::new_with_index(index).build())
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
        b"veth" => LinkKind::Veth,
        b"bridge" => LinkKind::Bridge,
        b"vrf" => LinkKind::Vrf { table: data.u32(IFLA_VRF_TABLE)? },
        b"ipip" => LinkKind::Ipip {
            local: endpoint(IFLA_IPTUN_LOCAL),
            remote: endpoint(IFLA_IPTUN_REMOTE),
            fragments_over: data.u32(IFLA_IPTUN_LINK).filter(|index| *index != 0),
        },
        b"gretap" => LinkKind::Gretap { local: endpoint(IFLA_GRE_LOCAL), remote: endpoint(IFLA_GRE_REMOTE), mac },
        _ => LinkKind::Other,
    };
    let (master, master_kind) = (attributes.u32(libc::IFLA_MASTER), info.text(libc::IFLA_INFO_SLAVE_KIND));
    // Forwarding is the first of a device's IPv4 settings.
    let ipv4_settings = attributes.nested(libc::IFLA_AF_SPEC).nested(libc::AF_INET as u16).get(IFLA_INET_CONF);
    let table = match (kind, master_kind) {
        (LinkKind::Vrf { table }, _) => table,
        (_, Some(b"vrf")) => info.nested(libc::IFLA_INFO_SLAVE_DATA).u32(IFLA_VRF_PORT_TABLE)?,
        _ => MAIN_TABLE,
    };
    Some(Device {
        table,
        is_port: master.is_some() && master_kind != Some(b"vrf"),
        forwards: ipv4_settings.and_then(|settings| u32_at(settings, 0)) != Some(0),
        name: DeviceName::from_bytes(attributes.text(libc::IFLA_IFNAME)?),
        index: decode_index(payload)?,
        link: Link { kind, mtu: attributes.u32(libc::IFLA_MTU)?, up: flags.contains(LinkFlags::Up), master },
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
