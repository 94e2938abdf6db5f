//! A BGP speaker for routes and address mappings.
//!
//! `wire` is the codec. `speaker` is every session's state and the routing table, with no I/O: it takes
//! bytes and the time, and gives bytes back. `task` has the sockets. Nothing here writes to the kernel:
//! `subsystem` collects what was learned and gives it to the planner. `peering` finds and chooses a provider in
//! an emergency.

mod config;
mod interfaces;
mod mapping;
mod passwords;
pub mod peering;
mod policy;
mod socket;
mod speaker;
mod subsystem;
mod task;
pub mod wire;

pub use config::{Config, Local, Password};
pub use mapping::Advertised;
#[cfg(any(test, fuzzing))]
pub use speaker::Speaker;
pub use speaker::{Announcement, IgnoredRoute};
pub use subsystem::{AdvertisedRow, Bgp, DrainState, PeerRow};
use task::Running;
