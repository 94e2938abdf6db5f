//! The stateless IPv4/IPv6 translator (SIIT-DC).
//!
//! Routes steer traffic into a TUN device. An eBPF program on its egress (`bpf/`) translates ordinary
//! packets in the kernel. The rest reach the agent (`slow_path`), which uses `translate`: all of
//! RFC 7915 as pure functions. With `fastPath`, two more programs with the same body take packets as they arrive.

mod address;
mod counters;
mod datapath;
#[cfg(test)]
mod differential;
mod host_index;
mod learned;
mod mapped_bits;
mod maps;
mod masquerade;
mod ports;
mod programs;
mod slow_path;
mod subsystem;
mod translate;

pub use address::Mappings;
pub use counters::{Counters, Translated};
pub use datapath::Datapath;
pub use learned::{Learned, LearnedMappings, SharedMappings};
#[cfg(any(test, fuzzing))]
pub use slow_path::Engine;
pub use subsystem::{MappingRow, Siit};
pub use translate::{Explanation, Translator};
