//! Every session's state, and the routing table that they share. No I/O.
//!
//! Whoever owns a connection passes what arrives to [`Speaker::receive`] and asks [`Speaker::poll`] what
//! to send. Each call does a bounded amount of work, so no burst on one session can starve the others' keepalives.

mod configure;
mod decision;
mod drain;
mod export;
mod handover;
mod import;
mod links;
mod liveness;
mod offer;
mod path;
mod peer;
mod rib;
mod session;
mod startup;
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
use startup::Startup;

use super::Advertised;
use super::config::Config;
use crate::net::{PrefixSet, ScopedAddress};
use crate::subsystems::bfd;
use crate::subsystems::siit::Learned;

pub use drain::Drain;
pub use startup::{CaughtUp, Start};
pub use summary::{Announcement, IgnoredRoute};
pub use tables::{AdvertisedPath, ListedPath, Standing};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionId(u64);

/// What the speaker needs from the world outside.
#[derive(Debug, PartialEq)]
pub enum Action {
    /// Call [`Speaker::poll`] for this session.
    Wake(SessionId),
    Dial(ScopedAddress),
    /// Call [`Speaker::ping_answered`] if it answers.
    Ping(ScopedAddress),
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
    startup: Startup,
    drain: Drain,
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
    pub fn new(config: Config, start: Start, now: Instant) -> Self {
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
            startup: Startup::new(start, now),
            drain: Drain::Serving,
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

    /// Runs the timers that belong to no connection. Call it a few times a second.
    pub fn tick(&mut self, now: Instant) {
        self.finish_drains(now);
        self.watch_restarting_peers(now);
        let mut expired = Vec::new();
        for (address, peer) in &mut self.peers {
            if peer.should_dial(now) {
                self.actions.push(Action::Dial(*address));
            }
            expired.extend(peer.stale_until.filter(|until| *until <= now).map(|_| *address));
        }
        for address in expired {
            self.give_up_on_restart(address);
        }
        self.peers.retain(|_, peer| !peer.is_forgettable(now));
        self.notice_quiet_peers(now);
        self.follow_startup(now);
    }
}
