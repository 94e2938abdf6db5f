//! Talking to the API server: what the agent and the controller have in common.

pub mod client;
mod heartbeat;
mod watch;

pub use client::Failure;
pub use heartbeat::{HEARTBEAT_LABEL, Heartbeat};
pub use watch::{Seen, follow};
