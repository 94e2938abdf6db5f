//! NOTIFICATION: why a session ends.

use std::fmt;

use super::{NOTIFICATION, write_message};

const CEASE: u8 = 6;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    pub code: u8,
    pub subcode: u8,
    pub data: Vec<u8>,
}

impl Notification {
    pub const BAD_IDENTIFIER: Self = Self::bare(2, 3);
    pub const HOLD_TIMER_EXPIRED: Self = Self::bare(4, 0);
    pub const UNEXPECTED_MESSAGE: Self = Self::bare(5, 0);
    pub const TOO_MANY_PREFIXES: Self = Self::bare(CEASE, 1);
    pub const SHUTDOWN: Self = Self::bare(CEASE, 2);
    pub const PEER_REMOVED: Self = Self::bare(CEASE, 3);
    pub const RESET: Self = Self::bare(CEASE, 4);
    pub const CONFIGURATION_CHANGED: Self = Self::bare(CEASE, 6);
    pub const COLLISION: Self = Self::bare(CEASE, 7);
    /// No subcode says so.
    pub const LINK_DOWN: Self = Self::bare(CEASE, 0);
    pub const BFD_DOWN: Self = Self::bare(CEASE, 10);
    pub const SEND_HOLD_TIMER_EXPIRED: Self = Self::bare(8, 0);

    pub(super) const fn bare(code: u8, subcode: u8) -> Self {
        Self { code, subcode, data: Vec::new() }
    }

    pub fn new(code: u8, subcode: u8, data: &[u8]) -> Self {
        Self { code, subcode, data: data.iter().take(256).copied().collect() }
    }

    pub fn wrong_as(asn: u32) -> Self {
        Self::new(2, 2, &asn.to_be_bytes())
    }

    /// No RFC asks for it, but routers send back the number that they refuse.
    pub fn refused_asn(&self) -> Option<u32> {
        match (self.code, self.subcode, self.data.as_slice()) {
            (2, 2, &[high, low]) => Some(u16::from_be_bytes([high, low]).into()),
            (2, 2, bytes) => bytes.try_into().ok().map(u32::from_be_bytes),
            _ => None,
        }
    }

    /// What the peer's operator gave as the reason for a shutdown or a reset (RFC 9003).
    fn text(&self) -> Option<&str> {
        let (length, rest) = self.data.split_first().filter(|_| matches!((self.code, self.subcode), (CEASE, 2 | 4)))?;
        std::str::from_utf8(rest.get(..usize::from(*length))?).ok().filter(|text| !text.is_empty())
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        write_message(out, NOTIFICATION, &[&[self.code, self.subcode], &self.data]);
    }
}

/// This goes into logs and statuses, so the peer's own text is quoted and escaped.
impl fmt::Display for Notification {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match (self.code, self.subcode) {
            (1, _) => "malformed message header",
            (2, 1) => "unsupported BGP version",
            (2, 2) => "wrong AS number",
            (2, 3) => "bad or duplicate router ID",
            (2, 6) => "unacceptable hold time",
            (2, 7) => "IPv6 unicast is not enabled",
            (2, _) => "malformed OPEN",
            (3, _) => "malformed UPDATE",
            (4, _) => "hold timer expired",
            (5, _) => "unexpected message",
            (CEASE, 1) => "too many prefixes",
            (CEASE, 2) => "shut down by its operator",
            (CEASE, 4) => "reset by its operator",
            (CEASE, 3) => "peer removed",
            (CEASE, 5) => "connection rejected",
            (CEASE, 6) => "configuration changed",
            (CEASE, 7) => "connection collision",
            (CEASE, 10) => "BFD went down",
            (CEASE, _) => "ceased",
            (8, _) => "the peer stopped reading",
            _ => "unknown error",
        };
        let asn = self.refused_asn().map(|asn| format!(" {asn}")).unwrap_or_default();
        write!(formatter, "{meaning}{asn} ({}/{})", self.code, self.subcode)?;
        self.text().map_or(Ok(()), |text| write!(formatter, ": {text:?}"))
    }
}
