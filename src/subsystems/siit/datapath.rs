//! The translator's programs and maps, as the kernel's writer uses them.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use aya::maps::MapError;
use ipnet::Ipv4Net;

use super::maps::Maps;
use super::programs::{DatapathError, Hook, OBJECT, Programs};
use crate::api::Problem;
use crate::kernel::model::{Mapping, TranslatorConfig, TranslatorPort};
use crate::kernel::{TranslatorProgram, path_mtu};
use crate::support::stable_hash;

const RELOAD_INTERVAL: Duration = Duration::from_secs(1);
const PORT_HOOKS: [Hook; 2] = [Hook::Tc, Hook::Xdp];

/// The maps, shared with the slow path's thread. Empty until a translator is needed.
#[derive(Clone, Default)]
pub(super) struct SharedMaps(Arc<RwLock<Option<Maps>>>);

impl SharedMaps {
    pub fn read<T>(&self, read: impl FnOnce(&Maps) -> T) -> Option<T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).as_ref().map(read)
    }

    /// Runs `ask` on the translator as the kernel has it now.
    pub fn with_translator<T>(&self, ask: impl FnOnce(super::Translator<'_>) -> T) -> Option<T> {
        self.read(|maps| Some(ask(super::Translator { config: &maps.config()?, mappings: maps, mtu_to: &path_mtu })))?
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
    programs: Option<Programs>,
    /// Why loading last failed, and when. Each mapping would otherwise try again.
    load_failure: Option<(String, Instant)>,
    maps: SharedMaps,
}

impl Datapath {
    pub fn new(capacity: u32) -> Self {
        Self { capacity, count: 0, programs: None, load_failure: None, maps: SharedMaps::default() }
    }

    fn try_adopt(&mut self, id: u32) -> Option<()> {
        let (programs, mut maps) = Programs::adopt(id, self.capacity)?;
        self.count = maps.take_over()?;
        self.programs = Some(programs);
        self.maps.set(maps);
        Some(())
    }

    fn loaded(&mut self) -> Result<&mut Programs, DatapathError> {
        if let Some((why, _)) = self.load_failure.as_ref().filter(|(_, when)| when.elapsed() < RELOAD_INTERVAL) {
            return Err(DatapathError::Load(why.clone()));
        }
        let programs = self.programs.take().map_or_else(|| self.load_anew(), Ok);
        if let Err(DatapathError::Load(why)) = &programs {
            self.load_failure = Some((why.clone(), Instant::now()));
        }
        Ok(self.programs.insert(programs?))
    }

    /// The new maps start with all that the old ones have.
    fn load_anew(&self) -> Result<Programs, DatapathError> {
        let (programs, mut maps) = Programs::new(self.capacity, 0)?;
        self.maps.read(|old| maps.copy_from(old)).transpose()?;
        self.maps.set(maps);
        Ok(programs)
    }

    fn id(&self, hook: Hook) -> Option<u32> {
        Some(self.programs.as_ref()?.get(hook)?.1)
    }

    fn fd(&self, hook: Hook) -> Option<BorrowedFd<'_>> {
        Some(self.programs.as_ref()?.get(hook)?.0.as_fd())
    }

    pub(super) fn maps(&self) -> SharedMaps {
        self.maps.clone()
    }
}

impl TranslatorProgram for Datapath {
    fn name(&self) -> String {
        format!("{}:{:016x}", Hook::Tun.program_name(), stable_hash(OBJECT))
    }

    fn adopt(&mut self, name: &str, id: u32) {
        if self.programs.is_none() && name == self.name() {
            _ = self.try_adopt(id);
        }
    }

    fn configure(&mut self, config: &TranslatorConfig, tun: u32) -> Result<BorrowedFd<'_>, Problem> {
        self.loaded()?;
        self.maps.write(|maps| maps.set_config(config, tun))?;
        Ok(self.fd(Hook::Tun).ok_or_else(|| DatapathError::Load("it has gone".to_owned()))?)
    }

    fn config_of(&self, program_id: u32) -> Option<TranslatorConfig> {
        self.id(Hook::Tun).filter(|id| *id == program_id)?;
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

    fn adopt_port_programs(&mut self, ids: [Option<u32>; 2]) {
        for (hook, id) in PORT_HOOKS.into_iter().zip(ids) {
            self.programs.as_mut().zip(id).and_then(|(programs, id)| programs.adopt_beside(hook, id));
        }
    }

    fn load_port_programs(&mut self, with_xdp: bool) -> Result<(), Problem> {
        let load = |programs: &mut Programs| {
            Ok::<_, DatapathError>(programs.load(Hook::Tc)? && (!with_xdp || programs.load(Hook::Xdp)?))
        };
        if !load(self.loaded()?)? {
            load(self.programs.insert(self.load_anew()?))?;
        }
        Ok(())
    }

    fn port_programs(&self) -> [Option<BorrowedFd<'_>>; 2] {
        PORT_HOOKS.map(|hook| self.fd(hook))
    }

    fn port_program_ids(&self) -> [Option<u32>; 2] {
        PORT_HOOKS.map(|hook| self.id(hook))
    }

    fn port(&self, index: u32) -> Option<TranslatorPort> {
        self.programs.as_ref()?.ports.as_ref()?.get(index)
    }

    fn set_port(
        &mut self,
        index: u32,
        port: Option<&TranslatorPort>,
        exists: &dyn Fn(u32) -> bool,
    ) -> Result<(), Problem> {
        if port.is_some_and(|port| port.translates) {
            self.maps.write(Maps::index_hosts)?;
        }
        let ports = self.programs.as_mut().and_then(|programs| programs.ports.as_mut());
        Ok(ports.map_or(Ok(()), |ports| ports.set(index, port, exists)).map_err(DatapathError::from)?)
    }
}
