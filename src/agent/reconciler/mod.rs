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
use crate::plan::{Delta, LearnedRoutes, Retained, RouteChanges, SelectedObjects};
use crate::subsystems::Context;

/// The work done so far.
#[derive(Clone, Copy, Default)]
pub struct Statistics {
    pub passes: u64,
    pub time: Duration,
    pub accepted: u64,
    pub refused: u64,
}

/// Hears of each batch of changes.
pub trait Observer {
    fn about_to_write(&mut self, _: &[Change], _: &mut Context<'_>) {}

    /// With those that the kernel took.
    fn written(&mut self, changes: Vec<Change>, cx: &mut Context<'_>);
}

impl<Function: FnMut(Vec<Change>)> Observer for Function {
    fn written(&mut self, changes: Vec<Change>, _: &mut Context<'_>) {
        self(changes);
    }
}

pub struct Reconciler {
    kernel: Kernel,
    objects: SelectedObjects,
    delta: Delta,
    routes: LearnedRoutes,
    route_changes: RouteChanges,
    retained: Vec<Retained>,
    stale: Stale,
    /// Indexes of devices that may have taken routes with them.
    changed_devices: BTreeSet<u32>,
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
            route_changes: RouteChanges::default(),
            retained: Vec::new(),
            stale: Stale::everything(),
            changed_devices: BTreeSet::new(),
            read_error: None,
            statistics: Statistics::default(),
        }
    }

    pub fn context(&mut self, now: Instant) -> Context<'_> {
        let (has_read_kernel, retains_everything) = (self.read_error.is_none(), self.retains_everything());
        let Self { kernel, objects, delta, routes, route_changes, .. } = self;
        Context { kernel, objects, delta, routes, route_changes, now, has_read_kernel, retains_everything }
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
        if self.retained.iter().any(|held| !retained.contains(held)) {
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
        self.objects.has_work()
    }

    pub fn has_work(&self) -> bool {
        self.has_unwritten_intents()
            || !self.stale.is_empty()
            || self.routes.has_work()
            || self.delta.has_work()
            || !self.route_changes.is_empty()
    }

    /// What [`Self::converge`] would start by doing.
    pub fn plan(&mut self, now: Instant) -> Result<Vec<Change>, Error> {
        self.refresh(now)?;
        let mut changes = self.delta.additions(now);
        changes.extend(self.routes.changes(usize::MAX / 2, &self.delta));
        changes.extend(self.removals(now));
        Ok(changes)
    }

    /// Writes until there is nothing left to write. An error means that the kernel could not be read, so nothing more
    /// was done.
    pub fn converge(&mut self, now: Instant, observer: &mut dyn Observer) -> Result<(), Error> {
        let started = Instant::now();
        let outcome = self.try_converge(now, observer);
        self.statistics.passes += 1;
        self.statistics.time += started.elapsed();
        self.read_error = outcome.clone().err();
        if outcome.is_err() {
            self.invalidate_all();
        }
        outcome
    }
}
