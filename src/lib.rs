//! Fibula turns Kubernetes objects into Linux forwarding state.
//!
//! The library's interface is [`api`]: the types of the objects. Data flows one way through the rest:
//!
//! ```text
//! source ─> intent ─> plan ─> kernel ─> agent's report ─> controller ─> status
//! ```

#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod api;

mod agent;
mod cli;
mod controller;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod import;
mod intent;
mod kernel;
mod kube;
mod net;
mod plan;
mod source;
mod subsystems;
mod support;

#[doc(hidden)]
pub use cli::main;
