//! Loading the eBPF program, or taking over the one that an earlier run left, and filling its maps.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use aya::maps::{Map, MapData, MapError};
use aya::programs::{ProgramError, ProgramFd, SchedClassifier};
use aya::{Ebpf, EbpfLoader};
use ipnet::Ipv4Net;

use super::maps::Maps;
use crate::api::{Problem, Reason};
use crate::kernel::TranslatorProgram;
use crate::kernel::model::{Mapping, TranslatorConfig};
use crate::support::stable_hash;

static OBJECT: &[u8] = aya::include_bytes_aligned!("bpf/siit.bpf.o");
pub(super) const PROGRAM: &str = "fibula_siit";
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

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

/// The maps, shared with the slow path's thread. Empty until a translator is needed.
#[derive(Clone, Default)]
pub(super) struct SharedMaps(Arc<RwLock<Option<Maps>>>);

impl SharedMaps {
    pub fn read<T>(&self, read: impl FnOnce(&Maps) -> T) -> Option<T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).as_ref().map(read)
    }

    /// Runs `ask` on the translator as the kernel has it now.
    pub fn with_translator<T>(&self, ask: impl FnOnce(super::Translator<'_>) -> T) -> Option<T> {
        self.read(|maps| Some(ask(super::Translator { config: &maps.config()?, mappings: maps })))?
    }

    pub fn mappings(&self) -> Result<Vec<Mapping>, DatapathError> {
        Ok(self.read(Maps::mappings).transpose()?.unwrap_or_default())
    }

    fn write(&self, write: impl FnOnce(&mut Maps) -> Result<(), MapError>) -> Result<(), DatapathError> {
        Ok(self.0.write().unwrap_or_else(PoisonError::into_inner).as_mut().map_or(Ok(()), write)?)
    }

    fn set(&self, maps: Maps) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = Some(maps);
    }
}

pub struct Datapath {
    capacity: u32,
    count: usize,
    program: Option<(ProgramFd, u32)>,
    /// Why loading last failed, and when. Each mapping would otherwise try again.
    load_failure: Option<(String, Instant)>,
    maps: SharedMaps,
}

/// Loads the program into the kernel, for packets that have `link_header` bytes before their IP header.
pub(super) fn load(capacity: u32, link_header: u32) -> Result<(Ebpf, Maps), DatapathError> {
    // A spare entry, because a mapping's new IPv6 side goes in before its old one comes out.
    let entries = capacity.saturating_add(1);
    let mut loader = EbpfLoader::new();
    loader.btf(None).override_global("LINK_HEADER", &link_header, true);
    let mut ebpf = loader
        .map_max_entries("by_ipv4", entries)
        .map_max_entries("by_ipv6", entries)
        .load(OBJECT)
        .map_err(load_error)?;
    classifier(&mut ebpf)?.load().map_err(verifier_error)?;
    let maps = Maps::new(|name| ebpf.take_map(name))?;
    Ok((ebpf, maps))
}

pub(super) fn classifier(ebpf: &mut Ebpf) -> Result<&mut SchedClassifier, DatapathError> {
    ebpf.program_mut(PROGRAM)
        .ok_or_else(|| DatapathError::Load(format!("{PROGRAM} is missing")))?
        .try_into()
        .map_err(load_error)
}

impl Datapath {
    pub fn new(capacity: u32) -> Self {
        Self { capacity, count: 0, program: None, load_failure: None, maps: SharedMaps::default() }
    }

    fn try_adopt(&mut self, id: u32) -> Option<()> {
        let program = aya::programs::loaded_programs().flatten().find(|program| program.id() == id)?;
        let map_ids = program.map_ids().ok()??;
        let maps = Maps::new(|name| {
            let fits = |map: &MapData| {
                let has_our_capacity =
                    |entries: u32| !name.starts_with("by_") || entries == self.capacity.saturating_add(1);
                map.info().is_ok_and(|info| info.name_as_str() == Some(name) && has_our_capacity(info.max_entries()))
            };
            Map::from_map_data(map_ids.iter().filter_map(|id| MapData::from_id(*id).ok()).find(fits)?).ok()
        });
        let (mut maps, fd) = (maps.ok()?, program.fd().ok()?);
        self.count = maps.take_over()?;
        self.program = Some((fd, id));
        self.maps.set(maps);
        Some(())
    }

    fn loaded(&mut self) -> Result<&ProgramFd, DatapathError> {
        if let Some((why, _)) = self.load_failure.as_ref().filter(|(_, when)| when.elapsed() < RELOAD_INTERVAL) {
            return Err(DatapathError::Load(why.clone()));
        }
        let program = self.program.take().map_or_else(|| self.load_program(), Ok);
        if let Err(DatapathError::Load(why)) = &program {
            self.load_failure = Some((why.clone(), Instant::now()));
        }
        Ok(&self.program.insert(program?).0)
    }

    fn load_program(&self) -> Result<(ProgramFd, u32), DatapathError> {
        let (mut ebpf, maps) = load(self.capacity, 0)?;
        let program = classifier(&mut ebpf)?;
        let fd = program.fd().map_err(load_error)?.try_clone().map_err(load_error)?;
        let id = program.info().map_err(load_error)?.id();
        self.maps.set(maps);
        Ok((fd, id))
    }

    pub(super) fn maps(&self) -> SharedMaps {
        self.maps.clone()
    }
}

impl TranslatorProgram for Datapath {
    fn name(&self) -> String {
        format!("{PROGRAM}:{:016x}", stable_hash(OBJECT))
    }

    fn adopt(&mut self, name: &str, id: u32) {
        if self.program.is_none() && name == self.name() {
            _ = self.try_adopt(id);
        }
    }

    fn configure(&mut self, config: &TranslatorConfig) -> Result<BorrowedFd<'_>, Problem> {
        self.loaded()?;
        self.maps.write(|maps| maps.set_config(config))?;
        Ok(self.loaded()?.as_fd())
    }

    fn config_of(&self, program_id: u32) -> Option<TranslatorConfig> {
        self.program.as_ref().filter(|(_, id)| *id == program_id)?;
        self.maps.read(Maps::config)?
    }

    fn put(&mut self, mapping: Mapping) -> Result<(), Problem> {
        self.loaded()?;
        let old = self.mapping(mapping.ipv4);
        let is_new = old.is_none();
        if is_new && self.count >= self.capacity as usize {
            return Err(DatapathError::Full(self.capacity).into());
        }
        self.maps.write(|maps| maps.put(mapping, old))?;
        self.count += usize::from(is_new);
        Ok(())
    }

    fn remove(&mut self, ipv4: Ipv4Net) -> Result<(), Problem> {
        let was_there = self.mapping(ipv4).is_some();
        self.maps.write(|maps| maps.remove(ipv4))?;
        self.count = self.count.saturating_sub(was_there.into());
        Ok(())
    }

    fn mapping(&self, ipv4: Ipv4Net) -> Option<Mapping> {
        self.maps.read(|maps| maps.exact_ipv4(ipv4))?
    }

    fn mappings(&self) -> Result<Vec<Mapping>, Problem> {
        Ok(self.maps.mappings()?)
    }
}
