//! Bidirectional Forwarding Detection in asynchronous mode (RFC 5880), over one hop (RFC 5881) or many (RFC 5883).

mod session;
mod socket;
mod task;
mod wire;

#[cfg(any(test, fuzzing))]
pub use session::Session;
pub use session::Timers;
pub use task::{Client, Peer, Service};
#[cfg(any(test, fuzzing))]
pub use wire::Packet;
pub use wire::State;
