//! Printing what a command changed, or would change.

use serde::Serialize;

use super::arguments::Format;
use super::output;
use crate::agent::Report;
use crate::kernel::model::Change;

/// The most changes that `apply` and `cleanup` list as text.
const MAX_LISTED: usize = 50;

pub struct Changes {
    listed: Vec<Change>,
    max_listed: usize,
    pub count: usize,
}

impl Changes {
    pub fn listing_all() -> Self {
        Self { listed: Vec::new(), max_listed: usize::MAX, count: 0 }
    }

    pub fn for_format(format: Format) -> Self {
        Self { max_listed: if format == Format::Json { usize::MAX } else { MAX_LISTED }, ..Self::listing_all() }
    }

    pub fn add(&mut self, changes: &[Change]) {
        self.listed.extend(changes.iter().take(self.max_listed - self.listed.len()).cloned());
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

pub fn print(changes: &Changes, report: &Report, format: Format, verb: &str) {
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
    if !report.objects.is_empty() || !report.warnings.is_empty() || report.note.is_some() {
        output::lines([""]);
        output::report(report);
    }
}
