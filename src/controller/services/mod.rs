//! IPv4 addresses for Services, each as an ExplicitAddressMapping.
//!
//! A mapping is named after its address, so the API server itself refuses to give one twice. The mappings are the only
//! record of who has what. `mirror` fills the `inventory`, `allocate` decides, `planner` lists the writes that are
//! due, and `task` makes them.

mod address_set;
mod allocate;
mod dns;
mod inventory;
mod mirror;
mod planner;
mod pool_status;
mod service;
mod task;
#[cfg(test)]
mod tests;
mod warning;
mod writes;

pub use task::run;
