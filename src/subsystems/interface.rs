//! How a subsystem meets the agent.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use kube::Client;
use tokio::sync::Notify;

use super::{Answer, Explained, Keyring, Lookup, Query, Sections};
use crate::api::{FibulaNodeStatus, Object, Problem};
use crate::kernel::{Error, Kernel};
use crate::plan::{Delta, LearnedRoutes, Retained, RouteChanges, SelectedObjects};
use crate::support::metrics::Metrics;

/// Each pass calls [`Self::collect`], then writes to the kernel, and then calls [`Self::sync`]. A subsystem
/// implements only the methods that it needs, and none of them may wait for the network.
pub trait Subsystem {
    /// Hands the planner what has been learned: inputs for intents, claims or learned routes. Commands that run with
    /// no agent call this too.
    fn collect(&mut self, _: &mut Context<'_>) {}

    /// Starts, changes and stops its tasks to match the objects and the node. Only an agent calls this.
    fn sync(&mut self, _: &mut Context<'_>, _: &Keyring) {}

    /// When it needs a pass, even if its [`Waker`] stays quiet.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// In a cluster, this comes before the first pass.
    fn connect(&mut self, _: &Client) {}

    /// What the last run reported. It comes before the first pass too, unless the API server is away.
    fn resume(&mut self, _: &FibulaNodeStatus) {}

    /// After a restart, returns what must stay in the kernel until it has learned again what the last run knew.
    fn catching_up(&self, _: &SelectedObjects) -> Option<CatchingUp> {
        None
    }

    /// Why an object is not ready, beyond what the planner can tell.
    fn problem(&self, _: &Object, _: &Context<'_>) -> Option<Problem> {
        None
    }

    /// Problems that belong to no one object.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// What may stop packets, and leaves the node ready.
    fn advisory(&self, _: &mut Context<'_>) -> Option<String> {
        None
    }

    /// Fills in its part of the node's report.
    fn report(&self, _: &mut Sections, _: &mut Context<'_>) {}

    fn metrics(&self, _: &Sections, _: &mut Metrics) {}

    fn answer(&mut self, _: &Query, _: &mut Context<'_>) -> Option<Answer> {
        None
    }

    /// Carries `fibula explain` on, if the packet's way leads through this subsystem.
    fn explain(&self, _: &Lookup, _: &mut Explained, _: &mut Context<'_>) {}

    /// Forgets what it has stored, for `fibula cleanup`.
    fn clean_up(&mut self) -> Result<(), Error> {
        Ok(())
    }
}

/// The planner and the kernel, lent for one call. A subsystem reads the kernel, and leaves writing to the agent.
pub struct Context<'a> {
    pub kernel: &'a mut Kernel,
    pub objects: &'a mut SelectedObjects,
    pub delta: &'a mut Delta,
    pub routes: &'a mut LearnedRoutes,
    pub route_changes: &'a mut RouteChanges,
    pub now: Instant,
    /// False if the last attempt to read the kernel failed.
    pub has_read_kernel: bool,
    /// Whatever an earlier run left must stay, because its object may still exist.
    pub retains_everything: bool,
}

pub struct CatchingUp {
    /// What must stay meanwhile, of the things that an earlier run left.
    pub retained: Vec<Retained>,
    /// Why a rollout must not go on to the next node yet, if that is so.
    pub not_ready: Option<&'static str>,
}

/// Asks for a pass and a new report, from any thread.
#[derive(Clone, Default)]
pub struct Waker {
    is_pending: Arc<AtomicBool>,
    notify: Arc<Notify>,
}

impl Waker {
    pub fn wake(&self) {
        self.is_pending.store(true, Ordering::SeqCst);
        self.notify.notify_one();
    }

    pub async fn woken(&self) {
        self.notify.notified().await;
    }

    /// Whether there has been a wake since the last [`Self::reset`].
    pub fn is_pending(&self) -> bool {
        self.is_pending.load(Ordering::SeqCst)
    }

    pub fn reset(&self) {
        self.is_pending.store(false, Ordering::SeqCst);
    }
}
