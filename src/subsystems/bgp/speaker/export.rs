//! Passing routes on.

use std::sync::Arc;

use ipnet::IpNet;

use super::offer::outgoing_attributes;
use super::startup::Release;
use super::{Action, Speaker};
use crate::kernel::model::Family;
use crate::net::ScopedAddress;
use crate::subsystems::bgp::wire::UpdateWriter;

/// How much one session writes in one turn.
const BATCH_BYTES: usize = 32 << 10;

impl Speaker {
    /// Notes that a prefix's best path has changed. What to say about it is decided only when there is room to write.
    pub(super) fn tell_listeners(&mut self, prefix: IpNet) {
        if self.listeners.is_empty() {
            return;
        }
        let best = self.rib.best(prefix);
        for address in &self.listeners {
            let Some(peer) = self.peers.get_mut(address) else { continue };
            let may_hear = best.is_some_and(|path| {
                matches!(peer.offer(*address, prefix, path, &self.config, self.drain), Some(Ok(_)))
            });
            let Some(established) = &mut peer.established else { continue };
            if may_hear || established.sent.contains(prefix) {
                self.actions.extend(established.pending.is_empty().then_some(Action::Wake(established.session)));
                established.pending.add(prefix);
            } else {
                established.pending.remove(prefix);
            }
        }
    }

    /// For a new session, a route refresh or a new export list.
    pub(super) fn send_everything(&mut self, address: ScopedAddress) {
        let Some(peer) = self.peers.get_mut(&address) else { return };
        let table = (!peer.settings.outbound.policy.is_empty()).then(|| self.rib.best_paths()).into_iter().flatten();
        let exportable = table.filter(|(prefix, path)| {
            matches!(peer.offer(address, *prefix, path, &self.config, self.drain), Some(Ok(_)))
        });
        let exportable: Vec<IpNet> = exportable.map(|(prefix, _)| prefix).collect();
        let Some(established) = &mut peer.established else { return };
        established.pending = established.sent.clone();
        established.pending.extend(exportable);
        self.actions.push(Action::Wake(established.session));
        _ = if peer.settings.outbound.policy.is_empty() {
            self.listeners.remove(&address)
        } else {
            self.listeners.insert(address)
        };
    }

    pub(super) fn write_updates(&mut self, address: ScopedAddress, out: &mut Vec<u8>) {
        let identity = self.config.identity;
        let Some(peer) = self.peers.get_mut(&address) else { return };
        let Some(negotiated) = peer.established.as_ref().map(|established| established.negotiated) else { return };
        let (mut writer, mut last) = (UpdateWriter::new(out, negotiated), None);
        while writer.written() < BATCH_BYTES
            && let Some(prefix) = peer.established.as_mut().and_then(|established| established.pending.pop_first())
        {
            let offer = self
                .rib
                .best(prefix)
                .and_then(|path| Some((path, peer.offer(address, prefix, path, &self.config, self.drain)?.ok()?)));
            let shared_path = offer.map(|(path, offer)| (Arc::as_ptr(path), prefix.addr().is_ipv4(), offer));
            let is_announced = offer.is_some_and(|(path, offer)| {
                if shared_path == last {
                    writer.likewise(prefix);
                    return true;
                }
                writer.announce(prefix, offer.next_hop, &outgoing_attributes(path, offer, identity, &peer.settings))
            });
            last = shared_path.filter(|_| is_announced);
            let Some(established) = &mut peer.established else { break };
            if is_announced {
                established.sent.add(prefix);
            } else if established.sent.remove(prefix).is_some() {
                writer.withdraw(prefix);
            }
            self.revision += 1;
        }
        // End-of-RIB makes peers drop what they kept for us, so it must wait until we have learned it all again.
        let complete = peer.established.as_mut().and_then(|established| {
            let is_done = established.pending.is_empty()
                && established.release == Release::EndOfRib
                && std::mem::take(&mut established.owes_end_of_rib);
            is_done.then_some(established.families)
        });
        writer.finish(
            Family::BOTH.into_iter().filter(|family| complete.is_some_and(|families| families[*family as usize])),
        );
    }
}
