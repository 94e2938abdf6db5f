//! Slower tests, for `make test-full`.

#[path = "../lab/mod.rs"]
mod lab;

mod admission;
mod crowded;
mod install;
mod kubelet;
mod ldp;
mod no_ipv6;
mod paths;
mod promises;
mod released;
mod satellite;
mod schema;
