//! What is known about one neighbour, across its connections.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use smallvec::SmallVec;

use super::SessionId;
use super::import::Ignored;
use crate::net::PrefixSet;
use crate::subsystems::bgp::config::{self, Password};
use crate::subsystems::bgp::wire::{GracefulRestart, Negotiated};

pub(super) struct Peer {
    pub settings: Arc<config::Peer>,
    /// One, or two while a collision is being resolved.
    pub sessions: SmallVec<[SessionId; 2]>,
    pub established: Option<Established>,
    /// The prefixes for which it has a path in the table.
    pub received: PrefixSet,
    /// The first of the routes that were not taken, and how many more there were.
    pub ignored: (BTreeMap<IpNet, Ignored>, usize),
    /// When the routes that it had before restarting must go.
    pub stale_until: Option<Instant>,
    pub may_have_stale_routes: bool,
    /// It has sent End-of-RIB, or said that it cannot be waited for.
    pub has_sent_table: bool,
    /// None while a call is being made.
    pub next_dial: Option<Instant>,
    /// After it sent too many prefixes.
    pub refused_until: Option<Instant>,
    pub last_error: Option<String>,
}

pub(super) struct Established {
    pub session: SessionId,
    pub since: Instant,
    /// The same by the wall clock, fixed once so that a status which holds it never changes for that alone.
    pub since_text: String,
    pub local_address: IpAddr,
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
    pub owes_end_of_rib: bool,
    /// What a provider has shown before being chosen.
    pub has_offered_routes: bool,
    pub hops_to_upstream: Option<usize>,
}

impl Peer {
    pub fn new(settings: Arc<config::Peer>, now: Instant) -> Self {
        Self {
            settings,
            sessions: SmallVec::new(),
            established: None,
            received: PrefixSet::default(),
            ignored: Default::default(),
            stale_until: None,
            may_have_stale_routes: false,
            has_sent_table: false,
            next_dial: Some(now),
            refused_until: None,
            last_error: None,
        }
    }

    pub fn may_connect(&self, now: Instant) -> bool {
        self.settings.link.password != Password::Missing && self.refused_until.is_none_or(|until| until <= now)
    }

    /// Says so once for each call that is due.
    pub fn should_dial(&mut self, now: Instant) -> bool {
        let is_idle = self.settings.link.dial_port.is_some() && self.sessions.is_empty() && self.may_connect(now);
        self.next_dial.take_if(|due| is_idle && *due <= now).is_some()
    }

    /// With jitter, so that a reflector's clients do not all come back in the same instant.
    pub fn dial_later(&mut self, connect_retry: Duration, now: Instant) {
        self.next_dial = Some(now + connect_retry.mul_f32(0.75 + fastrand::f32() / 4.0));
    }

    pub fn is_forgettable(&self, now: Instant) -> bool {
        self.settings.link.dial_port.is_none()
            && self.sessions.is_empty()
            && self.received.is_empty()
            && self.may_connect(now)
    }
}
