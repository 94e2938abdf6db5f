//! Taking routes in.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;

use super::Speaker;
use super::path::{LAST_RESORT, Path, Sender};
use crate::kernel::model::Family;
use crate::net::ScopedAddress;
use crate::net::{is_legal_ipv4, is_legal_ipv6};
use crate::subsystems::bgp::config::{self, Identity, Relation};
use crate::subsystems::bgp::mapping;
use crate::subsystems::bgp::wire::{AsPath, Attributes, Notification, Update, community};

/// The most ignored routes that are remembered for each peer, which may be sending a whole Internet table.
const MAX_REMEMBERED: usize = 100;

/// Why a route was not taken. These names are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ignored {
    OutsidePrefix,
    NotImported,
    UnusableAddress,
    Malformed,
}

/// The attributes as they go into the table. None means that the route has been here before, which is routine.
fn adopt(mut attributes: Attributes, identity: Identity, peer: &config::Peer) -> Result<Option<Attributes>, Ignored> {
    let (path, global) = (&mut attributes.as_path, identity.global_asn());
    match peer.link.relation {
        // RFC 5065, section 5.
        Relation::External if path.has_members() => return Err(Ignored::Malformed),
        Relation::Internal | Relation::Client if path.has_members() && identity.confederation.is_none() => {
            return Err(Ignored::Malformed);
        }
        Relation::Confederate if !path.starts_with_members() => return Err(Ignored::Malformed),
        // The routers behind this one see an ordinary path, with nothing on it that they would take for a loop.
        Relation::Provider => {
            path.drop_members();
            path.replace(global, peer.link.asn);
            path.prepend(peer.link.asn);
            attributes.communities.push(community::NO_EXPORT);
        }
        Relation::Guest if path.length() > 0 => return Err(Ignored::NotImported),
        // The world sees no more than our own AS number, so the origin is what lets a normal route win there.
        Relation::Guest => {
            let mut as_path = AsPath::default();
            if identity.confederation.is_some() {
                as_path.prepend_member(peer.link.asn);
            }
            let communities =
                attributes.communities.into_iter().filter(|one| *one == community::GRACEFUL_SHUTDOWN).collect();
            attributes = Attributes { as_path, communities, origin: Attributes::INCOMPLETE, ..Attributes::default() };
        }
        _ => {}
    }
    let has_looped = attributes.as_path.hops_to(global).is_some()
        || attributes.as_path.has_member(identity.asn)
        || attributes.originator == Some(identity.router_id)
        || attributes.cluster_list.contains(&identity.cluster_id);
    let last_resort = peer.link.relation.is_emergency().then_some(LAST_RESORT);
    attributes.local_preference = last_resort.or(peer.local_preference).or(attributes.local_preference);
    Ok((!has_looped).then_some(attributes))
}

fn is_usable_gateway(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => is_legal_ipv4(address),
        IpAddr::V6(address) => is_legal_ipv6(address) && !address.is_unicast_link_local(),
    }
}

/// Whether any host's packets to it could be forwarded.
fn is_routable(prefix: IpNet) -> bool {
    match prefix.addr() {
        IpAddr::V4(address) => !address.is_loopback() && !address.is_multicast() && !address.is_link_local(),
        IpAddr::V6(address) => !address.is_loopback() && !address.is_multicast() && !address.is_unicast_link_local(),
    }
}

/// Whether a prefix is a mapping, or why it is not taken.
fn evaluate(prefix: IpNet, next_hop: IpAddr, identity: Identity, policy: &config::Policy) -> Result<bool, Ignored> {
    match identity.mapping_side(prefix) {
        None if policy.routes.is_empty() && !policy.mappings.is_empty() => Err(Ignored::OutsidePrefix),
        _ if !policy.allows(prefix, identity) => Err(Ignored::NotImported),
        Some(ipv4) => mapping::ipv6_side(ipv4, next_hop).map(|_| true).ok_or(Ignored::UnusableAddress),
        None => (is_routable(prefix) && is_usable_gateway(next_hop)).then_some(false).ok_or(Ignored::UnusableAddress),
    }
}

impl Speaker {
    pub(super) fn import(&mut self, address: ScopedAddress, update: Update, now: Instant) -> Result<(), Notification> {
        let (identity, upstream) = (self.config.identity, self.config.upstream_asn);
        let Some(peer) = self.peers.get_mut(&address) else { return Ok(()) };
        let (settings, Some(established)) = (peer.settings.clone(), &mut peer.established) else { return Ok(()) };
        let (session, router_id, families) = (established.session, established.router_id, established.families);
        if let Some(family) = update.end_of_rib {
            established.awaits_end_of_rib[family as usize] = false;
            if established.awaits_end_of_rib == [false; 2] {
                (peer.has_sent_table, peer.stale_until) = (true, None);
            }
            self.drop_stale(address, |prefix| Family::of(prefix.addr()) == family);
            self.starting = self.starting.map(|(began, _)| (began, now));
            return Ok(());
        }
        let attributes =
            update.attributes.ok_or(Ignored::Malformed).and_then(|attributes| adopt(attributes, identity, &settings));
        // Until a provider is chosen, its routes are only measured.
        if settings.link.relation == Relation::Provider && settings.import.is_empty() {
            if let Ok(Some(attributes)) = attributes {
                let hops = upstream.and_then(|asn| attributes.as_path.hops_to(asn));
                established.hops_to_upstream = established.hops_to_upstream.into_iter().chain(hops).min();
                established.has_offered_routes = true;
            }
            return Ok(());
        }
        for prefix in update.withdrawn {
            self.take(address, prefix, Ok(None));
        }
        for (next_hop, prefixes) in update.announced {
            let sender = Some(Sender { address, relation: settings.link.relation, session });
            let mut shared: [Option<Arc<Path>>; 2] = Default::default();
            for prefix in prefixes.into_iter().filter(|prefix| families[Family::of(prefix.addr()) as usize]) {
                let outcome = attributes.as_ref().map_err(|why| *why).and_then(|attributes| {
                    let Some(attributes) = attributes else { return Ok(None) };
                    let is_mapping = evaluate(prefix, next_hop, identity, &settings.import)?;
                    let originator = attributes.originator.unwrap_or(router_id);
                    let new = || {
                        Arc::new(Path {
                            sender,
                            originator,
                            next_hop: next_hop.into(),
                            is_mapping,
                            attributes: attributes.clone(),
                        })
                    };
                    Ok(Some(shared[usize::from(is_mapping)].get_or_insert_with(new).clone()))
                });
                self.take(address, prefix, outcome);
            }
        }
        self.check_limit(address)
    }

    fn take(&mut self, address: ScopedAddress, prefix: IpNet, outcome: Result<Option<Arc<Path>>, Ignored>) {
        let Some((remembered, more)) = self.peers.get_mut(&address).map(|peer| &mut peer.ignored) else { return };
        remembered.remove(&prefix);
        match outcome {
            Err(why) if remembered.len() < MAX_REMEMBERED => _ = remembered.insert(prefix, why),
            Err(_) => *more += 1,
            Ok(_) => {}
        }
        self.set_path(prefix, Some(address), outcome.unwrap_or_default());
    }

    pub(super) fn check_limit(&self, address: ScopedAddress) -> Result<(), Notification> {
        let is_over = self
            .peers
            .get(&address)
            .is_some_and(|peer| peer.settings.max_prefixes.is_some_and(|most| peer.received.len() > most as usize));
        if is_over { Err(Notification::TOO_MANY_PREFIXES) } else { Ok(()) }
    }

    pub(super) fn set_path(&mut self, prefix: IpNet, from: Option<ScopedAddress>, path: Option<Arc<Path>>) {
        if let Some(peer) = from.and_then(|address| self.peers.get_mut(&address)) {
            _ = if path.is_some() { peer.received.insert(prefix, ()) } else { peer.received.remove(prefix) };
        }
        self.revision += 1;
        let effect = self.rib.set(prefix, from, path);
        self.paths_changed(prefix, effect);
    }

    /// Removes those of a peer's paths for which `must_go` says so.
    pub(super) fn drop_routes(&mut self, address: ScopedAddress, must_go: impl Fn(IpNet, Sender) -> bool) {
        let received = self.peers.get(&address).into_iter().flat_map(|peer| peer.received.keys());
        let sender = |prefix: IpNet| self.rib.path(prefix, address)?.sender;
        let dropped: Vec<IpNet> =
            received.filter(|prefix| sender(*prefix).is_some_and(|sender| must_go(*prefix, sender))).collect();
        for prefix in dropped {
            self.set_path(prefix, Some(address), None);
        }
    }

    /// Removes some of what a peer's earlier session left.
    pub(super) fn drop_stale(&mut self, address: ScopedAddress, is_meant: impl Fn(IpNet) -> bool) {
        let Some(peer) = self.peers.get(&address).filter(|peer| peer.may_have_stale_routes) else { return };
        let current = peer.established.as_ref().map(|established| established.session);
        self.drop_routes(address, |prefix, sender| Some(sender.session) != current && is_meant(prefix));
    }
}
