//! BGP messages as bytes (RFC 4271), for IPv4 and IPv6 unicast (RFC 4760). No I/O.

mod as_path;
mod attributes;
mod notification;
mod open;
#[cfg(test)]
mod tests;
mod update;

pub use as_path::AsPath;
pub use attributes::Attributes;
pub use notification::Notification;
pub use open::{GracefulRestart, Open};
pub use update::{Update, UpdateWriter};

use crate::kernel::model::Family;

/// RFCs 1997 and 8326.
pub mod community {
    pub const GRACEFUL_SHUTDOWN: u32 = 0xffff_0000;
    pub const NO_EXPORT: u32 = 0xffff_ff01;
    pub const NO_ADVERTISE: u32 = 0xffff_ff02;
    pub const NO_EXPORT_SUBCONFED: u32 = 0xffff_ff03;
}

const MARKER: [u8; 16] = [0xff; 16];
const HEADER_LENGTH: usize = 19;
const MAX_LENGTH: usize = 4096;
/// RFC 6793: stands in for an AS number that does not fit into two bytes.
const AS_TRANS: u16 = 23456;

const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const NOTIFICATION: u8 = 3;
const KEEPALIVE: u8 = 4;
const ROUTE_REFRESH: u8 = 5;

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Open(Open),
    Update(Update),
    Notification(Notification),
    Keepalive,
    RouteRefresh(Option<Family>),
}

/// What the two ends of a session have agreed, as far as it changes the bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Negotiated {
    pub has_four_byte_asns: bool,
    pub is_internal: bool,
    /// In another member AS of our confederation.
    pub is_confederate: bool,
}

/// The AFI, and the SAFI for unicast.
fn family_code(family: Family) -> [u8; 3] {
    [0, if family == Family::Ipv4 { 1 } else { 2 }, 1]
}

fn family_with_code(code: [u8; 3]) -> Option<Family> {
    Family::BOTH.into_iter().find(|family| family_code(*family) == code)
}

/// The same with a zero byte between the two.
fn padded_code(family: Family) -> [u8; 4] {
    let [high, low, unicast] = family_code(family);
    [high, low, 0, unicast]
}

/// The first message in `bytes` and its length, or None if it has not all arrived.
/// An error is what to send before closing the session.
pub fn decode(bytes: &[u8], negotiated: Negotiated) -> Result<Option<(Message, usize)>, Notification> {
    let Some(&[ref marker @ .., high, low, kind]) = bytes.first_chunk::<HEADER_LENGTH>() else { return Ok(None) };
    if *marker != MARKER {
        return Err(Notification::new(1, 1, &[]));
    }
    let allowed = match kind {
        OPEN => 29..=MAX_LENGTH,
        UPDATE => 23..=MAX_LENGTH,
        NOTIFICATION => 21..=MAX_LENGTH,
        KEEPALIVE => 19..=19,
        ROUTE_REFRESH => 23..=MAX_LENGTH,
        _ => return Err(Notification::new(1, 3, &[kind])),
    };
    let length = usize::from(u16::from_be_bytes([high, low]));
    if !allowed.contains(&length) {
        return Err(Notification::new(1, 2, &[high, low]));
    }
    let Some(body) = bytes.get(HEADER_LENGTH..length) else { return Ok(None) };
    let message = match (kind, body) {
        (OPEN, _) => Message::Open(Open::decode(body)?),
        (UPDATE, _) => Message::Update(Update::decode(body, negotiated)?),
        (NOTIFICATION, [code, subcode, data @ ..]) => Message::Notification(Notification::new(*code, *subcode, data)),
        (ROUTE_REFRESH, _) => {
            Message::RouteRefresh(Family::BOTH.into_iter().find(|family| body.starts_with(&padded_code(*family))))
        }
        _ => Message::Keepalive,
    };
    Ok(Some((message, length)))
}

fn write_message(out: &mut Vec<u8>, kind: u8, parts: &[&[u8]]) {
    let length = HEADER_LENGTH + parts.iter().map(|part| part.len()).sum::<usize>();
    out.extend(MARKER);
    out.extend((length as u16).to_be_bytes());
    out.push(kind);
    for part in parts {
        out.extend(*part);
    }
}

pub fn write_keepalive(out: &mut Vec<u8>) {
    write_message(out, KEEPALIVE, &[]);
}

/// Asks the peer to send its routes again (RFC 2918).
pub fn write_route_refresh(out: &mut Vec<u8>, family: Family) {
    write_message(out, ROUTE_REFRESH, &[&padded_code(family)]);
}

/// Takes fields off the front of some bytes.
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    /// A field that starts with its length, in one byte or in two.
    fn counted(&mut self, is_long: bool) -> Option<&'a [u8]> {
        let length = if is_long { self.u16()? } else { self.u8()?.into() };
        self.take(length.into())
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
