//! Tests of whether a next hop works. An intent asks for them, and a running agent carries them out.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use super::{Draft, Input, InputKey};
use crate::api::{self, Address, DeviceName, Problem, Reason};
use crate::kernel::model::Device;
use crate::net::have_same_scope;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HopCheck {
    pub method: Method,
    pub device: DeviceName,
    pub device_index: u32,
    pub source: IpAddr,
    /// Who must answer.
    pub target: IpAddr,
    pub interval: Duration,
    /// How many packets in a row may be lost.
    pub failures: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    /// With the neighbour whose MAC address the pings go to, if the device has any such.
    Probe { neighbor: Option<IpAddr> },
    /// The main table's routes may not lead to the peer.
    Bfd { needs_device: bool },
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Liveness {
    /// There has been no time to find out.
    #[default]
    Unknown,
    Up,
    Down,
    /// The check cannot run, which says nothing against the hop.
    Unchecked(Problem),
}

impl fmt::Display for HopCheck {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { target, device, .. } = self;
        match self.method {
            Method::Probe { neighbor: Some(via) } if via != *target => {
                write!(formatter, "the probe of {target} through {via} on {device}")
            }
            Method::Probe { .. } => write!(formatter, "the probe of {target} on {device}"),
            Method::Bfd { .. } => write!(formatter, "BFD with {target} on {device}"),
        }
    }
}

/// None if the hop asks for no check.
fn check_for(
    hop: &api::NextHop,
    device: &Device,
    preferred_source: Option<IpAddr>,
    draft: &mut Draft<'_>,
) -> Option<HopCheck> {
    let via = hop.via.map(Address::get);
    let (method, target, interval, failures) = match (&hop.probe, &hop.bfd) {
        (Some(probe), _) => {
            let target = probe.address.map(Address::get).or(via)?;
            let neighbor = device.has_arp.then_some(via.unwrap_or(target));
            (Method::Probe { neighbor }, target, probe.interval(), probe.failures())
        }
        (_, Some(bfd)) => {
            let needs_device = hop.on_link == Some(true) || !draft.host.is_only_way_to(device.name, via?);
            (Method::Bfd { needs_device }, via?, bfd.interval(), bfd.multiplier())
        }
        (None, None) => return None,
    };
    // An answer from beyond the gateway finds its way back to an address that the gateway's provider knows.
    let is_alike = |address: &IpAddr| have_same_scope(*address, target);
    let preferred = preferred_source.filter(|source| is_alike(source) && via != Some(target));
    let Some(source) =
        preferred.or_else(|| draft.host.source_address(device.name, via.filter(is_alike).unwrap_or(target)))
    else {
        let advice = format_args!("{} has no address from which to check {target}: give it one", device.name);
        draft.fail(Reason::Mismatch, advice);
        return None;
    };
    Some(HopCheck { method, device: device.name, device_index: device.index, source, target, interval, failures })
}

impl Draft<'_> {
    /// Whether the hop passes its check, or None while that is not known. Anything short of a pass is the object's problem.
    pub(super) fn is_alive(&mut self, hop: &api::NextHop, device: &Device, source: Option<IpAddr>) -> Option<bool> {
        let Some(check) = check_for(hop, device, source, self) else { return Some(true) };
        let outcome = self.input(InputKey::Hop(check));
        if !self.has_agent {
            self.intent.needs_agent = Some("only an agent runs probes and BFD");
            return Some(true);
        }
        let liveness = if let Some(Input::Liveness(liveness)) = outcome { liveness } else { &Liveness::Unknown };
        match liveness {
            Liveness::Up => Some(true),
            Liveness::Unchecked(problem) => {
                self.fail(problem.reason, &problem.message);
                Some(true)
            }
            Liveness::Down => {
                let advice = match check.method {
                    Method::Probe { .. } => format!("check that {} answers pings from {}", check.target, check.source),
                    Method::Bfd { .. } => "check that the gateway runs BFD, and that UDP port 3784 is open".to_owned(),
                };
                self.fail(Reason::NextHopDown, format_args!("{check} fails, so that hop is dead: {advice}"));
                Some(false)
            }
            Liveness::Unknown => {
                self.fail(Reason::Verifying, format_args!("waiting for {check}"));
                None
            }
        }
    }
}
