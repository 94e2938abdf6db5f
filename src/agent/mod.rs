//! The agent: one thread that owns the kernel, fed by a source, the kernel's events and timers.

mod dataplane;
mod explain;
mod lock;
mod lsps;
mod metrics;
mod probe;
mod publish;
pub mod query;
mod reconciler;
mod report;
mod rollback;
mod routes;
mod run;
mod state;

pub use dataplane::Dataplane;
pub use lock::WriterLock;
pub use lsps::LspRow;
pub use report::{ObjectReport, Report};
pub use run::{Options, Origin, run};
