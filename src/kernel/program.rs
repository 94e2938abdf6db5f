//! What the kernel's writer needs of the eBPF program that translates, so that it need not know how that works.

use std::os::fd::BorrowedFd;

use ipnet::Ipv4Net;

use super::model::{Mapping, TranslatorConfig};
use crate::api::Problem;

pub trait TranslatorProgram {
    /// The tc filter's name. It changes with the program, so an agent takes over only one that is the same as its own.
    fn name(&self) -> String;

    /// Takes over an attached program and its maps, which needs CAP_SYS_ADMIN. If that does not work, the old program
    /// goes on forwarding until a new one is full and replaces it.
    fn adopt(&mut self, name: &str, id: u32);

    /// Stores the configuration, and returns the program to attach.
    fn configure(&mut self, config: &TranslatorConfig) -> Result<BorrowedFd<'_>, Problem>;

    /// The configuration in force, if the program with this ID is ours.
    fn config_of(&self, program_id: u32) -> Option<TranslatorConfig>;

    fn put(&mut self, mapping: Mapping) -> Result<(), Problem>;

    fn remove(&mut self, ipv4: Ipv4Net) -> Result<(), Problem>;

    /// Reads one mapping back from the kernel.
    fn mapping(&self, ipv4: Ipv4Net) -> Option<Mapping>;

    fn mappings(&self) -> Result<Vec<Mapping>, Problem>;
}
