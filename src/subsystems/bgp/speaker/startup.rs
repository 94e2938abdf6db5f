//! The time from the speaker's start until it has its peers' tables again (RFC 4724, section 4.1).
//!
//! Routes and mappings are waited for apart, and each only from the peers that it is imported from.

use std::time::{Duration, Instant};

use super::peer::Peer;
use super::{Action, Drain, Speaker};
use crate::net::ScopedAddress;
use crate::subsystems::bgp::config;
use crate::subsystems::bgp::policy::Policy;

/// A peer without the graceful restart capability sends no End-of-RIB. Its table is whole once it has been this quiet.
const QUIET_TIME: Duration = Duration::from_secs(2);
const HEAD_START: Duration = Duration::from_millis(250);

/// What the agent knows of the run before this one.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Start {
    /// The speaker was there when the agent started, so its peers may have routes from an earlier run.
    pub may_be_restart: bool,
    /// An earlier run's speaker has left the kernel as it is, with no reboot or cleanup since.
    pub is_warm: bool,
    /// The kernel can forward all that this speaker has ever drawn.
    pub has_kept_forwarding: bool,
}

/// One value for routes and one for mappings.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tables {
    pub routes: bool,
    pub mappings: bool,
}

/// How far start-up has got. It never goes back.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CaughtUp {
    /// Every peer that is there has sent its table, so best paths mean something.
    pub can_select: Tables,
    /// Every peer has, so whatever an earlier run left and nobody has sent again can go.
    pub has_all: Tables,
}

/// How much a peer may be told yet. This node's own routes are never held back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Release {
    OwnRoutes,
    AllRoutes,
    EndOfRib,
}

pub(super) struct Startup {
    pub start: Start,
    pub began: Instant,
    /// When a member of a range last came, or finished its table.
    pub last_arrival: Instant,
    pub caught_up: CaughtUp,
    /// The agent has said all that this node announces.
    has_own_routes: bool,
    is_over: bool,
}

/// A peer, or the members of a range that may still come, whose table is missing.
struct Awaited {
    address: Option<ScopedAddress>,
    tables: Tables,
    /// It has had time to connect, and has not.
    is_absent: bool,
    /// It is restarting too, and may be waiting for us.
    may_wait_for_us: bool,
}

impl Tables {
    const BOTH: Self = Self { routes: true, mappings: true };

    fn of(policy: &Policy) -> Self {
        Self { routes: policy.has_routes(), mappings: policy.has_mappings() }
    }

    fn meets(self, other: Self) -> bool {
        (self.routes && other.routes) || (self.mappings && other.mappings)
    }

    /// Adds each table that none of `awaited` has a part in.
    fn add_unless<'a>(&mut self, awaited: impl Iterator<Item = &'a Awaited> + Clone) {
        self.routes |= !awaited.clone().any(|one| one.tables.routes);
        self.mappings |= !awaited.into_iter().any(|one| one.tables.mappings);
    }
}

impl Startup {
    pub fn new(start: Start, now: Instant) -> Self {
        Self {
            start,
            began: now,
            last_arrival: now,
            caught_up: CaughtUp::default(),
            has_own_routes: false,
            is_over: false,
        }
    }
}

/// How long a peer gets to connect. One that has been silent for its hold time is dead by any measure.
fn patience(peer: &config::Peer) -> Duration {
    (2 * peer.timers.connect_retry).max(peer.timers.hold)
}

impl Peer {
    fn is_restarting(&self) -> bool {
        self.established
            .as_ref()
            .and_then(|established| established.graceful_restart)
            .is_some_and(|restart| restart.is_restarting)
    }
}

impl Speaker {
    pub fn caught_up(&self) -> CaughtUp {
        self.startup.caught_up
    }

    /// Whether it tells peers that it is restarting, and holds back what could mislead them.
    pub(super) fn is_restarting(&self) -> bool {
        self.config.identity.graceful_restart && self.startup.start.may_be_restart && !self.startup.is_over
    }

    /// When sessions with a peer may begin. Its BFD may not have noticed yet that the last run has gone, and would end
    /// a new session when it did. It may have slowed that BFD down to a packet a second.
    pub fn first_session_at(&self, peer: &config::Peer) -> Instant {
        let timers = peer.bfd.filter(|_| self.config.identity.graceful_restart && self.startup.start.is_warm);
        let detection_time =
            timers.map(|timers| timers.interval.max(Duration::from_secs(1)) * timers.multiplier.into());
        self.startup.began + detection_time.unwrap_or_default().min(self.config.restart / 2)
    }

    /// A call that has been kept waiting goes first. A second connection would look like a second restart, which costs
    /// the routes that the peer has kept.
    pub(super) fn first_call_at(&self, peer: &config::Peer, now: Instant) -> Instant {
        let first_session = self.first_session_at(peer);
        if first_session > self.startup.began { now.max(first_session + HEAD_START) } else { now }
    }

    pub(super) fn has_kept_forwarding(&self) -> bool {
        self.startup.start.has_kept_forwarding || self.startup.is_over
    }

    /// Call it once all that this node announces has been passed to [`Self::announce`] and [`Self::advertise`].
    pub fn own_routes_are_known(&mut self, now: Instant) {
        if !std::mem::replace(&mut self.startup.has_own_routes, true) {
            self.follow_startup(now);
        }
    }

    pub(super) fn first_release(&self, peer: &config::Peer) -> Release {
        let is_held = self.is_restarting() && !peer.outbound.policy.is_empty() && !peer.link.relation.is_emergency();
        if is_held { Release::OwnRoutes } else { Release::EndOfRib }
    }

    /// Takes the place of End-of-RIB from the peers that never promised one.
    pub(super) fn notice_quiet_peers(&mut self, now: Instant) {
        for peer in self.peers.values_mut().filter(|peer| !peer.has_sent_table) {
            peer.has_sent_table = peer.established.as_ref().is_some_and(|established| {
                established.graceful_restart.is_none() && now >= established.last_update + QUIET_TIME
            });
        }
    }

    fn awaited(&self, now: Instant) -> Vec<Awaited> {
        let is_late = |peer: &config::Peer| now >= self.first_session_at(peer) + patience(peer);
        // After a boot, links are still coming up.
        let is_cut_off = |peer: &config::Peer| self.startup.start.is_warm && self.has_dead_link(peer);
        let mut awaited = Vec::new();
        for (address, peer) in self.peers.iter().filter(|(_, peer)| !peer.has_sent_table && !peer.settings.is_shut_down)
        {
            if peer.established.is_some() || (peer.settings.link.dial_port.is_some() && !is_cut_off(&peer.settings)) {
                awaited.push(Awaited {
                    address: Some(*address),
                    tables: Tables::of(&peer.settings.inbound.policy),
                    is_absent: peer.established.is_none() && is_late(&peer.settings),
                    may_wait_for_us: peer.is_restarting() && !peer.settings.outbound.policy.is_empty(),
                });
            }
        }
        for settings in self.config.peers.iter().filter(|settings| !settings.is_shut_down) {
            let is_missing = match settings.is_range() {
                // Nobody knows who is in a range, so it is whole once the newcomers have stopped.
                true => {
                    now < self.startup.last_arrival.max(self.first_session_at(settings))
                        + 2 * settings.timers.connect_retry
                }
                false => {
                    settings.link.device.is_some()
                        && !is_cut_off(settings)
                        && self.peers.values().all(|peer| peer.settings.name != settings.name)
                }
            };
            let (tables, is_absent) = (Tables::of(&settings.inbound.policy), !settings.is_range() && is_late(settings));
            awaited.extend(is_missing.then_some(Awaited { address: None, tables, is_absent, may_wait_for_us: false }));
        }
        awaited.retain(|one| one.tables.meets(Tables::BOTH));
        awaited
    }

    pub(super) fn follow_startup(&mut self, now: Instant) {
        if self.startup.is_over {
            return;
        }
        let has_run_out = now >= self.startup.began + self.config.restart;
        let awaited = if has_run_out { Vec::new() } else { self.awaited(now) };
        let has_own =
            has_run_out || (self.startup.has_own_routes && self.own.values().all(|(_, health)| health.is_some()));
        let before = self.startup.caught_up;
        self.startup.caught_up.can_select.add_unless(awaited.iter().filter(|one| !one.is_absent));
        self.startup.caught_up.has_all.add_unless(awaited.iter());
        self.startup.is_over = awaited.is_empty() && has_own;
        self.revision += u64::from(before != self.startup.caught_up);

        let held = self.peers.iter().filter_map(|(address, peer)| {
            let current = peer
                .established
                .as_ref()
                .map(|established| established.release)
                .filter(|now| *now < Release::EndOfRib)?;
            let passes_on = peer.settings.link.relation.is_internal() || peer.settings.outbound.policy.has_mappings();
            let release = match self.release_for(*address, peer, &awaited, now) {
                // Until then the peer would keep what the drain has withdrawn.
                _ if self.drain == Drain::Drained && !passes_on => Release::EndOfRib,
                release if has_own => release,
                release => release.min(Release::AllRoutes),
            };
            (release > current).then_some((*address, release))
        });
        for (address, release) in Vec::from_iter(held) {
            let Some(established) = self.peers.get_mut(&address).and_then(|peer| peer.established.as_mut()) else {
                continue;
            };
            self.actions.push(Action::Wake(established.session));
            if std::mem::replace(&mut established.release, release) == Release::OwnRoutes {
                self.send_everything(address);
            }
        }
    }

    /// A peer waits for the tables of the others, as far as it would hear of them. Speakers that restart together
    /// could wait for each other in a ring, so among them the wait ends early: for the routes first, and for
    /// End-of-RIB once those have had time to go round.
    fn release_for(&self, address: ScopedAddress, peer: &Peer, awaited: &[Awaited], now: Instant) -> Release {
        let waited = peer.established.as_ref().map_or(Duration::ZERO, |established| now - established.since);
        let (wanted, patience) = (Tables::of(&peer.settings.outbound.policy), patience(&peer.settings));
        let allowed_by = |other: &Awaited| match other.may_wait_for_us && peer.is_restarting() {
            true if waited >= 2 * patience => Release::EndOfRib,
            true if waited >= patience => Release::AllRoutes,
            _ if other.is_absent && self.startup.start.is_warm => Release::AllRoutes,
            _ if other.is_absent => Release::EndOfRib,
            _ => Release::OwnRoutes,
        };
        let others = awaited.iter().filter(|other| other.address != Some(address) && other.tables.meets(wanted));
        others.map(allowed_by).min().unwrap_or(Release::EndOfRib)
    }

    /// Whether mappings are imported, and nobody is left who could send them. A range may simply have no members yet.
    pub fn has_lost_its_mappings(&self, has_static_mappings: impl Fn() -> bool) -> bool {
        let feeds = |peer: &config::Peer| peer.inbound.policy.has_mappings();
        let is_expected =
            self.config.peers.iter().any(|peer| feeds(peer) && !(peer.is_range() && has_static_mappings()));
        // A restarting peer's routes stand in for it, and a new session counts only once it has brought its table.
        let is_there = |peer: &Peer| peer.stale_until.is_some() || (peer.established.is_some() && peer.has_sent_table);
        is_expected && !self.peers.values().any(|peer| feeds(&peer.settings) && is_there(peer))
    }
}
