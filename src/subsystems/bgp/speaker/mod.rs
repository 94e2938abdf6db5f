//! Every session's state, and the routing table that they share. No I/O.
//!
//! Whoever owns a connection passes what arrives to [`Speaker::receive`] and asks [`Speaker::poll`] what
//! to send. Each call does a bounded amount of work, so no burst on one session can starve the others' keepalives.

mod configure;
mod decision;
mod export;
mod handover;
mod import;
mod links;
mod path;
mod peer;
mod rib;
mod session;
mod summary;
mod tables;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::Instant;

use ipnet::Ipv4Net;
use peer::Peer;
use rib::Rib;
use session::Session;

use super::Advertised;
use super::config::Config;
use crate::net::{PrefixSet, ScopedAddress};
use crate::subsystems::bfd;
use crate::subsystems::siit::Learned;

pub use summary::{Announcement, IgnoredRoute};
pub use tables::{ListedPath, Standing};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionId(u64);

/// What the speaker needs from the world outside.
#[derive(Debug, PartialEq)]
pub enum Action {
    /// Call [`Speaker::poll`] for this session.
    Wake(SessionId),
    Dial(ScopedAddress),
    /// Start, change or with no timers stop BFD between a local address and a peer.
    Bfd {
        local: IpAddr,
        peer: ScopedAddress,
        timers: Option<bfd::Timers>,
    },
}

pub struct Speaker {
    config: Config,
    /// Those with an `address`, and members of a range that have a session or stale routes.
    peers: HashMap<ScopedAddress, Peer>,
    sessions: HashMap<SessionId, Session>,
    sessions_opened: u64,
    /// Established peers that may be sent anything. Most of a reflector's are servers, which may not.
    listeners: BTreeSet<ScopedAddress>,
    rib: Rib,
    /// The mappings that this node announces, and whether each is healthy.
    own: BTreeMap<Ipv4Net, (Advertised, Option<bool>)>,
    /// Best paths that have changed since the agent last collected them.
    changed_mappings: HashMap<Ipv4Net, Option<Learned>>,
    changed_routes: PrefixSet,
    /// The revision of the table's gateways that the agent has, and the one that it has given costs for.
    told_gateways: u64,
    looked_up_gateways: u64,
    /// While it is starting, when it began and when a peer last finished sending its table.
    starting: Option<(Instant, Instant)>,
    /// The agent has said what this node announces, so start-up may end.
    knows_own: bool,
    /// The last error of any member of each range, by the range's name.
    range_errors: BTreeMap<String, String>,
    /// How many sessions have ended, by the name of the peer or range.
    session_ends: BTreeMap<String, u64>,
    refused_connections: u64,
    actions: Vec<Action>,
    /// Goes up whenever a summary would differ.
    pub revision: u64,
}

impl Speaker {
    pub fn new(config: Config, now: Instant) -> Self {
        let mut speaker = Self {
            config: config.clone(),
            peers: HashMap::new(),
            sessions: HashMap::new(),
            sessions_opened: 0,
            listeners: BTreeSet::new(),
            rib: Rib::default(),
            own: BTreeMap::new(),
            changed_mappings: HashMap::new(),
            changed_routes: PrefixSet::default(),
            told_gateways: 0,
            looked_up_gateways: 0,
            starting: Some((now, now)),
            knows_own: false,
            range_errors: BTreeMap::new(),
            session_ends: BTreeMap::new(),
            refused_connections: 0,
            actions: Vec::new(),
            revision: 0,
        };
        speaker.configure(config, now);
        speaker
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    /// Whether the table may still lack what the last run knew.
    pub fn is_starting(&self) -> bool {
        self.starting.is_some()
    }

    pub fn has_all_mappings(&self) -> bool {
        !self.is_starting() || self.config.peers.iter().all(|peer| !peer.inbound.policy.has_mappings())
    }

    /// Call it once everything that this node announces has been passed to [`Self::advertise`].
    pub fn ready_to_finish_starting(&mut self, now: Instant) {
        self.knows_own = true;
        self.finish_starting(now);
    }

    /// Runs the timers that belong to no connection. Call it a few times a second.
    pub fn tick(&mut self, now: Instant) {
        let mut expired = Vec::new();
        for (address, peer) in &mut self.peers {
            if peer.should_dial(now) {
                self.actions.push(Action::Dial(*address));
            }
            expired.extend(peer.stale_until.take_if(|until| *until <= now).map(|_| *address));
        }
        for address in expired {
            self.drop_stale(address, |_| true);
        }
        self.peers.retain(|_, peer| !peer.is_forgettable(now));
        self.finish_starting(now);
    }

    /// Start-up ends when everyone who feeds us has sent End-of-RIB, or else after the restart time. Nobody
    /// knows who is in a range, so there it ends once the newcomers have stopped for two retry intervals.
    fn finish_starting(&mut self, now: Instant) {
        let Some((began, last_arrival)) = self.starting else { return };
        let feeds_us = |settings: &super::config::Peer| !settings.inbound.policy.is_empty();
        let has_range = self.config.peers.iter().any(|peer| peer.is_range() && feeds_us(peer));
        let is_complete = (!has_range || now >= last_arrival + 2 * self.config.timers.connect_retry)
            && self.knows_own
            && self.own.values().all(|(_, health)| health.is_some())
            && self.peers.values().all(|peer| !feeds_us(&peer.settings) || peer.has_sent_table);
        if is_complete || now >= began + self.config.restart {
            self.starting = None;
            self.revision += 1;
            self.actions.extend(self.sessions.keys().map(|id| Action::Wake(*id)));
        }
    }
}
