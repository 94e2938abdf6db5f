//! Reading a route message, no further than is asked for.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use libc::{RTA_DST, RTA_GATEWAY, RTA_METRICS, RTA_MULTIPATH, RTA_OIF, RTA_PREFSRC, RTA_PRIORITY, RTA_TABLE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::RouteNextHopFlags;

use super::{KINDS, RTA_NH_ID};
use crate::kernel::devices::Devices;
use crate::kernel::model::{Encap, Family, Key, LearnedTarget, NextHop, Route, RouteKey, RouteKind};
use crate::kernel::netlink::attribute::{Attributes, address_from, u16_at, u32_at};
use crate::kernel::netlink::{encap, family_from_number, value_of};

pub const HEADER: usize = 12;
const RTA_VIA: u16 = 18;
const RTA_NEWDST: u16 = 19;
const RTA_PREF: u16 = 20;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_TTL_PROPAGATE: u16 = 26;
const RTAX_LOCK: u16 = 1;
const RTAX_MTU: u16 = 2;

/// A route from the kernel, decoded no further than its key until someone asks.
pub struct FoundRoute<'a> {
    pub key: Key,
    pub protocol: u8,
    payload: &'a [u8],
}

impl<'a> FoundRoute<'a> {
    /// None for what can never share a key with ours: other families, and routes by source or TOS.
    pub fn decode(payload: &'a [u8]) -> Option<Self> {
        Self::decode_answer(payload).filter(|_| payload.get(2..4) == Some(&[0, 0]))
    }

    /// The answer to a lookup, which may well be a route by source.
    pub fn decode_answer(payload: &'a [u8]) -> Option<Self> {
        let &[family, prefix_length, _, _, table, protocol, ..] = payload.first_chunk::<HEADER>()?;
        let attributes = Attributes::after(HEADER, payload);
        if AddressFamily::from(family) == AddressFamily::Mpls {
            let label = *encap::labels_from(attributes.get(RTA_DST)?).first()?;
            return Some(Self { key: Key::Label(label), protocol, payload });
        }
        if u32_at(payload, 8)? & libc::RTM_F_CLONED != 0 {
            return None;
        }
        let any: IpAddr = match family_from_number(family)? {
            Family::Ipv4 => Ipv4Addr::UNSPECIFIED.into(),
            Family::Ipv6 => Ipv6Addr::UNSPECIFIED.into(),
        };
        let key = RouteKey {
            table: attributes.u32(RTA_TABLE).unwrap_or(table.into()),
            destination: IpNet::new(attributes.address(RTA_DST).unwrap_or(any), prefix_length).ok()?,
            metric: attributes.u32(RTA_PRIORITY).unwrap_or_default(),
        };
        Some(Self { key: Key::Route(key), protocol, payload })
    }

    pub fn route(&self, devices: &Devices) -> Route {
        let attributes = Attributes::after(HEADER, self.payload);
        let kind =
            self.payload.get(7).and_then(|number| value_of(&KINDS, (*number).into())).unwrap_or(RouteKind::Other);
        // IPv6 shows `lo` as the device of a blackhole.
        let hops = self.hops().filter(|_| kind == RouteKind::Unicast).map(|hop| decode_hop(hop, devices)).collect();
        let has_own_encaps =
            || self.hops().any(|(attributes, ..)| encap::decode(attributes, RTA_ENCAP_TYPE, devices).is_some());
        let swapped = attributes.get(RTA_NEWDST).map(|stack| Encap::Mpls { labels: encap::labels_from(stack), ttl: 0 });
        Route {
            kind,
            hops,
            encap: swapped
                .or_else(|| encap::decode(attributes, RTA_ENCAP_TYPE, devices))
                .or_else(|| has_own_encaps().then_some(Encap::Other)),
            mtu: attributes.nested(RTA_METRICS).u32(RTAX_MTU),
            preferred_source: attributes.address(RTA_PREFSRC),
            propagate_ttl: attributes.u8(RTA_TTL_PROPAGATE).map(|enabled| enabled != 0),
            group: attributes.u32(RTA_NH_ID),
        }
    }

    pub fn unlocked_mtu(&self) -> Option<u16> {
        let metrics = Attributes::after(HEADER, self.payload).nested(RTA_METRICS);
        let is_locked = metrics.u32(RTAX_LOCK).is_some_and(|locks| locks & 1 << RTAX_MTU != 0);
        metrics.u32(RTAX_MTU).filter(|_| !is_locked)?.try_into().ok()
    }

    /// What it has that [`Self::route`] leaves out.
    pub fn extras(&self) -> Vec<&'static str> {
        const METRICS: [&str; 17] = [
            "lock",
            "",
            "window",
            "rtt",
            "rttvar",
            "ssthresh",
            "cwnd",
            "advmss",
            "reordering",
            "hoplimit",
            "initcwnd",
            "features",
            "rto_min",
            "initrwnd",
            "quickack",
            "congctl",
            "fastopen_no_cookie",
        ];
        const EXPIRY_OFFSET: usize = 8;
        let attributes = Attributes::after(HEADER, self.payload);
        let metrics = METRICS.into_iter().zip(RTAX_LOCK..).filter(|(_, kind)| *kind != RTAX_MTU);
        let metrics = metrics.map(|(name, kind)| (name, attributes.nested(RTA_METRICS).get(kind).is_some()));
        let others = [
            ("realm", attributes.get(libc::RTA_FLOW).is_some()),
            ("pref", attributes.u8(RTA_PREF).is_some_and(|preference| preference != 0)),
            ("nhid", attributes.get(RTA_NH_ID).is_some()),
            ("expires", attributes.get(libc::RTA_CACHEINFO).and_then(|info| u32_at(info, EXPIRY_OFFSET)) > Some(0)),
        ];
        metrics.chain(others).filter_map(|(name, is_there)| is_there.then_some(name)).collect()
    }

    /// The kernel skips it, as `ignore_routes_with_linkdown` asks.
    pub fn is_dead(&self) -> bool {
        self.hops().all(|(_, _, flags, _)| flags & RouteNextHopFlags::Dead.bits() != 0)
    }

    /// None unless it is one of our routes from BGP.
    pub fn learned(&self, our_protocol: u8) -> Option<(RouteKey, LearnedTarget)> {
        let attributes = Attributes::after(HEADER, self.payload);
        let Key::Route(key) = self.key else { return None };
        let group = (self.protocol == our_protocol).then(|| attributes.u32(RTA_NH_ID))??;
        let mtu = attributes.nested(RTA_METRICS).u32(RTAX_MTU).unwrap_or_default() as u16;
        Some((key, LearnedTarget { group, mtu, preferred_source: attributes.address(RTA_PREFSRC) }))
    }

    /// Each of its hops as a route of its own, with that hop's encapsulation.
    pub fn paths(&self, devices: &Devices) -> Vec<Route> {
        let path = |hop: RawHop<'_>| Route {
            hops: vec![decode_hop(hop, devices)],
            encap: encap::decode(hop.0, RTA_ENCAP_TYPE, devices),
            ..Route::default()
        };
        self.hops().map(path).collect()
    }

    fn hops(&self) -> impl Iterator<Item = RawHop<'a>> {
        let attributes = Attributes::after(HEADER, self.payload);
        let flags = u32_at(self.payload, 8).unwrap_or_default() as u8;
        let multipath = attributes.get(RTA_MULTIPATH);
        let mut list = multipath.unwrap_or_default();
        // Each is a `struct rtnexthop` and its attributes.
        let listed = std::iter::from_fn(move || {
            let length = usize::from(u16_at(list, 0)?);
            let entry @ &[_, _, flags, extra_weight, _, _, _, _, ..] = list.get(..length)? else { return None };
            list = list.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some((Attributes::after(8, entry), u32_at(entry, 4), flags, extra_weight))
        });
        multipath.is_none().then(|| (attributes, attributes.u32(RTA_OIF), flags, 0)).into_iter().chain(listed)
    }
}

/// A next hop's attributes, its device's index, its flags, and its weight less one.
type RawHop<'a> = (Attributes<'a>, Option<u32>, u8, u8);

fn decode_hop((attributes, index, flags, extra_weight): RawHop<'_>, devices: &Devices) -> NextHop {
    NextHop {
        via: attributes.address(RTA_GATEWAY).or_else(|| address_from(attributes.get(RTA_VIA)?.get(2..)?)),
        device: index.and_then(|index| devices.name(index)),
        weight: u16::from(extra_weight) + 1,
        on_link: flags & RouteNextHopFlags::Onlink.bits() != 0,
    }
}
