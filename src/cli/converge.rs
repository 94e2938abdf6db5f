//! The commands that make the kernel match once, or say what that would take: apply, plan and cleanup.

use std::path::PathBuf;
use std::time::Duration;

use super::arguments::{Format, KernelArguments};
use super::changes::{self, Changes};
use super::one_pass::{OnePass, load};
use super::{Failure, Outcome, output, revert};
use crate::agent::{StorePaths, WriterLock};
use crate::api::{Node, Reason};
use crate::source::{NodeFlags, Safeguard};

pub(super) fn apply(
    paths: &[PathBuf],
    mut safeguard: Safeguard,
    kernel: &KernelArguments,
    format: Format,
    revert_after: Option<Duration>,
) -> Result<Outcome, Failure> {
    let loaded = load(paths)?;
    let risks = safeguard.risks(&loaded);
    if !risks.is_empty() {
        return Err(Failure { outcome: Outcome::BadInput, messages: risks });
    }
    if let Some(delay) = revert_after {
        return revert::apply(loaded.objects, safeguard, kernel, format, delay);
    }
    let _lock = WriterLock::take().map_err(Failure::bad_input)?;
    let (mut pass, mut changes) =
        (OnePass::new(safeguard.node.clone(), loaded.objects, kernel)?, Changes::for_format(format));
    safeguard.remember_flags();
    pass.converge(|made| changes.add(&made))?;
    let report = pass.report(&[]);
    changes::print(&changes, &report, format, "made");
    // Freeing a million entries one by one would only delay the exit.
    std::mem::forget(pass);
    Ok(Outcome::ready_if(report.ready))
}

pub(super) fn plan(
    paths: &[PathBuf],
    safeguard: &Safeguard,
    kernel: &KernelArguments,
    format: Format,
    exit_code: bool,
) -> Result<Outcome, Failure> {
    let loaded = load(paths)?;
    output::warnings(&safeguard.risks(&loaded));
    let (mut pass, mut changes) =
        (OnePass::new(safeguard.node.clone(), loaded.objects, kernel)?, Changes::listing_all());
    changes.add(&pass.plan()?);
    let mut report = pass.report(&[]);
    // No plan can mend these, so none may pass for all being well. What only an agent can tell does not count.
    let undecided = [Reason::NeedsAgent, Reason::Verifying].map(|reason| Some(reason.to_string()));
    let is_stuck = report.objects.iter().any(|object| !object.ready && !undecided.contains(&object.reason));
    if format == Format::Text {
        report.objects.retain(|object| !object.ready);
    }
    changes::print(&changes, &report, format, "to make");
    Ok(Outcome::ready_if(!exit_code || (changes.count == 0 && !is_stuck)))
}

pub(super) fn cleanup(kernel: &KernelArguments, store: &StorePaths, format: Format) -> Result<Outcome, Failure> {
    let _lock = WriterLock::take().map_err(Failure::bad_input)?;
    let (mut pass, mut changes) = (OnePass::new(Node::default(), Vec::new(), kernel)?, Changes::for_format(format));
    kernel.safeguard(Node::default(), NodeFlags::default(), false)?.remember_flags();
    pass.converge(|made| changes.add(&made))?;
    let mut report = pass.report(&[]);
    for message in
        [pass.clean_up().err().map(|error| error.to_string()), store.remove_all().err()].into_iter().flatten()
    {
        report.warn(message);
    }
    changes::print(&changes, &report, format, "made");
    Ok(Outcome::ready_if(report.ready))
}
