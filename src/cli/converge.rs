//! The commands that look at the kernel once: apply, plan and cleanup.

use std::path::PathBuf;
use std::time::Instant;

use serde::Serialize;

use super::arguments::{Format, KernelArguments};
use super::{Failure, Outcome, output};
use crate::agent::{Paths, Reconciler, Report, WriterLock};
use crate::api::{Node, Object, Spec};
use crate::kernel::model::Change;
use crate::problem::{Problem, Reason};
use crate::source::files::Listing;

/// The most changes that `apply` and `cleanup` list as text.
const MOST_LISTED: usize = 50;

/// Reads the files, and refuses all of them over any fault.
pub(super) fn load(paths: &[PathBuf]) -> Result<Vec<Object>, Failure> {
    let mut loaded = Listing::of(paths).load();
    loaded.faults.append(&mut loaded.invalid);
    if loaded.faults.is_empty() {
        Ok(loaded.objects)
    } else {
        Err(Failure { outcome: Outcome::BadInput, messages: loaded.faults })
    }
}

fn reconciler(node: Node, objects: Vec<Object>, kernel: &KernelArguments) -> Result<Reconciler, Failure> {
    let mut reconciler = Reconciler::new(kernel.open()?);
    reconciler.roster.set_node(node);
    objects.into_iter().for_each(|object| _ = reconciler.roster.put(object));
    Ok(reconciler)
}

fn report(reconciler: &Reconciler) -> Report {
    let needs_agent = |object: &Object| {
        let protocol = match object.spec.as_ref().ok()? {
            Spec::BGPSpeaker(_) | Spec::OnDemandPeering(_) => "BGP",
            Spec::ExplicitAddressMapping(spec) if spec.advertise.is_some() => "BGP",
            Spec::UnidirectionalLink(spec) if spec.dynamic.is_some() => "DTCP",
            _ => return None,
        };
        let advice = format_args!("needs a running agent, which is what speaks {protocol}: run `fibula agent -f`");
        Some(Problem::new(Reason::NeedsAgent, advice))
    };
    let mut report = Report::new(&reconciler.roster, &reconciler.ledger, false, needs_agent);
    report.set_features(&reconciler.kernel);
    report
}

fn unreadable(error: crate::kernel::Error) -> Failure {
    Failure::not_ready(format_args!("cannot read the kernel's state: {error}"))
}

pub(super) fn apply(
    paths: &[PathBuf],
    node: Node,
    kernel: &KernelArguments,
    format: Format,
) -> Result<Outcome, Failure> {
    let objects = load(paths)?;
    let given = objects.len();
    let _lock = WriterLock::take().map_err(Failure::bad_input)?;
    let mut reconciler = reconciler(node, objects, kernel)?;
    let mut changes = Changes::new(if format == Format::Json { usize::MAX } else { MOST_LISTED });
    let mut paths = Paths::default();
    reconciler.kernel.read_devices().map_err(unreadable)?;
    // Twice, because these same files may hold the routes that lead to the SIDs.
    for _ in 0..2 {
        paths.update(&mut reconciler, Instant::now());
        reconciler.converge(Instant::now(), |made| changes.add(&made)).map_err(unreadable)?;
    }
    let report = Report { srv6: paths.report(), ..report(&reconciler) };
    print(&changes, &report, format, "made");
    if given > 0 && report.objects.is_empty() {
        output::errors(&[format!(
            "none of the objects applies to the node {}: check --node-name and --node-label",
            report.node
        )]);
    }
    // Freeing a million entries one by one would only delay the exit.
    std::mem::forget(reconciler);
    Ok(Outcome::ready_if(report.ready))
}

pub(super) fn plan(
    paths: &[PathBuf],
    node: Node,
    kernel: &KernelArguments,
    format: Format,
    exit_code: bool,
) -> Result<Outcome, Failure> {
    let mut reconciler = reconciler(node, load(paths)?, kernel)?;
    let mut changes = Changes::new(usize::MAX);
    let mut paths = Paths::default();
    reconciler.kernel.read_devices().map_err(unreadable)?;
    paths.update(&mut reconciler, Instant::now());
    changes.add(&reconciler.plan(Instant::now()).map_err(unreadable)?);
    let mut report = Report { srv6: paths.report(), ..report(&reconciler) };
    // No plan can mend these, so none may pass for all being well. What only an agent can tell does not count.
    let undecided = [Reason::NeedsAgent, Reason::Verifying].map(|reason| Some(reason.to_string()));
    let is_stuck = report.objects.iter().any(|object| !object.ready && !undecided.contains(&object.reason));
    if format == Format::Text {
        report.objects.retain(|object| !object.ready);
    }
    print(&changes, &report, format, "to make");
    Ok(Outcome::ready_if(!exit_code || (changes.count == 0 && !is_stuck)))
}

pub(super) fn cleanup(kernel: &KernelArguments, format: Format) -> Result<Outcome, Failure> {
    let _lock = WriterLock::take().map_err(Failure::bad_input)?;
    let mut reconciler = reconciler(Node::default(), Vec::new(), kernel)?;
    let mut changes = Changes::new(if format == Format::Json { usize::MAX } else { MOST_LISTED });
    reconciler.converge(Instant::now(), |made| changes.add(&made)).map_err(unreadable)?;
    let mut report = report(&reconciler);
    if let Err(error) = reconciler.kernel.tidy_journal() {
        report.warn(error.to_string());
    }
    print(&changes, &report, format, "made");
    Ok(Outcome::ready_if(report.ready))
}

struct Changes {
    listed: Vec<Change>,
    most_listed: usize,
    count: usize,
}

impl Changes {
    fn new(most_listed: usize) -> Self {
        Self { listed: Vec::new(), most_listed, count: 0 }
    }

    fn add(&mut self, changes: &[Change]) {
        self.listed.extend(changes.iter().take(self.most_listed - self.listed.len()).cloned());
        self.count += changes.len();
    }
}

#[derive(Serialize)]
struct ChangeRow {
    action: &'static str,
    what: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    before: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    after: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    object: Option<String>,
}

impl From<&Change> for ChangeRow {
    fn from(change: &Change) -> Self {
        let text = |value: &Option<_>| value.as_ref().map(ToString::to_string).filter(|text| !text.is_empty());
        let action = match (&change.before, &change.after) {
            (_, None) => "remove",
            (None, _) => "add",
            _ => "replace",
        };
        Self {
            action,
            what: change.key.to_string(),
            before: text(&change.before),
            after: text(&change.after),
            object: change.cause.as_ref().map(|cause| cause.id.to_string()),
        }
    }
}

fn print(changes: &Changes, report: &Report, format: Format, verb: &str) {
    #[derive(Serialize)]
    struct Json<'a> {
        changes: Vec<ChangeRow>,
        #[serde(flatten)]
        report: &'a Report,
    }
    if format == Format::Json {
        return output::json(&Json { changes: changes.listed.iter().map(ChangeRow::from).collect(), report });
    }
    let with_cause = |change: &Change| {
        change.cause.as_ref().map_or_else(|| change.to_string(), |cause| format!("{change}  [{}]", cause.id))
    };
    let unlisted = changes.count - changes.listed.len();
    let total = match changes.count {
        0 => "No changes.".to_owned(),
        1 => format!("1 change {verb}."),
        count => format!("{count} changes {verb}."),
    };
    output::diff(
        changes
            .listed
            .iter()
            .map(with_cause)
            .chain((unlisted > 0).then(|| format!("… and {unlisted} more")))
            .chain([total]),
    );
    if !report.objects.is_empty() || !report.warnings.is_empty() {
        output::lines([""]);
        output::report(report);
    }
}
