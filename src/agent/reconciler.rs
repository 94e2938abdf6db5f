//! Making the kernel match the objects. First install, drift repair and `fibula plan` are all this code.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::stale::Stale;
use crate::api::DeviceName;
use crate::intent::{DEFAULT_METRIC, Question};
use crate::kernel::model::{Change, Class, Family, Key, Route, Scope, Value};
use crate::kernel::{Error, Event, Kernel};
use crate::plan::{LearnedMappings, Ledger, Roster};
use crate::problem::{Problem, Reason};
use crate::siit;

/// A write can change an answer that an intent depends on, which can call for another write.
const MOST_ROUNDS: usize = 16;

/// The work done so far.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub passes: u64,
    pub time: Duration,
    pub accepted: u64,
    pub refused: u64,
}

pub struct Reconciler {
    pub tally: Tally,
    pub kernel: Kernel,
    pub roster: Roster,
    pub learned: LearnedMappings,
    pub ledger: Ledger,
    /// Keep what an earlier run left, because an object that is being held back may own it.
    pub spares_orphans: bool,
    /// Any mapping that an earlier run left may be a learned one that BGP has yet to bring back.
    may_be_relearning: bool,
    stale: Stale,
    /// Indexes of devices that may have taken routes with them.
    changed_devices: BTreeSet<u32>,
}

impl Reconciler {
    pub fn new(kernel: Kernel) -> Self {
        let (mut roster, learned, ledger): (Roster, _, _) = Default::default();
        roster.set_tenancies(&kernel.tenancies.entries.links);
        Self {
            tally: Tally::default(),
            kernel,
            roster,
            learned,
            ledger,
            spares_orphans: false,
            may_be_relearning: true,
            stale: Stale::everything(),
            changed_devices: BTreeSet::new(),
        }
    }

    pub fn distrust_everything(&mut self) {
        self.stale = Stale::everything();
    }

    /// Most sysctls change with no event, and gates with none that the agent hears.
    pub fn distrust_settings(&mut self) {
        [Class::Sysctl, Class::TunnelSource, Class::Gate].into_iter().for_each(|class| self.distrust(class));
        self.stale.answers |= self.roster.questions().any(|question| matches!(question, Question::Supports(_)));
    }

    fn distrust(&mut self, class: Class) {
        if self.ledger.knows_any(class) {
            self.stale.add_class(class);
        }
    }

    pub fn notice(&mut self, event: Event, now: Instant) {
        match event {
            Event::Overrun => self.distrust_everything(),
            Event::Device { index, took_away } => {
                self.stale.devices = true;
                self.changed_devices.extend(took_away.then_some(index));
            }
            Event::Changed { class, is_ours } => {
                if is_ours {
                    self.stale.add_class(class);
                }
                self.distrust(class);
                match class {
                    Class::Filter => self.distrust(Class::Translator),
                    _ => self.stale.answers = true,
                }
            }
            Event::RouteDeleted(key) => {
                self.notice_route(&key);
                // Putting it straight back beats reading it first, unless the event may be about just one of its hops.
                let is_multipath =
                    matches!(self.ledger.observed(&key), Some(Value::Route(route)) if route.hops.len() > 1);
                match &key {
                    Key::Route(route) if is_multipath && route.family() == Family::Ipv6 => self.stale.add_key(&key),
                    _ => self.ledger.note(key, None, now),
                }
            }
            Event::Touched { key, is_ours } => {
                self.notice_route(&key);
                self.ledger.claims_behind(&key).for_each(|claimed| self.stale.add_key(claimed));
                if is_ours || self.ledger.knows(&key) {
                    self.stale.add_key(&key);
                }
            }
        }
    }

    fn notice_route(&mut self, key: &Key) {
        if let Key::Route(route) = key {
            self.stale.answers = self.stale.answers || self.roster.asks_about(route.destination);
        }
    }

    /// For each family, the highest metric at which a foreign route could matter.
    pub fn relevant_metrics(&self) -> [u32; 2] {
        Family::BOTH.map(|family| {
            if self.roster.follows_routes(family) { u32::MAX } else { self.ledger.highest_metric().max(DEFAULT_METRIC) }
        })
    }

    /// Changes whenever a report might.
    pub fn revision(&self) -> [u64; 3] {
        [self.roster.revision, self.learned.revision, self.ledger.revision]
    }

    pub fn has_work(&self) -> bool {
        !self.stale.is_empty() || self.roster.has_work() || self.learned.has_work() || self.ledger.has_work()
    }

    /// What [`Self::converge`] would start by doing.
    pub fn plan(&mut self, now: Instant) -> Result<Vec<Change>, Error> {
        self.refresh(now)?;
        let mut changes = self.ledger.additions(now);
        changes.extend(self.removals(now));
        Ok(changes)
    }

    /// Writes until there is nothing left to write, and hands over each batch of changes that the kernel took.
    /// An error means that the kernel could not be read, so nothing more was done.
    pub fn converge(&mut self, now: Instant, mut made: impl FnMut(Vec<Change>)) -> Result<(), Error> {
        let started = Instant::now();
        let outcome = self.try_converge(now, &mut made);
        self.tally.passes += 1;
        self.tally.time += started.elapsed();
        if outcome.is_err() {
            self.distrust_everything();
        }
        outcome
    }

    fn try_converge(&mut self, now: Instant, made: &mut impl FnMut(Vec<Change>)) -> Result<(), Error> {
        for _ in 0..MOST_ROUNDS {
            self.refresh(now)?;
            // Make before break: nothing is removed until all that can be added has been.
            let additions = self.additions(now);
            let changes = if additions.is_empty() { self.removals(now) } else { additions };
            if changes.is_empty() {
                break;
            }
            let accepted = self.write(changes, now);
            let read_back = self.read_stale(now);
            if read_back.is_ok() {
                accepted.iter().for_each(|change| self.ledger.confirm(change, now));
            }
            made(accepted);
            read_back?;
        }
        Ok(())
    }

    pub fn is_relearning(&self) -> bool {
        self.may_be_relearning && self.roster.speaker().is_some()
    }

    pub fn finish_relearning(&mut self) {
        if std::mem::take(&mut self.may_be_relearning) {
            self.ledger.retry_refused();
            self.stale.add_class(Class::Translator);
        }
    }

    fn additions(&mut self, now: Instant) -> Vec<Change> {
        let mut changes = self.ledger.additions(now);
        // The earlier program has the learned mappings, so it must stay until the new one has them too.
        if self.is_relearning()
            && changes.iter().any(|change| change.key == Key::Translator)
            && self.kernel.runs_earlier_program()
        {
            changes.retain(|change| change.key != Key::Translator);
            self.ledger.failed(
                Key::Translator,
                Problem::new(Reason::Verifying, "the earlier run's program goes on until BGP has caught up"),
                now,
            );
        }
        changes
    }

    pub fn may_keep_orphans(&self) -> bool {
        self.spares_orphans || self.roster.unreadable().is_some()
    }

    fn removals(&self, now: Instant) -> Vec<Change> {
        let (spares_all, is_relearning) = (self.may_keep_orphans(), self.is_relearning());
        let is_translators = |key: &Key, value: Option<&Value>| match key {
            Key::Route(_) => matches!(value, Some(Value::Route(route)) if **route == Route::through(siit::DEVICE)),
            key => key.class() == Class::Mapping,
        };
        self.ledger.removals(|key, value| spares_all || (is_relearning && is_translators(key, value)), now)
    }

    /// Returns the changes that the kernel took.
    fn write(&mut self, mut changes: Vec<Change>, now: Instant) -> Vec<Change> {
        let mut refusals = self.kernel.write(&changes);
        self.tally.refused += refusals.len() as u64;
        self.tally.accepted += changes.len().saturating_sub(refusals.len()) as u64;
        if refusals.len() < changes.len() {
            self.ledger.retry_refused();
        }
        refusals.sort_unstable_by_key(|(at, _)| *at);
        let (mut refusals, mut next) = (refusals.into_iter().peekable(), 0..);
        changes.retain(|change| {
            let at = next.next();
            let mut problem = None;
            while let Some((_, refusal)) = refusals.next_if(|(refused, _)| Some(*refused) == at) {
                problem = Some(refusal);
            }
            self.after_writing(change, problem.as_ref(), now);
            problem.map(|problem| self.ledger.failed(change.key.clone(), problem, now)).is_none()
        });
        changes
    }

    fn after_writing(&mut self, change: &Change, refusal: Option<&Problem>, now: Instant) {
        let was_accepted = refusal.is_none();
        match change.key {
            // Nothing was there and nothing is, so a route that keeps failing need not cost a dump each time.
            Key::Route(_)
                if change.before.is_none() && refusal.is_some_and(|problem| problem.reason != Reason::Conflict) => {}
            // Reading back a deletion would take a dump, and the acknowledgement says as much.
            Key::Route(_) if was_accepted && change.after.is_none() => self.ledger.note(change.key.clone(), None, now),
            Key::Mapping(_) => {
                let reading = self.kernel.read_cheaply(&change.key).unwrap_or_default();
                self.ledger.note(change.key.clone(), reading.ours.into_iter().next().map(|(_, value)| value), now);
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
                self.distrust_device(device);
            }
            Key::Sysctl(_) | Key::Rule(_) => self.stale.answers = true,
            _ => {}
        }
    }

    fn distrust_device(&mut self, device: DeviceName) {
        self.ledger.classes_that_depend_on(device).for_each(|class| self.stale.add_class(class));
    }

    /// Brings both sides of the ledger up to date: first the claims, because they decide what is worth reading.
    fn refresh(&mut self, now: Instant) -> Result<(), Error> {
        if std::mem::take(&mut self.stale.devices) {
            self.read_devices()?;
        }
        if std::mem::take(&mut self.stale.answers) {
            self.roster.ask_again(&mut self.kernel);
        }
        if self.roster.has_work() {
            self.roster.update(&mut self.kernel, &mut self.ledger);
            // Only what is claimed is remembered of others' things, so a new claim needs a look. Routes and
            // labels get none: the kernel refuses to overwrite one, and they are read once they are written.
            let needs_look = |class: &Class| !matches!(class, Class::Route | Class::Label | Class::Mapping);
            self.ledger.touched_classes().into_iter().filter(needs_look).for_each(|class| self.stale.add_class(class));
        }
        self.learned.update(&self.roster, &mut self.ledger);
        // A lookup costs about as much as eight routes of a dump.
        self.stale.most_single_keys = (self.ledger.count(Class::Route) / 8).max(256);
        self.read_stale(now)
    }

    fn read_devices(&mut self) -> Result<(), Error> {
        let indexes = std::mem::take(&mut self.changed_devices);
        let names =
            |kernel: &Kernel| indexes.iter().filter_map(|index| kernel.device_name(*index)).collect::<BTreeSet<_>>();
        let mut changed = names(&self.kernel);
        self.kernel.read_devices()?;
        changed.extend(names(&self.kernel));
        changed.iter().for_each(|device| self.distrust_device(*device));
        // Others' routes vanish just as silently as ours.
        self.ledger.obstructed().filter(|_| !changed.is_empty()).for_each(|key| self.stale.add_key(key));
        [Class::Link, Class::NoArp, Class::Address].into_iter().for_each(|class| self.stale.add_class(class));
        self.stale.answers = true;
        self.ledger.retry_refused();
        Ok(())
    }

    fn read_stale(&mut self, now: Instant) -> Result<(), Error> {
        while let Some(key) = self.stale.next_key() {
            match self.kernel.read_cheaply(&key) {
                Some(reading) => self.ledger.observe(&Scope::One(key), reading, now),
                None => self.stale.widen(&key),
            }
        }
        while let Some(scope) = self.stale.next_scope() {
            let reading = self.kernel.read(&scope, &self.ledger)?;
            self.ledger.observe(&scope, reading, now);
        }
        Ok(())
    }
}
