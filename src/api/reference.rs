//! The CRDs' schemas in two more forms: one for editors, and one for people.

use serde_json::{Value, json};

use super::{API_VERSION, crds};

fn schema(crd: &Value) -> &Value {
    &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// One schema for any document. Other tools' kinds pass, so that they can share a file.
pub fn json_schema() -> Value {
    let case = |(_, crd): (String, Value)| {
        let mut spec = schema(&crd)["properties"]["spec"].clone();
        make_plain(&mut spec);
        json!({
            "if": {"required": ["kind"], "properties": {"kind": {"const": crd["spec"]["names"]["kind"]}}},
            "then": {
                "description": schema(&crd)["description"],
                "required": ["apiVersion", "metadata", "spec"],
                "properties": {"apiVersion": {"const": API_VERSION}, "spec": spec},
            },
        })
    };
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": API_VERSION,
        "allOf": crds().into_iter().map(case).collect::<Vec<_>>(),
    })
}

/// Says in plain JSON Schema what Kubernetes' extensions and strictness say, as far as it can.
fn make_plain(schema: &mut Value) {
    let Value::Object(keywords) = schema else { return };
    if keywords.contains_key("x-kubernetes-int-or-string") {
        keywords.insert("type".to_owned(), json!(["integer", "string"]));
    }
    keywords.retain(|keyword, _| !keyword.starts_with("x-kubernetes-"));
    if let Some(items) = keywords.get_mut("items") {
        make_plain(items);
    }
    if let Some(Value::Object(fields)) = keywords.get_mut("properties") {
        fields.values_mut().for_each(make_plain);
        keywords.insert("additionalProperties".to_owned(), false.into());
    }
}

/// The lines of `docs/api.md`.
pub fn markdown() -> Vec<String> {
    let mut lines = vec![
        "# API reference".to_owned(),
        String::new(),
        format!("`make generate` writes this page from the types. Every kind is `{API_VERSION}` and cluster-scoped."),
        "Required fields are in bold.".to_owned(),
    ];
    let mut listed = Vec::new();
    for (_, crd) in crds() {
        let (names, schema) = (&crd["spec"]["names"], schema(&crd));
        lines.push(format!("\n## {}\n", text(&names["kind"])));
        lines.push(format!("{} Short name: `{}`.\n", text(&schema["description"]), text(&names["shortNames"][0])));
        lines.push("| Field | Type | Meaning |\n|---|---|---|".to_owned());
        for part in ["spec", "status"] {
            add_rows(&schema["properties"][part], text(&names["kind"]), part, &mut listed, &mut lines);
        }
    }
    lines.iter().flat_map(|line| line.split('\n')).map(str::to_owned).collect()
}

fn type_of(field: &Value) -> String {
    match (field["enum"].as_array(), text(&field["type"])) {
        (Some(values), _) => values.iter().map(|value| format!("`{}`", text(value))).collect::<Vec<_>>().join(", "),
        (None, "array") => format!("list of {}", type_of(&field["items"])),
        (None, "") => "integer or string".to_owned(),
        (None, other) => other.to_owned(),
    }
}

/// `listed` has each set of parts that has been written out, and where.
fn add_rows(schema: &Value, kind: &str, path: &str, listed: &mut Vec<(Value, String)>, lines: &mut Vec<String>) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let is_required = schema["required"].as_array().is_some_and(|names| names.iter().any(|other| other == name));
        let emphasis = if is_required && path.starts_with("spec") { "**" } else { "" };
        let (inner, suffix) = field.get("items").map_or((field, ""), |items| (items, "[]"));
        let (parts, inner_path) = (&inner["properties"], format!("{path}.{name}{suffix}"));
        let earlier =
            listed.iter().find(|(known, _)| known == parts).map(|(_, place)| format!(" It has the parts of {place}."));
        let meaning = text(&field["description"]).replace('\n', " ") + earlier.as_deref().unwrap_or_default();
        lines.push(format!("| {emphasis}`{path}.{name}`{emphasis} | {} | {meaning} |", type_of(field)));
        if earlier.is_none() && parts.is_object() {
            listed.push((parts.clone(), format!("{kind}'s `{inner_path}`")));
            add_rows(inner, kind, &inner_path, listed, lines);
        }
    }
}
