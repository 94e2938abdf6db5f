//! Slower tests, for `make test-full`.

#[path = "../lab/mod.rs"]
mod lab;

mod admission;
mod install;
mod kubelet;
mod ldp;
mod no_ipv6;
mod paths;
mod released;
mod satellite;
mod schema;
