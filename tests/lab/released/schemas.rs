//! The fields of a build's CRDs and the values of its chart, read from their schemas.

use serde_json::Value;

use super::{Build, Interface};
use crate::lab::{Host, documents};

/// Patterns and CEL rules are left out, because no comparison can tell a wider one from a narrower one.
const KEYWORDS: &str = "type format enum default required x-kubernetes-int-or-string x-kubernetes-list-type
    minimum maximum minLength maxLength minItems maxItems minProperties maxProperties";

pub fn describe_crds(build: &Build) -> Interface {
    let mut interface = Interface::default();
    for crd in documents(&Host::new("any").run(&format!("{} crds", build.program))) {
        let (spec, names) = (&crd["spec"], &crd["spec"]["names"]);
        let kind = names["kind"].as_str().unwrap();
        interface.add(kind, "name", words(&crd["metadata"]["name"]));
        interface.add(kind, "scope", words(&spec["scope"]));
        interface.add(
            kind,
            "accepts",
            ["singular", "shortNames", "categories"].iter().flat_map(|key| words(&names[key])),
        );
        let mut served = spec["versions"].as_array().unwrap().iter().filter(|version| version["served"] == true);
        let version = served.find(|version| version["name"] == "v1alpha1").expect("v1alpha1 is not served");
        interface.add(kind, "includes", entries(&version["subresources"]).map(|(name, _)| format!("/{name}")));
        let schema = &version["schema"]["openAPIV3Schema"];
        describe_schema(&mut interface, kind, schema, schema, &Value::Null);
    }
    interface
}

pub fn describe_chart(build: &Build) -> Interface {
    let read = |file: &str| std::fs::read_to_string(format!("{}/charts/fibula/{file}", build.source)).unwrap();
    let schema: Value = serde_json::from_str(&read("values.schema.json")).unwrap();
    let mut interface = Interface::default();
    describe_schema(&mut interface, "values", &schema, &schema, &documents(&read("values.yaml"))[0]);
    interface
}

/// `default` is this part of a chart's `values.yaml`.
fn describe_schema(interface: &mut Interface, path: &str, schema: &Value, root: &Value, default: &Value) {
    let schema = schema["$ref"].as_str().map_or(schema, |reference| root.pointer(&reference[1..]).unwrap());
    KEYWORDS.split_whitespace().for_each(|keyword| interface.add(path, keyword, words(&schema[keyword])));
    if !matches!(default, Value::Null | Value::Array(_) | Value::Object(_)) {
        interface.add(path, "default", [default]);
    }
    for (name, field) in entries(&schema["properties"]) {
        describe_schema(interface, &format!("{path}.{name}"), field, root, &default[name]);
    }
    for (keyword, suffix) in [("items", "[]"), ("additionalProperties", ".*")] {
        if schema[keyword].is_object() {
            describe_schema(interface, &format!("{path}{suffix}"), &schema[keyword], root, &Value::Null);
        }
    }
}

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn words(value: &Value) -> Vec<String> {
    match value {
        Value::Null => Vec::new(),
        Value::Array(list) => list.iter().flat_map(words).collect(),
        Value::String(text) => vec![text.clone()],
        other => vec![other.to_string()],
    }
}
