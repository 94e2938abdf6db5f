//! Signed messages that cannot be replayed, with no clock and nothing stored.
//!
//! A server acts only on a message that carries a cookie which it has just issued to that sender, and takes each cookie
//! once. A client believes only an answer that repeats the nonce which it has just chosen.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::{Duration, Instant};

use ring::hmac;
use ring::rand::SystemRandom;

pub const TAG_LENGTH: usize = 32;
const COOKIE_LIFE: Duration = Duration::from_secs(10);

/// When it was issued, and a tag.
pub type Cookie = [u8; 8 + TAG_LENGTH];
pub const NO_COOKIE: Cookie = [0; 8 + TAG_LENGTH];

/// Bytes that nobody can guess.
pub fn random<const N: usize>() -> [u8; N]
where
    [u8; N]: ring::rand::RandomlyConstructable,
{
    // Linux fails to give randomness only where it has no such system call.
    ring::rand::generate(&SystemRandom::new())
        .map_or_else(|_| std::array::from_fn(|_| fastrand::u8(..)), |bytes| bytes.expose())
}

#[derive(Clone)]
pub struct Key(hmac::Key);

impl Key {
    pub fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    pub fn tag(&self, bytes: &[u8]) -> hmac::Tag {
        hmac::sign(&self.0, bytes)
    }

    /// Adds the tag.
    pub fn seal(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        bytes.extend(self.tag(&bytes).as_ref());
        bytes
    }

    /// What comes before the tag, if the tag is right.
    pub fn open<'a>(&self, sealed: &'a [u8]) -> Option<&'a [u8]> {
        let (bytes, tag) = sealed.split_last_chunk::<TAG_LENGTH>()?;
        hmac::verify(&self.0, bytes, tag).ok().map(|()| bytes)
    }
}

pub enum Freshness<Answer> {
    Fresh,
    /// The sender's latest cookie again, so its answer was lost. This is that answer.
    Repeat(Answer),
    /// The sender has used a later cookie since.
    Overtaken,
    /// It is not ours, not for this sender, or too old.
    Unproven,
}

/// A server's cookies. A restart voids them all.
pub struct Cookies<Sender, Answer> {
    key: Key,
    started: Instant,
    last_issued: u64,
    used: HashMap<Sender, (u64, Answer)>,
}

fn issue_time(cookie: &Cookie) -> u64 {
    cookie.first_chunk().copied().map_or(0, u64::from_be_bytes)
}

impl<Sender: Hash + Eq, Answer: Clone> Cookies<Sender, Answer> {
    pub fn new(now: Instant) -> Self {
        Self { key: Key::new(&random::<32>()), started: now, last_issued: 0, used: HashMap::new() }
    }

    fn microseconds(&self, now: Instant) -> u64 {
        (now - self.started).as_micros() as u64
    }

    fn oldest_valid(&self, now: Instant) -> u64 {
        self.microseconds(now).saturating_sub(COOKIE_LIFE.as_micros() as u64)
    }

    /// `subject` is whatever must not differ in the message that brings it back.
    pub fn issue(&mut self, subject: &[u8], now: Instant) -> Cookie {
        self.last_issued = self.microseconds(now).max(self.last_issued + 1);
        let time = self.last_issued.to_be_bytes();
        [&time, self.key.tag(&[subject, &time].concat()).as_ref()].concat().try_into().unwrap_or(NO_COOKIE)
    }

    pub fn check(&self, sender: &Sender, subject: &[u8], cookie: &Cookie, now: Instant) -> Freshness<Answer> {
        let time = issue_time(cookie);
        if time < self.oldest_valid(now) || self.key.open(&[subject, cookie].concat()).is_none() {
            return Freshness::Unproven;
        }
        match self.used.get(sender) {
            Some((last, answer)) if *last == time => Freshness::Repeat(answer.clone()),
            Some((last, _)) if *last > time => Freshness::Overtaken,
            _ => Freshness::Fresh,
        }
    }

    pub fn spend(&mut self, sender: Sender, cookie: &Cookie, answer: Answer) {
        self.used.insert(sender, (issue_time(cookie), answer));
    }

    pub fn forget_expired(&mut self, now: Instant) {
        let oldest = self.oldest_valid(now);
        self.used.retain(|_, (time, _)| *time >= oldest);
    }
}
