//! A feed: it announces itself, and serves leases. No I/O.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::lease::{AddressPreference, Kind, Message, Terms};
use super::pool::Pool;
use super::row::{LeaseRow, kind_name};
use super::{Hello, Output};
use crate::api::{Encapsulation, FeedStatus, LEASE_PORT, LeaseStatus, LinkEnd, MacAddress};
use crate::intent::{FeedIdentity, Leases};
use crate::support::auth::{Cookies, Freshness, NO_COOKIE};

const MAX_LISTED_LEASES: usize = 20;
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub struct FeedSettings {
    pub address: Ipv4Net,
    pub tunnel_address: Ipv4Addr,
    pub mac: MacAddress,
    pub encapsulation: Encapsulation,
    pub is_receive_capable: bool,
    pub interval: u8,
    pub lease_time: Duration,
    pub pool: Option<Ipv4Net>,
    /// The other feeds: each one's address on the link, and its tunnel address.
    pub others: Vec<(Ipv4Addr, Ipv4Addr)>,
    pub listed: Vec<(MacAddress, Ipv4Addr)>,
}

pub struct Feed {
    settings: FeedSettings,
    pub sequence: u16,
    pool: Pool,
    cookies: Cookies<MacAddress, Message>,
    others: Vec<FeedIdentity>,
    others_revision: u64,
    /// What the other feeds were last asked.
    identify: Message,
    /// Receivers' timers may still be running on this shorter interval, until then (section 7.1).
    earlier_interval: Option<(u8, Instant)>,
    next_hello: Instant,
    next_housekeeping: Instant,
    pub outbox: Vec<Output>,
}

fn seconds(count: u8) -> Duration {
    Duration::from_secs(count.into())
}

impl Terms {
    /// None if no feed could have said this.
    pub(super) fn identity(self) -> Option<FeedIdentity> {
        let Self { mac, address, tunnel_address, interval, lease_seconds, .. } = self;
        let encapsulation = Encapsulation::with_protocol(self.tunnel_type)?;
        (mac.is_unicast() && interval > 0 && lease_seconds > 0).then_some(FeedIdentity {
            address,
            tunnel_address,
            mac,
            encapsulation,
            interval,
            lease_seconds,
        })
    }
}

impl Feed {
    /// How much was left of each earlier lease is not known, so each gets a whole term.
    pub fn new(settings: FeedSettings, earlier: &Leases, sequence: u16, now: Instant) -> Self {
        let mut pool = Pool::new(&settings);
        for receiver in &earlier.receivers {
            let preference = if receiver.is_static { AddressPreference::Fixed } else { AddressPreference::Held };
            _ = pool.grant(
                receiver.mac,
                preference,
                receiver.address,
                receiver.return_address,
                now + settings.lease_time,
            );
        }
        let is_listed = |other: &&FeedIdentity| settings.others.contains(&(other.address, other.tunnel_address));
        Self {
            sequence,
            pool,
            cookies: Cookies::new(now),
            others: earlier.feeds.iter().filter(is_listed).copied().collect(),
            others_revision: 0,
            identify: Message::question(Kind::Identify, settings.mac, None),
            earlier_interval: earlier
                .interval
                .filter(|old| (1..settings.interval).contains(old))
                .map(|old| (old, now + 3 * seconds(old))),
            next_hello: now,
            next_housekeeping: now,
            outbox: Vec::new(),
            settings,
        }
    }

    fn announce(&mut self, is_leaving: bool) {
        let FeedSettings { interval, is_receive_capable, tunnel_address, encapsulation, .. } = self.settings;
        let (sequence, tunnel_type) = (self.sequence, encapsulation.protocol());
        self.outbox.push(Output::Hello(Hello {
            is_leaving,
            interval,
            sequence,
            is_receive_capable,
            tunnel_type,
            tunnel_address,
        }));
    }

    pub fn leave(&mut self) {
        self.sequence = self.sequence.wrapping_add(1);
        // Nothing acknowledges it, so one lost packet must not lose it.
        for _ in 0..3 {
            self.announce(true);
        }
    }

    /// Runs the timers, and says when to do so again.
    pub fn tick(&mut self, now: Instant) -> Instant {
        if now >= self.next_hello {
            self.announce(false);
            let earlier = self.earlier_interval.filter(|(_, until)| now < *until);
            self.next_hello = now + seconds(earlier.map_or(self.settings.interval, |(interval, _)| interval));
            self.identify = Message::question(Kind::Identify, self.settings.mac, None);
            let ask = |(_, tunnel): &(Ipv4Addr, Ipv4Addr)| {
                Output::Message(SocketAddrV4::new(*tunnel, LEASE_PORT), self.identify)
            };
            self.outbox.extend(self.settings.others.iter().map(ask));
        }
        if now >= self.next_housekeeping {
            self.pool.expire(now);
            self.cookies.forget_expired(now);
            self.next_housekeeping = now + HOUSEKEEPING_INTERVAL;
        }
        self.next_hello.min(self.next_housekeeping)
    }

    fn answer(&self, question: &Message, kind: Kind) -> Message {
        let settings = &self.settings;
        let terms = Terms {
            mac: settings.mac,
            address: settings.address.addr(),
            prefix_length: settings.address.prefix_len(),
            tunnel_address: settings.tunnel_address,
            tunnel_type: settings.encapsulation.protocol(),
            interval: settings.interval,
            lease_seconds: settings.lease_time.as_secs() as u32,
        };
        Message { kind, terms, cookie: NO_COOKIE, ..*question }
    }

    pub fn receive(&mut self, from: SocketAddrV4, message: &Message, now: Instant) {
        // That came over the link itself, and says nothing of where the sender's tunnel starts.
        if self.settings.address.contains(from.ip()) || !message.receiver.is_unicast() {
            return;
        }
        let answer = match message.kind {
            Kind::Request(_) | Kind::Refresh(_) | Kind::Release => self.serve(*from.ip(), message, now),
            Kind::Identify => Some(self.answer(message, Kind::Acknowledged)),
            Kind::Acknowledged if message.nonce == self.identify.nonce => return self.meet(message.terms),
            _ => None,
        };
        self.outbox.extend(answer.map(|answer| Output::Message(from, answer)));
    }

    fn serve(&mut self, from: Ipv4Addr, message: &Message, now: Instant) -> Option<Message> {
        let (mac, subject) = (message.receiver, [&from.octets()[..], &message.receiver.0, &message.nonce].concat());
        match self.cookies.check(&mac, &subject, &message.cookie, now) {
            Freshness::Fresh => {}
            Freshness::Repeat(answer) => return Some(answer),
            Freshness::Overtaken => return None,
            Freshness::Unproven => {
                return Some(Message {
                    cookie: self.cookies.issue(&subject, now),
                    ..self.answer(message, Kind::Challenge)
                });
            }
        }
        let answer = if let Kind::Request(preference) | Kind::Refresh(preference) = message.kind {
            match self.pool.grant(mac, preference, message.address, from, now + self.settings.lease_time) {
                Ok(receiver) => Message {
                    address: receiver.address,
                    ..self.answer(message, Kind::Granted { is_static: receiver.is_static })
                },
                Err(denial) => self.answer(message, Kind::Denied(denial)),
            }
        } else {
            self.pool.release(mac);
            self.answer(message, Kind::Acknowledged)
        };
        self.cookies.spend(mac, &message.cookie, answer);
        Some(answer)
    }

    fn meet(&mut self, terms: Terms) {
        let is_listed = self.settings.others.contains(&(terms.address, terms.tunnel_address));
        if let Some(other) = terms.identity().filter(|other| is_listed && !self.others.contains(other)) {
            self.others.retain(|known| known.address != other.address);
            self.others.push(other);
            self.others_revision += 1;
        }
    }

    /// Goes up whenever the leases or the report would differ.
    pub fn revision(&self) -> u64 {
        self.pool.revision + self.others_revision
    }

    pub fn leases(&self) -> Leases {
        Leases {
            receivers: self.pool.leases().map(|(receiver, _)| receiver).collect(),
            feeds: self.others.clone(),
            interval: Some(self.settings.interval),
            ..Leases::default()
        }
    }

    pub fn rows(&self, link: &str, now: Instant) -> impl Iterator<Item = LeaseRow> {
        self.pool.leases().map(move |(receiver, until)| LeaseRow {
            link: link.to_owned(),
            address: receiver.address,
            mac: receiver.mac,
            kind: kind_name(receiver.is_static),
            feed: self.settings.address.addr(),
            tunnel_peer: receiver.return_address,
            seconds_left: until.saturating_duration_since(now).as_secs(),
        })
    }

    pub fn report(&self) -> LinkEnd {
        let other = |(address, tunnel_address): &(Ipv4Addr, Ipv4Addr)| FeedStatus {
            address: address.to_string(),
            tunnel_address: tunnel_address.to_string(),
            state: (if self.others.iter().any(|known| known.address == *address) { "Known" } else { "Unknown" })
                .to_owned(),
        };
        let receivers = self.pool.leases().take(MAX_LISTED_LEASES).map(|(receiver, _)| LeaseStatus {
            address: receiver.address.to_string(),
            mac: receiver.mac.to_string(),
            lease_type: kind_name(receiver.is_static),
        });
        LinkEnd {
            role: "Feed".to_owned(),
            address: Some(self.settings.address.to_string()),
            feeds: self.settings.others.iter().map(other).collect(),
            leases: Some(self.pool.leases().len() as u32),
            free_addresses: self.pool.free(),
            receivers: receivers.collect(),
            ..LinkEnd::default()
        }
    }
}

#[cfg(any(test, fuzzing))]
impl FeedSettings {
    pub fn example() -> Self {
        Self {
            address: Ipv4Net::new_assert([198, 51, 100, 1].into(), 24),
            tunnel_address: [192, 0, 2, 1].into(),
            mac: MacAddress([2, 0, 0, 0, 0, 1]),
            encapsulation: Encapsulation::Gre,
            is_receive_capable: false,
            interval: 1,
            lease_time: Duration::from_secs(20),
            pool: Some(Ipv4Net::new_assert([198, 51, 100, 128].into(), 28)),
            others: Vec::new(),
            listed: Vec::new(),
        }
    }
}
