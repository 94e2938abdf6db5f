//! When to ping, and what the answers mean. No I/O.

use std::time::{Duration, Instant};

pub struct Session {
    interval: Duration,
    failures: u8,
    /// None until the first answer, or until enough have been missed.
    is_up: Option<bool>,
    /// Intervals in a row that spoke against `is_up`.
    streak: u8,
    sequence: u16,
    is_answered: bool,
    next_ping: Instant,
}

impl Session {
    pub fn new(interval: Duration, failures: u8, now: Instant) -> Self {
        Self { interval, failures, is_up: None, streak: 0, sequence: 0, is_answered: true, next_ping: now }
    }

    pub fn is_up(&self) -> Option<bool> {
        self.is_up
    }

    pub fn next_ping(&self) -> Instant {
        self.next_ping
    }

    /// The sequence number of the ping that is due, if one is.
    pub fn tick(&mut self, now: Instant) -> Option<u16> {
        if now < self.next_ping {
            return None;
        }
        if !std::mem::replace(&mut self.is_answered, false) {
            self.count(false);
        }
        // From now, so that time in which we did not run is not held against the hop.
        self.next_ping = now + self.interval;
        self.sequence = self.sequence.wrapping_add(1);
        Some(self.sequence)
    }

    /// An answer to one of the last few pings counts too, so the round trip may be longer than the interval.
    pub fn receive(&mut self, sequence: u16) {
        let is_recent = self.sequence.wrapping_sub(sequence) < self.failures.into();
        if is_recent && !std::mem::replace(&mut self.is_answered, true) {
            self.count(true);
        }
    }

    fn count(&mut self, was_answered: bool) {
        self.streak = if self.is_up == Some(was_answered) { 0 } else { self.streak.saturating_add(1) };
        if self.streak >= self.failures || (was_answered && self.is_up.is_none()) {
            (self.is_up, self.streak) = (Some(was_answered), 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each letter is an interval in which the newest ping (`a`), an older one (`b`, `c`, `d`) or none (`.`) is answered.
    fn verdicts(history: &str) -> String {
        let mut session = Session::new(Duration::from_secs(1), 3, Instant::now());
        let mut sequence = session.tick(session.next_ping()).unwrap();
        let mut interval = |letter: u8| {
            if let Some(age) = letter.checked_sub(b'a') {
                (0..2).for_each(|_| session.receive(sequence.wrapping_sub(age.into())));
            }
            sequence = session.tick(session.next_ping()).unwrap();
            session.is_up().map_or('?', |is_up| if is_up { '+' } else { '-' })
        };
        history.bytes().map(&mut interval).collect()
    }

    #[test]
    fn it_takes_a_run_to_change_the_verdict_but_one_answer_to_start() {
        assert_eq!(verdicts("..a..a...aa.aaa."), "??++++++------++");
        assert_eq!(verdicts("....aaa"), "??----+");
    }

    #[test]
    fn a_slow_answer_counts_and_a_stale_one_does_not() {
        assert_eq!(verdicts("..cccddd"), "??+++++-");
    }
}
