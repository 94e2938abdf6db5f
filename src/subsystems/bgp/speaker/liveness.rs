//! BFD beside a session, and what takes its place while the peer restarts.
//!
//! A restarting peer's BFD stops with its BGP, so its silence says nothing. But its kernel goes on answering pings for
//! as long as it could forward. If it answered them before, its routes are kept only while it still does.

use std::time::{Duration, Instant};

use super::{Action, Speaker};
use crate::net::ScopedAddress;
use crate::subsystems::bfd;
use crate::subsystems::bgp::wire::Notification;

/// Pings go out with each tick, and a restart is when the peer is busiest.
const MIN_SILENCE: Duration = Duration::from_secs(1);
/// A peer that is stopping may end its BFD just before it closes the connection, and that is still a restart.
const TIME_TO_HANG_UP: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Liveness {
    /// None while BFD does not run.
    pub bfd: Option<bfd::State>,
    last_answer: Option<Instant>,
}

impl Liveness {
    /// The session has ended, and the peer was alive until now.
    pub fn session_ended(&mut self, now: Instant) {
        (self.bfd, self.last_answer) = (None, self.last_answer.map(|_| now));
    }
}

impl Speaker {
    /// Starts, changes or stops BFD to match an established peer's settings.
    pub(super) fn follow_bfd(&mut self, address: ScopedAddress) {
        let Some(peer) = self.peers.get_mut(&address) else { return };
        let Some(established) = &peer.established else { return };
        if peer.settings.bfd.is_some() || peer.liveness.bfd.is_some() {
            self.actions.push(Action::Bfd {
                local: established.local_address,
                peer: address,
                timers: peer.settings.bfd,
            });
        }
        peer.liveness.bfd = peer.settings.bfd.map(|_| peer.liveness.bfd.unwrap_or(bfd::State::Down));
    }

    pub fn bfd_changed(&mut self, address: ScopedAddress, state: Option<bfd::State>, has_failed: bool, now: Instant) {
        let Some(peer) = self.peers.get_mut(&address).filter(|peer| peer.liveness.bfd.is_some()) else { return };
        peer.liveness.bfd = state.or(peer.liveness.bfd);
        self.revision += 1;
        let may_be_restarting = peer.restart_time().and(peer.established.as_ref());
        if let Some(id) = may_be_restarting.filter(|_| has_failed).map(|established| established.session) {
            if let Some(session) = self.sessions.get_mut(&id) {
                session.fails_at.get_or_insert(now + TIME_TO_HANG_UP);
            }
            self.actions.push(Action::Wake(id));
        } else if has_failed {
            self.reset(address, &Notification::BFD_DOWN, now);
        } else if state == Some(bfd::State::Up) && peer.restart_time().is_some() {
            peer.liveness.last_answer = None;
            self.actions.push(Action::Ping(address));
        }
    }

    pub fn ping_answered(&mut self, address: ScopedAddress, now: Instant) {
        if let Some(peer) = self.peers.get_mut(&address) {
            peer.liveness.last_answer = Some(now);
        }
    }

    pub(super) fn watch_restarting_peers(&mut self, now: Instant) {
        let restarting =
            self.peers.iter_mut().filter(|(_, peer)| peer.established.is_none() && peer.stale_until.is_some());
        for (address, peer) in restarting {
            let Some((timers, last_answer)) = peer.settings.bfd.zip(peer.liveness.last_answer) else { continue };
            if now < last_answer + MIN_SILENCE.max(timers.interval * timers.multiplier.into()) {
                self.actions.push(Action::Ping(*address));
            } else {
                peer.stale_until = Some(now);
                peer.last_error =
                    Some("it stopped answering pings while it was away, so its routes were dropped".to_owned());
            }
        }
    }
}
