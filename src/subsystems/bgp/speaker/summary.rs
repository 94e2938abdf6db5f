//! What the speaker has to say about itself.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};

use super::offer::Unsent;
use super::peer::Peer;
use super::session::State;
use super::{Drain, Speaker};
use crate::api::PeerStatus;
use crate::net::ScopedAddress;
use crate::subsystems::bfd;
use crate::subsystems::bgp::config;
use crate::subsystems::bgp::peering::{CandidateRoutes, Progress, Sessions};

/// The most ignored routes that are listed for each peer, which may be sending a whole Internet table.
const MAX_LISTED: usize = 100;
/// BFD sends once a second until it is up.
const BFD_START: Duration = Duration::from_secs(5);

/// A route or a learned mapping that is not used.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct IgnoredRoute {
    pub prefix: String,
    pub reason: String,
    /// The peer that sent it, or the router that it came from.
    pub from: String,
}

/// How far one of this node's own mappings has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Announcement {
    Unchecked,
    Unhealthy,
    /// No established peer's export list covers it.
    Unheard,
    Drained,
    Made,
}

impl Speaker {
    fn describe(&self, address: ScopedAddress, peer: &Peer, now: Instant) -> PeerStatus {
        let has = |wanted: fn(&State) -> bool| {
            peer.sessions.iter().filter_map(|id| self.sessions.get(id)).any(|session| wanted(&session.state))
        };
        let state = match () {
            () if peer.established.is_some() => "Established",
            () if has(|state| matches!(state, State::OpenConfirm(_))) => "OpenConfirm",
            () if !peer.sessions.is_empty() => "OpenSent",
            () if peer.settings.is_shut_down => "Shutdown",
            () if peer.may_connect(now) => "Active",
            () => "Idle",
        };
        PeerStatus {
            name: peer.settings.name.clone(),
            address: peer.describe(address),
            state: state.to_owned(),
            established: peer.established.is_some().into(),
            established_at: peer.established.as_ref().map(|established| established.since_text.clone()),
            received: peer.received.len() as u32,
            sent: peer.established.as_ref().map_or(0, |established| established.sent.len() as u32),
            ignored: peer.ignored.len() as u32,
            bfd: peer.liveness.bfd.map(|state| format!("{state:?}")),
            last_error: peer.last_error.clone(),
            node: None,
        }
    }

    /// A row for each peer whose address is not known, or not usable without its link.
    fn unfound_peers(&self) -> impl Iterator<Item = PeerStatus> {
        let on_links = self.config.peers.iter().filter_map(|settings| Some((settings, settings.link.device?)));
        let unfound = on_links.filter(|(settings, _)| {
            !settings.is_range() && self.peers.values().all(|peer| peer.settings.name != settings.name)
        });
        unfound.map(|(settings, (device, index))| PeerStatus {
            name: settings.name.clone(),
            address: device.to_string(),
            state: if settings.is_shut_down { "Shutdown" } else { "Idle" }.to_owned(),
            last_error: Some(match index {
                None => format!("there is no device {device} on this node: create it, or correct the name"),
                Some(_) => format!(
                    "no router has advertised itself on {device}: check the link, and that the peer sends IPv6 router advertisements"
                ),
            }),
            ..PeerStatus::default()
        })
    }

    /// A row for each neighbour, the members of ranges included, with its uptime in seconds.
    pub fn sessions(&self, now: Instant) -> Vec<(PeerStatus, Option<u64>)> {
        let mut peers: Vec<_> = self.peers.iter().collect();
        peers.sort_by_key(|(address, peer)| (&peer.settings.name, **address));
        let uptime = |peer: &Peer| peer.established.as_ref().map(|established| (now - established.since).as_secs());
        let found = peers.into_iter().map(|(address, peer)| (self.describe(*address, peer, now), uptime(peer)));
        found.chain(self.unfound_peers().map(|row| (row, None))).collect()
    }

    /// A row for each entry of the spec's `peers`. A range's row sums up its members.
    pub fn peers(&self, now: Instant) -> Vec<PeerStatus> {
        let ranges = self.config.peers.iter().filter(|settings| settings.is_range());
        let mut rows: Vec<PeerStatus> = ranges
            .map(|range| PeerStatus {
                name: range.name.clone(),
                address: range.addresses.to_string(),
                state: if range.is_shut_down { "Shutdown" } else { "Listening" }.to_owned(),
                last_error: self.range_errors.get(&range.name).cloned(),
                ..PeerStatus::default()
            })
            .collect();
        let range_count = rows.len();
        for (address, peer) in &self.peers {
            match rows[..range_count].iter_mut().find(|row| row.name == peer.settings.name) {
                Some(row) => {
                    row.established += u32::from(peer.established.is_some());
                    row.received += peer.received.len() as u32;
                    row.sent += peer.established.as_ref().map_or(0, |established| established.sent.len() as u32);
                    row.ignored += peer.ignored.len() as u32;
                    if let Some(state) = peer.liveness.bfd.filter(|state| row.bfd.is_none() || *state != bfd::State::Up)
                    {
                        row.bfd = Some(format!("{state:?}"));
                    }
                }
                None => rows.push(self.describe(*address, peer, now)),
            }
        }
        rows.extend(self.unfound_peers());
        rows.sort_by(|first, second| first.name.cmp(&second.name));
        rows
    }

    /// The peers that should have a session and have none, by name.
    pub fn missing_peers(&self, now: Instant) -> Vec<PeerStatus> {
        let is_expected = |peer: &Peer| {
            !peer.settings.is_range() && !peer.settings.is_shut_down && !peer.settings.link.relation.is_emergency()
        };
        let missing = self.peers.iter().filter(|(_, peer)| is_expected(peer) && peer.established.is_none());
        let mut rows = Vec::from_iter(missing.map(|(address, peer)| self.describe(*address, peer, now)));
        rows.extend(self.unfound_peers().filter(PeerStatus::is_down));
        rows.sort_by(|first, second| first.name.cmp(&second.name));
        rows
    }

    /// The name and address of the first peer whose BFD has had time to come up, and is not up.
    pub fn peers_without_bfd(&self, now: Instant) -> BTreeSet<(String, String)> {
        let has_had_time =
            |peer: &Peer| peer.established.as_ref().is_some_and(|established| now >= established.since + BFD_START);
        let lacking = self.peers.iter().filter(|(_, peer)| {
            peer.liveness.bfd.is_some_and(|state| state != bfd::State::Up)
                && has_had_time(peer)
                && !peer.settings.link.relation.is_emergency()
        });
        lacking.map(|(address, peer)| (peer.settings.name.clone(), peer.describe(*address))).collect()
    }

    pub fn ignored_routes(&self) -> impl Iterator<Item = IgnoredRoute> {
        self.peers.iter().flat_map(|(address, peer)| {
            peer.ignored.iter().take(MAX_LISTED).map(move |(prefix, why)| IgnoredRoute {
                prefix: prefix.to_string(),
                reason: format!("{why:?}"),
                from: peer.describe(*address),
            })
        })
    }

    pub fn session_ends(&self, name: &str) -> u64 {
        self.session_ends.get(name).copied().unwrap_or_default()
    }

    /// Connections from addresses that are not peers, or from peers that must wait.
    pub fn refused_connections(&self) -> u64 {
        self.refused_connections
    }

    /// Why no peer can use a prefix that this node announces. A peer that has no session may yet be able to.
    pub fn why_unheard(&self, prefix: IpNet) -> Option<String> {
        let path = self.rib.best(prefix).filter(|path| path.sender.is_none())?;
        let family = if prefix.addr().is_ipv4() { "IPv4" } else { "IPv6" };
        let mut first_reason = None;
        for (address, peer) in self.listeners.iter().filter_map(|address| Some((*address, self.peers.get(address)?))) {
            let (name, is_given) =
                (&peer.settings.name, |next_hop: IpAddr| peer.settings.outbound.next_hops.contains(&next_hop));
            // With no router between, nothing can be carrying an IPv4-mapped next hop.
            let is_useless = |next_hop: IpAddr| {
                next_hop != next_hop.to_canonical() && peer.interface.is_some() && !is_given(next_hop)
            };
            let no_next_hop = || {
                format!("this node has no {family} address on the link to {name}: add one, or set the peer's nextHops")
            };
            match peer.offer(address, prefix, path, &self.config, self.drain) {
                None => {}
                Some(Err(Unsent::FamilyNotEnabled)) => {
                    first_reason
                        .get_or_insert_with(|| format!("{name} has not enabled {family} unicast: enable it there"));
                }
                Some(Err(Unsent::NoNextHop)) => _ = first_reason.get_or_insert_with(no_next_hop),
                Some(Ok(offer)) if is_useless(offer.next_hop) => _ = first_reason.get_or_insert_with(no_next_hop),
                Some(_) => return None,
            }
        }
        let is_allowed =
            |peer: &Arc<config::Peer>| peer.outbound.policy.allows(prefix, &path.attributes, self.config.identity);
        // An emergency brings a peer of its own.
        let may_be_heard = self.config.upstream_asn.is_some() || self.config.peers.iter().any(is_allowed);
        let advice = match self.config.peers.is_empty() {
            true => "this node has no peers: add one, or check their nodeSelectors",
            false => "no peer's export allows it: add it to export.routes",
        };
        first_reason.or((!may_be_heard).then(|| advice.to_owned()))
    }

    /// A standby counts as announced even while a better path keeps it quiet.
    pub fn announcement(&self, prefix: Ipv4Net) -> Announcement {
        let would_hear = |address: &ScopedAddress| {
            self.peers.get(address).is_some_and(|peer| peer.settings.outbound.policy.allows_mapping(prefix))
        };
        match self.own.get(&prefix).and_then(|(_, health)| *health) {
            None => Announcement::Unchecked,
            Some(false) => Announcement::Unhealthy,
            Some(true) if self.drain == Drain::Drained => Announcement::Drained,
            Some(true) if self.listeners.iter().any(would_hear) => Announcement::Made,
            Some(true) => Announcement::Unheard,
        }
    }
}

impl Sessions for Speaker {
    fn has_had_time(&self, now: Instant) -> bool {
        self.caught_up().has_all.routes || now - self.startup.began > 2 * self.config.timers.connect_retry
    }

    fn has_upstream(&self) -> bool {
        self.rib.upstream_paths(self.looked_up_gateways).any(|(_, is_last_resort)| !is_last_resort)
    }

    fn progress(&self, address: IpAddr, now: Instant) -> Progress {
        let address = ScopedAddress::from(address);
        let Some(peer) = self.peers.get(&address) else { return Progress::Waiting };
        match &peer.established {
            Some(established) => Progress::Up(CandidateRoutes {
                has_offered_routes: established.has_offered_routes,
                has_sent_table: peer.has_sent_table,
                hops_to_upstream: established.hops_to_upstream,
                reaches_upstream: self
                    .rib
                    .upstream_paths(self.looked_up_gateways)
                    .any(|(upstream_path, _)| upstream_path == address),
            }),
            None if !peer.may_connect(now) => Progress::OverLimit,
            None if peer.last_error.is_some() => Progress::Ended,
            None => Progress::Waiting,
        }
    }
}
