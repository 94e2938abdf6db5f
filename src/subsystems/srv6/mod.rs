//! Path MTU discovery through an SRv6 ingress (RFC 8754, section 5.4).
//!
//! Linux encapsulates a forwarded packet before it checks the size. "Packet too big" then goes to the
//! outer source, which is this node, and the real sender never hears of it. The agent passes it on.

mod counter;
pub mod paths;
mod relay;
mod too_big;

pub use counter::TagCounter;
pub use relay::Relay;
#[cfg(any(test, fuzzing))]
pub use too_big::error_for_sender;
