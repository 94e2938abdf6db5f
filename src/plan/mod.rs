//! From objects to ordered changes. No I/O.
//!
//! [`SelectedObjects`] decides which objects apply and keeps their intents current. The [`Delta`] holds each key's
//! claims beside what the kernel has, and knows the difference. [`LearnedRoutes`] does the same for a routing
//! protocol's table, in less memory.

mod delta;
mod objects;
mod packed;
mod retained;
mod route_changes;
mod routes;
#[cfg(test)]
mod tests;

pub use delta::Delta;
pub use objects::{ObjectState, SelectedObjects};
pub use retained::Retained;
pub use route_changes::RouteChanges;
pub use routes::{LearnedRoutes, NextHops, RouteOptions};
