//! One connection's state machine (RFC 4271, section 8), from the moment that TCP is up.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::peer::{Established, Peer};
use super::{Action, SessionId, Speaker};
use crate::kernel::model::Family;
use crate::net::ScopedAddress;
use crate::subsystems::bgp::config::{self, Relation};
use crate::subsystems::bgp::wire::{self, GracefulRestart, Message, Negotiated, Notification, Open};

/// Shorter than the RFC's four minutes, so that connections which say nothing cannot pile up.
const OPEN_TIMEOUT: Duration = Duration::from_secs(30);
const IDLE_AFTER_PREFIX_LIMIT: Duration = Duration::from_secs(60);

pub(super) enum State {
    OpenSent,
    OpenConfirm(Open),
    Established,
    /// Nothing is left but to send what is queued.
    Closed,
}

pub(super) struct Session {
    peer: ScopedAddress,
    local_address: IpAddr,
    is_outgoing: bool,
    pub state: State,
    negotiated: Negotiated,
    /// Zero turns both timers off.
    hold: Duration,
    keepalive: Duration,
    last_heard: Instant,
    last_keepalive: Instant,
    /// When its owner last had nothing left to write.
    last_drained: Instant,
    /// Its BFD has failed, and it ends then unless the peer has hung up.
    pub fails_at: Option<Instant>,
    /// Messages other than updates.
    pub queued: Vec<u8>,
}

/// How a session ends.
pub(super) enum End {
    Sent(Notification),
    Received(Notification),
    Lost(String),
}

impl Speaker {
    /// Takes on a new connection, or refuses it.
    pub fn connected(
        &mut self,
        address: ScopedAddress,
        local_address: IpAddr,
        is_outgoing: bool,
        now: Instant,
    ) -> Option<SessionId> {
        let settings = self.config.peer_for(address).cloned();
        let peer = settings.and_then(|settings| self.admit(address, settings, now));
        let Some(peer) = peer.filter(|peer| peer.may_connect(now)) else {
            self.count_refusal();
            return None;
        };
        if is_outgoing && peer.established.is_some() {
            return None;
        }
        let (settings, others) = (peer.settings.clone(), peer.sessions.clone());
        let is_half_open = |id: &&SessionId| {
            self.sessions
                .get(id)
                .is_some_and(|other| other.is_outgoing == is_outgoing && !matches!(other.state, State::Established))
        };
        let superseded = others.iter().find(is_half_open).copied();

        self.sessions_opened += 1;
        let id = SessionId(self.sessions_opened);
        self.peers.get_mut(&address)?.sessions.push(id);
        let relation = settings.link.relation;
        let is_confederate = relation == Relation::Confederate || relation.is_emergency();
        let negotiated = Negotiated { has_four_byte_asns: false, is_internal: relation.is_internal(), is_confederate };
        let mut queued = Vec::new();
        self.own_open(&settings).write(&mut queued);
        let (state, hold, keepalive) = (State::OpenSent, OPEN_TIMEOUT, Duration::ZERO);
        let session = Session {
            peer: address,
            local_address,
            is_outgoing,
            state,
            negotiated,
            hold,
            keepalive,
            last_heard: now,
            last_keepalive: now,
            last_drained: now,
            fails_at: None,
            queued,
        };
        self.sessions.insert(id, session);
        if let Some(old) = superseded {
            self.close(old, End::Sent(Notification::COLLISION), now);
        }
        Some(id)
    }

    pub fn count_refusal(&mut self) {
        self.refused_connections += 1;
    }

    fn own_open(&self, peer: &config::Peer) -> Open {
        let (identity, relation) = (self.config.identity, peer.link.relation);
        let asks_to_be_kept = identity.graceful_restart && !relation.is_emergency();
        Open {
            asn: identity.asn_towards(relation),
            hold_seconds: peer.timers.hold.as_secs() as u16,
            router_id: identity.router_id,
            // Both always, so that no change of policy needs a new session.
            families: [true; 2],
            has_extended_next_hop: true,
            has_route_refresh: true,
            has_four_byte_asns: true,
            // Always offered, because it is also what makes peers send End-of-RIB.
            graceful_restart: Some(GracefulRestart {
                is_restarting: asks_to_be_kept && self.is_restarting(),
                seconds: self.config.restart.as_secs() as u16,
                kept_forwarding: [asks_to_be_kept.then_some(self.has_kept_forwarding()); 2],
            }),
        }
    }

    pub fn dial_ended(&mut self, address: ScopedAddress, error: Option<String>, now: Instant) {
        let Some(peer) = self.peers.get_mut(&address) else { return };
        peer.dial_later(now);
        // What ended the last session says more than the failures to reconnect that follow it.
        if peer.sessions.is_empty() && peer.last_error.is_none() && error.is_some() {
            peer.last_error = error;
            self.revision += 1;
        }
    }

    /// Acts on each whole message in `bytes`, and returns how many bytes that used.
    pub fn receive(&mut self, id: SessionId, bytes: &[u8], now: Instant) -> usize {
        let mut used = 0;
        while let Some(session) = self.sessions.get_mut(&id).filter(|session| !matches!(session.state, State::Closed)) {
            let outcome = match wire::decode(&bytes[used..], session.negotiated) {
                Ok(None) => return used,
                Ok(Some((message, length))) => {
                    (used, session.last_heard) = (used + length, now);
                    self.handle(id, message, now)
                }
                Err(notification) => Err(End::Sent(notification)),
            };
            outcome.unwrap_or_else(|end| self.close(id, end, now));
        }
        bytes.len()
    }

    fn handle(&mut self, id: SessionId, message: Message, now: Instant) -> Result<(), End> {
        let Some(session) = self.sessions.get(&id) else { return Ok(()) };
        let address = session.peer;
        match (&session.state, message) {
            (_, Message::Notification(notification)) => return Err(End::Received(notification)),
            (State::OpenSent, Message::Open(open)) => return self.opened(id, address, open, now).map_err(End::Sent),
            (State::OpenConfirm(open), Message::Keepalive) => self.establish(id, &open.clone(), now),
            (State::Established, Message::Update(update)) => {
                return self.import(address, update, now).map_err(End::Sent);
            }
            (State::Established, Message::RouteRefresh(Some(_))) => self.send_everything(address),
            (State::Established, Message::Keepalive | Message::RouteRefresh(None)) => {}
            _ => return Err(End::Sent(Notification::UNEXPECTED_MESSAGE)),
        }
        Ok(())
    }

    fn opened(&mut self, id: SessionId, address: ScopedAddress, open: Open, now: Instant) -> Result<(), Notification> {
        let identity = self.config.identity;
        let is_expected = |settings: &Arc<config::Peer>| {
            settings.link.asn.map_or(!self.config.is_own_asn(open.asn), |asn| asn == open.asn)
        };
        let settings = self.peers.get(&address).map(|peer| peer.settings.clone());
        let settings = settings.filter(is_expected).ok_or_else(|| Notification::wrong_as(open.asn))?;
        // RFC 6286: an identifier is unique only within its AS.
        if (open.router_id, open.asn) == (identity.router_id, identity.asn) {
            return Err(Notification::BAD_IDENTIFIER);
        }
        let carries_mappings = settings.inbound.policy.has_mappings() || settings.outbound.policy.has_mappings();
        if carries_mappings && !open.families[Family::Ipv6 as usize] {
            return Err(Open::needs_ipv6_unicast());
        }
        self.resolve_collision(id, address, &open, now)?;
        if let Some(session) = self.sessions.get_mut(&id) {
            session.hold = settings.timers.hold.min(Duration::from_secs(open.hold_seconds.into()));
            // A shorter hold time than ours shortens the keepalive in proportion.
            session.keepalive = settings.timers.keepalive.mul_f64(session.hold.div_duration_f64(settings.timers.hold));
            session.negotiated.has_four_byte_asns = open.has_four_byte_asns;
            session.state = State::OpenConfirm(open);
            wire::write_keepalive(&mut session.queued);
        }
        Ok(())
    }

    /// Section 6.8: of two connections, the one that the higher identifier made survives. The first OPEN on
    /// either decides it. Waiting for the second would let the ends disagree, and close one each.
    fn resolve_collision(
        &mut self,
        id: SessionId,
        address: ScopedAddress,
        open: &Open,
        now: Instant,
    ) -> Result<(), Notification> {
        let identity = self.config.identity;
        let Some(peer) = self.peers.get(&address) else { return Ok(()) };
        let keeps_outgoing =
            (identity.router_id, identity.asn_towards(peer.settings.link.relation)) > (open.router_id, open.asn);
        let may_have_restarted = peer.restart_time().is_some();
        for other_id in peer.sessions.clone().into_iter().filter(|other| *other != id) {
            match self.sessions.get(&other_id).map(|other| (&other.state, other.is_outgoing)) {
                // RFC 4724: from such a peer, a new connection means that the old one is dead.
                Some((State::Established, _))
                    if may_have_restarted && open.graceful_restart.is_some_and(|restart| restart.is_restarting) =>
                {
                    self.close(other_id, End::Lost("the peer has restarted".to_owned()), now);
                }
                Some((State::Established, _)) => return Err(Notification::COLLISION),
                Some((_, is_outgoing)) if is_outgoing == keeps_outgoing => return Err(Notification::COLLISION),
                _ => self.close(other_id, End::Sent(Notification::COLLISION), now),
            }
        }
        Ok(())
    }

    fn establish(&mut self, id: SessionId, open: &Open, now: Instant) {
        let settings =
            self.sessions.get(&id).and_then(|session| self.peers.get(&session.peer)).map(|peer| &peer.settings);
        let Some(release) = settings.map(|settings| self.first_release(settings)) else { return };
        let Some((session, peer)) = self
            .sessions
            .get_mut(&id)
            .and_then(|session| self.peers.get_mut(&session.peer).map(|peer| (session, peer)))
        else {
            return;
        };
        let (address, restart) = (session.peer, open.graceful_restart);
        session.state = State::Established;
        peer.established = Some(Established {
            session: id,
            since: now,
            since_text: format!("{:.0}", k8s_openapi::jiff::Timestamp::now()),
            local_address: session.local_address,
            own_next_hops: [None; 2],
            asn: open.asn,
            router_id: open.router_id,
            negotiated: session.negotiated,
            families: open.families,
            awaits_end_of_rib: open.families,
            has_extended_next_hop: open.has_extended_next_hop,
            has_route_refresh: open.has_route_refresh,
            graceful_restart: restart,
            sent: Default::default(),
            pending: Default::default(),
            release,
            owes_end_of_rib: true,
            last_update: now,
            has_offered_routes: false,
            hops_to_upstream: None,
        });
        peer.follow_interfaces(address, &self.config.interfaces);
        if !peer.settings.is_range() {
            tracing::info!("BGP session with {} ({}) is up", peer.settings.name, peer.describe(address));
        }
        peer.has_sent_table = false;
        if peer.settings.is_range() && !peer.settings.inbound.policy.is_empty() {
            self.startup.last_arrival = now;
        }
        peer.stale_until = peer.stale_until.map(|_| now + self.config.restart);
        self.follow_bfd(address);
        let has_kept =
            |family: Family| restart.is_some_and(|restart| restart.kept_forwarding[family as usize] == Some(true));
        if !Family::BOTH.into_iter().any(has_kept) {
            self.give_up_on_restart(address);
        }
        self.drop_stale(address, |prefix| !has_kept(Family::of(prefix.addr())));
        self.revision += 1;
        self.send_everything(address);
    }

    /// Runs the session's timers and, if `out` is empty, fills it. Returns when to call again at the
    /// latest, or None once the session is over and `out` has its last words.
    pub fn poll(&mut self, id: SessionId, out: &mut Vec<u8>, now: Instant) -> Option<Instant> {
        let session = self.sessions.get_mut(&id)?;
        if out.is_empty() {
            session.last_drained = now;
        }
        // RFC 9687.
        let send_hold = (2 * session.hold).max(OPEN_TIMEOUT);
        if session.fails_at.take_if(|due| *due <= now).is_some() && matches!(session.state, State::Established) {
            let address = session.peer;
            self.reset(address, &Notification::BFD_DOWN, now);
        } else if !session.hold.is_zero() && now >= session.last_heard + session.hold {
            self.close(id, End::Sent(Notification::HOLD_TIMER_EXPIRED), now);
        } else if now >= session.last_drained + send_hold {
            self.close(id, End::Sent(Notification::SEND_HOLD_TIMER_EXPIRED), now);
        }

        let session = self.sessions.get_mut(&id)?;
        if matches!(session.state, State::Closed) {
            out.extend(self.sessions.remove(&id)?.queued);
            return None;
        }
        let after = |start: Instant, period: Duration| (!period.is_zero()).then(|| start + period);
        let mut deadlines =
            [after(session.last_heard, session.hold), after(session.last_drained, send_hold), None, session.fails_at];
        if out.is_empty() {
            *out = std::mem::take(&mut session.queued);
            if after(session.last_keepalive, session.keepalive).is_some_and(|due| due <= now) {
                wire::write_keepalive(out);
                session.last_keepalive = now;
            }
            deadlines[2] = after(session.last_keepalive, session.keepalive);
            if let (State::Established, address) = (&session.state, session.peer) {
                self.write_updates(address, out);
            }
        }
        deadlines.into_iter().flatten().min()
    }

    pub fn connection_lost(&mut self, id: SessionId, why: String, now: Instant) {
        self.close(id, End::Lost(why), now);
        self.sessions.remove(&id);
    }

    /// Ends every connection with a peer, and forgets its routes at once.
    pub(super) fn reset(&mut self, address: ScopedAddress, why: &Notification, now: Instant) {
        let sessions = self.peers.get(&address).map(|peer| peer.sessions.clone()).unwrap_or_default();
        for id in sessions {
            self.close(id, End::Sent(why.clone()), now);
        }
        self.drop_routes(address, |_, _| true);
        self.give_up_on_restart(address);
    }

    pub(super) fn close(&mut self, id: SessionId, end: End, now: Instant) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| !matches!(session.state, State::Closed)) else {
            return;
        };
        session.state = State::Closed;
        if let End::Sent(notification) = &end {
            notification.write(&mut session.queued);
        }
        self.actions.push(Action::Wake(id));
        let address = session.peer;
        let Some(peer) = self.peers.get_mut(&address) else { return };
        peer.sessions.retain(|other| *other != id);
        if peer.next_dial.is_some() {
            peer.dial_later(now);
        }
        let was_established = peer.established.as_ref().is_some_and(|established| established.session == id);
        let error = match &end {
            End::Sent(notification) | End::Received(notification) if *notification == Notification::COLLISION => None,
            End::Sent(notification) if *notification == Notification::LINK_DOWN => {
                Some("its link went down".to_owned())
            }
            End::Sent(notification) if notification.refused_asn().is_some() => {
                let wanted = peer.settings.link.asn.map_or("an external one".to_owned(), |asn| asn.to_string());
                Some(format!("we closed it: {notification}, where the spec has {wanted}"))
            }
            End::Sent(notification) => Some(format!("we closed it: {notification}")),
            End::Received(notification) => Some(format!("the peer closed it: {notification}")),
            // A peer that has refused us often just hangs up for a while, which says less than its refusal did.
            End::Lost(why) => (was_established || peer.last_error.is_none()).then(|| why.clone()),
        };
        if was_established {
            *self.session_ends.entry(peer.settings.name.clone()).or_default() += 1;
        }
        if let Some(error) = error.filter(|_| was_established || peer.established.is_none()) {
            if peer.settings.is_range() {
                tracing::debug!("BGP session with {address} is down: {error}");
                self.range_errors.insert(peer.settings.name.clone(), format!("{}: {error}", peer.describe(address)));
            } else if was_established || peer.last_error.as_ref() != Some(&error) {
                tracing::warn!("BGP session with {} ({}) is down: {error}", peer.settings.name, peer.describe(address));
            }
            peer.last_error = Some(error);
        }
        self.revision += 1;
        if matches!(&end, End::Sent(notification) if *notification == Notification::TOO_MANY_PREFIXES) {
            peer.refused_until = Some(now + IDLE_AFTER_PREFIX_LIMIT);
        }
        if was_established {
            self.went_down(address, matches!(end, End::Lost(_)), now);
        }
    }

    /// RFC 4724: a peer that vanishes with no NOTIFICATION may only be restarting.
    fn went_down(&mut self, address: ScopedAddress, may_be_restarting: bool, now: Instant) {
        let Some(peer) = self.peers.get_mut(&address) else { return };
        let has_link = |index: u32| self.config.interfaces.with_index(index).is_some_and(|link| link.has_carrier);
        let grace = peer.restart_time().filter(|_| may_be_restarting && peer.interface.is_none_or(has_link));
        let grace = grace.map(|asked| asked.min(self.config.restart));
        let Some(ended) = peer.established.take() else { return };
        self.actions.extend(peer.settings.bfd.map(|_| Action::Bfd {
            local: ended.local_address,
            peer: address,
            timers: None,
        }));
        peer.liveness.session_ended(now);
        peer.may_have_stale_routes = grace.is_some();
        peer.ignored = Default::default();
        peer.stale_until = grace.map(|grace| now + grace);
        self.listeners.remove(&address);
        // What was still stale from its previous restart gets no second chance.
        let is_kept = |family: Family| {
            grace.and(ended.graceful_restart).is_some_and(|restart| restart.kept_forwarding[family as usize].is_some())
        };
        self.drop_routes(address, |prefix, sender| {
            sender.session != ended.session || !is_kept(Family::of(prefix.addr()))
        });
    }
}

impl Peer {
    /// How long it has asked us to keep its routes, if it has.
    pub(super) fn restart_time(&self) -> Option<Duration> {
        let restart = self.established.as_ref()?.graceful_restart?;
        (restart.kept_forwarding != [None; 2]).then(|| Duration::from_secs(restart.seconds.into()))
    }
}
