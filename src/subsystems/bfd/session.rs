//! One session's state machine (RFC 5880, section 6.8). No I/O.

use std::time::{Duration, Instant};

use super::wire::{Packet, State};
use crate::api;

/// The fastest that a session which is not up may send.
const SLOW: Duration = Duration::from_secs(1);
const DETECTION_TIME_EXPIRED: u8 = 1;
const NEIGHBOR_SIGNALED_DOWN: u8 = 3;
const ADMINISTRATIVELY_DOWN: u8 = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    pub interval: Duration,
    pub multiplier: u8,
}

impl From<&api::Bfd> for Timers {
    fn from(spec: &api::Bfd) -> Self {
        Self { interval: spec.interval(), multiplier: spec.multiplier() }
    }
}

pub struct Session {
    pub state: State,
    discriminator: u32,
    diagnostic: u8,
    timers: Timers,
    /// While a poll is out, the interval from before it, which the peer may still be using.
    polling_from: Option<Duration>,
    /// The peer's last packet, and when it came.
    heard: Option<(Packet, Instant)>,
    next_send: Instant,
    owes_final: bool,
}

impl Session {
    pub fn new(discriminator: u32, timers: Timers, now: Instant) -> Self {
        Self {
            state: State::Down,
            discriminator,
            diagnostic: 0,
            timers,
            polling_from: None,
            heard: None,
            next_send: now,
            owes_final: false,
        }
    }

    pub fn set_timers(&mut self, timers: Timers) {
        if self.state == State::Up && timers.interval != self.timers.interval {
            self.polling_from.get_or_insert(self.timers.interval);
        }
        self.timers = timers;
    }

    /// Says whether the path has just failed. A peer that turns BFD off has not.
    pub fn receive(&mut self, packet: Packet, now: Instant) -> bool {
        if packet.receiver != 0 && packet.receiver != self.discriminator {
            return false;
        }
        self.heard = Some((packet, now));
        self.owes_final |= packet.is_poll;
        self.polling_from.take_if(|_| packet.is_final);
        let was_up = self.state == State::Up;
        match (self.state, packet.state) {
            (State::Down, State::Down) => self.enter(State::Init, self.diagnostic, now),
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => self.enter(State::Up, 0, now),
            (State::Init | State::Up, State::AdminDown) | (State::Up, State::Down) => {
                self.enter(State::Down, NEIGHBOR_SIGNALED_DOWN, now)
            }
            _ => {}
        }
        // The peer may just have allowed a faster rate.
        self.next_send = self.next_send.min(now + self.send_interval());
        was_up && packet.state == State::Down
    }

    fn enter(&mut self, state: State, diagnostic: u8, now: Instant) {
        (self.state, self.diagnostic, self.next_send) = (state, diagnostic, now);
        // Coming up changes the rate that we ask for, and a change is announced by a poll.
        self.polling_from = (state == State::Up).then_some(self.timers.interval);
    }

    fn detection_deadline(&self) -> Option<Instant> {
        let (packet, at) = self.heard?;
        let slowest_of_ours = self.timers.interval.max(self.polling_from.unwrap_or_default());
        Some(at + packet.desired_send.max(slowest_of_ours) * packet.multiplier.into())
    }

    /// Says whether the path has just failed.
    pub fn expire(&mut self, now: Instant) -> bool {
        if self.detection_deadline().is_none_or(|deadline| now < deadline) {
            return false;
        }
        self.heard = None;
        let before = self.state;
        if before != State::Down {
            self.enter(State::Down, DETECTION_TIME_EXPIRED, now);
        }
        before == State::Up
    }

    fn desired_send(&self) -> Duration {
        if self.state == State::Up { self.timers.interval } else { self.timers.interval.max(SLOW) }
    }

    fn send_interval(&self) -> Duration {
        let fastest_of_ours = self.desired_send().min(self.polling_from.unwrap_or(Duration::MAX));
        fastest_of_ours.max(self.heard.map_or(Duration::ZERO, |(packet, _)| packet.required_receive))
    }

    /// The packet that is due now, if any. `chance` is a random number from 0 to 1, for jitter.
    pub fn send(&mut self, chance: f32, now: Instant) -> Option<Packet> {
        if std::mem::take(&mut self.owes_final) {
            return Some(Packet { is_poll: false, is_final: true, ..self.packet() });
        }
        if now < self.next_send {
            return None;
        }
        self.next_send = now + self.send_interval().mul_f32(0.75 + 0.15 * chance);
        let wants_silence = |(peer, _): (Packet, Instant)| {
            peer.required_receive.is_zero() || (peer.is_demand && (peer.state, self.state) == (State::Up, State::Up))
        };
        (self.polling_from.is_some() || !self.heard.is_some_and(wants_silence)).then(|| self.packet())
    }

    /// When [`Self::expire`] or [`Self::send`] next has something to do.
    pub fn next_event(&self) -> Instant {
        self.detection_deadline().map_or(self.next_send, |deadline| deadline.min(self.next_send))
    }

    /// Tells the peer that the session ends on purpose, so that it does not take the silence for a failure.
    pub fn admin_down(&self) -> Packet {
        Packet {
            state: State::AdminDown,
            diagnostic: ADMINISTRATIVELY_DOWN,
            is_poll: false,
            desired_send: self.timers.interval.max(SLOW),
            ..self.packet()
        }
    }

    fn packet(&self) -> Packet {
        Packet {
            diagnostic: self.diagnostic,
            state: self.state,
            is_poll: self.polling_from.is_some(),
            is_final: false,
            is_demand: false,
            multiplier: self.timers.multiplier,
            sender: self.discriminator,
            receiver: self.heard.map_or(0, |(packet, _)| packet.sender),
            desired_send: self.desired_send(),
            required_receive: self.timers.interval,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FAST: Timers = Timers { interval: Duration::from_millis(100), multiplier: 3 };

    /// Runs both for a while, a millisecond at a time, and returns when the first noticed a failure.
    fn run(sessions: &mut [Session; 2], now: &mut Instant, millis: u64, second_is_heard: bool) -> Option<u64> {
        (0..millis).find(|_| {
            *now += Duration::from_millis(1);
            let [first, second] = sessions;
            let carried = |packet: Packet| Packet::decode(&packet.encode()).unwrap();
            first.send(1.0, *now).into_iter().for_each(|packet| _ = second.receive(carried(packet), *now));
            second.expire(*now);
            second
                .send(1.0, *now)
                .filter(|_| second_is_heard)
                .is_some_and(|packet| first.receive(carried(packet), *now))
                || first.expire(*now)
        })
    }

    fn pair(now: &mut Instant) -> [Session; 2] {
        let mut sessions = [1, 2].map(|discriminator| Session::new(discriminator, FAST, *now));
        assert_eq!(run(&mut sessions, now, 2000, true), None);
        assert!(sessions.iter().all(|session| session.state == State::Up && session.polling_from.is_none()));
        sessions
    }

    #[test]
    fn silence_is_noticed_after_three_intervals() {
        let mut now = Instant::now();
        let noticed = run(&mut pair(&mut now), &mut now, 1000, false).unwrap();
        assert!((205..=300).contains(&noticed), "{noticed}");
    }

    #[test]
    fn changing_the_rate_either_way_is_no_failure() {
        let mut now = Instant::now();
        let mut sessions = pair(&mut now);
        for (which, millis) in [(1, 5000), (0, 5000), (0, 20), (1, 20)] {
            sessions[which].set_timers(Timers { interval: Duration::from_millis(millis), ..FAST });
            assert_eq!(run(&mut sessions, &mut now, 20_000, true), None);
        }
    }

    #[test]
    fn a_farewell_or_a_strangers_packet_is_no_failure() {
        let mut now = Instant::now();
        let [mut first, second] = pair(&mut now);
        assert!(!first.receive(Packet { state: State::Down, receiver: 99, ..second.packet() }, now));
        assert_eq!(first.state, State::Up);
        assert!(!first.receive(second.admin_down(), now) && !first.expire(now + Duration::from_secs(60)));
    }
}
