//! Computing SRv6 paths that have the bandwidth which their routes ask for. No I/O.
//!
//! [`Topology`] is what the objects declare, and [`Network`] is what the nodes report. Together they give the state
//! of each link, from which [`Pathfinder`] chooses.

mod draw;
mod finder;
mod graph;
mod inputs;
mod load;
mod meter;
mod network;
mod placement;
mod route;
#[cfg(test)]
mod tests;
mod topology;

pub use draw::Drawing;
pub use finder::Pathfinder;
pub use inputs::{Demand, Snapshot};
pub use meter::{Meter, settled_use};
pub use network::{Network, NetworkUpdate};
pub use topology::Topology;

use std::time::Duration;

/// How often counters are read and paths are looked at.
pub const TICK: Duration = Duration::from_millis(250);
