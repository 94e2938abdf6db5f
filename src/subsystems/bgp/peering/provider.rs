//! The side that gives help.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use super::wire::{Kind, Member, Message, Nonce};
use super::{Output, Own, Progress, Sessions};
use crate::api::{ExchangeMember, PrefixRange, Site};
use crate::subsystems::bgp::config::{Peer, Relation};
use crate::subsystems::bgp::policy::Policy;
use crate::support::RateLimit;
use crate::support::auth::{Cookies, Freshness, NO_COOKIE};

/// How long an offer stands.
const OFFER_LIFETIME: Duration = Duration::from_secs(10);
const DEFAULT_MAX_PREFIXES: u32 = 100;
/// For each search, so that replaying one cannot use up another's share.
const ANSWERS_PER_SECOND: u16 = 10;
const MAX_SEARCHES: usize = 256;
const MAX_LISTED: usize = 32;

struct Guest {
    /// The request that was granted.
    request: Message,
    invited: Instant,
    progress: Progress,
}

pub(super) struct Provider {
    /// By global AS number: two sites with one would take each other's routes for loops.
    guests: BTreeMap<u32, Guest>,
    cookies: Cookies<Member, Kind>,
    /// The limit of each search, and when it was last heard of.
    limits: HashMap<Nonce, (RateLimit, Instant)>,
}

fn site<'a>(own: &'a Own, member: &Member) -> Option<&'a Site> {
    own.settings.spec.offer.as_ref()?.sites.iter().find(|site| site.asn == member.global_asn)
}

impl Provider {
    pub fn new(now: Instant) -> Self {
        Self { guests: BTreeMap::new(), cookies: Cookies::new(now), limits: HashMap::new() }
    }

    pub fn receive(&mut self, request: &Message, own: &Own, needs_help: bool, now: Instant) -> Option<Output> {
        own.settings.spec.offer.as_ref()?;
        if self.limits.len() >= MAX_SEARCHES && !self.limits.contains_key(&request.nonce) {
            return None;
        }
        let (limit, heard) = self.limits.entry(request.nonce).or_insert((RateLimit::default(), now));
        *heard = now;
        if request.kind == Kind::Check {
            return limit
                .allow(ANSWERS_PER_SECOND, now)
                .then(|| own.reply(request, self.decide(request, own, needs_help)));
        }
        let subject = Message { cookie: NO_COOKIE, ..*request }.signed_part();
        match self.cookies.check(&request.sender, &subject, &request.cookie, now) {
            // Only the holder of the key can make one of these, and only once for each challenge.
            Freshness::Fresh => {
                let answer = self.decide(request, own, needs_help);
                if answer == Kind::Offer {
                    let guest = Guest { request: *request, invited: now, progress: Progress::Waiting };
                    self.guests.insert(request.sender.global_asn, guest);
                }
                self.cookies.spend(request.sender, &request.cookie, answer);
                Some(own.reply(request, answer))
            }
            _ if !limit.allow(ANSWERS_PER_SECOND, now) => None,
            Freshness::Repeat(answer) => Some(own.reply(request, answer)),
            Freshness::Overtaken => None,
            Freshness::Unproven => {
                Some(own.reply(&Message { cookie: self.cookies.issue(&subject, now), ..*request }, Kind::Challenge))
            }
        }
    }

    fn decide(&self, request: &Message, own: &Own, needs_help: bool) -> Kind {
        let asker = &request.sender;
        let is_rival = |guest: &Guest| {
            let known = &guest.request.sender;
            (known.global_asn == asker.global_asn) != (own.ends(known) == own.ends(asker))
        };
        let is_barred = self.guests.get(&asker.global_asn).is_some_and(|guest| guest.progress == Progress::OverLimit);
        let is_possible =
            own.ends(asker).is_some() && own.member.port != 0 && asker.global_asn != own.member.global_asn;
        match site(own, asker) {
            None => Kind::Unlisted,
            _ if needs_help || is_barred || !is_possible => Kind::Unable,
            _ if self.guests.values().any(is_rival) => Kind::Taken,
            _ => Kind::Offer,
        }
    }

    /// An offer is good for one session.
    pub fn tick(&mut self, own: &Own, sessions: &dyn Sessions, now: Instant) {
        self.cookies.forget_expired(now);
        self.limits.retain(|_, (_, heard)| now - *heard < Duration::from_secs(1));
        self.guests.retain(|_, guest| {
            let member = &guest.request.sender;
            let Some((_, address)) = site(own, member).and(own.ends(member)) else { return false };
            let before = std::mem::replace(&mut guest.progress, sessions.progress(address, now));
            match guest.progress {
                Progress::Waiting => before == Progress::Waiting && now - guest.invited < OFFER_LIFETIME,
                Progress::Up(_) | Progress::OverLimit => true,
                Progress::Ended => false,
            }
        });
    }

    pub fn peers(&self, own: &Own) -> Vec<Peer> {
        let limit = own.settings.spec.offer.as_ref().and_then(|offer| offer.max_prefixes);
        let peer = |guest: &Guest| {
            let mut peer = own.peer(&guest.request, Relation::Guest)?;
            peer.inbound.policy = Policy::of_routes(site(own, &guest.request.sender)?.prefixes.clone());
            peer.outbound.policy = Policy::of_routes(PrefixRange::everything());
            peer.max_prefixes = Some(limit.unwrap_or(DEFAULT_MAX_PREFIXES));
            Some(peer)
        };
        self.guests.values().filter_map(peer).collect()
    }

    pub fn report(&self, own: &Own) -> Vec<ExchangeMember> {
        let describe = |guest: &Guest| {
            let state = match guest.progress {
                Progress::Up(_) => "Established",
                Progress::OverLimit => "OverLimit",
                Progress::Waiting | Progress::Ended => "Invited",
            };
            own.describe(&guest.request.sender, state.to_owned(), None)
        };
        self.guests.values().take(MAX_LISTED).map(describe).collect()
    }
}
