//! Talking to the API server: what the agent and the controller have in common.

pub mod client;
mod connection;
mod heartbeat;
mod watch;

pub use client::{Backoff, Failure};
pub use connection::connect;
pub use heartbeat::{HEARTBEAT_LABEL, Heartbeat};
pub use watch::{Seen, follow};
