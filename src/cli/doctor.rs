//! `fibula doctor`.

use std::path::Path;

use serde_json::json;

use super::arguments::Format;
use super::{Outcome, output};
use crate::kernel::checkup::{self, Finding, Severity};

pub(super) fn run(state_folder: &Path, format: Format) -> Outcome {
    let findings = checkup::run(state_folder);
    let can_run = findings.iter().all(|finding| finding.result != Severity::Error);
    let row = |finding: Finding| [finding.check, format!("{:?}", finding.result).to_lowercase(), finding.message];
    match format {
        Format::Json => output::json(&json!({"ready": can_run, "checks": findings})),
        Format::Text => output::table(["CHECK", "RESULT", "MESSAGE"], findings.into_iter().map(row)),
    }
    Outcome::ready_if(can_run)
}
