//! The agent: one thread that owns the kernel, fed by a source, the kernel's events and timers.

mod cluster;
mod dataplane;
mod explain;
mod lock;
mod lsps;
mod metrics;
pub mod query;
mod reconciler;
mod report;
mod routes;
mod run;
mod state;

pub use cluster::StorePaths;
pub use dataplane::Dataplane;
pub use lock::WriterLock;
pub use lsps::LspRow;
pub use report::{ObjectReport, Report};
pub use run::{Options, Origin, run};
