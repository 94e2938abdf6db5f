//! What one peer is told of one path.

use std::net::IpAddr;

use ipnet::IpNet;

use super::Drain;
use super::path::Path;
use super::peer::Peer;
use super::startup::Release;
use crate::kernel::model::Family;
use crate::net::ScopedAddress;
use crate::subsystems::bgp::config::{self, Config, Identity, Relation};
use crate::subsystems::bgp::wire::{Attributes, community};

/// How a path is sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Offer {
    pub next_hop: IpAddr,
    pub is_draining: bool,
}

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
    /// It would draw traffic to this node, which is drained.
    Drained,
}

impl Peer {
    /// How it is sent a path, or why it is not. Nothing means that the path is not meant for it.
    pub(super) fn offer(
        &self,
        address: ScopedAddress,
        prefix: IpNet,
        path: &Path,
        config: &Config,
        drain: Drain,
    ) -> Option<Result<Offer, Unsent>> {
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
            && outbound.policy.allows(prefix, &path.attributes, config.identity);
        // A mapping's next hop is data. Nobody else knows the way onto an emergency exchange.
        let keeps_next_hop = path.is_mapping
            || is_reflected
            || (to.is_inside() && !outbound.next_hop_self && from.is_some_and(|from| !from.is_emergency()));
        let can_be_kept = path.next_hop.scope == 0
            && (family == Family::of(path.next_hop.address) || established.has_extended_next_hop);
        let is_passed_on = is_reflected || (path.is_mapping && from.is_some());
        let leads_to_the_node = || from.is_none() && config.own_addresses.iter().any(|own| prefix.contains(own));
        let drain = if drain == Drain::Serving || is_passed_on || leads_to_the_node() { Drain::Serving } else { drain };
        let offer = |next_hop: IpAddr| Offer { next_hop, is_draining: outbound.is_draining || drain != Drain::Serving };
        may_hear.then(|| match established.own_next_hops[family as usize] {
            _ if !established.families[family as usize] => Err(Unsent::FamilyNotEnabled),
            _ if drain == Drain::Drained => Err(Unsent::Drained),
            _ if from.is_some() && established.release == Release::OwnRoutes => Err(Unsent::Deferred),
            _ if keeps_next_hop && can_be_kept => Ok(offer(path.next_hop.address)),
            own => own.map(offer).ok_or(Unsent::NoNextHop),
        })
    }
}

pub(super) fn outgoing_attributes(path: &Path, offer: Offer, identity: Identity, peer: &config::Peer) -> Attributes {
    let (mut attributes, to, set) = (path.attributes.clone(), peer.link.relation, &peer.outbound.set);
    attributes.local_preference = (to != Relation::External)
        .then(|| if offer.is_draining && to.is_inside() { 0 } else { path.local_preference() });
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
    let draining = offer.is_draining.then_some(community::GRACEFUL_SHUTDOWN);
    for community in set.communities.iter().map(|community| community.0).chain(draining) {
        attributes.add_community(community);
    }
    attributes
}
