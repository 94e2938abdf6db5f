//! Secrets in files, and the references to them. No message here may hold any part of a value.

use std::fmt::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::scalar::ScalarType;
use super::syntax::Message;
use super::tree::{Element, Shape};
use crate::api::{ObjectId, closest};
use crate::support::Secret;

const FIELDS: [&str; 7] = ["apiVersion", "kind", "metadata", "type", "immutable", "data", "stringData"];

#[derive(Debug)]
pub struct Definition {
    pub line: u32,
    /// Empty if it has none.
    pub name: String,
    /// A fault counts only if an object names the Secret, because it may be some other tool's.
    pub values: Result<Vec<(String, Secret)>, Message>,
}

/// A field like `passwordSecretRef`.
#[derive(Debug)]
pub struct Reference {
    pub line: u32,
    pub object: ObjectId,
    pub field: String,
    pub name: String,
    pub key: String,
}

pub fn definition(document: Element<'_>) -> Definition {
    let name = document.get("metadata").map_or("", |metadata| metadata.text_of("name"));
    Definition { line: document.line(), name: name.to_owned(), values: values(document) }
}

fn values(document: Element<'_>) -> Result<Vec<(String, Secret)>, Message> {
    for (field, right) in [("apiVersion", "v1"), ("kind", "Secret")] {
        if document.text_of(field) != right {
            return Err(Message::new(document.line_of(field), format_args!("{field}: write {right}")));
        }
    }
    if let Some((key, _)) = document.entries().find(|(key, _)| !FIELDS.contains(&key.text())) {
        let advice = closest(key.text(), FIELDS)
            .map_or("put values under `stringData`".to_owned(), |meant| format!("did you mean `{meant}`?"));
        return Err(Message::new(key.line(), format_args!("unknown field: {advice}")));
    }
    let mut values = Vec::new();
    // As in a cluster, `stringData` wins.
    for field in ["data", "stringData"] {
        let Some(map) = document.get(field).filter(|map| !map.is_absent()) else { continue };
        if map.shape() != Shape::Map {
            let advice = format_args!("{field}: is not a map: write `key: \"value\"`, with a colon and a space");
            return Err(Message::new(document.line_of(field), advice));
        }
        for (key, value) in map.entries() {
            // In `{key:value}` the value is part of the key, so that is not shown.
            if value.shape() == Shape::Empty && !value.has_tag() {
                let advice = "write `key: \"value\"`, with a colon, a space and quotes";
                return Err(Message::new(key.line(), format_args!("{field}: a key has no value: {advice}")));
            }
            let name = key.text().split([':', '=', ' ']).next().unwrap_or_default();
            let bytes = bytes(value, field == "data")
                .map_err(|fault| Message::new(key.line(), format_args!("{field}.{name:.64}: {fault}")))?;
            values.push((key.text().to_owned(), bytes.as_slice().into()));
        }
    }
    Ok(values)
}

fn bytes(value: Element<'_>, is_encoded: bool) -> Result<Vec<u8>, String> {
    let other_type = match value.shape() {
        _ if value.has_tag() => Some("having a tag"),
        Shape::Empty | Shape::Null => Some("null"),
        Shape::List => Some("a list"),
        Shape::Map => Some("a map"),
        Shape::Plain | Shape::Quoted => ScalarType::of(value).other_type(),
    };
    match other_type {
        Some(other) => Err(format!("YAML reads the value as {other}: put it in quotes")),
        // The API server skips line breaks too, which `base64` puts into long values.
        None if is_encoded => STANDARD
            .decode(value.text().replace(['\r', '\n'], ""))
            .map_err(|_| "is not base64: encode it, or move it to `stringData`".to_owned()),
        None => Ok(value.text().into()),
    }
}

/// Those in an invalid object count too, because its last valid version stays in force.
pub fn references(object: &ObjectId, document: Element<'_>) -> Vec<Reference> {
    let mut found = Vec::new();
    if let Some(spec) = document.get("spec") {
        collect_references(object, spec, &mut "spec".to_owned(), &mut found);
    }
    found
}

fn collect_references(object: &ObjectId, element: Element<'_>, field: &mut String, found: &mut Vec<Reference>) {
    if field.ends_with("SecretRef") {
        let [name, key] = ["name", "key"].map(|part| element.text_of(part).to_owned());
        return found.push(Reference { line: element.line(), object: object.clone(), field: field.clone(), name, key });
    }
    let length = field.len();
    for (at, item) in element.items().enumerate().filter(|(_, item)| item.is_collection()) {
        _ = write!(field, "[{at}]");
        collect_references(object, item, field, found);
        field.truncate(length);
    }
    for (key, value) in element.entries().filter(|(_, value)| value.is_collection()) {
        _ = write!(field, ".{}", key.text());
        collect_references(object, value, field, found);
        field.truncate(length);
    }
}
