//! The reconciler and the subsystems, taking turns. The agent and the commands that make one pass both run this.

use std::path::Path;
use std::time::Instant;

use kube::Client;

use super::reconciler::{Observer, Reconciler};
use super::{Report, explain, lsps, metrics, routes};
use crate::api::{FibulaNodeStatus, Object, Problem};
use crate::kernel::model::Change;
use crate::kernel::{Error, Kernel};
use crate::plan::Retained;
use crate::subsystems::{self, Answer, CatchingUp, Context, Keyring, Query, Subsystems, Waker};
use crate::support::metrics::Metrics;

pub struct Dataplane {
    reconciler: Reconciler,
    subsystems: Subsystems,
    keyring: Keyring,
    waker: Waker,
    retains_everything: bool,
}

impl Dataplane {
    /// Opens the kernel of the current network namespace. Nothing is written until [`Self::converge`].
    pub fn open(protocol: u8, state_folder: &Path, max_mappings: u32, has_agent: bool) -> Result<Self, Error> {
        let waker = Waker::default();
        let (subsystems, program) = subsystems::all(state_folder, max_mappings, &waker)?;
        Ok(Self {
            subsystems,
            reconciler: Reconciler::new(Kernel::open(protocol, state_folder, program)?, has_agent),
            keyring: Keyring::new(&waker),
            waker,
            retains_everything: false,
        })
    }

    pub fn reconciler(&mut self) -> &mut Reconciler {
        &mut self.reconciler
    }

    pub fn context(&mut self) -> Context<'_> {
        self.reconciler.context(Instant::now())
    }

    pub fn keyring(&mut self) -> &mut Keyring {
        &mut self.keyring
    }

    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    pub fn connect(&mut self, client: &Client) {
        for subsystem in &mut self.subsystems {
            subsystem.connect(client);
        }
    }

    pub fn resume(&mut self, last_report: &FibulaNodeStatus) {
        for subsystem in &mut self.subsystems {
            subsystem.resume(last_report);
        }
    }

    /// Whether to keep all that an earlier run left, because some of its objects are being held back.
    pub fn retain_everything(&mut self, retains: bool) {
        if std::mem::replace(&mut self.retains_everything, retains) != retains {
            self.waker.wake();
        }
    }

    /// When a subsystem next needs a pass.
    pub fn deadline(&self) -> Option<Instant> {
        self.subsystems.iter().filter_map(|subsystem| subsystem.deadline()).min()
    }

    pub fn has_work(&self, now: Instant) -> bool {
        self.waker.is_pending() || self.reconciler.has_work() || self.deadline().is_some_and(|due| due <= now)
    }

    /// Reads the kernel, and writes nothing.
    pub fn plan(&mut self, now: Instant) -> Result<Vec<Change>, Error> {
        self.collect(now);
        self.reconciler.plan(now)
    }

    /// Reads the kernel, and compares nothing.
    pub fn refresh(&mut self, now: Instant) -> Result<(), Error> {
        self.collect(now);
        self.reconciler.refresh(now)
    }

    /// Does whatever is due. An error means that the kernel could not be read.
    pub fn converge(&mut self, now: Instant, observer: &mut dyn Observer) -> Result<(), Error> {
        self.pass(now, observer)?;
        // What was just written may be what a subsystem lacked to give an intent its input.
        if self.reconciler.has_unwritten_intents() || !self.reconciler.objects().has_agent() {
            self.pass(now, observer)?;
        }
        Ok(())
    }

    fn pass(&mut self, now: Instant, observer: &mut dyn Observer) -> Result<(), Error> {
        self.collect(now);
        let outcome = self.reconciler.converge(now, observer);
        if self.reconciler.objects().has_agent() {
            self.sync(now);
        }
        outcome
    }

    fn collect(&mut self, now: Instant) {
        self.waker.reset();
        self.reconciler.context(now).objects.select();
        self.update_retained();
        let mut cx = self.reconciler.context(now);
        for subsystem in &mut self.subsystems {
            subsystem.collect(&mut cx);
        }
        self.update_retained();
    }

    fn sync(&mut self, now: Instant) {
        let mut cx = self.reconciler.context(now);
        self.keyring.sync(cx.objects);
        for subsystem in &mut self.subsystems {
            subsystem.sync(&mut cx, &self.keyring);
        }
        self.update_retained();
    }

    fn catching_up(&self) -> impl Iterator<Item = CatchingUp> {
        self.subsystems.iter().filter_map(|subsystem| subsystem.catching_up(self.reconciler.objects()))
    }

    fn update_retained(&mut self) {
        let of_subsystems = self.catching_up().flat_map(|catching_up| catching_up.retained);
        let retained = of_subsystems.chain(self.retains_everything.then_some(Retained::Everything)).collect();
        self.reconciler.retain(retained);
    }

    fn read_warning(&self) -> Option<String> {
        Some(format!("cannot read the kernel's state, so nothing is changed: {}", self.reconciler.read_error()?))
    }

    /// Why this run has not taken over from the last yet, if that is so.
    pub fn not_ready(&self) -> Option<String> {
        self.read_warning()
            .or_else(|| self.catching_up().find_map(|catching_up| catching_up.not_ready).map(str::to_owned))
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.subsystems.iter().flat_map(|subsystem| subsystem.warnings()).chain(self.read_warning())
    }

    /// It has no warnings yet. `extra_problem` lets the caller add what it knows about an object.
    pub fn report(&mut self, extra_problem: impl Fn(&Object) -> Option<Problem>) -> Report {
        let mut cx = self.reconciler.context(Instant::now());
        let of_subsystems =
            |object: &Object| self.subsystems.iter().find_map(|subsystem| subsystem.problem(object, &cx));
        let mut report =
            Report::new(cx.objects, cx.delta, |object| extra_problem(object).or_else(|| of_subsystems(object)));
        for (feature, is_there) in cx.kernel.features() {
            report.features.extend(feature.parts().options.split(", ").map(|option| (option.to_owned(), *is_there)));
        }
        for subsystem in &self.subsystems {
            subsystem.report(&mut report.sections, &mut cx);
            report.advisories.extend(subsystem.advisory(&mut cx));
        }
        report
    }

    pub fn metrics(&mut self, report: &Report) -> String {
        let mut metrics = Metrics::default();
        metrics::reconciling(&mut metrics, report, self.reconciler.statistics());
        metrics::labels(&mut metrics, &lsps::rows(&mut self.context()).unwrap_or_default());
        for subsystem in &self.subsystems {
            subsystem.metrics(&report.sections, &mut metrics);
        }
        metrics.text()
    }

    /// Answers the queries of `fibula show` and `fibula explain`.
    pub fn answer(&mut self, query: Query) -> Answer {
        let mut cx = self.reconciler.context(Instant::now());
        let own = match query {
            Query::Routes(about) => Some(Answer::rows(routes::rows(about, &cx))),
            Query::Lsps => Some(lsps::rows(&mut cx).map_or_else(Answer::Refused, Answer::rows)),
            Query::Explain(packet) => {
                Some(explain::packet(packet, &self.subsystems, &mut cx).map_or_else(Answer::Refused, Answer::value))
            }
            Query::ExplainLabel { label, input_device } => {
                Some(Answer::value(explain::label(label, input_device, &cx)))
            }
            _ => None,
        };
        let all = self.subsystems.iter_mut().filter_map(|subsystem| subsystem.answer(&query, &mut cx)).chain(own);
        all.reduce(Answer::merge).unwrap_or_else(|| Answer::Refused(format!("nothing here answers {query:?}")))
    }

    /// Forgets all that is stored, once the kernel has been emptied.
    pub fn clean_up(&mut self) -> Result<(), Error> {
        for subsystem in &mut self.subsystems {
            subsystem.clean_up()?;
        }
        self.context().kernel.tidy_journal()
    }
}
