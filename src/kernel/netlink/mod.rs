//! Netlink: one strict socket, and a codec for each kind of message.
//!
//! `netlink-packet-route` encodes and decodes what it can. Routes, links and filters are read attribute
//! by attribute instead: it lacks SRv6 flavors, and it fails a whole link over one attribute that we never use.

pub mod address;
mod attribute;
mod encap;
mod flower;
pub mod link;
pub mod neighbor;
pub mod nexthop;
pub mod route;
pub mod rule;
pub mod seg6;
mod socket;
pub mod tc;
pub mod xfrm;

pub use socket::{Error, Message, Request, Socket};

use super::model::Family;

fn family_number(family: Family) -> u8 {
    (if family == Family::Ipv4 { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

fn family_from_number(number: u8) -> Option<Family> {
    Family::BOTH.into_iter().find(|family| family_number(*family) == number)
}
