//! What is known about one neighbour, across its connections.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;

use super::SessionId;
use super::import::Ignored;
use super::liveness::Liveness;
use super::startup::Release;
use crate::net::{PrefixMap, PrefixSet, ScopedAddress};
use crate::subsystems::bgp::config::{self, Password};
use crate::subsystems::bgp::wire::{GracefulRestart, Negotiated};

pub(super) struct Peer {
    pub settings: Arc<config::Peer>,
    /// One, or two while a collision is being resolved.
    pub sessions: SmallVec<[SessionId; 2]>,
    pub established: Option<Established>,
    /// The prefixes for which it has a path in the table.
    pub received: PrefixSet,
    /// The routes that it offers now and that were not taken.
    pub ignored: PrefixMap<Ignored>,
    /// The index of the link that it was on when its session last came up.
    pub interface: Option<u32>,
    /// When the routes that it had before restarting must go.
    pub stale_until: Option<Instant>,
    pub may_have_stale_routes: bool,
    pub liveness: Liveness,
    /// Its latest session has brought its whole table.
    pub has_sent_table: bool,
    /// None while a call is being made.
    pub next_dial: Option<Instant>,
    /// After it sent too many prefixes.
    pub refused_until: Option<Instant>,
    pub shuts_down_at: Option<Instant>,
    pub last_error: Option<String>,
}

pub(super) struct Established {
    pub session: SessionId,
    pub since: Instant,
    /// The same by the wall clock, fixed once so that a status which holds it never changes for that alone.
    pub since_text: String,
    pub local_address: IpAddr,
    /// What this node gives as the next hop of IPv4 routes and of IPv6 routes.
    pub own_next_hops: [Option<IpAddr>; 2],
    pub asn: u32,
    pub router_id: Ipv4Addr,
    pub negotiated: Negotiated,
    /// IPv4 and IPv6, if both ends have them.
    pub families: [bool; 2],
    pub awaits_end_of_rib: [bool; 2],
    pub has_extended_next_hop: bool,
    pub has_route_refresh: bool,
    pub graceful_restart: Option<GracefulRestart>,
    /// What it has been told of, and what it must be told of again. Neither can outgrow the table,
    /// so a peer that stops reading costs no more than one that keeps up.
    pub sent: PrefixSet,
    pub pending: PrefixSet,
    pub release: Release,
    pub owes_end_of_rib: bool,
    pub last_update: Instant,
    /// What a provider has shown before being chosen.
    pub has_offered_routes: bool,
    pub hops_to_upstream: Option<usize>,
}

impl Peer {
    pub fn new(settings: Arc<config::Peer>, first_call: Instant) -> Self {
        Self {
            settings,
            sessions: SmallVec::new(),
            established: None,
            received: PrefixSet::default(),
            ignored: PrefixMap::default(),
            interface: None,
            stale_until: None,
            may_have_stale_routes: false,
            liveness: Liveness::default(),
            has_sent_table: false,
            next_dial: Some(first_call),
            refused_until: None,
            shuts_down_at: None,
            last_error: None,
        }
    }

    /// Its address as people write it, with the name of its link if it needs one.
    pub fn describe(&self, address: ScopedAddress) -> String {
        self.settings.link.device.map_or_else(|| address.to_string(), |(name, _)| format!("{}%{name}", address.address))
    }

    pub fn may_connect(&self, now: Instant) -> bool {
        !self.settings.is_shut_down
            && self.settings.link.password != Password::Missing
            && self.refused_until.is_none_or(|until| until <= now)
    }

    /// Says so once for each call that is due.
    pub fn should_dial(&mut self, now: Instant) -> bool {
        let is_idle = self.settings.link.dial_port.is_some() && self.sessions.is_empty() && self.may_connect(now);
        self.next_dial.take_if(|due| is_idle && *due <= now).is_some()
    }

    /// With jitter, so that a reflector's clients do not all come back in the same instant.
    pub fn dial_later(&mut self, now: Instant) {
        self.next_dial = Some(now + self.settings.timers.connect_retry.mul_f32(0.75 + fastrand::f32() / 4.0));
    }

    pub fn is_forgettable(&self, now: Instant) -> bool {
        self.settings.link.dial_port.is_none()
            && self.sessions.is_empty()
            && self.received.is_empty()
            && self.refused_until.is_none_or(|until| until <= now)
    }
}
