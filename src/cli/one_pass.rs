//! Files and the kernel side by side, with no agent.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use super::arguments::KernelArguments;
use super::{Failure, Outcome, output};
use crate::agent::query::{self, Query};
use crate::agent::{Paths, Reconciler, Report};
use crate::api::{Kind, Labels, Node, Object, ObjectId, Problem, Reason, Spec};
use crate::intent::Claim;
use crate::kernel::model::{Change, Key, Value};
use crate::source::files::{Listing, Loaded};

/// Reads the files, and refuses all of them over any fault.
pub fn load(paths: &[PathBuf]) -> Result<Loaded, Failure> {
    let mut loaded = Listing::of(paths).load();
    output::warnings(&loaded.warnings);
    loaded.faults.append(&mut loaded.invalid);
    if loaded.faults.is_empty() {
        Ok(loaded)
    } else {
        Err(Failure { outcome: Outcome::BadInput, messages: loaded.faults })
    }
}

pub struct OnePass {
    pub reconciler: Reconciler,
    paths: Paths,
}

fn unreadable(error: crate::kernel::Error) -> Failure {
    Failure::not_ready(format_args!("cannot read the kernel's state: {error}"))
}

fn needs_agent(object: &Object) -> Option<Problem> {
    let protocol = match object.spec.as_ref().ok()? {
        Spec::BGPSpeaker(_) | Spec::OnDemandPeering(_) | Spec::ExplicitAddressMapping(_) => "BGP",
        Spec::UnidirectionalLink(spec) if spec.dynamic.is_some() => "DTCP",
        _ => return None,
    };
    let advice = format_args!("needs a running agent, which is what speaks {protocol}: run `fibula agent -f`");
    Some(Problem::new(Reason::NeedsAgent, advice))
}

/// Only trying can tell, because another of the routes may be what leads there.
fn unplaced_gateway(change: &Change) -> Option<String> {
    let (Some(Value::Route(route)), Some(cause)) = (&change.after, &change.cause) else { return None };
    let via = route.hops.iter().find(|hop| hop.device.is_none())?.via?;
    Some(format!("{}: the next hop {via} is on none of this node's subnets, so the kernel may refuse it", cause.id))
}

impl OnePass {
    pub fn new(node: Node, objects: Vec<Object>, kernel: &KernelArguments) -> Result<Self, Failure> {
        let mut reconciler = Reconciler::new(kernel.open()?, false);
        reconciler.objects.set_node(node);
        for object in objects {
            reconciler.objects.put(object);
        }
        Ok(Self { reconciler, paths: Paths::default() })
    }

    /// Reads the kernel, and writes nothing.
    pub fn plan(&mut self) -> Result<Vec<Change>, Failure> {
        self.paths.update(&mut self.reconciler, Instant::now());
        let changes = self.reconciler.plan(Instant::now()).map_err(unreadable)?;
        let mut warnings = Vec::from_iter(changes.iter().filter_map(unplaced_gateway).collect::<BTreeSet<_>>());
        let has_agent = query::ask::<String>(Query::Liveness).is_ok();
        warnings.extend(has_agent.then(|| {
            "an agent is running here, and only it knows of probes, BFD and BGP: ask it with `fibula status`".to_owned()
        }));
        output::warnings(&warnings);
        Ok(changes)
    }

    pub fn converge(&mut self, mut made: impl FnMut(Vec<Change>)) -> Result<(), Failure> {
        // Twice, because these same files may hold the routes that lead to the SIDs.
        for _ in 0..2 {
            self.paths.update(&mut self.reconciler, Instant::now());
            self.reconciler.converge(Instant::now(), &mut made).map_err(unreadable)?;
        }
        Ok(())
    }

    /// All that is ours in the kernel now, for [`Self::restore`].
    pub fn snapshot(&mut self) -> Result<Vec<(Key, Value)>, Failure> {
        self.reconciler.refresh(Instant::now()).map_err(unreadable)?;
        if self.reconciler.routes.installed() > 0 && !self.reconciler.is_relearning() {
            return Err(Failure::bad_input(
                "these files would remove routes learned over BGP, which cannot be put back: leave out --revert-after",
            ));
        }
        Ok(self.reconciler.delta.all_observed().map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    /// Asks for the snapshot in place of the objects.
    pub fn restore(&mut self, snapshot: Vec<(Key, Value)>) -> Result<(), Failure> {
        let Reconciler { objects, delta, .. } = &mut self.reconciler;
        for id in Vec::from_iter(Kind::ALL.iter().flat_map(|kind| objects.ids(*kind)).cloned()) {
            objects.delete(&id);
        }
        let owner = Arc::new(Object::new(Kind::StaticRoute, "(earlier state)", Labels::new(), serde_json::Value::Null));
        for (key, value) in snapshot {
            delta.claim(key, &owner, Claim { value: Some(value), is_shared: false });
        }
        // Learned routes are in no snapshot, and were not changed.
        self.reconciler.keeps_orphans = true;
        self.reconciler.invalidate_all();
        self.reconciler.converge(Instant::now(), drop).map_err(unreadable)?;
        let problem = self.reconciler.delta.problems().by_object.remove(&owner.id);
        problem.map_or(Ok(()), |problem| {
            Err(Failure::not_ready(format_args!("the undo is not whole: {}", problem.message)))
        })
    }

    /// An object that has a change in `pending` is not ready.
    pub fn report(&self, pending: &[Change]) -> Report {
        let with_cause = pending.iter().rev().filter_map(|change| Some((&change.cause.as_ref()?.id, change)));
        let first_pending: HashMap<&ObjectId, &Change> = with_cause.collect();
        let overrule = |object: &Object| {
            let not_applied = first_pending.get(&object.id).map(|change| {
                let advice =
                    format_args!("the kernel does not have {} as the files ask: run `fibula apply`", change.key);
                Problem::new(Reason::NotApplied, advice)
            });
            not_applied.or_else(|| needs_agent(object))
        };
        let Reconciler { objects, delta, kernel, .. } = &self.reconciler;
        let mut report = Report { srv6: self.paths.report(), ..Report::new(objects, delta, false, overrule) };
        report.set_features(kernel);
        if let Some(leftover) = pending.iter().find(|change| change.cause.is_none()) {
            report.warn(format!("no object asks for {}, so `fibula apply` would remove it", leftover.key));
        }
        report
    }
}
