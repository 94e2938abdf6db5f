//! Fragmented pings.
//!
//! ICMPv6's checksum covers the length of the whole message, which only the last fragment reveals.
//! RFC 7915 therefore drops them, but large pings are how people test a path, so the first fragment
//! waits here for a moment until the last has passed.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::net::Datagram;

const CAPACITY: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(2);

enum Known {
    First(Vec<u8>),
    Length(usize),
}

struct Entry {
    message: (IpAddr, IpAddr, u32),
    since: Instant,
    known: Known,
}

#[derive(Default)]
pub struct EchoFragments {
    entries: VecDeque<Entry>,
    /// First fragments whose last never came.
    pub abandoned: u64,
}

impl EchoFragments {
    /// Whether `packet` is a first fragment, which must come back from [`Self::pair`] to be translated.
    pub fn must_wait(packet: &Datagram<'_>) -> bool {
        packet.is_icmp() && packet.is_first_piece() && !packet.is_whole()
    }

    /// Notes a packet. Once both ends of a message have been seen, returns its first fragment and its length.
    pub fn pair(&mut self, packet: &Datagram<'_>, bytes: &[u8], now: Instant) -> Option<(Vec<u8>, usize)> {
        let fragment = packet.fragment.filter(|_| packet.is_icmp() && !packet.is_whole())?;
        let known = match (fragment.offset, fragment.more) {
            (0, _) => Known::First(bytes.to_vec()),
            (offset, false) => Known::Length(offset + packet.payload_length),
            _ => return None,
        };
        while self.entries.len() >= CAPACITY || self.entries.front().is_some_and(|entry| now > entry.since + TIMEOUT) {
            self.abandoned += u64::from(matches!(self.entries.pop_front()?.known, Known::First(_)));
        }
        let message = (packet.source, packet.destination, packet.identification);
        let earlier =
            self.entries.iter().position(|entry| entry.message == message).and_then(|at| self.entries.remove(at));
        match (earlier.map(|entry| entry.known), known) {
            (Some(Known::First(first)), Known::Length(length)) | (Some(Known::Length(length)), Known::First(first)) => {
                Some((first, length))
            }
            (_, known) => {
                self.entries.push_back(Entry { message, since: now, known });
                None
            }
        }
    }
}
