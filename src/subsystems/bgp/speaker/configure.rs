//! Changes to the configuration, and to what this node announces.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Instant;

use ipnet::{IpNet, Ipv4Net};

use super::path::Path;
use super::peer::Peer;
use super::{Action, Speaker};
use crate::kernel::model::Family;
use crate::net::{PrefixMap, ScopedAddress};
use crate::subsystems::bgp::config::{self, Config, Identity};
use crate::subsystems::bgp::wire::{self, Attributes, Notification};
use crate::subsystems::bgp::{Advertised, mapping};

impl Speaker {
    /// Disturbs each session as little as its own changes allow.
    pub fn configure(&mut self, config: Config, now: Instant) {
        let (old_identity, new_identity) = (self.config.identity, config.identity);
        let resets_all = Identity { mapping_prefix: old_identity.mapping_prefix, ..new_identity } != old_identity
            || config.vrf != self.config.vrf;
        // What goes must go under the old identity, which says what is a mapping.
        let own: Vec<Ipv4Net> = self.own.keys().copied().filter(|_| new_identity != old_identity).collect();
        for ipv4 in &own {
            self.set_own_mapping(*ipv4, None);
        }
        self.config.interfaces = config.interfaces.clone();
        self.drop_what_lost_its_link(now);
        let mut kept = Vec::new();
        for (address, old) in Vec::from_iter(self.peers.iter().map(|(address, peer)| (*address, peer.settings.clone())))
        {
            match config.peer_for(address).cloned() {
                Some(new) if !resets_all && new.link == old.link => kept.push((address, old, new)),
                new => {
                    let why = new.map_or(Notification::PEER_REMOVED, |_| Notification::CONFIGURATION_CHANGED);
                    self.reset(address, &why, now);
                    self.peers.remove(&address);
                }
            }
        }
        let has_new_prefix = new_identity.mapping_prefix != old_identity.mapping_prefix;
        for (address, ..) in kept.iter().filter(|_| has_new_prefix) {
            self.drop_routes(*address, |prefix, _| {
                old_identity.mapping_side(prefix) != new_identity.mapping_side(prefix)
            });
        }
        self.rib.watch(config.upstream_asn);
        if (config.multipath, config.installs_routes) != (self.config.multipath, self.config.installs_routes) {
            self.changed_routes
                .extend(self.rib.best_paths().filter(|(_, path)| !path.is_mapping).map(|(prefix, _)| prefix));
            self.rib.gateway_revision += 1;
        }
        self.config = config;
        for (address, old, new) in kept {
            self.adjust(address, &old, new, has_new_prefix, now);
        }
        for (address, settings) in self.config.peers.iter().filter_map(|peer| Some((peer.fixed_address()?, peer))) {
            let first_call = self.first_call_at(settings, now);
            self.peers.entry(address).or_insert_with(|| Peer::new(settings.clone(), first_call));
        }
        let is_configured = |name: &String| self.config.peers.iter().any(|peer| peer.name == *name);
        self.range_errors.retain(|name, _| is_configured(name));
        self.session_ends.retain(|name, _| is_configured(name));
        for ipv4 in own {
            self.originate(ipv4);
        }
        self.revision += 1;
        self.tick(now);
    }

    fn adjust(
        &mut self,
        address: ScopedAddress,
        old: &config::Peer,
        new: Arc<config::Peer>,
        has_new_prefix: bool,
        now: Instant,
    ) {
        let Some(peer) = self.peers.get_mut(&address) else { return };
        peer.settings = new.clone();
        peer.refused_until.take_if(|_| new.max_prefixes != old.max_prefixes);
        peer.shuts_down_at.take_if(|_| !new.is_shut_down);
        let has_new_next_hops = peer.follow_interfaces(address, &self.config.interfaces);
        if new.bfd != old.bfd {
            self.follow_bfd(address);
        }
        if new.is_shut_down && !old.is_shut_down {
            self.start_shutdown(address, now);
        }
        if new.inbound != old.inbound
            || (old.is_shut_down && !new.is_shut_down)
            || (has_new_prefix && new.inbound.policy.has_mappings())
        {
            self.import_again(address, now);
        } else if has_new_prefix && new.inbound.policy.has_routes() {
            self.request_refresh(address);
        }
        if new.outbound != old.outbound || has_new_next_hops || has_new_prefix {
            self.send_everything(address);
        }
        self.check_limit(address).unwrap_or_else(|excess| self.reset(address, &excess, now));
    }

    /// What was not taken was not kept either, so the peer must send it again.
    pub(super) fn import_again(&mut self, address: ScopedAddress, now: Instant) {
        let (identity, Some(peer)) = (self.config.identity, self.peers.get_mut(&address)) else { return };
        let (settings, is_established) = (peer.settings.clone(), peer.established.is_some());
        peer.ignored = PrefixMap::default();
        self.drop_routes(address, |prefix, _| !settings.inbound.policy.allows_prefix(prefix, identity));
        if is_established && !self.request_refresh(address) {
            self.reset(address, &Notification::CONFIGURATION_CHANGED, now);
        }
    }

    /// Says whether the peer can be asked.
    fn request_refresh(&mut self, address: ScopedAddress) -> bool {
        let established = self.peers.get(&address).and_then(|peer| peer.established.as_ref());
        let Some(established) = established.filter(|established| established.has_route_refresh) else { return false };
        let Some(session) = self.sessions.get_mut(&established.session) else { return false };
        for family in Family::BOTH.into_iter().filter(|family| established.families[*family as usize]) {
            wire::write_route_refresh(&mut session.queued, family);
        }
        self.actions.push(Action::Wake(established.session));
        true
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
