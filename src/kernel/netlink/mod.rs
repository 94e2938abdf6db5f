//! Netlink: one strict socket, and a codec for each kind of message.
//!
//! Requests are built with `rtnetlink`'s builders and `netlink-packet-route`'s types. The socket is our own, because
//! `rtnetlink`'s skips messages that it cannot parse, misses interrupted dumps and can hang on a lost acknowledgement.
//! Most answers are read attribute by attribute, because the library fails a whole message over one that it dislikes,
//! and because most routes of a dump are dropped after a look at their key.

pub mod address;
mod attribute;
pub mod conntrack;
mod encap;
mod flower;
mod generic;
pub mod link;
pub mod neighbor;
pub mod nexthop;
pub mod nftables;
pub mod route;
pub mod rule;
pub mod seg6;
mod socket;
pub mod tc;
pub mod xdp;
pub mod xfrm;

pub use socket::{Error, Message, Request, Socket};

use super::model::Family;
use netlink_packet_route::AddressFamily;

fn address_family(family: Family) -> AddressFamily {
    match family {
        Family::Ipv4 => AddressFamily::Inet,
        Family::Ipv6 => AddressFamily::Inet6,
    }
}

fn family_from_number(number: u8) -> Option<Family> {
    Family::BOTH.into_iter().find(|family| address_family(*family) == number.into())
}

/// Looks up what the kernel calls one of our values.
fn number_of<Ours: PartialEq, Theirs: Copy>(table: &[(Ours, Theirs)], wanted: &Ours) -> Option<Theirs> {
    table.iter().find(|(ours, _)| ours == wanted).map(|(_, theirs)| *theirs)
}

fn value_of<Ours: Copy, Theirs: PartialEq>(table: &[(Ours, Theirs)], wanted: Theirs) -> Option<Ours> {
    table.iter().find(|(_, theirs)| *theirs == wanted).map(|(ours, _)| *ours)
}
