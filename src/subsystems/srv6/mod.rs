//! What SRv6 needs an agent for.
//!
//! `paths` computes segment lists from what `watch` hears of the other nodes and what `counter` measures here.
//! `relay` passes on path MTU errors.

mod counter;
pub mod paths;
mod relay;
mod subsystem;
mod too_big;
mod watch;

pub use subsystem::Srv6;
#[cfg(any(test, fuzzing))]
pub use too_big::error_for_sender;
