//! Discovery messages: a Neighbor Advertisement with one experimental option. `docs/emergency.md` has the format.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::subsystems::bgp::wire::Reader;
use crate::support::auth::{Cookie, Key};

pub const ADVERTISEMENT: u8 = 136;
pub const LENGTH: usize = 152;
/// Without it, a host that has the sender as its default router would drop that route (RFC 4861, section 7.2.5).
const IS_ROUTER: u8 = 0x80;
/// The type (RFC 4727), the length in units of 8 bytes, and our version.
const OPTION: [u8; 3] = [253, 16, 1];
const WANTS_REPLY: u8 = 0x80;

pub type Nonce = [u8; 16];

/// A speaker on the exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Member {
    pub link_local: Ipv6Addr,
    pub member_asn: u32,
    pub global_asn: u32,
    pub ipv4: Option<Ipv4Addr>,
    pub ipv6: Option<Ipv6Addr>,
    pub port: u16,
}

/// The names of the three refusals are part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Request,
    /// Ask again with this cookie.
    Challenge,
    Offer,
    /// The site is not one of ours.
    Unlisted,
    /// Another site with that AS number or that address is here.
    Taken,
    Unable,
    /// Say what the answer to a request would be, and do nothing.
    Check,
}

const KINDS: [Kind; 7] =
    [Kind::Request, Kind::Challenge, Kind::Offer, Kind::Unlisted, Kind::Taken, Kind::Unable, Kind::Check];

impl Kind {
    pub fn wants_reply(self) -> bool {
        matches!(self, Self::Request | Self::Check)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    pub sender: Member,
    pub nonce: Nonce,
    pub cookie: Cookie,
}

impl Member {
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> + use<> {
        self.ipv6.map(IpAddr::from).into_iter().chain(self.ipv4.map(IpAddr::from))
    }
}

impl Message {
    /// The checksum is left for the kernel.
    pub fn encode(&self, key: &Key) -> Vec<u8> {
        [&[ADVERTISEMENT, 0, 0, 0, IS_ROUTER, 0, 0, 0], key.seal(self.signed_part()).as_slice()].concat()
    }

    pub fn signed_part(&self) -> Vec<u8> {
        let Self { kind, sender, nonce, cookie } = self;
        let fields: [&[u8]; 11] = [
            &sender.link_local.octets(),
            &OPTION,
            &[if kind.wants_reply() { WANTS_REPLY } else { 0 }, *kind as u8, 0],
            &sender.port.to_be_bytes(),
            &sender.member_asn.to_be_bytes(),
            &sender.global_asn.to_be_bytes(),
            &sender.ipv6.unwrap_or(Ipv6Addr::UNSPECIFIED).octets(),
            &sender.ipv4.unwrap_or(Ipv4Addr::UNSPECIFIED).octets(),
            &[0; 4],
            nonce,
            cookie,
        ];
        fields.concat()
    }

    /// Nothing is read until the tag has proved right.
    pub fn decode(bytes: &[u8], key: &Key) -> Option<Self> {
        let [ADVERTISEMENT, 0, _, _, _, _, _, _, sealed @ ..] = bytes else { return None };
        let mut reader = Reader(key.open(sealed).filter(|_| bytes.len() == LENGTH)?);
        let link_local = Some(Ipv6Addr::from(reader.array::<16>()?)).filter(Ipv6Addr::is_unicast_link_local)?;
        reader.array().filter(|option| *option == OPTION)?;
        let [flags, kind, _] = reader.array()?;
        let kind = *KINDS.get(usize::from(kind)).filter(|kind| kind.wants_reply() == (flags & WANTS_REPLY != 0))?;
        let sender = Member {
            link_local,
            port: reader.u16()?,
            member_asn: u32::from_be_bytes(reader.array()?),
            global_asn: u32::from_be_bytes(reader.array()?),
            ipv6: Some(Ipv6Addr::from(reader.array::<16>()?)).filter(|address| !address.is_unspecified()),
            ipv4: Some(Ipv4Addr::from(reader.array::<4>()?)).filter(|address| !address.is_unspecified()),
        };
        reader.array::<4>()?;
        Some(Self { kind, sender, nonce: reader.array()?, cookie: reader.array()? })
    }
}
