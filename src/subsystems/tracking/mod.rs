//! Next-hop tracking: the probes and BFD sessions that routes ask for.

pub mod probe;
mod subsystem;

pub use subsystem::Tracking;
