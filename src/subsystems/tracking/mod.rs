//! Next-hop tracking: the probes and BFD sessions that routes ask for.

pub mod probe;
