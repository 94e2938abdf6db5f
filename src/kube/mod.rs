//! Talking to the API server: what the agent and the controller have in common.

pub mod client;
mod connection;
mod heartbeat;
mod watch;

pub use client::{Backoff, Failure};
pub use connection::{connect, one_shot_client};
pub use heartbeat::{HEARTBEAT_LABEL, Heartbeat};
pub use watch::{REFUSAL_IS_FINAL_AFTER, Seen, follow};
