//! The agent: one thread that owns the kernel, fed by a source, the kernel's events and timers.

mod bgp;
mod checks;
mod explain;
mod keyring;
mod links;
mod lock;
mod lsps;
mod mappings;
mod metrics;
mod paths;
mod probe;
mod publish;
pub mod query;
mod reconciler;
mod report;
mod rollback;
mod run;
mod stale;
mod state;
mod tables;

pub use explain::Explained;
pub use lock::WriterLock;
pub use lsps::LspRow;
pub use paths::Paths;
pub use reconciler::Reconciler;
pub use report::{ObjectReport, Report};
pub use run::{Options, Origin, run};
