//! Carrying out changes, and putting the kernel's refusals into words.

use super::bpf::ReroutePrograms;
use super::devices::NoDevice;
use super::model::{Change, Feature, Key, Mapping, SRV6_DEVICE, Value};
use super::netlink::rule;
use super::{Error, Kernel};
use crate::api::{Problem, Reason};

/// Why a change was not made.
pub(super) enum Refusal {
    Kernel(Error),
    NoDevice(NoDevice),
    Program(Problem),
    /// Something foreign that only showed while writing.
    InTheWay(&'static str),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Kernel(error)
    }
}

impl From<NoDevice> for Refusal {
    fn from(missing: NoDevice) -> Self {
        Self::NoDevice(missing)
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self::Program(problem)
    }
}

impl Kernel {
    /// Tries every change, in order, and returns those that failed by their place in the list.
    pub fn write(&mut self, changes: &[Change]) -> Vec<(usize, Problem)> {
        let go_together = |first: &Change, second: &Change| match (&first.key, &second.key) {
            (Key::Filter(first), Key::Filter(second)) => first.device == second.device,
            (Key::Route(_) | Key::Label(_), Key::Route(_) | Key::Label(_)) | (Key::Netfilter(_), Key::Netfilter(_)) => {
                true
            }
            _ => false,
        };
        let (mut problems, mut start) = (Vec::new(), 0);
        for run in changes.chunk_by(go_together) {
            let refusals = self.write_run(run);
            if let Some(feature) = run.first().and_then(feature_of).filter(|_| refusals.is_empty()) {
                self.features.insert(feature, true);
            }
            problems.extend(
                refusals
                    .into_iter()
                    .filter_map(|(at, refusal)| Some((start + at, self.explain(run.get(at)?, refusal)?))),
            );
            start += run.len();
        }
        self.reroute_programs = ReroutePrograms::default();
        problems
    }

    fn write_run(&mut self, run: &[Change]) -> Vec<(usize, Refusal)> {
        match run {
            [Change { key: Key::Filter(_), .. }, ..] => self.write_filters(run),
            [Change { key: Key::Route(_) | Key::Label(_), .. }, ..] => self.write_routes(run),
            [Change { key: Key::Netfilter(_), .. }, ..] => {
                match self.netfilter.write(run, self.devices.index(SRV6_DEVICE).ok()) {
                    Ok(()) => Vec::new(),
                    Err(error) => (0..run.len()).map(|at| (at, error.clone().into())).collect(),
                }
            }
            _ => run.iter().enumerate().filter_map(|(at, change)| Some((at, self.write_one(change).err()?))).collect(),
        }
    }

    fn write_one(&mut self, change: &Change) -> Result<(), Refusal> {
        match (&change.key, &change.before, &change.after) {
            (Key::NextHop(id), _, _) => self.write_next_hop(*id, change),
            (Key::Gate(gate), _, after) => Ok(self.write_gate(*gate, after.is_some())?),
            (Key::NoArp(device), _, after) => self.write_no_arp(*device, after.is_some()),
            (Key::Link(name), Some(Value::Link(before)), Some(Value::Link(link))) => {
                self.put_link(*name, Some(before), link)
            }
            (Key::Link(name), _, Some(Value::Link(link))) => self.put_link(*name, None, link),
            (Key::Link(name), _, _) => self.delete_link(*name),
            (Key::Sysctl(setting), _, Some(_)) => {
                setting.device().map(|device| self.devices.index(device)).transpose()?;
                Ok(self.set_sysctl(*setting)?)
            }
            (Key::Sysctl(setting), _, None) => Ok(self.restore_sysctl(*setting)?),
            (Key::TunnelSource, _, Some(Value::TunnelSource(source))) => Ok(self.set_tunnel_source(Some(*source))?),
            (Key::TunnelSource, _, _) => Ok(self.set_tunnel_source(None)?),
            (Key::Mapping(ipv4), _, Some(Value::Mapping(ipv6))) => {
                Ok(self.program.put(Mapping { ipv4: *ipv4, ipv6: *ipv6 })?)
            }
            (Key::Mapping(ipv4), _, _) => Ok(self.program.remove(*ipv4)?),
            (Key::Translator, _, Some(Value::Translator(config))) => self.put_translator(config),
            (Key::Translator, _, _) => self.delete_translator(),
            (Key::TranslatorPort(device), _, Some(Value::TranslatorPort(Some(port)))) => {
                self.put_translator_port(*device, port)
            }
            (Key::TranslatorPort(device), _, _) => self.delete_translator_port(*device),
            (Key::Address(device, address), _, after) => self.write_address(*device, *address, after.is_some()),
            (Key::Neighbor(device, address), _, Some(Value::Neighbor(mac))) => {
                self.write_neighbor(*device, *address, Some(*mac))
            }
            (Key::Neighbor(device, address), _, _) => self.write_neighbor(*device, *address, None),
            // Asked to create it exclusively, the kernel takes a rule with no source for a twin of one that has one.
            (Key::Rule(wanted), _, Some(_)) => Ok(self.socket.send(&rule::put(wanted, self.protocol).append())?),
            (Key::Rule(unwanted), _, None) => Ok(self.socket.send(&rule::delete(unwanted, self.protocol))?),
            (Key::Filter(_) | Key::Netfilter(_) | Key::Route(_) | Key::Label(_), _, _) => {
                self.write_run(std::slice::from_ref(change)).pop().map_or(Ok(()), |(_, refusal)| Err(refusal))
            }
        }
    }

    /// None if the refusal does not matter: what was to be removed has already gone.
    fn explain(&mut self, change: &Change, refusal: Refusal) -> Option<Problem> {
        let key = &change.key;
        let is_removal = change.after.is_none();
        let error = match refusal {
            Refusal::NoDevice(_) if is_removal => return None,
            Refusal::NoDevice(missing) => return Some(missing.into()),
            Refusal::Program(problem) => return Some(problem),
            Refusal::InTheWay(what) => {
                return Some(Problem::new(
                    Reason::Conflict,
                    format_args!("{key} is blocked by {what}: Fibula did not make it, so remove it yourself"),
                ));
            }
            Refusal::Kernel(error) => error,
        };
        if is_removal && matches!(error.errno, libc::ESRCH | libc::ENOENT | libc::ENODEV | libc::EADDRNOTAVAIL) {
            return None;
        }
        let lacks_it =
            matches!(error.errno, libc::EOPNOTSUPP | libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT | libc::ENOENT);
        if let Some(feature) = feature_of(change).filter(|_| lacks_it) {
            self.features.insert(feature, false);
            let missing = feature.missing();
            return Some(Problem { message: format!("{} (the kernel said: {error})", missing.message), ..missing });
        }
        let (reason, advice) = match error.errno {
            libc::EEXIST | libc::EBUSY => (Reason::Conflict, "remove what is in its way"),
            libc::EPERM => (Reason::KernelError, "run Fibula as root, or with CAP_NET_ADMIN"),
            libc::EROFS => {
                (Reason::KernelError, "make /proc/sys/net writable, or mount it elsewhere and set FIBULA_PROC_SYS")
            }
            libc::ENETUNREACH | libc::EHOSTUNREACH => {
                (Reason::KernelError, "give a next hop that is on one of this node's subnets, or set onLink")
            }
            _ => (Reason::KernelError, "compare the spec with this node's devices and addresses"),
        };
        Some(Problem::new(reason, format_args!("the kernel refused {key}: {error}: {advice}")))
    }
}

/// The optional part of the kernel that a change needs, where only trying it can tell.
fn feature_of(change: &Change) -> Option<Feature> {
    match (&change.key, change.after.as_ref()?) {
        (_, Value::Link(link)) => link.kind.feature(),
        (_, Value::Filter(_)) => Some(Feature::Redirect),
        (_, Value::Translator(_)) => Some(Feature::Bpf),
        (Key::Rule(_), _) => Some(Feature::Rules),
        (Key::Gate(_), _) => Some(Feature::Gates),
        (Key::Netfilter(_), _) => Some(Feature::Nftables),
        _ => None,
    }
}
