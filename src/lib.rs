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
mod auth;
mod bfd;
mod bgp;
mod cli;
mod cluster;
mod controller;
mod dtcp;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod http;
mod intent;
mod kernel;
mod metrics;
mod packet;
mod paths;
mod plan;
mod probe;
mod problem;
mod siit;
mod source;
mod srv6;
mod tap;

#[doc(hidden)]
pub use cli::main;

/// A hash that is the same in every run and every release, because names in the kernel are made from it.
fn stable_hash(bytes: &(impl AsRef<[u8]> + ?Sized)) -> u64 {
    use std::hash::Hasher;
    let mut hasher = fnv::FnvHasher::default();
    hasher.write(bytes.as_ref());
    hasher.finish()
}
