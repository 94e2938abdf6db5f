//! Taking routes in.

use std::net::{IpAddr, Ipv6Addr};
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
use crate::subsystems::bgp::policy::Policy;
use crate::subsystems::bgp::wire::{AsPath, Attributes, Notification, Update, community};

/// The most ignored routes that are counted for each peer. That is two Internet tables, and bounds their memory.
const MAX_IGNORED: usize = 2_000_000;

/// Why a route was not taken. These names are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ignored {
    OutsidePrefix,
    NotImported,
    UnusableAddress,
    Malformed,
    /// Our own AS is on its path.
    OwnAS,
    /// Its path does not start with the AS of the external peer that sent it.
    FirstAS,
}

/// The attributes as they go into the table. None means that the route has been here before, which is routine.
fn adopt(
    mut attributes: Attributes,
    identity: Identity,
    peer: &config::Peer,
    asn: u32,
) -> Result<Option<Attributes>, Ignored> {
    let (path, global) = (&mut attributes.as_path, identity.global_asn());
    match peer.link.relation {
        // RFC 5065, section 5.
        Relation::External if path.has_members() => return Err(Ignored::Malformed),
        Relation::External if peer.inbound.checks_first_asn && path.neighbor() != Some(asn) => {
            return Err(Ignored::FirstAS);
        }
        Relation::Internal | Relation::Client if path.has_members() && identity.confederation.is_none() => {
            return Err(Ignored::Malformed);
        }
        Relation::Confederate if !path.starts_with_members() => return Err(Ignored::Malformed),
        // The routers behind this one see an ordinary path, with nothing on it that they would take for a loop.
        Relation::Provider => {
            path.drop_members();
            path.replace(global, asn);
            path.prepend(asn);
            attributes.communities.push(community::NO_EXPORT);
        }
        Relation::Guest if path.length() > 0 => return Err(Ignored::NotImported),
        // The world sees no more than our own AS number, so the origin is what lets a normal route win there.
        Relation::Guest => {
            let mut as_path = AsPath::default();
            if identity.confederation.is_some() {
                as_path.prepend_member(asn);
            }
            let communities =
                attributes.communities.into_iter().filter(|one| *one == community::GRACEFUL_SHUTDOWN).collect();
            attributes = Attributes { as_path, communities, origin: Attributes::INCOMPLETE, ..Attributes::default() };
        }
        _ => {}
    }
    if attributes.as_path.count(global) > peer.inbound.allowed_own_asns {
        return Err(Ignored::OwnAS);
    }
    let has_looped = attributes.as_path.has_member(identity.asn)
        || attributes.originator == Some(identity.router_id)
        || attributes.cluster_list.contains(&identity.cluster_id);
    let last_resort = peer.link.relation.is_emergency().then_some(LAST_RESORT);
    // RFC 8326.
    let draining = (peer.is_shut_down || attributes.communities.contains(&community::GRACEFUL_SHUTDOWN)).then_some(0);
    attributes.local_preference =
        last_resort.or(draining).or(peer.inbound.local_preference).or(attributes.local_preference);
    Ok((!has_looped).then_some(attributes))
}

/// Where to send a route's packets. The link-local address counts when the session has no other, or the route has none.
fn gateway(next_hop: IpAddr, link_local: Option<Ipv6Addr>, peer: ScopedAddress, link: Option<u32>) -> ScopedAddress {
    let is_global = is_usable_gateway(next_hop.into());
    match link_local.zip(link).filter(|_| next_hop.is_ipv6() && (peer.scope != 0 || !is_global)) {
        Some((address, scope)) => ScopedAddress { address: address.into(), scope },
        None => next_hop.into(),
    }
}

fn is_usable_gateway(gateway: ScopedAddress) -> bool {
    match gateway.address.to_canonical() {
        IpAddr::V4(address) => is_legal_ipv4(address),
        IpAddr::V6(address) if address.is_unicast_link_local() => gateway.scope != 0,
        IpAddr::V6(address) => is_legal_ipv6(address),
    }
}

/// Whether any host's packets to it could be forwarded.
fn is_routable(prefix: IpNet) -> bool {
    match prefix.addr() {
        IpAddr::V4(address) => !address.is_loopback() && !address.is_multicast() && !address.is_link_local(),
        IpAddr::V6(address) => !address.is_loopback() && !address.is_multicast() && !address.is_unicast_link_local(),
    }
}

/// The next hop of a prefix and whether it is a mapping, or why it is not taken.
fn evaluate(
    prefix: IpNet,
    (next_hop, gateway): (IpAddr, ScopedAddress),
    identity: Identity,
    policy: &Policy,
) -> Result<(ScopedAddress, bool), Ignored> {
    match identity.mapping_side(prefix) {
        None if !policy.has_routes() && policy.has_mappings() => Err(Ignored::OutsidePrefix),
        _ if !policy.allows_prefix(prefix, identity) => Err(Ignored::NotImported),
        Some(ipv4) if mapping::ipv6_side(ipv4, next_hop).is_some() => Ok((next_hop.into(), true)),
        None if is_routable(prefix) && is_usable_gateway(gateway) => Ok((gateway, false)),
        _ => Err(Ignored::UnusableAddress),
    }
}

impl Speaker {
    pub(super) fn import(&mut self, address: ScopedAddress, update: Update, now: Instant) -> Result<(), Notification> {
        let (identity, upstream) = (self.config.identity, self.config.upstream_asn);
        let Some(peer) = self.peers.get_mut(&address) else { return Ok(()) };
        let (settings, Some(established)) = (peer.settings.clone(), &mut peer.established) else { return Ok(()) };
        let (session, router_id, families) = (established.session, established.router_id, established.families);
        established.last_update = now;
        if let Some(family) = update.end_of_rib {
            established.awaits_end_of_rib[family as usize] = false;
            if established.awaits_end_of_rib == [false; 2] {
                (peer.has_sent_table, peer.stale_until) = (true, None);
            }
            self.drop_stale(address, |prefix| Family::of(prefix.addr()) == family);
            self.revision += 1;
            // A range may have thousands of members, and is looked at with each tick.
            match settings.is_range() {
                true if settings.inbound.policy.is_empty() => {}
                true => self.startup.last_arrival = now,
                false => self.follow_startup(now),
            }
            return Ok(());
        }
        let (asn, link, policy) = (established.asn, peer.interface, &settings.inbound.policy);
        let attributes = update.attributes.ok_or(Ignored::Malformed).and_then(|attributes| {
            let is_wanted = policy.allows_attributes(&attributes, identity);
            adopt(attributes, identity, &settings, asn)
                .and_then(|adopted| is_wanted.then_some(adopted).ok_or(Ignored::NotImported))
        });
        // Until a provider is chosen, its routes are only measured.
        if settings.link.relation == Relation::Provider && settings.inbound.policy.is_empty() {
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
            let next_hops = (next_hop, gateway(next_hop, update.link_local_next_hop, address, link));
            let mut shared: [Option<Arc<Path>>; 2] = Default::default();
            for prefix in prefixes.into_iter().filter(|prefix| families[Family::of(prefix.addr()) as usize]) {
                let outcome = attributes.as_ref().map_err(|why| *why).and_then(|attributes| {
                    let Some(attributes) = attributes else { return Ok(None) };
                    let (next_hop, is_mapping) = evaluate(prefix, next_hops, identity, policy)?;
                    let originator = attributes.originator.unwrap_or(router_id);
                    let new =
                        || Arc::new(Path { sender, originator, next_hop, is_mapping, attributes: attributes.clone() });
                    Ok(Some(shared[usize::from(is_mapping)].get_or_insert_with(new).clone()))
                });
                self.take(address, prefix, outcome);
            }
        }
        self.check_limit(address)
    }

    fn take(&mut self, address: ScopedAddress, prefix: IpNet, outcome: Result<Option<Arc<Path>>, Ignored>) {
        let Some(peer) = self.peers.get_mut(&address) else { return };
        // Many routers send our own routes back to us.
        let is_echo = || peer.established.as_ref().is_some_and(|established| established.sent.contains(prefix));
        match outcome {
            Err(why) if peer.ignored.len() < MAX_IGNORED && !(why == Ignored::OwnAS && is_echo()) => {
                peer.ignored.insert(prefix, why)
            }
            _ => peer.ignored.remove(prefix),
        };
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

    /// Removes all that a peer's earlier session left.
    pub(super) fn give_up_on_restart(&mut self, address: ScopedAddress) {
        if self.peers.get_mut(&address).and_then(|peer| peer.stale_until.take()).is_some() {
            self.drop_stale(address, |_| true);
            self.revision += 1;
        }
    }

    /// Removes some of what a peer's earlier session left.
    pub(super) fn drop_stale(&mut self, address: ScopedAddress, is_meant: impl Fn(IpNet) -> bool) {
        let Some(peer) = self.peers.get(&address).filter(|peer| peer.may_have_stale_routes) else { return };
        let current = peer.established.as_ref().map(|established| established.session);
        self.drop_routes(address, |prefix, sender| Some(sender.session) != current && is_meant(prefix));
    }
}
