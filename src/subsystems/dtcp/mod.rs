//! One-way links that configure themselves: RFC 3077's announcements, and our leases.
//!
//! `hello` and `lease` are the bytes. `feed` and `receiver` are the two ends, with no I/O: they take messages and the
//! time, and leave messages to send. `task` has the sockets. Each end's result is a `Leases`, which `intent` reads.

mod feed;
mod hello;
mod lease;
mod pool;
mod receiver;
mod row;
mod subsystem;
mod task;
#[cfg(test)]
mod tests;

use std::net::SocketAddrV4;

pub use feed::{Feed, FeedSettings};
pub use hello::Hello;
pub use lease::Message;
pub use receiver::{Receiver, ReceiverSettings};
pub use row::LeaseRow;
pub use subsystem::Dtcp;
use task::{Config, Running, Settings};

/// Something to send.
#[derive(Clone, Debug, PartialEq)]
pub enum Output {
    /// On the one-way link.
    Hello(Hello),
    /// Over the return network.
    Message(SocketAddrV4, Message),
}
