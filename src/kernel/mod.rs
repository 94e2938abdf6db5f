//! The kernel's side: read it, write it and watch it. [`Kernel`] is the only writer.
//!
//! Everything that Fibula makes carries a mark, and nothing without the mark is changed or removed.
//! `docs/architecture.md` lists the marks.

mod bpf;
mod capabilities;
pub mod checkup;
pub mod conntrack;
mod devices;
mod filters;
mod gates;
mod gateways;
mod host;
mod ipv6_edits;
mod journal;
mod links;
pub mod model;
mod neighbors;
mod netfilter;
mod netlink;
mod nexthops;
mod path_mtu;
mod program;
mod reach;
mod read;
mod route_mtu;
mod routes;
mod rules;
mod settings;
mod speed;
mod survey;
mod sysctl;
pub mod tap;
mod translator_ports;
pub mod tun;
mod watch;
mod write;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use bpf::ReroutePrograms;
use devices::Devices;
use gateways::Gateways;
use model::{Feature, ForeignRule};
use netfilter::Netfilter;
use netlink::Socket;

pub use journal::{Journal, state_file};
pub use neighbors::Neighbors;
pub use netlink::Error;
pub use path_mtu::path_mtu;
pub use program::TranslatorProgram;
pub use speed::speed;
pub use watch::{Event, Watcher};

pub const DEFAULT_PROTOCOL: u8 = 213;

pub struct Kernel {
    socket: Socket,
    xfrm: Option<Socket>,
    netfilter: Netfilter,
    /// The mark on our routes, rules, addresses, neighbours and filters.
    protocol: u8,
    devices: Devices,
    gateways: Gateways,
    /// As last read.
    foreign_rules: Option<Arc<[ForeignRule]>>,
    journal: Journal,
    /// Those that some object has needed so far.
    features: BTreeMap<Feature, bool>,
    program: Box<dyn TranslatorProgram>,
    reroute_programs: ReroutePrograms,
    /// By the device's index, with the MTU that it had. That is what most refusals are about.
    xdp_refusals: BTreeMap<u32, (u32, Error)>,
    /// For each family, once it has been read.
    narrowest_routes: [Option<Option<model::NarrowRoute>>; 2],
}

impl Kernel {
    /// Opens the kernel of the current network namespace. Nothing is written until [`Self::write`].
    pub fn open(protocol: u8, state_folder: &Path, program: Box<dyn TranslatorProgram>) -> Result<Self, Error> {
        let socket = Socket::open(netlink_sys::protocols::NETLINK_ROUTE)?;
        let mut kernel = Self {
            journal: Journal::open(state_folder, "")?,
            xfrm: None,
            netfilter: Netfilter::new(protocol),
            socket,
            protocol,
            devices: Devices::default(),
            gateways: Gateways::default(),
            foreign_rules: None,
            features: BTreeMap::new(),
            program,
            reroute_programs: ReroutePrograms::default(),
            xdp_refusals: BTreeMap::new(),
            narrowest_routes: [None; 2],
        };
        kernel.read_devices()?;
        Ok(kernel)
    }

    pub fn features(&self) -> &BTreeMap<Feature, bool> {
        &self.features
    }

    /// Netfilter sends no events that are cheap to hear, so this is polled.
    pub fn has_firewall_changed(&mut self) -> bool {
        self.netfilter.refresh()
    }

    pub fn forget_firewall(&mut self) {
        self.netfilter.forget();
    }

    /// Finishes what a crash may have left half done, and forgets what is no longer ours.
    pub fn tidy_journal(&mut self) -> Result<(), Error> {
        self.remove_idle_hooks()?;
        self.journal.edit(|_| {})
    }

    /// The mark on our links and gates: "FB" and then the protocol.
    fn link_group(&self) -> u32 {
        0x4642_0000 | u32::from(self.protocol)
    }
}

/// The running kernel's version, as `uname -r` gives it.
pub fn release() -> String {
    nix::sys::utsname::uname().map(|name| name.release().to_string_lossy().into_owned()).unwrap_or_default()
}
