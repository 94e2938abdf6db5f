//! A BGPSpeaker's spec with its defaults and secrets filled in.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::interfaces::Interfaces;
use super::mapping;
use super::policy::Policy;
use crate::api::{self, BGPSpeakerSpec, DeviceName, SecretKeyRef, SetAttributes};
use crate::net::ScopedAddress;
use crate::subsystems::bfd;
use crate::support::{Secret, stable_hash};

const PORT: u16 = 179;
const CONNECT_RETRY: Duration = Duration::from_secs(5);
const DRAIN_TIME: Duration = Duration::from_secs(5);
const RESTART: Duration = Duration::from_secs(120);

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub identity: Identity,
    pub listen_port: u16,
    /// The spec names the port, so it is not left to a program that has had it.
    pub insists_on_port: bool,
    pub listen_addresses: Vec<IpAddr>,
    /// The index of the VRF that the sessions run in.
    pub vrf: Option<u32>,
    pub interfaces: Arc<Interfaces>,
    pub multipath: usize,
    pub installs_routes: bool,
    /// Those of a peer that has none of its own.
    pub timers: Timers,
    pub restart: Duration,
    pub drain_time: Duration,
    /// The node itself is reached at these, so no drain withdraws a prefix that holds one.
    pub own_addresses: Vec<IpAddr>,
    /// The other members of our confederation.
    pub members: Vec<u32>,
    /// The AS whose loss is an emergency.
    pub upstream_asn: Option<u32>,
    /// From the most specific.
    pub peers: Vec<Arc<Peer>>,
}

/// What a spec leaves to the node that it runs on.
#[derive(Default)]
pub struct Local {
    pub node_name: String,
    pub own_addresses: Vec<IpAddr>,
    pub mapping_prefix: Option<Ipv6Net>,
    pub interfaces: Arc<Interfaces>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timers {
    pub keepalive: Duration,
    pub hold: Duration,
    pub connect_retry: Duration,
}

/// What every session is built on. Changing it resets them all, unless the change is only to `mapping_prefix`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Identity {
    pub asn: u32,
    pub router_id: Ipv4Addr,
    pub cluster_id: Ipv4Addr,
    /// The AS number that the world sees, if `asn` is only a member's.
    pub confederation: Option<u32>,
    pub mapping_prefix: Option<Ipv6Net>,
    pub graceful_restart: bool,
}

impl Identity {
    pub fn global_asn(self) -> u32 {
        self.confederation.unwrap_or(self.asn)
    }

    pub fn asn_towards(self, relation: Relation) -> u32 {
        if relation.is_inside() { self.asn } else { self.global_asn() }
    }

    /// The IPv4 side, if this prefix is a mapping and not a route.
    pub fn mapping_side(self, prefix: IpNet) -> Option<Ipv4Net> {
        mapping::ipv4_side(self.mapping_prefix?, prefix)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Internal,
    /// In our AS, and a client of this reflector.
    Client,
    /// In another member AS of our confederation.
    Confederate,
    External,
    /// It helps us in an emergency, and we have joined its confederation.
    Provider,
    /// A site that we help, which has joined ours.
    Guest,
}

impl Relation {
    pub fn is_internal(self) -> bool {
        matches!(self, Self::Internal | Self::Client)
    }

    /// Within our AS as the world sees it.
    pub fn is_inside(self) -> bool {
        self.is_internal() || self == Self::Confederate
    }

    pub fn is_emergency(self) -> bool {
        matches!(self, Self::Provider | Self::Guest)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Peer {
    pub name: String,
    pub addresses: IpNet,
    pub link: Link,
    pub timers: Timers,
    pub inbound: Inbound,
    pub outbound: Outbound,
    pub is_shut_down: bool,
    pub max_prefixes: Option<u32>,
    pub bfd: Option<bfd::Timers>,
}

/// What is taken from a peer. When it changes, the peer is asked for its routes again.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Inbound {
    pub policy: Policy,
    pub local_preference: Option<u32>,
    pub allowed_own_asns: usize,
    pub checks_first_asn: bool,
}

/// What a peer is sent. When it changes, all is sent again.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outbound {
    pub policy: Policy,
    pub set: SetAttributes,
    /// Our addresses to give as next hops, in place of those that the session and its link have.
    pub next_hops: Vec<IpAddr>,
    pub next_hop_self: bool,
    /// The session is about to end, so routes carry GRACEFUL_SHUTDOWN.
    pub is_draining: bool,
}

/// What one session is built on. Changing it resets that session, and changing anything else does not.
#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    /// None stands for any AS but ours.
    pub asn: Option<u32>,
    pub relation: Relation,
    /// The link of a link-local peer, with its index if it exists.
    pub device: Option<(DeviceName, Option<u32>)>,
    /// None for those who only connect to us.
    pub dial_port: Option<u16>,
    pub source: Option<IpAddr>,
    pub ttl: u8,
    /// The lowest TTL that its packets may have. Zero is any.
    pub min_ttl: u8,
    pub password: Password,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Password {
    None,
    Key(Secret),
    /// There is no session until the Secret is found, rather than one with no password.
    Missing,
}

/// It stays below 127.0.0.0, because some daemons refuse an identifier that could not be a unicast address.
fn default_router_id(node_name: &str) -> Ipv4Addr {
    Ipv4Addr::from((1 << 24) + (stable_hash(node_name) % (126 << 24)) as u32)
}

impl Timers {
    /// A keepalive that was chosen for another hold time is not inherited.
    fn with(self, keepalive: Option<api::Duration>, hold: Option<api::Duration>, retry: Option<api::Duration>) -> Self {
        let [keepalive, hold, retry] = [keepalive, hold, retry].map(|duration| duration.map(api::Duration::get));
        Self {
            keepalive: keepalive.or(hold.map(|hold| hold / 3)).unwrap_or(self.keepalive),
            hold: hold.unwrap_or(self.hold),
            connect_retry: retry.unwrap_or(self.connect_retry),
        }
    }
}

impl Link {
    fn new(peer: &api::Peer, config: &Config, password: Password) -> Self {
        let relation = match peer.asn == config.identity.asn {
            true if peer.route_reflector_client == Some(true) => Relation::Client,
            true => Relation::Internal,
            false if config.members.contains(&peer.asn) => Relation::Confederate,
            false => Relation::External,
        };
        // A `ttl` of 255 is what TTL security sends in any case, and says nothing of the distance.
        let most_hops = (peer.ttl_security == Some(true)).then(|| peer.ttl.filter(|ttl| *ttl < 255).unwrap_or(1));
        let usual_ttl = if relation.is_internal() { 255 } else { 1 };
        Self {
            asn: (peer.any_external_as != Some(true)).then_some(peer.asn),
            relation,
            device: peer.device.map(|name| (name, config.interfaces.named(name).map(|interface| interface.index))),
            dial_port: peer.range.is_none().then(|| peer.port.unwrap_or(PORT)),
            source: peer.source_address.map(api::Address::get),
            ttl: most_hops.map_or(peer.ttl.unwrap_or(usual_ttl), |_| 255),
            min_ttl: most_hops.map_or(0, u8::wrapping_neg),
            password,
        }
    }

    /// Whether it is external and one hop away, so that its session cannot outlive its link.
    pub fn needs_own_link(&self) -> bool {
        !self.relation.is_inside() && (self.ttl == 1 || self.min_ttl == 255 || self.device.is_some())
    }
}

impl Peer {
    fn new(peer: &api::Peer, config: &Config, password: Password) -> Self {
        let api::PeerTimers { keepalive, hold, connect_retry } = peer.timers.clone().unwrap_or_default();
        Self {
            name: peer.name.clone(),
            addresses: peer.addresses(),
            link: Link::new(peer, config, password),
            timers: config.timers.with(keepalive, hold, connect_retry),
            inbound: Inbound {
                policy: Policy::new(peer.import.as_ref()),
                local_preference: peer.local_preference,
                allowed_own_asns: peer.allow_own_as.unwrap_or_default().into(),
                checks_first_asn: peer.enforce_first_as != Some(false),
            },
            outbound: Outbound {
                policy: Policy::new(peer.export.as_ref()),
                set: peer.set.clone().unwrap_or_default(),
                next_hops: peer.next_hops.iter().map(|address| address.0).collect(),
                next_hop_self: peer.next_hop_self == Some(true),
                is_draining: peer.shutdown == Some(true),
            },
            is_shut_down: peer.shutdown == Some(true),
            max_prefixes: peer.max_prefixes,
            bfd: peer.bfd.as_ref().map(bfd::Timers::from),
        }
    }

    pub fn is_range(&self) -> bool {
        self.link.dial_port.is_none() && self.link.relation != Relation::Guest
    }

    /// It is one router, whose address has to be found out.
    pub fn is_unnumbered(&self) -> bool {
        self.link.dial_port.is_some() && self.addresses != self.addresses.addr().into()
    }

    /// The address to call, if the spec gives one.
    pub fn fixed_address(&self) -> Option<ScopedAddress> {
        let scope = self.link.device.map_or(Some(0), |(_, index)| index)?;
        (self.link.dial_port.is_some() && !self.is_unnumbered())
            .then(|| ScopedAddress { address: self.addresses.addr(), scope })
    }
}

impl Config {
    pub fn new(spec: &BGPSpeakerSpec, local: &Local, mut password: impl FnMut(&SecretKeyRef) -> Password) -> Self {
        let router_id = spec.router_id.map_or_else(|| default_router_id(&local.node_name), |id| id.0);
        let timers = spec.timers.clone().unwrap_or_default();
        let usual = Timers { keepalive: timers.hold() / 3, hold: timers.hold(), connect_retry: CONNECT_RETRY };
        let vrf = spec.kernel.as_ref().and_then(|kernel| local.interfaces.named(kernel.vrf?));
        let mut config = Self {
            identity: Identity {
                asn: spec.asn,
                router_id,
                cluster_id: spec.cluster_id.map_or(router_id, |id| id.0),
                confederation: spec.confederation.as_ref().map(|confederation| confederation.id),
                mapping_prefix: local.mapping_prefix,
                graceful_restart: spec.graceful_restart == Some(true),
            },
            listen_port: spec.listen_port.unwrap_or(PORT),
            insists_on_port: spec.listen_port.is_some(),
            listen_addresses: spec.listen_addresses.iter().map(|address| address.0).collect(),
            vrf: vrf.map(|vrf| vrf.index),
            interfaces: local.interfaces.clone(),
            multipath: spec.multipath.unwrap_or(1).into(),
            installs_routes: spec.installs_routes(),
            timers: usual.with(timers.keepalive, timers.hold, timers.connect_retry),
            restart: timers.restart.map_or(RESTART, api::Duration::get),
            drain_time: timers.drain.map_or(DRAIN_TIME, api::Duration::get),
            own_addresses: local.own_addresses.clone(),
            members: spec.confederation.iter().flat_map(|confederation| confederation.members.clone()).collect(),
            upstream_asn: None,
            peers: Vec::new(),
        };
        // Without its VRF, a session would be with whoever has that address in the main table.
        let lacks_vrf = vrf.is_none() && spec.kernel.as_ref().is_some_and(|kernel| kernel.vrf.is_some());
        let mut taken = HashSet::new();
        for peer in spec.peers.iter().filter(|peer| !lacks_vrf && taken.insert(peer.location())) {
            let password = peer.password_secret_ref.as_ref().map_or(Password::None, &mut password);
            config.peers.push(Arc::new(Peer::new(peer, &config, password)));
        }
        config.peers.sort_by_key(|peer| std::cmp::Reverse(peer.addresses.prefix_len()));
        config
    }

    pub fn peer_for(&self, address: ScopedAddress) -> Option<&Arc<Peer>> {
        self.peers.iter().find(|peer| {
            peer.addresses.contains(&address.address)
                && peer.link.device.is_none_or(|(_, index)| index == Some(address.scope))
        })
    }

    pub fn is_own_asn(&self, asn: u32) -> bool {
        [self.identity.asn, self.identity.global_asn()].contains(&asn) || self.members.contains(&asn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Peers and their logs know a node by it, across upgrades too.
    #[test]
    fn the_default_router_id_is_fixed_and_differs_between_nodes() {
        assert_eq!(default_router_id("relay-1").to_string(), "8.132.106.228");
        let ids: std::collections::HashSet<_> =
            (0..10_000).map(|number| default_router_id(&format!("server-{number}"))).collect();
        assert_eq!(ids.len(), 10_000);
    }
}
