//! Whatever needs a running agent, one folder each.

pub mod bfd;
pub mod bgp;
pub mod dtcp;
pub mod siit;
pub mod srv6;
pub mod tracking;
