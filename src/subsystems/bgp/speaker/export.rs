//! Passing routes on.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::path::Path;
use super::peer::Peer;
use super::startup::Release;
use super::{Action, Speaker};
use crate::kernel::model::Family;
use crate::net::ScopedAddress;
use crate::subsystems::bgp::config::{self, Identity, Relation};
use crate::subsystems::bgp::wire::{Attributes, UpdateWriter, community};

/// How much one session writes in one turn.
const BATCH_BYTES: usize = 32 << 10;

fn is_barred(path: &Path, to: Relation) -> bool {
    // Our own communities are meant for those who receive the route.
    path.sender.is_some()
        && path.attributes.communities.iter().any(|community| match *community {
            community::NO_ADVERTISE => true,
            community::NO_EXPORT => !to.is_inside(),
            community::NO_EXPORT_SUBCONFED => !to.is_internal(),
            _ => false,
        })
}

/// Why a peer is not sent a path that its `export` allows. These names are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unsent {
    /// The session does not carry the prefix's family.
    FamilyNotEnabled,
    /// This node has no address that the peer could use as the next hop.
    NoNextHop,
    /// This node is restarting, and a better path may still be on its way.
    Deferred,
}

impl Peer {
    /// The next hop to give it for a path, or why there is none. Nothing means that the path is not meant for it.
    pub(super) fn offer(
        &self,
        address: ScopedAddress,
        prefix: IpNet,
        path: &Path,
        identity: Identity,
    ) -> Option<Result<IpAddr, Unsent>> {
        let (established, family) = (self.established.as_ref()?, Family::of(prefix.addr()));
        let (from, to, outbound) = (path.relation(), self.settings.link.relation, &self.settings.outbound);
        let is_reflected = to.is_internal() && from.is_some_and(Relation::is_internal);
        // A site in an emergency gives its provider only what starts in its own AS, so it never becomes transit.
        let is_transit = path.attributes.as_path.length() > 0 || from.is_some_and(Relation::is_emergency);
        let may_hear = path.peer() != Some(address)
            && !(is_reflected && path.originator == established.router_id)
            && (from, to) != (Some(Relation::Internal), Relation::Internal)
            && !(to == Relation::Provider && is_transit)
            && !is_barred(path, to)
            && outbound.policy.allows(prefix, &path.attributes, identity);
        // A mapping's next hop is data. Nobody else knows the way onto an emergency exchange.
        let keeps_next_hop = path.is_mapping
            || is_reflected
            || (to.is_inside() && !outbound.next_hop_self && from.is_some_and(|from| !from.is_emergency()));
        let can_be_kept = path.next_hop.scope == 0
            && (family == Family::of(path.next_hop.address) || established.has_extended_next_hop);
        may_hear.then(|| match established.own_next_hops[family as usize] {
            _ if !established.families[family as usize] => Err(Unsent::FamilyNotEnabled),
            _ if from.is_some() && established.release == Release::OwnRoutes => Err(Unsent::Deferred),
            _ if keeps_next_hop && can_be_kept => Ok(path.next_hop.address),
            own => own.ok_or(Unsent::NoNextHop),
        })
    }

    fn next_hop_for(&self, address: ScopedAddress, prefix: IpNet, path: &Path, identity: Identity) -> Option<IpAddr> {
        self.offer(address, prefix, path, identity)?.ok()
    }
}

pub(super) fn outgoing_attributes(path: &Path, identity: Identity, peer: &config::Peer) -> Attributes {
    let (mut attributes, to, set) = (path.attributes.clone(), peer.link.relation, &peer.outbound.set);
    attributes.local_preference = (to != Relation::External).then(|| path.local_preference());
    if !to.is_internal() {
        (attributes.originator, attributes.cluster_list) = (None, Vec::new());
    } else if path.relation().is_some_and(Relation::is_internal) {
        attributes.originator = Some(path.originator);
        attributes.cluster_list.insert(0, identity.cluster_id);
    }
    if !to.is_inside() {
        attributes.med = None;
        attributes.as_path.drop_members();
        attributes.drop_non_transitive_communities();
    }
    for _ in 0..=set.prepend.unwrap_or_default() {
        match to {
            Relation::Internal | Relation::Client => {}
            Relation::External => attributes.as_path.prepend(identity.global_asn()),
            // In an emergency the two sides' member numbers may be the same, so each shows the other its global one.
            _ => attributes.as_path.prepend_member(identity.asn_towards(to)),
        }
    }
    attributes.med = set.med.or(attributes.med);
    attributes.add_large_communities(&set.large_communities);
    let draining = peer.outbound.is_draining.then_some(community::GRACEFUL_SHUTDOWN);
    for community in set.communities.iter().map(|community| community.0).chain(draining) {
        attributes.add_community(community);
    }
    attributes
}

impl Speaker {
    /// Notes that a prefix's best path has changed. What to say about it is decided only when there is room to write.
    pub(super) fn tell_listeners(&mut self, prefix: IpNet) {
        if self.listeners.is_empty() {
            return;
        }
        let (best, identity) = (self.rib.best(prefix), self.config.identity);
        for address in &self.listeners {
            let Some(peer) = self.peers.get_mut(address) else { continue };
            let may_hear = best.is_some_and(|path| peer.next_hop_for(*address, prefix, path, identity).is_some());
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
        let (identity, Some(peer)) = (self.config.identity, self.peers.get_mut(&address)) else { return };
        let table = (!peer.settings.outbound.policy.is_empty()).then(|| self.rib.best_paths()).into_iter().flatten();
        let exportable = table.filter(|(prefix, path)| peer.next_hop_for(address, *prefix, path, identity).is_some());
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
                .and_then(|path| Some((path, peer.next_hop_for(address, prefix, path, identity)?)));
            let shared_path = offer.map(|(path, _)| (Arc::as_ptr(path), prefix.addr().is_ipv4()));
            let is_announced = offer.is_some_and(|(path, next_hop)| {
                if shared_path == last {
                    writer.likewise(prefix);
                    return true;
                }
                writer.announce(prefix, next_hop, &outgoing_attributes(path, identity, &peer.settings))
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
