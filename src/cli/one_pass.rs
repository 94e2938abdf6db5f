//! Files and the kernel side by side, with no agent.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use super::arguments::KernelArguments;
use super::{Failure, Outcome, output};
use crate::agent::{Dataplane, Report, query};
use crate::api::{Kind, Labels, Node, Object, ObjectId, Problem, Reason};
use crate::intent::Claim;
use crate::kernel::model::{Change, Key, Value};
use crate::source::files::{Listing, Loaded};
use crate::subsystems::{Answer, Context, Query};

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
    dataplane: Dataplane,
}

fn unreadable(error: crate::kernel::Error) -> Failure {
    Failure::not_ready(format_args!("cannot read the kernel's state: {error}"))
}

/// Only trying can tell, because another of the routes may be what leads there.
fn unplaced_gateway(change: &Change) -> Option<String> {
    let (Some(Value::Route(route)), Some(cause)) = (&change.after, &change.cause) else { return None };
    let via = route.hops.iter().find(|hop| hop.device.is_none())?.via?;
    Some(format!("{}: the next hop {via} is on none of this node's subnets, so the kernel may refuse it", cause.id))
}

impl OnePass {
    pub fn new(node: Node, objects: Vec<Object>, kernel: &KernelArguments) -> Result<Self, Failure> {
        let mut dataplane = kernel.open(false)?;
        let selected = dataplane.context().objects;
        selected.set_node(node);
        for object in objects {
            selected.put(object);
        }
        Ok(Self { dataplane })
    }

    /// Reads the kernel, and writes nothing.
    pub fn plan(&mut self) -> Result<Vec<Change>, Failure> {
        let changes = self.dataplane.plan(Instant::now()).map_err(unreadable)?;
        let mut warnings = Vec::from_iter(changes.iter().filter_map(unplaced_gateway).collect::<BTreeSet<_>>());
        let has_agent = query::ask::<String>(Query::Liveness).is_ok();
        warnings.extend(has_agent.then(|| {
            "an agent is running here, and only it knows of probes, BFD and BGP: ask it with `fibula status`".to_owned()
        }));
        output::warnings(&warnings);
        Ok(changes)
    }

    pub fn converge(&mut self, mut made: impl FnMut(Vec<Change>)) -> Result<(), Failure> {
        self.dataplane.converge(Instant::now(), &mut made).map_err(unreadable)
    }

    /// All that is ours in the kernel now, for [`Self::restore`].
    pub fn snapshot(&mut self) -> Result<Vec<(Key, Value)>, Failure> {
        self.dataplane.refresh(Instant::now()).map_err(unreadable)?;
        let Context { routes, delta, kernel, .. } = self.dataplane.context();
        if routes.installed() > 0 && !routes.keeps_orphans() {
            return Err(Failure::bad_input(
                "these files would remove routes learned over BGP, which cannot be put back: leave out --revert-after",
            ));
        }
        let settings = kernel.settings_of_own_links().map(|setting| (Key::Sysctl(setting), Value::Present));
        Ok(delta.all_observed().map(|(key, value)| (key.clone(), value.clone())).chain(settings).collect())
    }

    /// Asks for the snapshot in place of the objects.
    pub fn restore(&mut self, snapshot: Vec<(Key, Value)>) -> Result<(), Failure> {
        let Context { objects, delta, .. } = self.dataplane.context();
        for id in Vec::from_iter(Kind::ALL.iter().flat_map(|kind| objects.ids(*kind)).cloned()) {
            objects.delete(&id);
        }
        let owner = Arc::new(Object::new(Kind::StaticRoute, "(earlier state)", Labels::new(), serde_json::Value::Null));
        for (key, value) in snapshot {
            delta.claim(key, &owner, Claim { value: Some(value), is_shared: false });
        }
        // Learned routes are in no snapshot, and were not changed.
        self.dataplane.retain_everything(true);
        self.dataplane.reconciler().invalidate_all();
        self.converge(drop)?;
        let problem = self.dataplane.reconciler().delta().problems().by_object.remove(&owner.id);
        problem.map_or(Ok(()), |problem| {
            Err(Failure::not_ready(format_args!("the undo is not whole: {}", problem.message)))
        })
    }

    /// An object that has a change in `pending` is not ready.
    pub fn report(&mut self, pending: &[Change]) -> Report {
        let with_cause = pending.iter().rev().filter_map(|change| Some((&change.cause.as_ref()?.id, change)));
        let first_pending: HashMap<&ObjectId, &Change> = with_cause.collect();
        let mut report = self.dataplane.report(|object| {
            let key = &first_pending.get(&object.id)?.key;
            let advice = format_args!("the kernel does not have {key} as the files ask: run `fibula apply`");
            Some(Problem::new(Reason::NotApplied, advice))
        });
        if let Some(leftover) = pending.iter().find(|change| change.cause.is_none()) {
            report.warn(format!("no object asks for {}, so `fibula apply` would remove it", leftover.key));
        }
        report
    }

    pub fn answer(&mut self, query: Query, pending: &[Change]) -> Answer {
        match query {
            Query::Status => Answer::value(self.report(pending)),
            query => self.dataplane.answer(query),
        }
    }

    pub fn clean_up(&mut self) -> Result<(), crate::kernel::Error> {
        self.dataplane.clean_up()
    }
}
