//! On-demand peering: finding a provider in an emergency, and being one. No I/O.
//!
//! Neither side touches a session. Each watches the speaker and says which peers it should have just now.

mod candidate;
mod provider;
mod requester;
mod standby;
#[cfg(test)]
mod tests;
pub mod wire;

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use base64::Engine;
use ipnet::IpNet;
use provider::Provider;
use requester::Requester;
use wire::{Kind, Member, Message, Nonce};

use super::config::{Config, Inbound, Link, Outbound, Password, Peer, Relation};
use crate::api::{ExchangeMember, ExchangeReport, OnDemandPeeringSpec};
use crate::subsystems::bfd;
use crate::support::Secret;
use crate::support::auth::{Key, NO_COOKIE};

const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// What a peer's session has come to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Progress {
    #[default]
    Waiting,
    Up(CandidateRoutes),
    Ended,
    /// It sent too many prefixes, and is refused for a while.
    OverLimit,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CandidateRoutes {
    pub has_offered_routes: bool,
    pub has_sent_table: bool,
    /// The fewest that it has offered.
    pub hops_to_upstream: Option<usize>,
    /// One of its routes in our table leads through the upstream.
    pub reaches_upstream: bool,
}

/// What the two sides need to know of the speaker.
pub trait Sessions {
    /// Whether its peers have sent their tables since it started, or could have.
    fn has_had_time(&self, now: Instant) -> bool;
    /// Whether a normal route leads through the upstream.
    fn has_upstream(&self) -> bool;
    fn progress(&self, peer: IpAddr, now: Instant) -> Progress;
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub spec: OnDemandPeeringSpec,
    pub key: Secret,
    pub device_index: u32,
    /// The device's, each with the length of its subnet.
    pub addresses: Vec<IpNet>,
}

/// Everything about this node that the two sides share.
struct Own {
    settings: Settings,
    /// The speaker's, with no emergency peers.
    config: Config,
    member: Member,
    key: Key,
}

impl Own {
    fn new(settings: Settings, config: Config) -> Self {
        let addresses = || settings.addresses.iter().map(IpNet::addr);
        let ipv6 = |is_link_local: bool| {
            addresses().find_map(|address| match address {
                IpAddr::V6(address) if address.is_unicast_link_local() == is_link_local => Some(address),
                _ => None,
            })
        };
        let member = Member {
            link_local: ipv6(true).unwrap_or(Ipv6Addr::UNSPECIFIED),
            member_asn: config.identity.asn,
            global_asn: config.identity.global_asn(),
            ipv4: addresses().find_map(|address| if let IpAddr::V4(address) = address { Some(address) } else { None }),
            ipv6: ipv6(false),
            port: config.listen_port,
        };
        Self { key: Key::new(settings.key.expose()), settings, config, member }
    }

    /// Our address and another member's, for a session. It must be on the exchange, and no configured peer's.
    fn ends(&self, other: &Member) -> Option<(IpAddr, IpAddr)> {
        let is_neighbor = |ours: IpAddr, theirs: IpAddr| {
            ours != theirs && self.settings.addresses.iter().any(|own| own.addr() == ours && own.contains(&theirs))
        };
        let is_free =
            |theirs: IpAddr| self.config.peer_for(theirs.into()).is_none_or(|peer| peer.addresses != theirs.into());
        let mut pairs = self.member.addresses().flat_map(|ours| other.addresses().map(move |theirs| (ours, theirs)));
        pairs.find(|(ours, theirs)| is_neighbor(*ours, *theirs) && is_free(*theirs))
    }

    /// A peer that may send and hear nothing. Its password is good for the one offer that `message` belongs to.
    fn peer(&self, message: &Message, relation: Relation) -> Option<Peer> {
        let (other, (ours, theirs)) = (message.sender, self.ends(&message.sender)?);
        let secret = self.key.tag(&[b"session", &message.nonce[..], &message.cookie].concat());
        let password = base64::engine::general_purpose::STANDARD.encode(secret);
        let dials = relation == Relation::Provider;
        Some(Peer {
            name: format!("{}-{}", if dials { "provider" } else { "guest" }, other.global_asn),
            addresses: theirs.into(),
            link: Link {
                asn: Some(other.global_asn),
                relation,
                device: None,
                dial_port: dials.then_some(other.port),
                source: dials.then_some(ours),
                ttl: 1,
                min_ttl: 0,
                password: Password::Key(password.as_bytes().into()),
            },
            timers: self.config.timers,
            inbound: Inbound::default(),
            outbound: Outbound {
                next_hops: self.member.addresses().collect(),
                next_hop_self: true,
                ..Outbound::default()
            },
            is_shut_down: false,
            max_prefixes: None,
            bfd: self.settings.spec.bfd.as_ref().map(bfd::Timers::from),
        })
    }

    fn ask_everyone(&self, nonce: Nonce) -> Output {
        Output {
            to: ALL_NODES,
            message: Message { kind: Kind::Request, sender: self.member, nonce, cookie: NO_COOKIE },
        }
    }

    fn reply(&self, to: &Message, kind: Kind) -> Output {
        Output { to: to.sender.link_local, message: Message { kind, sender: self.member, ..*to } }
    }

    fn describe(&self, other: &Member, state: String, hops: Option<usize>) -> ExchangeMember {
        let address = self.ends(other).map(|(_, theirs)| theirs).or(other.addresses().next());
        ExchangeMember {
            asn: other.global_asn,
            member_asn: other.member_asn,
            address: address.unwrap_or(other.link_local.into()).to_string(),
            state,
            path_length: hops.map(|hops| hops as u32),
        }
    }
}

struct Output {
    to: Ipv6Addr,
    message: Message,
}

/// This node on an exchange, as a requester, a provider or both.
pub struct Peering {
    own: Own,
    requester: Requester,
    provider: Provider,
    outbox: Vec<Output>,
}

impl Peering {
    pub fn new(settings: Settings, config: Config, now: Instant) -> Self {
        Self {
            own: Own::new(settings, config),
            requester: Requester::new(now),
            provider: Provider::new(now),
            outbox: Vec::new(),
        }
    }

    /// An emergency outlives any edit that leaves its session valid.
    pub fn configure(&mut self, settings: Settings, config: Config, now: Instant) {
        let old = std::mem::replace(&mut self.own, Own::new(settings, config));
        if old.settings != self.own.settings {
            self.requester.check_again();
        }
        if (old.member, old.settings.key) != (self.own.member, self.own.settings.key.clone()) {
            self.requester.start_again(now);
            self.provider = Provider::new(now);
        }
    }

    /// Says whether it was a message from someone who has the key.
    pub fn receive(&mut self, bytes: &[u8], now: Instant) -> bool {
        let Some(message) = Message::decode(bytes, &self.own.key) else { return false };
        self.outbox.extend(match message.kind {
            Kind::Request | Kind::Check => {
                self.provider.receive(&message, &self.own, self.requester.is_in_emergency(), now)
            }
            _ => self.requester.receive(&message, &self.own, now),
        });
        true
    }

    /// Call it often: how soon a loss is noticed depends on it.
    pub fn tick(&mut self, sessions: &dyn Sessions, now: Instant) {
        self.outbox.extend(self.requester.tick(&self.own, sessions, now));
        self.provider.tick(&self.own, sessions, now);
    }

    /// The speaker's whole configuration. Apply it before sending an offer, so that the session is expected.
    pub fn config(&self) -> Config {
        let peers = self.requester.peers(&self.own).into_iter().chain(self.provider.peers(&self.own)).map(Arc::new);
        Config {
            peers: peers.chain(self.own.config.peers.iter().cloned()).collect(),
            upstream_asn: self.own.settings.spec.request.as_ref().map(|request| request.upstream_asn),
            ..self.own.config.clone()
        }
    }

    pub fn take_packets(&mut self) -> Vec<(Ipv6Addr, Vec<u8>)> {
        self.outbox.drain(..).map(|Output { to, message }| (to, message.encode(&self.own.key))).collect()
    }

    pub fn report(&self) -> ExchangeReport {
        ExchangeReport { guests: self.provider.report(&self.own), ..self.requester.report(&self.own) }
    }
}

#[cfg(any(test, fuzzing))]
#[allow(clippy::unwrap_used, reason = "only tests call it")]
impl Peering {
    /// AS `number`, at 192.0.2.`number`. It asks ASes 2 and 3 for help, and offers it to AS 1.
    pub fn example(number: u8, now: Instant) -> Self {
        let spec = serde_json::json!({
            "device": "eth9", "keySecretRef": {"name": "any", "key": "any"},
            "request": {"upstreamASN": 300, "allowedASNs": [2, 3]}, "offer": {"sites": [{"asn": 1, "prefixes": ["::/0"]}]},
        });
        let addresses =
            [format!("fe80::{number}/64"), format!("192.0.2.{number}/24")].map(|text| text.parse().unwrap()).into();
        let settings = Settings {
            spec: serde_json::from_value(spec).unwrap(),
            key: b"key"[..].into(),
            device_index: 1,
            addresses,
        };
        let speaker =
            serde_json::from_value(serde_json::json!({"asn": 65002, "confederation": {"id": number}})).unwrap();
        Self::new(settings, Config::new(&speaker, &Default::default(), |_| Password::None), now)
    }
}
