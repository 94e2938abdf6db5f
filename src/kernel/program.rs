//! What the kernel's writer needs of the eBPF program that translates, so that it need not know how that works.

use std::os::fd::BorrowedFd;

use ipnet::Ipv4Net;

use super::model::{Mapping, TranslatorConfig, TranslatorPort};
use crate::api::Problem;

pub trait TranslatorProgram {
    /// The tc filter's name. It changes with the program, so an agent takes over only one that is the same as its own.
    fn name(&self) -> String;

    /// Takes over an attached program and its maps, which needs CAP_SYS_ADMIN. If that does not work, the old program
    /// goes on forwarding until a new one is full and replaces it.
    fn adopt(&mut self, name: &str, id: u32);

    /// Stores the configuration and the TUN's index, and returns the program to attach there.
    fn configure(&mut self, config: &TranslatorConfig, tun: u32) -> Result<BorrowedFd<'_>, Problem>;

    /// The configuration in force, if the program with this ID is ours.
    fn config_of(&self, program_id: u32) -> Option<TranslatorConfig>;

    fn put(&mut self, mapping: Mapping) -> Result<(), Problem>;

    fn remove(&mut self, ipv4: Ipv4Net) -> Result<(), Problem>;

    /// Reads one mapping back from the kernel.
    fn mapping(&self, ipv4: Ipv4Net) -> Option<Mapping>;

    fn mappings(&self) -> Result<Vec<Mapping>, Problem>;

    /// Takes over a port's programs, by their IDs, if they use the maps that were taken over. Each pair is tc and XDP.
    fn adopt_port_programs(&mut self, ids: [Option<u32>; 2]);

    /// If that takes new maps, every attached program stops being the current one.
    fn load_port_programs(&mut self, with_xdp: bool) -> Result<(), Problem>;

    fn port_programs(&self) -> [Option<BorrowedFd<'_>>; 2];

    fn port_program_ids(&self) -> [Option<u32>; 2];

    /// Reads a device's settings back from the kernel.
    fn port(&self, index: u32) -> Option<TranslatorPort>;

    /// Also forgets the devices that no longer exist.
    fn set_port(
        &mut self,
        index: u32,
        port: Option<&TranslatorPort>,
        exists: &dyn Fn(u32) -> bool,
    ) -> Result<(), Problem>;
}
