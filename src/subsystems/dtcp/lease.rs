//! Lease messages. `docs/one-way-links.md` has the format. All have one length, so no answer amplifies.

use std::net::Ipv4Addr;

use crate::api::MacAddress;
use crate::support::auth::{Cookie, Key, NO_COOKIE};

const VERSION: u8 = 1;

/// How a receiver comes by the address that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressPreference {
    /// It would like that one, if it names one, but takes any.
    Any,
    /// A feed has given it that one already.
    Held,
    Fixed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    PoolEmpty,
    Taken,
    Unsuitable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Request(AddressPreference),
    Refresh(AddressPreference),
    Release,
    /// One feed asks another for its MAC address.
    Identify,
    /// Says to send the message again, with this cookie.
    Challenge,
    Granted {
        is_static: bool,
    },
    Denied(Denial),
    /// The answer to a release, and to a feed.
    Acknowledged,
}

const KINDS: [(Kind, [u8; 2]); 14] = [
    (Kind::Request(AddressPreference::Any), [1, 0]),
    (Kind::Request(AddressPreference::Held), [1, 1]),
    (Kind::Request(AddressPreference::Fixed), [1, 2]),
    (Kind::Granted { is_static: false }, [2, 0]),
    (Kind::Granted { is_static: true }, [2, 1]),
    (Kind::Denied(Denial::PoolEmpty), [2, 2]),
    (Kind::Denied(Denial::Taken), [2, 3]),
    (Kind::Denied(Denial::Unsuitable), [2, 4]),
    (Kind::Refresh(AddressPreference::Held), [3, 1]),
    (Kind::Refresh(AddressPreference::Fixed), [3, 2]),
    (Kind::Release, [4, 0]),
    (Kind::Acknowledged, [5, 0]),
    (Kind::Challenge, [6, 0]),
    (Kind::Identify, [7, 0]),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    pub receiver: MacAddress,
    pub address: Ipv4Addr,
    pub nonce: [u8; 8],
    pub cookie: Cookie,
    /// All zeros from a receiver.
    pub terms: Terms,
}

/// What a feed says of itself in every answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    pub mac: MacAddress,
    pub address: Ipv4Addr,
    pub prefix_length: u8,
    pub tunnel_address: Ipv4Addr,
    pub tunnel_type: u8,
    pub interval: u8,
    pub lease_seconds: u32,
}

impl Message {
    /// One with a new nonce.
    pub fn question(kind: Kind, receiver: MacAddress, address: Option<Ipv4Addr>) -> Self {
        let none = Ipv4Addr::UNSPECIFIED;
        let terms = Terms {
            mac: MacAddress([0; 6]),
            address: none,
            prefix_length: 0,
            tunnel_address: none,
            tunnel_type: 0,
            interval: 0,
            lease_seconds: 0,
        };
        Self {
            kind,
            receiver,
            address: address.unwrap_or(none),
            nonce: crate::support::auth::random(),
            cookie: NO_COOKIE,
            terms,
        }
    }

    pub fn encode(&self, key: &Key) -> Vec<u8> {
        let (code, terms) =
            (KINDS.iter().find(|(kind, _)| *kind == self.kind).map_or([0; 2], |(_, code)| *code), self.terms);
        let fields: [&[u8]; 11] = [
            &[VERSION, code[0], code[1], terms.prefix_length],
            &self.receiver.0,
            &terms.mac.0,
            &self.address.octets(),
            &terms.address.octets(),
            &terms.tunnel_address.octets(),
            &terms.lease_seconds.to_be_bytes(),
            &[terms.tunnel_type, terms.interval],
            &[0; 2],
            &self.nonce,
            &self.cookie,
        ];
        key.seal(fields.concat())
    }

    pub fn decode(bytes: &[u8], key: &Key) -> Option<Self> {
        let (&[VERSION, kind, detail, prefix_length], rest) = key.open(bytes)?.split_first_chunk()? else {
            return None;
        };
        let (receiver, rest) = rest.split_first_chunk()?;
        let (mac, rest) = rest.split_first_chunk()?;
        let (words, rest) = rest.split_at_checked(20)?;
        let &[address, feed, tunnel, seconds, [tunnel_type, interval, _, _]] = words.as_chunks::<4>().0 else {
            return None;
        };
        let (nonce, cookie) = rest.split_first_chunk()?;
        Some(Self {
            kind: KINDS.iter().find(|(_, code)| *code == [kind, detail])?.0,
            receiver: MacAddress(*receiver),
            address: address.into(),
            nonce: *nonce,
            cookie: cookie.try_into().ok()?,
            terms: Terms {
                mac: MacAddress(*mac),
                address: feed.into(),
                prefix_length,
                tunnel_address: tunnel.into(),
                tunnel_type,
                interval,
                lease_seconds: u32::from_be_bytes(seconds),
            },
        })
    }
}
