//! Making the kernel match the objects. First install, drift repair and `fibula plan` are all this code.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::stale::Stale;
use crate::api::{DeviceName, Kind, Problem, Reason};
use crate::intent::{DEFAULT_METRIC, Question};
use crate::kernel::model::{Binding, Change, Class, Family, Key, Route, Scope, TRANSLATOR_DEVICE, Value};
use crate::kernel::{Error, Event, Kernel};
use crate::plan::{Delta, LearnedMappings, LearnedRoutes, SelectedObjects};

/// A write can change an answer that an intent depends on, which can call for another write.
const MAX_ROUNDS: usize = 16;
const LEARNED_ROUTES_PER_WRITE: usize = 4096;
const MAX_POLLED_DEVICES: usize = 32;

/// The work done so far.
#[derive(Clone, Copy, Default)]
pub struct Statistics {
    pub passes: u64,
    pub time: Duration,
    pub accepted: u64,
    pub refused: u64,
}

pub struct Reconciler {
    pub statistics: Statistics,
    pub kernel: Kernel,
    pub objects: SelectedObjects,
    pub learned: LearnedMappings,
    pub routes: LearnedRoutes,
    pub delta: Delta,
    /// Keep what an earlier run left, because an object that is being held back may own it.
    pub keeps_orphans: bool,
    /// Any mapping or learned route that an earlier run left may be one that BGP has yet to bring back.
    may_be_relearning: bool,
    stale: Stale,
    /// Indexes of devices that may have taken routes with them.
    changed_devices: BTreeSet<u32>,
}

impl Reconciler {
    pub fn new(kernel: Kernel, has_agent: bool) -> Self {
        let (mut objects, learned, delta) =
            (SelectedObjects::new(has_agent), LearnedMappings::default(), Delta::default());
        super::links::supply_leases(&kernel.link_leases.entries.links, &mut objects);
        Self {
            statistics: Statistics::default(),
            kernel,
            objects,
            learned,
            routes: LearnedRoutes::default(),
            delta,
            keeps_orphans: false,
            may_be_relearning: true,
            stale: Stale::everything(),
            changed_devices: BTreeSet::new(),
        }
    }

    pub fn invalidate_all(&mut self) {
        self.kernel.forget_direct_routes(None);
        self.stale = Stale::everything();
    }

    /// Most sysctls change with no event, and gates with none that the agent hears.
    pub fn invalidate_settings(&mut self) {
        [Class::Sysctl, Class::TunnelSource, Class::Gate].into_iter().for_each(|class| self.invalidate(class));
        self.routes.retry_refused();
        self.stale.answers |=
            self.objects.answers().questions().any(|question| matches!(question, Question::Supports(_)));
    }

    fn invalidate(&mut self, class: Class) {
        if self.delta.knows_any(class) {
            self.stale.add_class(class);
        }
    }

    /// Looks for lost carriers, and says whether that is worth doing: with one device there is no backup.
    pub fn poll_carriers(&mut self, now: Instant) -> bool {
        let devices = self.objects.answers().devices().filter(|name| *name != DeviceName::LOOPBACK);
        let devices: Vec<DeviceName> = devices.take(MAX_POLLED_DEVICES).collect();
        if devices.len() < 2 {
            return false;
        }
        for device in devices {
            if let Some(event) = self.kernel.poll_carrier(device) {
                self.notice(event, now);
            }
        }
        true
    }

    pub fn notice(&mut self, event: Event, now: Instant) {
        match event {
            Event::Overrun => self.invalidate_all(),
            Event::Device { index, took_away } => {
                self.stale.devices = true;
                self.changed_devices.extend(took_away.then_some(index));
                // Another program's route there may just have started or stopped shadowing ours.
                if !took_away && self.kernel.skips_dead_routes_of(index) {
                    self.invalidate(Class::Route);
                }
            }
            Event::Changed { class, is_ours } => {
                if is_ours {
                    self.stale.add_class(class);
                }
                self.invalidate(class);
                match class {
                    Class::Filter => self.invalidate(Class::Translator),
                    _ => self.stale.answers = true,
                }
            }
            Event::RouteDeleted(Key::Route(key))
                if key.is_learned() && self.routes.found(key.destination, Binding::default()) =>
            {
                self.notice_route(&Key::Route(key));
            }
            Event::RouteDeleted(key) => {
                self.notice_route(&key);
                // Putting it straight back beats reading it first, unless the event may be about just one of its hops.
                let is_multipath =
                    matches!(self.delta.observed(&key), Some(Value::Route(route)) if route.hops.len() > 1);
                match &key {
                    Key::Route(route) if is_multipath && route.family() == Family::Ipv6 => self.stale.add_key(&key),
                    _ => self.delta.note(key, None, now),
                }
            }
            Event::Touched { key, is_ours } => {
                self.notice_route(&key);
                self.delta.claims_behind(&key).for_each(|claimed| self.stale.add_key(claimed));
                let may_be_learned =
                    matches!(&key, Key::Route(route) if route.is_learned()) && self.routes.installed() > 0;
                if is_ours || may_be_learned || self.delta.knows(&key) {
                    self.stale.add_key(&key);
                }
            }
        }
    }

    fn notice_route(&mut self, key: &Key) {
        let Key::Route(route) = key else { return };
        if self.objects.answers().depend_on(route.destination) {
            self.kernel.forget_direct_routes(Some(route.table));
            self.stale.answers = true;
        }
        self.stale.answers = self.stale.answers || self.routes.has_gateway_within(route.destination);
    }

    /// For each family, the highest metric at which a foreign route could matter.
    pub fn relevant_metrics(&self) -> [u32; 2] {
        Family::BOTH.map(|family| {
            if self.objects.answers().follow_routes(family) || self.routes.has_gateways(family) {
                u32::MAX
            } else {
                self.delta.highest_metric().max(DEFAULT_METRIC)
            }
        })
    }

    /// Changes whenever a report might.
    pub fn revision(&self) -> [u64; 3] {
        [self.objects.revision(), self.learned.revision, self.delta.revision()]
    }

    pub fn has_work(&self) -> bool {
        !self.stale.is_empty()
            || self.objects.has_work()
            || self.learned.has_work()
            || self.routes.has_work()
            || self.delta.has_work()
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
    pub fn converge(&mut self, now: Instant, mut made: impl FnMut(Vec<Change>)) -> Result<(), Error> {
        let started = Instant::now();
        let outcome = self.try_converge(now, &mut made);
        self.statistics.passes += 1;
        self.statistics.time += started.elapsed();
        if outcome.is_err() {
            self.invalidate_all();
        }
        outcome
    }

    fn try_converge(&mut self, now: Instant, made: &mut impl FnMut(Vec<Change>)) -> Result<(), Error> {
        for _ in 0..MAX_ROUNDS {
            self.refresh(now)?;
            // Make before break: nothing is removed until all that can be added has been.
            let additions = self.additions(now);
            if additions.is_empty() && self.write_learned_routes(made) {
                continue;
            }
            let changes = if additions.is_empty() { self.removals(now) } else { additions };
            if changes.is_empty() {
                break;
            }
            let accepted = self.write(changes, |reconciler, change, refusal| {
                reconciler.after_writing(change, refusal.as_ref(), now);
                refusal.into_iter().for_each(|problem| reconciler.delta.failed(change.key.clone(), problem, now));
            });
            let read_back = self.read_stale(now);
            if read_back.is_ok() {
                accepted.iter().for_each(|change| self.delta.confirm(change, now));
            }
            made(accepted);
            read_back?;
        }
        Ok(())
    }

    /// The kernel's acknowledgement stands for reading them back, which would take a dump. Says whether there were any.
    fn write_learned_routes(&mut self, made: &mut impl FnMut(Vec<Change>)) -> bool {
        let mut has_written = false;
        loop {
            let changes = self.routes.changes(LEARNED_ROUTES_PER_WRITE, &self.delta);
            if changes.is_empty() {
                return has_written;
            }
            has_written = true;
            made(self.write(changes, |reconciler, change, refusal| {
                let Key::Route(key) = change.key else { return };
                match (refusal, &change.after) {
                    (Some(problem), _) => return reconciler.routes.refused(key.destination, problem),
                    (None, Some(Value::Route(route))) => reconciler.routes.note(key.destination, Binding::of(route)),
                    (None, _) => reconciler.routes.note(key.destination, Binding::default()),
                };
                reconciler.notice_route(&change.key);
            }));
        }
    }

    pub fn is_relearning(&self) -> bool {
        self.may_be_relearning && self.objects.singleton(Kind::BGPSpeaker).is_some()
    }

    pub fn finish_relearning(&mut self) {
        if std::mem::take(&mut self.may_be_relearning) {
            self.delta.retry_refused();
            self.stale.add_class(Class::Translator);
        }
    }

    fn additions(&mut self, now: Instant) -> Vec<Change> {
        self.routes.reconsider(self.delta.touched_destinations());
        let mut changes = self.delta.additions(now);
        // The earlier program has the learned mappings, so it must stay until the new one has them too.
        if self.is_relearning()
            && changes.iter().any(|change| change.key == Key::Translator)
            && self.kernel.runs_earlier_program()
        {
            changes.retain(|change| change.key != Key::Translator);
            self.delta.failed(
                Key::Translator,
                Problem::new(Reason::Verifying, "the earlier run's program goes on until BGP has caught up"),
                now,
            );
        }
        changes
    }

    pub fn may_keep_orphans(&self) -> bool {
        self.keeps_orphans || self.objects.unreadable().is_some()
    }

    fn removals(&self, now: Instant) -> Vec<Change> {
        let (keeps_all, is_relearning) = (self.may_keep_orphans(), self.is_relearning());
        let is_translators = |key: &Key, value: Option<&Value>| match key {
            Key::Route(_) => matches!(value, Some(Value::Route(route)) if **route == Route::through(TRANSLATOR_DEVICE)),
            key => key.class() == Class::Mapping,
        };
        let is_in_use = |key: &Key| matches!(key, Key::NextHop(id) if self.routes.depend_on(*id));
        self.delta
            .removals(|key, value| keeps_all || is_in_use(key) || (is_relearning && is_translators(key, value)), now)
    }

    /// Tells `record` how each change went, and returns those that the kernel took.
    fn write(&mut self, mut changes: Vec<Change>, record: impl Fn(&mut Self, &Change, Option<Problem>)) -> Vec<Change> {
        let mut refusals = self.kernel.write(&changes);
        self.statistics.refused += refusals.len() as u64;
        self.statistics.accepted += changes.len().saturating_sub(refusals.len()) as u64;
        if refusals.len() < changes.len() {
            self.delta.retry_refused();
        }
        refusals.sort_unstable_by_key(|(at, _)| *at);
        let (mut refusals, mut next) = (refusals.into_iter().peekable(), 0..);
        changes.retain(|change| {
            let at = next.next();
            let mut problem = None;
            while let Some((_, refusal)) = refusals.next_if(|(refused, _)| Some(*refused) == at) {
                problem = Some(refusal);
            }
            let was_accepted = problem.is_none();
            record(self, change, problem);
            was_accepted
        });
        changes
    }

    fn after_writing(&mut self, change: &Change, refusal: Option<&Problem>, now: Instant) {
        let was_accepted = refusal.is_none();
        match change.key {
            // Nothing was there and nothing is, so a route that keeps failing need not cost a dump each time.
            Key::Route(_)
                if change.before.is_none() && refusal.is_some_and(|problem| problem.reason != Reason::Conflict) => {}
            // Reading back a deletion or a fallback would take a dump, and the acknowledgement says as much.
            Key::Route(route) if was_accepted && (change.after.is_none() || route.is_fallback()) => {
                self.delta.note(change.key.clone(), change.after.clone(), now)
            }
            Key::Mapping(_) => {
                let reading = self.kernel.read_cheaply(&change.key).unwrap_or_default();
                self.delta.note(change.key.clone(), reading.ours.into_iter().next().map(|(_, value)| value), now);
            }
            _ => self.stale.add_key(&change.key),
        }
        if !was_accepted {
            return;
        }
        self.notice_route(&change.key);
        match change.key {
            Key::Link(device) | Key::NoArp(device) | Key::Address(device, _) => {
                self.stale.answers = true;
                self.invalidate_device(device);
            }
            Key::Sysctl(_) | Key::Rule(_) => self.stale.answers = true,
            Key::Route(route) if route.is_learned() => self.routes.retry_refused(),
            Key::NextHop(id) if matches!((&change.before, &change.after), (None, Some(Value::Group(_)))) => {
                self.routes.group_was_made(id)
            }
            _ => {}
        }
    }

    fn invalidate_device(&mut self, device: DeviceName) {
        self.kernel.forget_direct_routes_through(device);
        self.delta.classes_that_depend_on(device).for_each(|class| self.stale.add_class(class));
    }

    /// Brings both sides of the delta up to date: first the claims, because they decide what is worth reading.
    pub fn refresh(&mut self, now: Instant) -> Result<(), Error> {
        if std::mem::take(&mut self.stale.devices) {
            self.read_devices()?;
        }
        let has_stale_answers = std::mem::take(&mut self.stale.answers);
        if has_stale_answers {
            self.objects.ask_again(&mut self.kernel);
        }
        let has_new_intents = self.objects.has_work();
        if has_new_intents {
            self.objects.update(&mut self.kernel, &mut self.delta);
            // Only what is claimed is remembered of others' things, so a new claim needs a look. Routes and
            // labels get none: the kernel refuses to overwrite one, and they are read once they are written.
            let needs_look = |class: &Class| !matches!(class, Class::Route | Class::Label | Class::Mapping);
            self.delta.touched_classes().into_iter().filter(needs_look).for_each(|class| self.stale.add_class(class));
        }
        self.learned.update(&self.objects, &mut self.delta);
        if has_stale_answers || has_new_intents || self.routes.has_unresolved() {
            let subnets = self.kernel.subnets();
            self.routes.resolve(|gateway| self.kernel.resolve(gateway), subnets, &self.objects, &self.delta);
        }
        if let Some(speaker) = self.objects.singleton(Kind::BGPSpeaker) {
            self.routes.set_owner(speaker);
        }
        self.routes.update_claims(&mut self.delta);
        self.routes.keep_orphans(self.may_keep_orphans() || self.is_relearning());
        // A lookup costs about as much as eight routes of a dump.
        self.stale.max_single_keys = (self.delta.count(Class::Route) / 8).max(256);
        self.read_stale(now)
    }

    fn read_devices(&mut self) -> Result<(), Error> {
        let indexes = std::mem::take(&mut self.changed_devices);
        let names =
            |kernel: &Kernel| indexes.iter().filter_map(|index| kernel.device_name(*index)).collect::<BTreeSet<_>>();
        let mut changed = names(&self.kernel);
        self.kernel.read_devices()?;
        changed.extend(names(&self.kernel));
        changed.iter().for_each(|device| self.invalidate_device(*device));
        // Others' routes vanish just as silently as ours.
        self.delta.obstructed().filter(|_| !changed.is_empty()).for_each(|key| self.stale.add_key(key));
        [Class::Link, Class::NoArp, Class::Address].into_iter().for_each(|class| self.stale.add_class(class));
        // These go even when a device only loses its carrier.
        [Class::NextHop, Class::Neighbor].into_iter().for_each(|class| self.invalidate(class));
        self.stale.answers = true;
        self.delta.retry_refused();
        Ok(())
    }

    fn read_stale(&mut self, now: Instant) -> Result<(), Error> {
        while let Some(key) = self.stale.next_key() {
            let Some(reading) = self.kernel.read_cheaply(&key) else {
                self.stale.widen(&key);
                continue;
            };
            // A learned route is never read this way, so this one has taken its place.
            if let Key::Route(route) = key
                && route.is_learned()
            {
                self.routes.found(route.destination, Binding::default());
            }
            self.delta.observe(&Scope::One(key), reading, now);
        }
        while let Some(scope) = self.stale.next_scope() {
            let mut reading = self.kernel.read(&scope, &self.delta)?;
            if scope.class() == Class::Route {
                self.routes.observe(&scope, std::mem::take(&mut reading.learned));
            }
            self.delta.observe(&scope, reading, now);
        }
        Ok(())
    }
}
