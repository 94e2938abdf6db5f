//! A BGPSpeaker's spec with its defaults and secrets filled in.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::mapping;
use crate::api::{self, BGPSpeakerSpec, PrefixRange, SecretKeyRef};
use crate::net::ScopedAddress;
use crate::subsystems::bfd;
use crate::support::{Secret, stable_hash};

const PORT: u16 = 179;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub identity: Identity,
    pub listen_port: u16,
    pub multipath: usize,
    pub installs_routes: bool,
    pub keepalive: Duration,
    pub hold: Duration,
    pub connect_retry: Duration,
    pub restart: Duration,
    /// The AS whose loss is an emergency.
    pub upstream_asn: Option<u32>,
    /// From the most specific.
    pub peers: Vec<Arc<Peer>>,
}

/// What every session is built on. Changing it resets them all.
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

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy {
    pub mappings: Vec<Ipv4Net>,
    pub routes: Vec<PrefixRange>,
}

impl Policy {
    pub fn of_routes(routes: Vec<PrefixRange>) -> Self {
        Self { mappings: Vec::new(), routes }
    }

    pub fn is_empty(&self) -> bool {
        self.mappings.is_empty() && self.routes.is_empty()
    }

    pub fn allows_mapping(&self, ipv4: Ipv4Net) -> bool {
        self.mappings.iter().any(|allowed| allowed.contains(&ipv4))
    }

    pub fn allows(&self, prefix: IpNet, identity: Identity) -> bool {
        match identity.mapping_side(prefix) {
            Some(ipv4) => self.allows_mapping(ipv4),
            None => self.routes.iter().any(|range| range.contains(prefix)),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Peer {
    pub name: String,
    pub addresses: IpNet,
    pub link: Link,
    pub import: Policy,
    pub export: Policy,
    /// Our addresses to give as next hops, in place of the session's own.
    pub next_hops: Vec<IpAddr>,
    pub next_hop_self: bool,
    /// The session is about to end, so routes carry GRACEFUL_SHUTDOWN.
    pub is_draining: bool,
    pub local_preference: Option<u32>,
    pub max_prefixes: Option<u32>,
    pub bfd: Option<bfd::Timers>,
}

/// What one session is built on. Changing it resets that session, and changing anything else does not.
#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    pub asn: u32,
    pub relation: Relation,
    /// None for those who only connect to us.
    pub dial_port: Option<u16>,
    pub source: Option<IpAddr>,
    pub ttl: u8,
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

impl Peer {
    pub fn is_range(&self) -> bool {
        self.link.dial_port.is_none() && self.link.relation != Relation::Guest
    }
}

impl Config {
    pub fn new(
        spec: &BGPSpeakerSpec,
        node_name: &str,
        mapping_prefix: Option<Ipv6Net>,
        mut password: impl FnMut(&SecretKeyRef) -> Password,
    ) -> Self {
        let router_id = spec.router_id.map_or_else(|| default_router_id(node_name), |id| id.0);
        let timers = spec.timers.clone().unwrap_or_default();
        let or_seconds = |duration: Option<api::Duration>, seconds: u64| {
            duration.map_or(Duration::from_secs(seconds), api::Duration::get)
        };
        let policy = |policy: &Option<api::Policy>| {
            let api::Policy { mappings, routes } = policy.clone().unwrap_or_default();
            Policy { mappings: mappings.into_iter().map(|prefix| prefix.0).collect(), routes }
        };
        let peer = |peer: &api::Peer| {
            let relation = match peer.asn == spec.asn {
                true if peer.route_reflector_client == Some(true) => Relation::Client,
                true => Relation::Internal,
                false if spec.confederation.iter().any(|ours| ours.members.contains(&peer.asn)) => {
                    Relation::Confederate
                }
                false => Relation::External,
            };
            let link = Link {
                asn: peer.asn,
                relation,
                dial_port: peer.address.map(|_| peer.port.unwrap_or(PORT)),
                source: peer.source_address.map(api::Address::get),
                ttl: peer.ttl.unwrap_or(if peer.asn == spec.asn { 255 } else { 1 }),
                password: peer.password_secret_ref.as_ref().map_or(Password::None, &mut password),
            };
            Some(Arc::new(Peer {
                name: peer.name.clone(),
                addresses: peer.addresses()?,
                link,
                import: policy(&peer.import),
                export: policy(&peer.export),
                next_hops: peer.next_hops.iter().map(|address| address.0).collect(),
                next_hop_self: peer.next_hop_self == Some(true),
                is_draining: false,
                local_preference: peer.local_preference,
                max_prefixes: peer.max_prefixes,
                bfd: peer.bfd.as_ref().map(bfd::Timers::from),
            }))
        };
        let mut peers: Vec<_> = spec.peers.iter().filter_map(peer).collect();
        peers.sort_by_key(|peer| std::cmp::Reverse(peer.addresses.prefix_len()));
        Self {
            identity: Identity {
                asn: spec.asn,
                router_id,
                cluster_id: spec.cluster_id.map_or(router_id, |id| id.0),
                confederation: spec.confederation.as_ref().map(|confederation| confederation.id),
                mapping_prefix,
                graceful_restart: spec.graceful_restart == Some(true),
            },
            listen_port: spec.listen_port.unwrap_or(PORT),
            multipath: spec.multipath.unwrap_or(1).into(),
            installs_routes: spec.installs_routes(),
            keepalive: timers.keepalive.map_or(timers.hold() / 3, api::Duration::get),
            hold: timers.hold(),
            connect_retry: or_seconds(timers.connect_retry, 5),
            restart: or_seconds(timers.restart, 120),
            upstream_asn: None,
            peers,
        }
    }

    pub fn peer_for(&self, address: ScopedAddress) -> Option<&Arc<Peer>> {
        self.peers.iter().find(|peer| peer.addresses.contains(&address.address))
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
