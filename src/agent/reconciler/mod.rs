//! Making the kernel match the objects. First install, drift repair and `fibula plan` are all this code.

mod events;
mod read;
mod stale;
mod write;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use self::stale::Stale;
use crate::kernel::model::{Change, Class};
use crate::kernel::{Error, Kernel};
use crate::plan::{Delta, LearnedRoutes, Retained, SelectedObjects};
use crate::subsystems::Context;

/// The work done so far.
#[derive(Clone, Copy, Default)]
pub struct Statistics {
    pub passes: u64,
    pub time: Duration,
    pub accepted: u64,
    pub refused: u64,
}

/// Why the kernel is being changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trigger {
    /// Someone has changed the objects.
    Edit,
    /// Drift, a retry, or what a protocol has learned.
    Other,
}

pub struct Reconciler {
    kernel: Kernel,
    objects: SelectedObjects,
    delta: Delta,
    routes: LearnedRoutes,
    retained: Vec<Retained>,
    stale: Stale,
    /// Indexes of devices that may have taken routes with them.
    changed_devices: BTreeSet<u32>,
    /// The next pass counts as an edit, although no object has changed since the last.
    has_unwritten_edit: bool,
    /// How the last pass ended.
    read_error: Option<Error>,
    statistics: Statistics,
}

impl Reconciler {
    pub fn new(kernel: Kernel, has_agent: bool) -> Self {
        Self {
            kernel,
            objects: SelectedObjects::new(has_agent),
            delta: Delta::default(),
            routes: LearnedRoutes::default(),
            retained: Vec::new(),
            stale: Stale::everything(),
            changed_devices: BTreeSet::new(),
            has_unwritten_edit: false,
            read_error: None,
            statistics: Statistics::default(),
        }
    }

    pub fn context(&mut self, now: Instant) -> Context<'_> {
        let (has_read_kernel, retains_everything) = (self.read_error.is_none(), self.retains_everything());
        let Self { kernel, objects, delta, routes, .. } = self;
        Context { kernel, objects, delta, routes, now, has_read_kernel, retains_everything }
    }

    pub fn kernel(&self) -> &Kernel {
        &self.kernel
    }

    pub fn objects(&self) -> &SelectedObjects {
        &self.objects
    }

    pub fn delta(&self) -> &Delta {
        &self.delta
    }

    pub fn statistics(&self) -> Statistics {
        self.statistics
    }

    pub fn read_error(&self) -> Option<&Error> {
        self.read_error.as_ref()
    }

    /// Sets what must stay of an earlier run's things. The next pass removes what is let go.
    pub fn retain(&mut self, retained: Vec<Retained>) {
        for released in self.retained.iter().filter(|held| !retained.contains(held)) {
            // Those things may belong to deleted objects, so removing them must be covered by a rollback.
            self.has_unwritten_edit |= *released == Retained::Everything;
            self.delta.retry_refused();
            self.stale.add_class(Class::Translator);
        }
        self.retained = retained;
    }

    /// What an earlier run left may also be the last good state of an object that is invalid now.
    fn retains_everything(&self) -> bool {
        self.retained.contains(&Retained::Everything) || self.objects.never_valid().is_some()
    }

    /// Changes whenever a report might.
    pub fn revision(&self) -> [u64; 2] {
        [self.objects.revision(), self.delta.revision()]
    }

    pub fn has_unwritten_intents(&self) -> bool {
        self.has_unwritten_edit || self.objects.has_work()
    }

    pub fn has_work(&self) -> bool {
        self.has_unwritten_intents() || !self.stale.is_empty() || self.routes.has_work() || self.delta.has_work()
    }

    /// What [`Self::converge`] would start by doing.
    pub fn plan(&mut self, now: Instant) -> Result<Vec<Change>, Error> {
        self.refresh(now)?;
        let mut changes = self.delta.additions(now);
        changes.extend(self.routes.changes(usize::MAX / 2, &self.delta));
        changes.extend(self.removals(now));
        Ok(changes)
    }

    /// Writes until there is nothing left to write, and hands over each batch of changes that the kernel took.
    /// An error means that the kernel could not be read, so nothing more was done.
    pub fn converge(&mut self, now: Instant, made: &mut impl FnMut(Vec<Change>, Trigger)) -> Result<(), Error> {
        let (started, is_edit) = (Instant::now(), self.has_unwritten_edit | self.objects.take_edit());
        let trigger = if is_edit { Trigger::Edit } else { Trigger::Other };
        let outcome = self.try_converge(now, &mut |changes| made(changes, trigger));
        self.statistics.passes += 1;
        self.statistics.time += started.elapsed();
        self.has_unwritten_edit = is_edit && outcome.is_err();
        self.read_error = outcome.clone().err();
        if outcome.is_err() {
            self.invalidate_all();
        }
        outcome
    }
}
