//! A receiver: it holds one address, under a lease from every feed that it hears. No I/O.
//!
//! Anyone on the medium can send a HELLO, so one only says whom to ask. What goes into the kernel comes from the answer.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::lease::{AddressPreference, Denial, Kind, Message};
use super::row::{LeaseRow, kind_name};
use super::{Hello, Output};
use crate::api::{FeedStatus, InterfaceAddress, LEASE_PORT, LinkEnd, MacAddress, is_host_in};
use crate::intent::{FeedIdentity, Leases};

/// Twice the most that a link can have, so that forged ones never crowd out the real.
const MAX_FEEDS: usize = 32;
const FIRST_RETRY: Duration = Duration::from_millis(200);
const MAX_RETRY_INTERVAL: Duration = Duration::from_secs(3);
/// A feed learns of a receiver's new address behind a NAT no later than this.
const MAX_REFRESH_INTERVAL: Duration = Duration::from_secs(300);
/// How long a feed has to show that a LEAVE was forged.
const LEAVE_GRACE_PERIOD: Duration = Duration::from_millis(1500);
const MAX_RELEASES: u32 = 6;

#[derive(Clone, Debug, PartialEq)]
pub struct ReceiverSettings {
    pub mac: MacAddress,
    pub fixed_address: Option<Ipv4Addr>,
    pub has_key: bool,
}

/// A message that is sent until it is answered.
struct Exchange {
    to: Ipv4Addr,
    message: Message,
    sent: u32,
    next: Instant,
}

struct Lease {
    feed: FeedIdentity,
    until: Instant,
}

/// A feed, as far as its HELLOs go. One with a new tunnel address is another, until it has answered.
struct HeardFeed {
    address: Ipv4Addr,
    tunnel_address: Ipv4Addr,
    /// Its sequence number, and our own address towards it. If either changes, it must hear from us again.
    epoch: Option<(u16, Option<Ipv4Addr>)>,
    held_until: Instant,
    /// It has said LEAVE, which anyone can forge, so it has until then to answer.
    leave_deadline: Option<Instant>,
    lease: Option<Lease>,
    denial: Option<Denial>,
    next_question: Instant,
    exchange: Option<Exchange>,
}

pub struct Receiver {
    settings: ReceiverSettings,
    /// In the order first heard.
    feeds: Vec<HeardFeed>,
    /// It outlives the leases, to be asked for again.
    address: Option<Ipv4Net>,
    is_static: bool,
    releases: Vec<Exchange>,
    pub outbox: Vec<Output>,
}

fn hold(interval: u8) -> Duration {
    3 * Duration::from_secs(interval.into())
}

/// So that receivers do not all speak in the same instant.
fn jittered(longest: Duration) -> Duration {
    longest.mul_f32(0.5 + fastrand::f32() / 2.0)
}

impl Exchange {
    fn send_if_due(&mut self, outbox: &mut Vec<Output>, now: Instant) {
        if now >= self.next {
            outbox.push(Output::Message(SocketAddrV4::new(self.to, LEASE_PORT), self.message));
            self.next = now + jittered((FIRST_RETRY * (2 << self.sent.min(8))).min(MAX_RETRY_INTERVAL));
            self.sent = self.sent.saturating_add(1);
        }
    }

    fn take_cookie(&mut self, challenge: &Message, now: Instant) {
        // Only the first is answered at once, or a feed that never took our cookie would be asked in a tight loop.
        if std::mem::replace(&mut self.message.cookie, challenge.cookie) == crate::support::auth::NO_COOKIE {
            (self.next, self.sent) = (now, 0);
        }
    }
}

impl HeardFeed {
    fn new(address: Ipv4Addr, tunnel_address: Ipv4Addr, held_until: Instant, now: Instant) -> Self {
        let (epoch, leave_deadline, lease, denial, exchange) = Default::default();
        Self { address, tunnel_address, epoch, held_until, leave_deadline, lease, denial, next_question: now, exchange }
    }

    fn deadline(&self) -> Instant {
        self.leave_deadline.map_or(self.held_until, |deadline| deadline.min(self.held_until))
    }
}

impl Receiver {
    pub fn new(settings: ReceiverSettings, earlier: &Leases, now: Instant) -> Self {
        let address = earlier.address.map(InterfaceAddress::get);
        let address = address.filter(|address| settings.fixed_address.is_none_or(|fixed| fixed == address.addr()));
        let resume = |feed: &FeedIdentity| HeardFeed {
            lease: Some(Lease { feed: *feed, until: now + Duration::from_secs(feed.lease_seconds.into()) }),
            ..HeardFeed::new(feed.address, feed.tunnel_address, now + hold(feed.interval), now)
        };
        let feeds = earlier.feeds.iter().filter(|_| address.is_some()).map(resume).collect();
        Self {
            is_static: settings.fixed_address.is_some(),
            settings,
            feeds,
            address,
            releases: Vec::new(),
            outbox: Vec::new(),
        }
    }

    fn held_leases(&self) -> impl Iterator<Item = &Lease> {
        self.feeds.iter().filter_map(|feed| feed.lease.as_ref())
    }

    fn held(&self) -> Option<Ipv4Net> {
        self.address.filter(|_| self.held_leases().next().is_some())
    }

    /// `source` is the address that this node would write to that feed from.
    pub fn hear(&mut self, sender: Ipv4Addr, hello: Hello, source: Option<Ipv4Addr>, now: Instant) {
        let tunnel = hello.tunnel_address;
        let known = self.feeds.iter_mut().find(|feed| (feed.address, feed.tunnel_address) == (sender, tunnel));
        match (known, hello.is_leaving) {
            (Some(feed), true) if self.settings.has_key && feed.lease.is_some() => {
                feed.leave_deadline.get_or_insert(now + LEAVE_GRACE_PERIOD);
                feed.next_question = now;
            }
            (Some(feed), true) => feed.held_until = now,
            (Some(feed), false) => {
                feed.held_until = now + hold(feed.lease.as_ref().map_or(hello.interval, |lease| lease.feed.interval));
                feed.leave_deadline = None;
                if feed.epoch.replace((hello.sequence, source)) != Some((hello.sequence, source)) {
                    feed.next_question = feed.next_question.min(now + jittered(FIRST_RETRY));
                }
            }
            (None, false) if crate::net::is_legal_ipv4(tunnel) => {
                if self.feeds.len() >= MAX_FEEDS {
                    let Some(oldest) = self.feeds.iter().position(|feed| feed.lease.is_none()) else { return };
                    self.feeds.remove(oldest);
                }
                let epoch = Some((hello.sequence, source));
                self.feeds.push(HeardFeed { epoch, ..HeardFeed::new(sender, tunnel, now + hold(hello.interval), now) });
            }
            (None, _) => {}
        }
    }

    fn release(&mut self, tunnel_address: Ipv4Addr, now: Instant) {
        let message = Message::question(Kind::Release, self.settings.mac, self.address.map(|address| address.addr()));
        self.releases.push(Exchange { to: tunnel_address, message, sent: 0, next: now });
    }

    /// Gives back every lease.
    pub fn give_up(&mut self, now: Instant) {
        let leases: Vec<Lease> = self.feeds.iter_mut().filter_map(|feed| feed.lease.take()).collect();
        for lease in leases {
            self.release(lease.feed.tunnel_address, now);
        }
    }

    pub fn leave(&mut self, now: Instant) {
        self.give_up(now);
        self.feeds.clear();
    }

    pub fn has_left(&self) -> bool {
        self.feeds.is_empty() && self.releases.is_empty()
    }

    /// Runs the timers, and says when to do so again.
    pub fn tick(&mut self, now: Instant) -> Instant {
        let silent: Vec<HeardFeed> = self.feeds.extract_if(.., |feed| feed.deadline() <= now).collect();
        for feed in silent.into_iter().filter(|feed| feed.lease.is_some()) {
            self.release(feed.tunnel_address, now);
        }
        for feed in &mut self.feeds {
            feed.lease.take_if(|lease| lease.until <= now);
        }

        let (preference, address) = match (self.settings.fixed_address, self.held()) {
            (Some(fixed), _) => (AddressPreference::Fixed, Some(fixed)),
            (None, Some(held)) => (AddressPreference::Held, Some(held.addr())),
            (None, None) => (AddressPreference::Any, self.address.map(|last| last.addr())),
        };
        for feed in &mut self.feeds {
            if feed.exchange.is_none() && now >= feed.next_question {
                let kind = if feed.lease.is_some() { Kind::Refresh(preference) } else { Kind::Request(preference) };
                let message = Message::question(kind, self.settings.mac, address);
                feed.exchange = Some(Exchange { to: feed.tunnel_address, message, sent: 0, next: now });
                // A release that is still being repeated would undo this.
                self.releases.retain(|release| release.to != feed.tunnel_address);
            }
        }
        let exchanges = self.feeds.iter_mut().filter_map(|feed| feed.exchange.as_mut());
        for exchange in exchanges.chain(&mut self.releases) {
            exchange.send_if_due(&mut self.outbox, now);
        }
        self.releases.retain(|release| release.sent < MAX_RELEASES);

        let timers = self.feeds.iter().flat_map(|feed| {
            let question = feed.exchange.as_ref().map_or(feed.next_question, |exchange| exchange.next);
            [feed.deadline(), question].into_iter().chain(feed.lease.as_ref().map(|lease| lease.until))
        });
        timers.chain(self.releases.iter().map(|release| release.next)).fold(now + MAX_RETRY_INTERVAL, Instant::min)
    }

    pub fn receive(&mut self, message: &Message, now: Instant) {
        let is_answered = |exchange: &Exchange| exchange.message.nonce == message.nonce;
        if message.kind == Kind::Acknowledged {
            return self.releases.retain(|release| !is_answered(release));
        }
        if message.kind == Kind::Challenge {
            let exchanges = self.feeds.iter_mut().filter_map(|feed| feed.exchange.as_mut()).chain(&mut self.releases);
            for exchange in exchanges.filter(|exchange| is_answered(exchange)) {
                exchange.take_cookie(message, now);
            }
            return;
        }
        // A forger can pass our question on to the real feed, but then the answer names the real addresses.
        let asked = self.feeds.iter().position(|feed| {
            feed.exchange.as_ref().is_some_and(is_answered)
                && (feed.address, feed.tunnel_address) == (message.terms.address, message.terms.tunnel_address)
        });
        match (asked, message.kind) {
            (Some(at), Kind::Granted { is_static }) => self.granted(at, message, is_static, now),
            (Some(at), Kind::Denied(denial)) => self.denied(at, denial, now),
            _ => {}
        }
    }

    fn granted(&mut self, at: usize, message: &Message, is_static: bool, now: Instant) {
        let address = Ipv4Net::new(message.address, message.terms.prefix_length).ok();
        let is_sound = |address: &Ipv4Net| {
            (1..32).contains(&address.prefix_len())
                && [address.addr(), message.terms.address].into_iter().all(|host| is_host_in(address.trunc(), host))
                && self.settings.fixed_address.is_none_or(|fixed| fixed == address.addr())
        };
        let Some((address, identity)) = address.filter(is_sound).zip(message.terms.identity()) else { return };
        let (held, Some(feed)) = (self.held(), self.feeds.get_mut(at)) else { return };
        (feed.exchange, feed.denial, feed.leave_deadline) = (None, None, None);
        // Another feed answered first, so this one is asked for that address instead.
        if held.is_some_and(|held| held.addr() != address.addr()) {
            feed.next_question = now;
            return;
        }
        let term = Duration::from_secs(identity.lease_seconds.into());
        feed.lease = Some(Lease { feed: identity, until: now + term });
        feed.next_question = now + jittered((term / 2).min(MAX_REFRESH_INTERVAL));
        (self.address, self.is_static) = (Some(address), is_static);
        // The same feed at its old tunnel address.
        self.feeds.retain(|other| other.address != identity.address || other.tunnel_address == identity.tunnel_address);
    }

    fn denied(&mut self, at: usize, denial: Denial, now: Instant) {
        let later = now + jittered(2 * MAX_RETRY_INTERVAL);
        // Someone else has our address, so no lease on it is worth keeping.
        if denial == Denial::Taken {
            self.give_up(now);
            self.address = None;
            for feed in &mut self.feeds {
                (feed.exchange, feed.next_question) = (None, later);
            }
        }
        if let Some(feed) = self.feeds.get_mut(at) {
            (feed.exchange, feed.lease, feed.denial, feed.next_question) = (None, None, Some(denial), later);
        }
    }

    pub fn leases(&self) -> Leases {
        Leases {
            address: self.held().map(InterfaceAddress),
            feeds: self.held_leases().map(|lease| lease.feed).collect(),
            heard: self.feeds.iter().map(|feed| feed.tunnel_address).collect(),
            ..Leases::default()
        }
    }

    /// Why it has no lease, and what to do.
    pub fn warning(&self) -> Option<String> {
        let denial = self.feeds.iter().find_map(|feed| Some((feed.address, feed.denial?)));
        Some(match (denial, self.feeds.last()) {
            _ if self.held().is_some() => return None,
            (Some((feed, Denial::PoolEmpty)), _) => {
                format!("the feed {feed} has no address to give: widen its addressPool, or set receivers.address")
            }
            (Some((feed, Denial::Taken)), _) => {
                format!("the feed {feed} has leased this address to another receiver: use another")
            }
            (Some((feed, Denial::Unsuitable)), _) => {
                format!(
                    "the feed {feed} refuses this address: a fixed one must be in its subnet, outside its pool, and not another's"
                )
            }
            (None, Some(feed)) => format!(
                "a feed is heard, but {} does not answer: check the route there, UDP port {}, and that both ends have the same key",
                feed.tunnel_address, LEASE_PORT
            ),
            (None, None) => {
                "no feed is heard on the link, so it is out of routing: check the link and the feed".to_owned()
            }
        })
    }

    pub fn rows(&self, link: &str, now: Instant) -> impl Iterator<Item = LeaseRow> {
        self.held_leases().filter_map(move |lease| {
            Some(LeaseRow {
                link: link.to_owned(),
                address: self.address?.addr(),
                mac: self.settings.mac,
                kind: kind_name(self.is_static),
                feed: lease.feed.address,
                tunnel_peer: lease.feed.tunnel_address,
                seconds_left: lease.until.saturating_duration_since(now).as_secs(),
            })
        })
    }

    pub fn report(&self) -> LinkEnd {
        let feed = |feed: &HeardFeed| FeedStatus {
            address: feed.address.to_string(),
            tunnel_address: feed.tunnel_address.to_string(),
            state: match (&feed.lease, feed.denial) {
                (Some(_), _) => "Registered".to_owned(),
                (None, Some(denial)) => format!("{denial:?}"),
                (None, None) => "Heard".to_owned(),
            },
        };
        LinkEnd {
            role: "Receiver".to_owned(),
            address: self.held().map(|address| address.to_string()),
            feeds: self.feeds.iter().map(feed).collect(),
            ..LinkEnd::default()
        }
    }
}
