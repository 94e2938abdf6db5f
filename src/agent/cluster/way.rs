//! The way to the API server, and which changes to the kernel have to do with it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::rollback::Suspicion;
use crate::api::{DeviceName, Kind, Reason, Spec};
use crate::kernel::Kernel;
use crate::kernel::model::{Change, Host, Key, MAIN_TABLE, Packet, RouteKey, RouteKind, Value};
use crate::net::{covering_prefixes, is_link_local};
use crate::subsystems::Context;

#[derive(Default, PartialEq)]
pub struct Way {
    /// The route by which each of the server's addresses is reached, each of `peers`, and each gateway towards them.
    routes: Vec<(IpAddr, RouteKey)>,
    /// The gateways that are on a link's subnet.
    gateways: BTreeSet<IpAddr>,
    /// The BGP peers that it may depend on, each with its hold time.
    peers: Vec<(IpAddr, Duration)>,
    devices: BTreeSet<DeviceName>,
    /// It goes through a tunnel, or is not known, so any route may be part of it.
    is_hidden: bool,
    has_working_route: bool,
    is_by_bgp: bool,
}

impl Way {
    pub fn find(server: &BTreeSet<IpAddr>, cx: &mut Context<'_>) -> Self {
        let mut way = Self { is_hidden: server.iter().all(IpAddr::is_loopback), ..Self::default() };
        way.add_with_gateways(server.iter().copied(), cx.kernel);
        if way.is_by_bgp {
            let (peers, has_working_route) = (peers(cx), way.has_working_route);
            way.add_with_gateways(peers.iter().map(|(address, _)| *address), cx.kernel);
            (way.peers, way.has_working_route) = (peers, has_working_route);
        }
        way
    }

    fn add_with_gateways(&mut self, addresses: impl Iterator<Item = IpAddr>, kernel: &mut Kernel) {
        for gateway in BTreeSet::from_iter(addresses.flat_map(|address| self.add(address, kernel))) {
            self.add(gateway, kernel);
            self.gateways.extend(kernel.path_to(gateway).filter(|path| path.is_direct).and(Some(gateway)));
        }
    }

    /// Returns its gateways. Where there is no route, no change can take one away.
    fn add(&mut self, address: IpAddr, kernel: &mut Kernel) -> Vec<IpAddr> {
        let is_remote = !address.is_loopback() && kernel.local_address(address).is_none();
        self.has_working_route |= !is_remote && !address.is_loopback();
        let Some((key, route, is_ours)) = is_remote.then(|| kernel.route_for(&Packet::to(address)).ok()).flatten()
        else {
            return Vec::new();
        };
        self.routes.push((address, key));
        for name in route.hops.iter().filter_map(|hop| hop.device) {
            let (device, source) =
                (kernel.device(name), route.preferred_source.or_else(|| kernel.source_address(name, address)));
            self.is_hidden |= route.encap.is_some() || device.is_none_or(|device| device.mac.is_none());
            self.has_working_route |= !key.is_fallback() && device.is_some_and(|device| device.has_carrier);
            self.is_by_bgp |= (is_ours && route.group.is_some())
                || source.and_then(|source| kernel.local_address(source)).is_none_or(|found| found.device != name);
            self.devices.insert(name);
        }
        route.hops.iter().filter_map(|hop| hop.via).filter(|via| !is_link_local(*via)).collect()
    }

    pub fn routes(&self) -> impl Iterator<Item = RouteKey> {
        self.routes.iter().map(|(_, key)| *key)
    }

    /// No working route leads to any of the server's addresses.
    pub fn is_dead(&self) -> bool {
        !self.is_hidden && !self.has_working_route
    }

    /// Whether BGP may be what leads there or back: the route is learned, or the source is no address on its link.
    pub fn needs_peers(&self) -> bool {
        self.is_hidden || self.is_by_bgp || self.is_dead()
    }

    /// Whether something at this key would be part of it.
    pub fn includes(&self, key: &Key) -> bool {
        match key {
            Key::Route(route) => self.taken_by(route).next().is_some(),
            Key::Address(_, subnet) if self.is_within((*subnet).into()) => true,
            key => key.device().is_some_and(|device| self.devices.contains(&device)),
        }
    }

    /// Those of its addresses that a route at this key would lead to.
    fn taken_by(&self, route: &RouteKey) -> impl Iterator<Item = IpAddr> {
        let rank = |key: &RouteKey| (key.destination.prefix_len(), std::cmp::Reverse(key.metric));
        let taken = self.routes.iter().filter(move |(address, taken)| {
            route.table == taken.table && route.destination.contains(address) && rank(route) >= rank(taken)
        });
        taken.map(|(address, _)| *address)
    }

    /// The routes by a gateway go on working when it is blackholed, but nobody can install one again.
    pub fn loses_gateway_to(&self, change: &Change) -> bool {
        let (Key::Route(key), Some(Value::Route(route))) = (&change.key, &change.after) else { return false };
        matches!(route.kind, RouteKind::Blackhole | RouteKind::Unreachable | RouteKind::Prohibit)
            && self.taken_by(key).any(|address| self.gateways.contains(&address))
    }

    /// How long a session that the change may have cut could go on keeping the server in reach.
    pub fn hold_time_after(&self, change: &Change) -> Option<Duration> {
        let may_be_cut = |peer: IpAddr| match &change.key {
            Key::Route(key) => self.taken_by(key).any(|address| address == peer || self.gateways.contains(&address)),
            key => matches!(key, Key::Rule(_)),
        };
        self.peers.iter().filter(|(peer, _)| !is_learned(change) && may_be_cut(*peer)).map(|(_, hold)| *hold).max()
    }

    fn is_within(&self, prefix: IpNet) -> bool {
        self.routes.iter().any(|(address, _)| prefix.contains(address))
    }

    /// None if the change cannot be what cuts the node off, or if going back would be worse.
    pub fn suspicion(&self, change: &Change, cx: &mut Context<'_>) -> Option<Suspicion> {
        let suspicion = match &change.key {
            Key::Route(_) if self.includes(&change.key) => Suspicion::Likely,
            _ if is_learned(change) => return None,
            key if self.includes(key) => Suspicion::Likely,
            Key::Route(_) | Key::Rule(_) if self.is_hidden => Suspicion::Possible,
            // A rule may send just some of the node's packets there.
            Key::Route(route) if self.is_within(route.destination) && takes_own_traffic(route.table, cx) => {
                Suspicion::Possible
            }
            Key::Rule(rule) if self.has_route_in(rule.table, cx) => Suspicion::Possible,
            _ => return None,
        };
        (!leaves_dead_hop(change, cx) && !self.is_demoted_route_of(change, cx)).then_some(suspicion)
    }

    /// The way is the same object's route already, which was only waiting for its next hop to come back.
    fn is_demoted_route_of(&self, change: &Change, cx: &Context<'_>) -> bool {
        let mut owners =
            self.routes().filter(RouteKey::is_fallback).filter_map(|key| cx.delta.winner(&Key::Route(key)));
        owners.any(|owner| change.cause.as_ref().is_some_and(|cause| cause.id == owner.id))
    }

    fn has_route_in(&self, table: u32, cx: &Context<'_>) -> bool {
        self.routes.iter().flat_map(|(address, _)| covering_prefixes(*address)).any(|destination| {
            cx.delta.claims_obstructed_by(&Key::Route(RouteKey { table, destination, metric: 0 })).next().is_some()
        })
    }
}

pub fn is_learned(change: &Change) -> bool {
    change.cause.as_ref().is_some_and(|cause| cause.is_learned_owner())
}

fn peers(cx: &Context<'_>) -> Vec<(IpAddr, Duration)> {
    let Some(Ok(Spec::BGPSpeaker(spec))) = cx.objects.singleton(Kind::BGPSpeaker).map(|speaker| &speaker.spec) else {
        return Vec::new();
    };
    let routed = spec.peers.iter().filter(|peer| peer.device.is_none());
    routed.filter_map(|peer| Some((peer.address?.0, peer.hold(spec)))).collect()
}

fn takes_own_traffic(table: u32, cx: &mut Context<'_>) -> bool {
    table != MAIN_TABLE && cx.kernel.foreign_devices().iter().all(|device| device.table != table)
}

/// Undoing a failover would send everybody's traffic back to a next hop that has failed.
fn leaves_dead_hop(change: &Change, cx: &mut Context<'_>) -> bool {
    let before = match (&change.before, &change.key) {
        (Some(Value::Route(route)), _) => Some(route),
        (_, Key::Route(key)) if key.is_fallback() => None,
        _ => return false,
    };
    if is_learned(change) {
        return change.after.is_none()
            || before.and_then(|route| route.group).is_some_and(|group| !cx.routes.is_usable(group));
    }
    let problem = change.cause.as_ref().and_then(|cause| cx.objects.intent(&cause.id)?.problem.as_ref());
    let mut devices = before.iter().flat_map(|route| &route.hops).filter_map(|hop| hop.device);
    problem.is_some_and(|problem| matches!(problem.reason, Reason::DeviceDown | Reason::NextHopDown))
        || devices.any(|name| cx.kernel.device(name).is_none_or(|device| !device.has_carrier))
}
