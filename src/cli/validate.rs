//! `fibula validate`.

mod conflicts;
mod nodes;
mod scopes;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

use serde_json::json;

use super::arguments::Format;
use super::{Failure, Outcome, output};
use crate::api::Node;
use crate::source::files::{Listing, Loaded};

pub(super) fn run(paths: &[PathBuf], node: Node, format: Format) -> Result<Outcome, Failure> {
    let Loaded { objects, mut faults, invalid, mut warnings, unconfirmed_lists, missing_secrets, .. } =
        Listing::of(paths).load();
    faults.extend(invalid);
    warnings.splice(..0, unconfirmed_lists);
    let (outcome, count, errors) = if faults.is_empty() {
        let errors = [missing_secrets, conflicts::find(&objects, node)].concat();
        (Outcome::ready_if(errors.is_empty()), objects.len(), errors)
    } else {
        (Outcome::BadInput, 0, faults)
    };
    if format == Format::Json {
        output::json(&json!({"valid": errors.is_empty(), "objects": count, "errors": errors, "warnings": warnings}));
        return Ok(outcome);
    }
    output::warnings(&warnings);
    match count {
        _ if !errors.is_empty() => output::errors(&errors),
        1 => output::lines(["1 object is valid."]),
        _ => output::lines([format!("{count} objects are valid.")]),
    }
    Ok(outcome)
}
