//! The kernel's notifications. They are only hints about what to read again.

use std::os::fd::AsFd;
use std::time::Duration;

use libc::sock_filter;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::model::{Class, Device, Key};
use super::netlink::route::{self, FoundRoute};
use super::netlink::{Message, Socket, address, link, neighbor, nexthop, rule};
use super::route_mtu::narrow_route;
use super::{Error, Kernel};

const RTNLGRP_IPV4_NETCONF: u32 = 24;
const RTNLGRP_IPV6_NETCONF: u32 = 25;
const RTNLGRP_MPLS_ROUTE: u32 = 27;
const RTNLGRP_MPLS_NETCONF: u32 = 29;
const RTNLGRP_NEXTHOP: u32 = 32;
const GROUPS: [u32; 14] = [
    RTNLGRP_NEXTHOP,
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_TC,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV6_RULE,
    RTNLGRP_IPV4_NETCONF,
    RTNLGRP_IPV6_NETCONF,
    RTNLGRP_MPLS_ROUTE,
    RTNLGRP_MPLS_NETCONF,
];
const BUFFER_BYTES: usize = 4 << 20;
/// The most to take in one go, so that a storm of events cannot keep the agent from acting on them.
const EVENTS_PER_DRAIN: usize = 16_384;
/// Waking for each event of a storm would cost ten times as much as reading them in batches.
const MIN_INTERVAL: Duration = Duration::from_millis(2);

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    /// Some events were lost, so nothing that was read before can be trusted.
    Overrun,
    /// A link or an address changed. With `flushes_routes`, some may have gone with no event of their own.
    Device {
        index: u32,
        flushes_routes: bool,
    },
    /// One of our routes or labels was deleted. For IPv6 it may have been only one of its next hops.
    RouteDeleted(Key),
    Touched {
        key: Key,
        is_ours: bool,
    },
    /// Another program's nexthop object changed. The routes that use it may have moved with no event of their own.
    ForeignNextHop,
    /// Another route may now be the one with the lowest MTU.
    RouteMtu,
    /// Something in this class changed.
    Changed {
        class: Class,
        is_ours: bool,
    },
}

pub struct Watcher {
    socket: Socket,
    /// The foreign routes that the socket lets through: those up to this metric, for IPv4 and for IPv6.
    metrics: Option<[u32; 2]>,
}

impl Watcher {
    pub fn open(kernel: &Kernel) -> Result<Self, Error> {
        let mut watcher = Self { socket: Socket::open(netlink_sys::protocols::NETLINK_ROUTE)?, metrics: None };
        watcher.set_metric_filter([u32::MAX; 2], kernel)?;
        watcher.socket.subscribe(&GROUPS, BUFFER_BYTES)?;
        Ok(watcher)
    }

    /// Has the kernel drop the events that cannot matter: those of our own writes, and those of foreign
    /// routes above the given IPv4 and IPv6 metrics. A routing daemon's churn then costs the agent nothing.
    /// Says whether it now hears more than before.
    pub fn set_metric_filter(&mut self, metrics: [u32; 2], kernel: &Kernel) -> Result<bool, Error> {
        let before = self.metrics.replace(metrics);
        if before != Some(metrics) {
            let program = event_filter(kernel.socket.port(), kernel.protocol, metrics)
                .map(|step| socket2::SockFilter::new(step.code, step.jt, step.jf, step.k));
            socket2::SockRef::from(&self.socket).attach_filter(&program)?;
        }
        Ok(before.is_some_and(|[ipv4, ipv6]| metrics[0] > ipv4 || metrics[1] > ipv6))
    }

    /// Starts a thread that calls `wake` whenever events are waiting, until that returns false.
    pub fn on_events(&self, mut wake: impl FnMut() -> bool + Send + 'static) -> Result<(), Error> {
        let socket = self.socket.as_fd().try_clone_to_owned()?;
        std::thread::Builder::new().name("events".to_owned()).spawn(move || {
            while poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE).is_err() || wake() {
                std::thread::sleep(MIN_INTERVAL);
            }
        })?;
        Ok(())
    }

    /// The events that are waiting.
    pub fn drain(&mut self, kernel: &Kernel) -> Result<Vec<Event>, Error> {
        let mut events = Vec::new();
        for _ in 0..EVENTS_PER_DRAIN {
            let add = |message: Message<'_>| {
                events.extend(changes_route_mtu(&message, kernel).then_some(Event::RouteMtu));
                events.extend(decode(message, kernel));
            };
            match self.socket.receive(add) {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) if matches!(error.errno, libc::ENOBUFS | libc::EMSGSIZE) => events.push(Event::Overrun),
                Err(error) => return Err(error),
            }
        }
        Ok(events)
    }
}

fn changes_route_mtu(message: &Message<'_>, kernel: &Kernel) -> bool {
    let upsets = |route: FoundRoute<'_>| {
        kernel.upsets_narrowest_route(&route.key, narrow_route(&route, &kernel.devices).map(|narrow| narrow.mtu.into()))
    };
    [libc::RTM_NEWROUTE, libc::RTM_DELROUTE].contains(&message.kind)
        && kernel.narrowest_routes != [None; 2]
        && FoundRoute::decode(message.payload).is_some_and(upsets)
}

fn decode(message: Message<'_>, kernel: &Kernel) -> Option<Event> {
    let Message { kind, payload, .. } = message;
    Some(match kind {
        libc::RTM_NEWLINK | libc::RTM_DELLINK => {
            let (index, now) = (link::decode_index(payload)?, link::decode(payload, kernel.link_group()));
            // A change of carrier takes no route away, and a backup should not have to wait for a dump of them all.
            let is_intact = now
                .zip(kernel.devices.with_index(index))
                .is_some_and(|(now, known)| now.link.up && Device { has_carrier: known.has_carrier, ..now } == *known);
            Event::Device { index, flushes_routes: kind == libc::RTM_DELLINK || !is_intact }
        }
        libc::RTM_NEWADDR | libc::RTM_DELADDR => {
            Event::Device { index: address::decode(payload)?.index, flushes_routes: kind == libc::RTM_DELADDR }
        }
        libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
            let route = FoundRoute::decode(payload)?;
            match route.protocol == kernel.protocol {
                true if kind == libc::RTM_DELROUTE => Event::RouteDeleted(route.key),
                is_ours => Event::Touched { key: route.key, is_ours },
            }
        }
        libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
            let found = neighbor::decode(payload)?;
            Event::Touched {
                key: Key::Neighbor(kernel.devices.name(found.index)?, found.address),
                is_ours: found.protocol == Some(kernel.protocol),
            }
        }
        libc::RTM_NEWRULE | libc::RTM_DELRULE => {
            Event::Changed { class: Class::Rule, is_ours: rule::has_protocol(payload, kernel.protocol) }
        }
        libc::RTM_NEWQDISC | libc::RTM_DELQDISC | libc::RTM_NEWTFILTER | libc::RTM_DELTFILTER => {
            Event::Changed { class: Class::Filter, is_ours: false }
        }
        nexthop::NEW | nexthop::DELETE if nexthop::has_protocol(payload, kernel.protocol) => {
            Event::Changed { class: Class::NextHop, is_ours: true }
        }
        nexthop::NEW | nexthop::DELETE => Event::ForeignNextHop,
        libc::RTM_NEWNETCONF => Event::Changed { class: Class::Sysctl, is_ours: false },
        _ => return None,
    })
}

/// A classic BPF program over a netlink message. Its loads are big-endian, and the message is not.
fn event_filter(own_port: u32, protocol: u8, [ipv4_metric, ipv6_metric]: [u32; 2]) -> [sock_filter; 20] {
    use libc::{
        BPF_ABS, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JGT, BPF_JMP, BPF_LD, BPF_LDX, BPF_MISC, BPF_RET,
        BPF_TAX, BPF_W,
    };
    const RTMSG: u32 = 16;
    const ACCEPT: u8 = 18;
    const DROP: u8 = 19;
    let step = |code: u32, k: u32| sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let jump = |at: u8, test: u32, k: u32, yes: u8, no: u8| sock_filter {
        jt: yes - at - 1,
        jf: no - at - 1,
        ..step(BPF_JMP | test, k)
    };
    // Only a metric's lowest byte is compared, which never drops a route that matters.
    let lowest_byte = if cfg!(target_endian = "little") { 4 } else { 7 };
    [
        step(BPF_LD | BPF_W | BPF_ABS, 12),
        jump(1, BPF_JEQ, own_port.to_be(), DROP, 2),
        step(BPF_LD | BPF_H | BPF_ABS, 4),
        jump(3, BPF_JEQ, libc::RTM_NEWROUTE.to_be().into(), 5, 4),
        jump(4, BPF_JEQ, libc::RTM_DELROUTE.to_be().into(), 5, ACCEPT),
        step(BPF_LD | BPF_B | BPF_ABS, RTMSG + 5),
        jump(6, BPF_JEQ, protocol.into(), ACCEPT, 7),
        // Find the metric. A route with none has the lowest.
        step(BPF_LD | BPF_IMM, RTMSG + route::HEADER as u32),
        step(BPF_LDX | BPF_IMM, libc::RTA_PRIORITY.into()),
        step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + libc::SKF_AD_NLATTR) as u32),
        jump(10, BPF_JEQ, 0, ACCEPT, 11),
        step(BPF_MISC | BPF_TAX, 0),
        step(BPF_LD | BPF_B | BPF_ABS, RTMSG),
        jump(13, BPF_JEQ, libc::AF_INET as u32, 14, 16),
        step(BPF_LD | BPF_B | BPF_IND, lowest_byte),
        jump(15, BPF_JGT, ipv4_metric, DROP, ACCEPT),
        step(BPF_LD | BPF_B | BPF_IND, lowest_byte),
        jump(17, BPF_JGT, ipv6_metric, DROP, ACCEPT),
        step(BPF_RET, u32::MAX),
        step(BPF_RET, 0),
    ]
}
