//! From a document of one of our kinds to an object.

use std::cell::RefCell;

use super::blanks::{self, Diagnostic, NULL_IS_ABSENT, Part, Warnings};
use super::identify::check_not_object;
use super::reader::Reader;
use super::tree::{Element, Shape};
use crate::api::{self, FieldError, Kind, Labels, Object, Spec, closest};

const FIELDS: [&str; 5] = ["apiVersion", "kind", "metadata", "spec", "status"];

const METADATA_FIELDS: [&str; 15] = [
    "name",
    "labels",
    "annotations",
    "namespace",
    "uid",
    "generation",
    "resourceVersion",
    "creationTimestamp",
    "deletionTimestamp",
    "deletionGracePeriodSeconds",
    "finalizers",
    "generateName",
    "managedFields",
    "ownerReferences",
    "selfLink",
];

const NAME_RULE: &str =
    "needs a string of up to 253 lower-case letters, digits, - and . that starts and ends with a letter or digit";

/// A fault in the spec makes an invalid object. Any other is an error, because it hides which object is meant.
pub fn read<'a>(kind: Kind, document: Element<'a>) -> Result<(Object, Warnings<'a>), FieldError> {
    let source = Source { document, warnings: RefCell::default() };
    source.check_fields(document, &FIELDS)?;
    let metadata = document.get("metadata").ok_or_else(|| FieldError::new("metadata.name", NAME_RULE))?;
    source.check_fields(metadata, &METADATA_FIELDS)?;
    for unread in [Some(metadata), document.get("status")].into_iter().flatten() {
        check_not_object(unread).map_err(|diagnostic| source.error(diagnostic))?;
    }
    let object = Object::with_spec(kind, &source.name(metadata)?, source.labels(metadata)?, source.spec(kind));
    Ok((object, source.warnings.into_inner()))
}

struct Source<'a> {
    document: Element<'a>,
    warnings: RefCell<Warnings<'a>>,
}

impl<'a> Source<'a> {
    fn error(&self, diagnostic: Diagnostic<'a>) -> FieldError {
        FieldError::new(self.document.field_of(diagnostic.element), diagnostic.text)
    }

    fn reader(&self, element: Element<'a>, field: &'a str, part: Part) -> Result<Reader<'a, '_>, FieldError> {
        blanks::check(element, field, part, &mut self.warnings.borrow_mut())
            .map_err(|diagnostic| self.error(diagnostic))?;
        Ok(Reader { element, field, warnings: &self.warnings })
    }

    fn check_fields(&self, map: Element<'a>, known: &[&str]) -> Result<(), FieldError> {
        let Some((key, value)) = map.entries().find(|(key, _)| !known.contains(&key.text())) else { return Ok(()) };
        let name = key.text();
        let text = match closest(name, known.iter().copied()) {
            _ if value.shape() == Shape::Empty && name.contains([':', '=']) => blanks::no_value(name, Part::Spec),
            Some(meant) => format!("unknown field `{name}`: did you mean `{meant}`?"),
            None => format!("unknown field `{name:.64}`: indent it under the field that it belongs to, or remove it"),
        };
        Err(self.error(Diagnostic::new(key, text)))
    }

    fn name(&self, metadata: Element<'a>) -> Result<String, FieldError> {
        let name = metadata.get("name").filter(|name| !name.is_absent() && is_valid_name(name.text()));
        let name = name.ok_or_else(|| FieldError::new("metadata.name", NAME_RULE))?;
        api::parse(self.reader(name, "name", Part::Spec)?, "metadata.name")
    }

    fn labels(&self, metadata: Element<'a>) -> Result<Labels, FieldError> {
        match metadata.entries().find(|(key, _)| key.text() == "labels") {
            None => Ok(Labels::new()),
            Some((key, labels)) if labels.is_absent() => {
                self.warnings.borrow_mut().add(key, NULL_IS_ABSENT);
                Ok(Labels::new())
            }
            Some((_, labels)) => api::parse(self.reader(labels, "labels", Part::Labels)?, "metadata.labels"),
        }
    }

    fn spec(&self, kind: Kind) -> Result<Spec, FieldError> {
        let spec = self.document.get("spec").filter(|spec| !spec.is_absent());
        let spec = spec.ok_or_else(|| FieldError::new("spec", "is missing"))?;
        Spec::parse(kind, self.reader(spec, "spec", Part::Spec)?)
    }
}

/// The API server's rule, so that files which work alone also work in a cluster.
fn is_valid_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    name.len() <= 253
        && name
            .split('.')
            .all(|part| !part.is_empty() && part.bytes().all(is_allowed) && part.trim_matches('-') == part)
}
