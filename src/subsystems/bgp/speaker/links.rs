//! What the node's links mean for its sessions: who is on them, which next hops they give, and their loss.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use super::Speaker;
use super::peer::Peer;
use super::session::End;
use crate::kernel::model::Family;
use crate::net::ScopedAddress;
use crate::subsystems::bgp::config;
use crate::subsystems::bgp::interfaces::Interfaces;
use crate::subsystems::bgp::wire::Notification;

impl Peer {
    /// Works out its link and our next hops, and says whether those have changed.
    pub fn follow_interfaces(&mut self, address: ScopedAddress, interfaces: &Interfaces) -> bool {
        let Some(established) = &mut self.established else { return false };
        let interface = interfaces.towards(address);
        self.interface = interface.map(|interface| interface.index);
        let next_hop = |family: Family| {
            let given = self.settings.outbound.next_hops.iter().copied().find(|given| Family::of(*given) == family);
            let on_link = interface.and_then(|interface| interface.next_hop(family));
            given.or(match (family, established.local_address) {
                // As in 6PE, so that IPv6 can follow an IPv4 path.
                (Family::Ipv6, IpAddr::V4(local)) => on_link.or(Some(local.to_ipv6_mapped().into())),
                (Family::Ipv4, IpAddr::V6(_)) if !established.has_extended_next_hop => on_link,
                (_, local) => Some(local),
            })
        };
        let next_hops = Family::BOTH.map(next_hop);
        std::mem::replace(&mut established.own_next_hops, next_hops) != next_hops
    }
}

impl Speaker {
    /// The entry for a neighbour. An unnumbered link has one at a time, which gives way only while it is idle.
    pub(super) fn admit(
        &mut self,
        address: ScopedAddress,
        settings: Arc<config::Peer>,
        now: Instant,
    ) -> Option<&mut Peer> {
        if settings.is_unnumbered() && !self.peers.contains_key(&address) {
            let is_on_link = |peer: &Peer| peer.settings.name == settings.name;
            if self
                .peers
                .values()
                .any(|peer| is_on_link(peer) && !(peer.sessions.is_empty() && peer.received.is_empty()))
            {
                return None;
            }
            self.peers.retain(|_, peer| !is_on_link(peer));
            self.revision += 1;
        }
        let first_call = self.first_call_at(&settings, now);
        Some(self.peers.entry(address).or_insert_with(|| Peer::new(settings, first_call)))
    }

    /// A router has advertised itself on a link.
    pub fn router_heard(&mut self, address: ScopedAddress, now: Instant) {
        if let Some(settings) = self.config.peer_for(address).filter(|settings| settings.is_unnumbered()).cloned() {
            self.admit(address, settings, now);
        }
    }

    pub fn has_session_on(&self, device_index: u32) -> bool {
        self.peers.iter().any(|(address, peer)| address.scope == device_index && peer.established.is_some())
    }

    pub(super) fn has_dead_link(&self, peer: &config::Peer) -> bool {
        let interfaces = &self.config.interfaces;
        let named = peer.link.device.and_then(|(name, _)| interfaces.named(name));
        let interface = named.or_else(|| interfaces.towards(peer.fixed_address()?));
        peer.link.needs_own_link() && interface.is_some_and(|interface| !interface.has_carrier)
    }

    /// A switch's ports come back long before its routes do, so what it said before must not come back with them.
    pub(super) fn drop_what_lost_its_link(&mut self, now: Instant) {
        let is_down =
            |index: u32| self.config.interfaces.with_index(index).is_none_or(|interface| !interface.has_carrier);
        let cut_off = self.peers.iter().filter(|(_, peer)| peer.interface.is_some_and(is_down));
        let cut_off =
            cut_off.map(|(address, peer)| (*address, peer.settings.link.needs_own_link(), peer.sessions.clone()));
        for (address, needs_link, sessions) in Vec::from_iter(cut_off) {
            for id in sessions.into_iter().filter(|_| needs_link) {
                self.close(id, End::Sent(Notification::LINK_DOWN), now);
            }
            self.give_up_on_restart(address);
        }
    }
}
