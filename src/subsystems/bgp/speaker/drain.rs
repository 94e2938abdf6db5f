//! Moving traffic away before it could be lost (RFC 8326): off the whole node, or off one session.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;

use super::Speaker;
use super::path::Path;
use crate::net::{ScopedAddress, covering_prefixes};
use crate::subsystems::bgp::wire::Notification;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Drain {
    #[default]
    Serving,
    /// Until then its routes carry GRACEFUL_SHUTDOWN.
    Draining(Instant),
    /// They are withdrawn.
    Drained,
}

impl Speaker {
    pub fn drain(&self) -> Drain {
        self.drain
    }

    /// What a drain leaves announced, because the node itself is reached by it.
    pub fn spared_prefixes(&self) -> BTreeSet<IpNet> {
        let is_own =
            |prefix: &IpNet| self.rib.best(*prefix).is_some_and(|path| path.sender.is_none() && !path.is_mapping);
        self.config.own_addresses.iter().copied().flat_map(covering_prefixes).filter(is_own).collect()
    }

    pub fn set_drain(&mut self, is_wanted: bool, now: Instant) {
        let has_drawn_traffic = !self.listeners.is_empty();
        self.enter_drain(match self.drain {
            _ if !is_wanted => Drain::Serving,
            Drain::Serving if has_drawn_traffic => Drain::Draining(now + self.config.drain_time),
            Drain::Serving => Drain::Drained,
            begun => begun,
        });
    }

    fn enter_drain(&mut self, drain: Drain) {
        if std::mem::replace(&mut self.drain, drain) != drain {
            self.revision += 1;
            for address in self.listeners.clone() {
                self.send_everything(address);
            }
        }
    }

    /// Its routes stay as a last resort for as long as the session does.
    pub(super) fn start_shutdown(&mut self, address: ScopedAddress, now: Instant) {
        let Some(peer) = self.peers.get_mut(&address) else { return };
        peer.shuts_down_at = Some(if peer.established.is_some() { now + self.config.drain_time } else { now });
        let demote = |prefix: IpNet| {
            let mut path = Path::clone(self.rib.path(prefix, address)?);
            path.attributes.local_preference = Some(0);
            Some((prefix, Arc::new(path)))
        };
        for (prefix, path) in Vec::from_iter(peer.received.keys().filter_map(demote)) {
            self.set_path(prefix, Some(address), Some(path));
        }
    }

    pub(super) fn finish_drains(&mut self, now: Instant) {
        if matches!(self.drain, Drain::Draining(until) if until <= now) {
            self.enter_drain(Drain::Drained);
        }
        let due = self
            .peers
            .iter_mut()
            .filter_map(|(address, peer)| peer.shuts_down_at.take_if(|due| *due <= now).and(Some(*address)));
        for address in Vec::from_iter(due) {
            self.reset(address, &Notification::SHUTDOWN, now);
        }
    }

    /// Ends the sessions of a peer or a range, and lets them come back at once. Returns how many were up, if there is
    /// such a peer.
    pub fn reset_peer(&mut self, name: &str, now: Instant) -> Option<usize> {
        self.config.peers.iter().find(|peer| peer.name == name)?;
        let named = self.peers.iter().filter(|(_, peer)| peer.settings.name == name);
        let named = Vec::from_iter(named.map(|(address, peer)| (*address, peer.established.is_some())));
        for (address, _) in &named {
            self.reset(*address, &Notification::RESET, now);
            if let Some(peer) = self.peers.get_mut(address) {
                (peer.refused_until, peer.next_dial) = (None, peer.next_dial.map(|_| now));
            }
        }
        Some(named.into_iter().filter(|(_, was_up)| *was_up).count())
    }
}
