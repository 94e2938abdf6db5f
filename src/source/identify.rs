//! Telling Fibula's documents from other tools'. A near miss is an error, because skipping it would delete its routes.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use serde_json::Value;

use super::blanks::Diagnostic;
use super::tree::{Element, Shape};
use crate::api::{API_VERSION, FieldError, GROUP, Kind, Prefix, closest, crds};

pub enum Identity {
    Object(Kind),
    List,
    Secret,
    /// Another tool's, or a node's report.
    Other,
}

const NOT_WHOLE: &str = "is missing: this is not a whole Kubernetes object";

fn kind_names() -> impl Iterator<Item = &'static str> {
    Kind::ALL.iter().map(|kind| kind.name())
}

fn group_of(api_version: &str) -> &str {
    api_version.split('/').next().unwrap_or_default()
}

/// Whether a document is meant for Fibula, however it is spelt.
fn is_meant_for_us(api_version: &str, kind: &str) -> bool {
    let group = format!("{:.64}", group_of(api_version)).to_lowercase();
    let is_like_ours = || group.starts_with("fi") && strsim::damerau_levenshtein(&group, GROUP) <= 3;
    let has_our_kind = || closest(kind, kind_names()).is_some();
    group == "fibula"
        || is_like_ours()
        || (has_our_kind() && (!group.contains('.') || strsim::damerau_levenshtein(&group, GROUP) <= 3))
}

pub fn identify(document: Element<'_>) -> Result<Identity, FieldError> {
    let (api_version, kind) = (document.text_of("apiVersion"), document.text_of("kind"));
    if let Some(kind) = Kind::named(kind).filter(|_| api_version == API_VERSION) {
        return Ok(Identity::Object(kind));
    }
    let is_built_in = !group_of(api_version).contains('.');
    let is_our_list = kind.strip_suffix("List").and_then(Kind::named).is_some() && is_meant_for_us(api_version, kind);
    if kind == "List" || is_our_list {
        return Ok(Identity::List);
    }
    if is_built_in && closest(kind, ["Secret"]).is_some() {
        return Ok(Identity::Secret);
    }
    if is_built_in && closest(kind, ["List"]).is_some() && document.get("items").is_some() {
        return Err(FieldError::new("kind", format_args!("unknown kind {kind:.64?}: did you mean List?")));
    }
    if (api_version, kind, document.text_of("status")) == ("v1", "Status", "Failure") {
        return Err(FieldError::new("kind", "this is an error from the API server: fetch the objects again"));
    }
    if is_meant_for_us(api_version, kind) {
        return near_miss(api_version, kind);
    }
    if kind.is_empty() && (!api_version.is_empty() || !document.is_collection()) {
        return Err(FieldError::new("kind", NOT_WHOLE));
    }
    // A whole object under one of our fields' names gets its own message.
    if kind.is_empty() && is_fragment(document) && check_unread(document).is_ok() {
        let advice = "add apiVersion and kind, or remove a stray --- above it";
        return Err(FieldError::new("kind", format_args!("is missing, but these are Fibula's fields: {advice}")));
    }
    Ok(Identity::Other)
}

fn near_miss(api_version: &str, kind: &str) -> Result<Identity, FieldError> {
    if api_version != API_VERSION {
        let advice = format_args!("{api_version:.64?} is not known: write {API_VERSION}");
        return Err(FieldError::new("apiVersion", advice));
    }
    // `kubectl get fibula -o yaml` lists the nodes' reports too.
    if kind == "FibulaNode" {
        return Ok(Identity::Other);
    }
    if kind.is_empty() {
        return Err(FieldError::new("kind", NOT_WHOLE));
    }
    let advice = match closest(kind, kind_names()) {
        Some(meant) => format!("did you mean {meant}?"),
        None => format!("use one of {}", kind_names().collect::<Vec<_>>().join(", ")),
    };
    Err(FieldError::new("kind", format_args!("unknown kind {kind:.64?}: {advice}")))
}

/// The name of every field at any depth of any kind's spec.
static SPEC_FIELDS: LazyLock<BTreeSet<String>> = LazyLock::new(|| {
    fn collect(schema: &Value, names: &mut BTreeSet<String>) {
        for (name, field) in schema.get("items").unwrap_or(schema)["properties"].as_object().into_iter().flatten() {
            names.insert(name.clone());
            collect(field, names);
        }
    }
    let mut names = BTreeSet::new();
    for (_, crd) in crds() {
        collect(&crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"], &mut names);
    }
    names
});

/// Whether something with no kind is a piece of one of our objects.
fn is_fragment(element: Element<'_>) -> bool {
    fn keys(map: Element<'_>) -> impl Iterator<Item = &str> {
        map.entries().map(|(key, _)| key.text())
    }
    match element.shape() {
        Shape::List => element.items().any(is_fragment),
        Shape::Map if element.get("kind").is_some_and(|kind| !kind.text().is_empty() && !kind.is_absent()) => false,
        Shape::Map => match element.get("spec") {
            Some(spec) => keys(spec).any(|key| SPEC_FIELDS.contains(key)),
            None => {
                let is_ours = |key: &str| key == "metadata" || SPEC_FIELDS.contains(key);
                element.get("destinations").is_some_and(is_fragment)
                    || (keys(element).next().is_some() && keys(element).all(is_ours))
            }
        },
        _ => element.text().parse::<Prefix>().is_ok(),
    }
}

/// Refuses one of our objects anywhere in something that is not read.
pub fn check_unread(element: Element<'_>) -> Result<(), Diagnostic<'_>> {
    // What a JSON patch adds is for the tool that applies it.
    if element.get("op").is_some() && element.get("path").is_some() {
        return Ok(());
    }
    for child in element.items().chain(element.entries().map(|(_, value)| value)) {
        check_not_object(child)?;
    }
    Ok(())
}

/// The same, for the element itself too.
pub fn check_not_object(element: Element<'_>) -> Result<(), Diagnostic<'_>> {
    // A mere reference, like an owner's or a patch's target, has a kind but no body.
    let has_body = element.get("spec").or(element.get("metadata")).is_some();
    let kind = element.text_of("kind");
    if has_body && kind != "FibulaNode" && is_meant_for_us(element.text_of("apiVersion"), kind) {
        let advice = "make it a document of its own, after a line of ---, or one of the items of a `kind: List`";
        return Err(Diagnostic::new(
            element,
            format!("this {kind:.64} is inside something else, where it is not read: {advice}"),
        ));
    }
    check_unread(element)
}
