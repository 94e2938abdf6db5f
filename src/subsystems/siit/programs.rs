//! Loading the eBPF programs, or taking over those that an earlier run left.

use aya::maps::{Map, MapData, MapError};
use aya::programs::{Program, ProgramError, ProgramFd, ProgramInfo};
use aya::{Ebpf, EbpfLoader};
use nix::time::{ClockId, clock_getres};

use super::maps::Maps;
use super::ports::Ports;
use crate::api::{Problem, Reason};

pub(super) static OBJECT: &[u8] = aya::include_bytes_aligned!("bpf/siit.bpf.o");

#[derive(Clone, Copy)]
pub(super) enum Hook {
    Tun,
    Tc,
    Xdp,
}

impl Hook {
    pub fn program_name(self) -> &'static str {
        match self {
            Self::Tun => "fibula_siit",
            Self::Tc => "fibula_siit_tc",
            Self::Xdp => "fibula_siit_xdp",
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum DatapathError {
    #[error(
        "the translator is full at {0} mappings, and those go on working: merge mappings into prefixes, or raise --max-mappings"
    )]
    Full(u32),
    #[error(
        "the translator's eBPF program cannot be loaded: {0}: it needs CONFIG_BPF_SYSCALL, CAP_BPF and CAP_NET_ADMIN"
    )]
    Load(String),
    #[error("the translator's maps cannot be used: {}", with_causes(.0))]
    Map(#[from] MapError),
}

impl From<DatapathError> for Problem {
    fn from(error: DatapathError) -> Self {
        Self::new(if matches!(error, DatapathError::Full(_)) { Reason::TableFull } else { Reason::KernelError }, error)
    }
}

fn with_causes(error: &dyn std::error::Error) -> String {
    std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

fn load_error(error: impl std::error::Error) -> DatapathError {
    DatapathError::Load(with_causes(&error))
}

/// The verifier's log runs to thousands of lines, and only the last before its statistics says what is wrong.
fn verifier_error(error: ProgramError) -> DatapathError {
    let ProgramError::LoadError { io_error, verifier_log } = error else { return load_error(error) };
    let log = verifier_log.to_string();
    let steps =
        log.lines().take_while(|line| !line.starts_with("verification time") && !line.starts_with("processed "));
    DatapathError::Load(steps.last().map_or_else(|| io_error.to_string(), |why| format!("{io_error}: {why}")))
}

/// The programs that share one set of maps.
pub(super) struct Programs {
    /// For each hook, with its ID.
    loaded: [Option<(ProgramFd, u32)>; 3],
    pub ports: Option<Ports>,
    origin: Origin,
}

enum Origin {
    /// Each program is verified only when it is first needed.
    Object(Box<Ebpf>),
    /// An earlier run, whose program on the TUN has the maps with these IDs.
    EarlierRun(Vec<u32>),
}

/// A spare entry, because a mapping's new IPv6 side goes in before its old one comes out.
fn trie_entries(capacity: u32) -> u32 {
    capacity.saturating_add(1)
}

fn find_program(id: u32) -> Option<(ProgramInfo, Vec<u32>)> {
    let program = aya::programs::loaded_programs().flatten().find(|program| program.id() == id)?;
    let map_ids = program.map_ids().ok()??;
    Some((program, map_ids))
}

fn find_map(ids: &[u32], name: &str, entries: Option<u32>) -> Option<Map> {
    let fits = |map: &MapData| {
        map.info().is_ok_and(|info| {
            info.name_as_str() == Some(name) && entries.is_none_or(|entries| entries == info.max_entries())
        })
    };
    Map::from_map_data(ids.iter().filter_map(|id| MapData::from_id(*id).ok()).find(fits)?).ok()
}

impl Programs {
    /// On the TUN, packets have `link_header` bytes before their IP header.
    pub fn new(capacity: u32, link_header: u32) -> Result<(Self, Maps), DatapathError> {
        let mut loader = EbpfLoader::new();
        // The coarse clock ticks once in each jiffy.
        let jiffy = clock_getres(ClockId::CLOCK_MONOTONIC_COARSE).map_err(load_error)?.tv_nsec() as u32;
        loader.btf(None).override_global("LINK_HEADER", &link_header, true).override_global("JIFFY", &jiffy, true);
        let entries = trie_entries(capacity);
        let mut ebpf = loader
            .map_max_entries("by_ipv4", entries)
            .map_max_entries("by_ipv6", entries)
            .load(OBJECT)
            .map_err(load_error)?;
        let maps = Maps::new(|name| ebpf.take_map(name))?;
        let ports = ebpf.take_map("ports").zip(ebpf.take_map("flows"));
        let ports = ports.map(|(ports, flows)| Ports::new(ports, flows)).transpose()?;
        let mut programs = Self { loaded: [None, None, None], ports, origin: Origin::Object(Box::new(ebpf)) };
        programs.load(Hook::Tun)?;
        Ok((programs, maps))
    }

    /// The program on the TUN, and its maps.
    pub fn adopt(id: u32, capacity: u32) -> Option<(Self, Maps)> {
        let (program, map_ids) = find_program(id)?;
        let maps =
            Maps::new(|name| find_map(&map_ids, name, name.starts_with("by_").then_some(trie_entries(capacity))))
                .ok()?;
        let loaded = [Some((program.fd().ok()?, id)), None, None];
        Some((Self { loaded, ports: None, origin: Origin::EarlierRun(map_ids) }, maps))
    }

    /// Takes over another of that run's programs.
    pub fn adopt_beside(&mut self, hook: Hook, id: u32) -> Option<()> {
        let (Origin::EarlierRun(ours), None) = (&self.origin, &self.loaded[hook as usize]) else { return None };
        let (program, map_ids) = find_program(id).filter(|(_, theirs)| theirs.iter().any(|id| ours.contains(id)))?;
        self.ports = Some(Ports::new(find_map(&map_ids, "ports", None)?, find_map(&map_ids, "flows", None)?).ok()?);
        self.loaded[hook as usize] = Some((program.fd().ok()?, id));
        Some(())
    }

    /// False if it cannot be had with these maps, because they were taken over.
    pub fn load(&mut self, hook: Hook) -> Result<bool, DatapathError> {
        let (Origin::Object(ebpf), None) = (&mut self.origin, &self.loaded[hook as usize]) else {
            return Ok(self.get(hook).is_some());
        };
        let missing = || DatapathError::Load(format!("{} is missing", hook.program_name()));
        let program = ebpf.program_mut(hook.program_name()).ok_or_else(missing)?;
        match program {
            Program::SchedClassifier(program) => program.load().map_err(verifier_error)?,
            Program::Xdp(program) => program.load().map_err(verifier_error)?,
            _ => return Err(missing()),
        }
        let fd = program.fd().map_err(load_error)?.try_clone().map_err(load_error)?;
        self.loaded[hook as usize] = Some((fd, program.info().map_err(load_error)?.id()));
        Ok(true)
    }

    pub fn get(&self, hook: Hook) -> Option<&(ProgramFd, u32)> {
        self.loaded[hook as usize].as_ref()
    }

    #[cfg(test)]
    pub fn program(&self, hook: Hook) -> &Program {
        let Origin::Object(ebpf) = &self.origin else { panic!("it was taken over") };
        ebpf.program(hook.program_name()).unwrap()
    }
}
