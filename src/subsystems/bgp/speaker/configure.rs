//! Changes to the configuration, and to what this node announces.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Instant;

use ipnet::{IpNet, Ipv4Net};

use super::path::Path;
use super::peer::Peer;
use super::{Action, Speaker};
use crate::kernel::model::Family;
use crate::net::ScopedAddress;
use crate::subsystems::bgp::config::{self, Config};
use crate::subsystems::bgp::wire::{self, Attributes, Notification};
use crate::subsystems::bgp::{Advertised, mapping};

impl Speaker {
    /// Disturbs each session as little as its own changes allow.
    pub fn configure(&mut self, config: Config, now: Instant) {
        let is_new_identity = config.identity != self.config.identity;
        // What goes must go under the old identity, which says what is a mapping.
        let own: Vec<Ipv4Net> = self.own.keys().copied().filter(|_| is_new_identity).collect();
        for ipv4 in &own {
            self.set_own_mapping(*ipv4, None);
        }
        for (address, old) in
            self.peers.iter().map(|(address, peer)| (*address, peer.settings.clone())).collect::<Vec<_>>()
        {
            match config.peer_for(address).cloned() {
                Some(new) if !is_new_identity && new.link == old.link => self.adjust(address, &old, new, now),
                new => {
                    self.reset(
                        address,
                        &if new.is_some() { Notification::CONFIGURATION_CHANGED } else { Notification::PEER_REMOVED },
                        now,
                    );
                    self.peers.remove(&address);
                }
            }
        }
        self.rib.watch(config.upstream_asn);
        if (config.multipath, config.installs_routes) != (self.config.multipath, self.config.installs_routes) {
            self.changed_routes
                .extend(self.rib.best_paths().filter(|(_, path)| !path.is_mapping).map(|(prefix, _)| prefix));
            self.rib.gateway_revision += 1;
        }
        self.config = config;
        for settings in self.config.peers.iter().filter(|settings| settings.link.dial_port.is_some()) {
            self.peers.entry(settings.addresses.addr().into()).or_insert_with(|| Peer::new(settings.clone(), now));
        }
        self.range_errors.retain(|name, _| self.config.peers.iter().any(|peer| peer.name == *name));
        for ipv4 in own {
            self.originate(ipv4);
        }
        self.revision += 1;
        self.tick(now);
    }

    fn adjust(&mut self, address: ScopedAddress, old: &config::Peer, new: Arc<config::Peer>, now: Instant) {
        let Some(peer) = self.peers.get_mut(&address) else { return };
        peer.settings = new.clone();
        peer.refused_until.take_if(|_| new.max_prefixes != old.max_prefixes);
        let session = peer.established.as_ref().map(|established| {
            (
                established.session,
                established.local_address,
                established.has_route_refresh.then_some(established.families),
            )
        });
        if let Some((_, local, _)) = session.filter(|_| new.bfd != old.bfd) {
            self.actions.push(Action::Bfd { local, peer: address, timers: new.bfd });
        }
        if (&new.import, new.local_preference) != (&old.import, old.local_preference) {
            peer.ignored = Default::default();
            let identity = self.config.identity;
            self.drop_routes(address, |prefix, _| !new.import.allows(prefix, identity));
            // What was not taken was not kept either, so the peer must send it again.
            match session {
                Some((id, _, Some(families))) if let Some(session) = self.sessions.get_mut(&id) => {
                    let families = Family::BOTH.into_iter().filter(|family| families[*family as usize]);
                    for family in families {
                        wire::write_route_refresh(&mut session.queued, family);
                    }
                    self.actions.push(Action::Wake(id));
                }
                Some(_) => self.reset(address, &Notification::CONFIGURATION_CHANGED, now),
                None => {}
            }
        }
        let outgoing =
            |peer: &config::Peer| (peer.export.clone(), peer.next_hops.clone(), peer.next_hop_self, peer.is_draining);
        if outgoing(&new) != outgoing(old) {
            self.send_everything(address);
        }
        self.check_limit(address).unwrap_or_else(|excess| self.reset(address, &excess, now));
    }

    /// Tells every peer that the speaker is going for good, so that none keeps its routes.
    pub fn shut_down(&mut self, now: Instant) {
        self.configure(Config { peers: Vec::new(), ..self.config.clone() }, now);
    }

    /// Starts, changes or stops announcing a mapping. One with a health check waits for [`Self::set_health`].
    pub fn advertise(&mut self, prefix: Ipv4Net, advertised: Option<Advertised>) {
        let old = self.own.remove(&prefix);
        if let Some(new) = advertised {
            // A changed check keeps the last verdict until it has its own, so that an edit withdraws nothing.
            let carried = old.filter(|(old, _)| old.mapping == new.mapping).and_then(|(_, health)| health);
            let health = if new.health_check.is_none() { Some(true) } else { carried };
            self.own.insert(prefix, (new, health));
        }
        self.originate(prefix);
    }

    pub fn set_health(&mut self, prefix: Ipv4Net, is_healthy: bool) {
        if self.own.get_mut(&prefix).is_some_and(|(_, health)| health.replace(is_healthy) != Some(is_healthy)) {
            self.originate(prefix);
        }
    }

    fn own_path(&self, next_hop: IpAddr, is_mapping: bool, attributes: Attributes) -> Arc<Path> {
        Arc::new(Path {
            sender: None,
            originator: self.config.identity.router_id,
            next_hop: next_hop.into(),
            is_mapping,
            attributes,
        })
    }

    fn originate(&mut self, ipv4: Ipv4Net) {
        let path = self.own.get(&ipv4).filter(|(_, health)| *health == Some(true)).map(|(own, _)| {
            let attributes = Attributes {
                origin: Attributes::INCOMPLETE,
                local_preference: Some(own.local_preference),
                communities: own.communities.clone(),
                ..Attributes::default()
            };
            self.own_path(own.mapping.ipv6.addr().into(), true, attributes)
        });
        self.set_own_mapping(ipv4, path);
    }

    fn set_own_mapping(&mut self, ipv4: Ipv4Net, path: Option<Arc<Path>>) {
        if let Some(mapping_prefix) = self.config.identity.mapping_prefix {
            self.set_path(mapping::nlri(mapping_prefix, ipv4), None, path);
        }
    }

    /// Starts or stops announcing each of some routes. Each session gives them its own next hop.
    pub fn announce(&mut self, routes: Vec<(IpNet, bool)>) {
        let path = self.own_path(Ipv4Addr::UNSPECIFIED.into(), false, Attributes::default());
        for (prefix, is_wanted) in routes {
            self.set_path(prefix, None, is_wanted.then(|| path.clone()));
        }
    }
}
