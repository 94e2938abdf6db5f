//! Writing the changes in a safe order, and recording how each went.

use std::cell::LazyCell;
use std::time::Instant;

use super::{Observer, Reconciler};
use crate::api::{Problem, Reason};
use crate::kernel::model::{Change, Class, Key, LearnedTarget, Place, Sysctl, Value};
use crate::kernel::{Error, Event};
use crate::plan::Retained;

/// A write can change an answer that an intent depends on, which can call for another write.
const MAX_ROUNDS: usize = 16;
const LEARNED_ROUTES_PER_WRITE: usize = 4096;

impl Reconciler {
    pub(super) fn try_converge(&mut self, now: Instant, observer: &mut dyn Observer) -> Result<(), Error> {
        for _ in 0..MAX_ROUNDS {
            self.refresh(now)?;
            // Make before break: nothing is removed until all that can be added has been.
            let additions = self.additions(now);
            if additions.is_empty() && (self.write_learned_routes(now, observer) || self.routes.has_new_claims()) {
                continue;
            }
            let changes = if additions.is_empty() { self.removals(now) } else { additions };
            if changes.is_empty() {
                break;
            }
            observer.about_to_write(&changes, &mut self.context(now));
            let accepted = self.write(changes, |reconciler, change, refusal| {
                reconciler.after_writing(change, refusal.as_ref(), now);
                if let Some(problem) = refusal {
                    reconciler.delta.failed(change.key.clone(), problem, now);
                }
            });
            let read_back = self.read_stale(now);
            if read_back.is_ok() {
                for change in &accepted {
                    self.delta.confirm(change, now);
                }
            }
            observer.written(accepted, &mut self.context(now));
            read_back?;
        }
        Ok(())
    }

    fn additions(&mut self, now: Instant) -> Vec<Change> {
        self.routes.reconsider(self.delta.touched_destinations());
        let mut changes = self.delta.additions(now);
        // The earlier program's maps hold what has yet to be learned again, so it stays until the new one has that too.
        let attaches_program = |change: &Change| matches!(change.key, Key::Translator | Key::TranslatorPort(_));
        if let Some(until) = self.retained.iter().find_map(Retained::program_waits_for)
            && changes.iter().any(attaches_program)
            && self.kernel.runs_earlier_program()
        {
            let waits =
                Problem::new(Reason::Verifying, format_args!("the earlier run's program goes on until {until}"));
            for change in changes.extract_if(.., |change| attaches_program(change)) {
                self.delta.failed(change.key, waits.clone(), now);
            }
        }
        changes
    }

    pub(super) fn removals(&self, now: Instant) -> Vec<Change> {
        let needed = LazyCell::new(|| self.routes.needed_next_hops(&self.delta));
        let must_stay = |key: &Key, found: Option<&Value>| {
            self.retains_everything()
                || self.retained.iter().any(|retained| retained.covers(key, found))
                || matches!(key, Key::NextHop(id) if needed(*id))
        };
        self.delta.removals(must_stay, now)
    }

    /// The kernel's acknowledgement stands for reading them back, which would take a dump. Says whether there were any.
    fn write_learned_routes(&mut self, now: Instant, observer: &mut dyn Observer) -> bool {
        let mut has_written = false;
        loop {
            let changes = self.routes.changes(LEARNED_ROUTES_PER_WRITE, &self.delta);
            if changes.is_empty() {
                return has_written;
            }
            has_written = true;
            observer.about_to_write(&changes, &mut self.context(now));
            let accepted = self.write(changes, |reconciler, change, refusal| {
                let Key::Route(key) = change.key else { return };
                match (refusal, &change.after) {
                    (Some(problem), _) => return reconciler.routes.refused(key.destination, problem),
                    (None, Some(Value::Route(route))) => {
                        reconciler.routes.set_installed(&key, LearnedTarget::of(route))
                    }
                    (None, _) => reconciler.routes.set_installed(&key, None),
                };
                reconciler.notice_route(&change.key);
            });
            observer.written(accepted, &mut self.context(now));
        }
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
                self.delta.set_observed(change.key.clone(), change.after.clone(), now)
            }
            Key::Mapping(_) => {
                let reading = self.kernel.read_cheaply(&change.key).unwrap_or_default();
                self.delta.set_observed(
                    change.key.clone(),
                    reading.ours.into_iter().next().map(|(_, value)| value),
                    now,
                );
            }
            _ => self.stale.add_key(&change.key),
        }
        if !was_accepted {
            return;
        }
        self.notice_route(&change.key);
        let mtu = if let Some(Value::Route(route)) = &change.after { route.mtu } else { None };
        if self.kernel.upsets_narrowest_route(&change.key, mtu) {
            self.notice(Event::RouteMtu, now);
        }
        match change.key {
            Key::Link(device) | Key::NoArp(device) | Key::Address(device, _) => {
                self.stale.answers = true;
                self.invalidate_device(device);
            }
            Key::Sysctl(Sysctl::Forwarding(_) | Sysctl::ForwardFrom(_)) => self.stale.devices = true,
            Key::TranslatorPort(_) => {
                self.stale.answers = true;
                self.stale.add_class(Class::Translator);
            }
            Key::Sysctl(_) | Key::Rule(_) | Key::Filter(_) => self.stale.answers = true,
            Key::Route(route) if Place::of(&route) == self.routes.options().place => self.routes.retry_refused(),
            Key::NextHop(id) if matches!((&change.before, &change.after), (None, Some(Value::Group(_)))) => {
                self.routes.group_was_made(id)
            }
            Key::NextHop(_) => self.route_changes.add_unlisted(),
            _ => {}
        }
    }
}
