//! The CustomResourceDefinitions, generated from the types.

use kube::CustomResourceExt;
use schemars::Schema;
use serde_json::{Value, json};

use super::{FibulaNode, Kind};

/// Adds CEL rules, given as pairs of rule and message, to a type's schema.
pub(super) fn rules(rules: &[(&str, &str)]) -> impl FnMut(&mut Schema) + use<> {
    let rules: Vec<Value> = rules.iter().map(|(rule, message)| json!({"rule": rule, "message": message})).collect();
    move |schema| {
        schema.insert("x-kubernetes-validations".to_owned(), rules.clone().into());
    }
}

/// Every CRD, as its plural name and its JSON.
pub fn crds() -> Vec<(String, Value)> {
    let written = Kind::ALL.iter().map(|kind| with_common_status(*kind));
    let all = written.chain([json!(FibulaNode::crd())]);
    all.map(|mut crd| {
        simplify(&mut crd);
        (crd["spec"]["names"]["plural"].as_str().unwrap_or_default().to_owned(), crd)
    })
    .collect()
}

/// Adds what every kind shares whose status the controller writes.
fn with_common_status(kind: Kind) -> Value {
    let mut crd = json!(kind.crd());
    let version = &mut crd["spec"]["versions"][0];
    // Without this, kstatus would take an object that nobody has looked at yet for a healthy one.
    version["schema"]["openAPIV3Schema"]["properties"]["status"]["default"] = json!({"observedGeneration": -1});
    let ready = r#".status.conditions[?(@.type=="Ready")]"#;
    if let Some(columns) = version["additionalPrinterColumns"].as_array_mut() {
        columns.extend([
            json!({"name": "Ready", "type": "string", "jsonPath": format!("{ready}.status")}),
            json!({"name": "Nodes", "type": "string", "jsonPath": ".status.nodes.summary"}),
            json!({"name": "Reason", "type": "string", "jsonPath": format!("{ready}.reason")}),
            json!({"name": "Message", "type": "string", "jsonPath": format!("{ready}.message"), "priority": 1}),
            json!({"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}),
        ]);
        columns.retain(|column| column["name"] != "Nodes" || Kind::on_nodes().any(|other| other == kind));
    }
    crd
}

/// Takes out what only describes Rust's types.
fn simplify(value: &mut Value) {
    match value {
        Value::Array(entries) => entries.iter_mut().for_each(simplify),
        Value::Object(fields) => {
            // Without these the server reads `field: null` as absent. Old servers also choke on a null in an enum.
            fields.remove("nullable");
            if let Some(Value::Array(allowed)) = fields.get_mut("enum") {
                allowed.retain(|value| !value.is_null());
            }
            // Kubernetes warns about formats like `uint32`, so state their upper bounds instead.
            let format = fields.get("format").and_then(Value::as_str).unwrap_or_default();
            if format.starts_with("uint") {
                if format == "uint32" {
                    fields.entry("maximum").or_insert(u32::MAX.into());
                }
                fields.remove("format");
            }
            // The schema's bounds are floats, which read badly as `65520.0`.
            for bound in ["minimum", "maximum"] {
                if let Some(number) = fields.get(bound).and_then(Value::as_f64) {
                    fields.insert(bound.to_owned(), (number as i64).into());
                }
            }
            fields.values_mut().for_each(simplify);
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn undescribed(schema: &Value, path: &str) -> Vec<String> {
        let mut found = schema.get("items").map_or(Vec::new(), |items| undescribed(items, path));
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            let path = format!("{path}.{name}");
            if field["description"].as_str().is_none_or(str::is_empty) {
                found.push(path.clone());
            }
            found.extend(undescribed(field, &path));
        }
        found
    }

    #[test]
    fn every_field_has_a_description() {
        for (name, crd) in crds() {
            assert_eq!(undescribed(&crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"], &name), [""; 0]);
        }
    }

    #[test]
    fn every_kind_is_cluster_scoped_and_in_the_category() {
        for (name, crd) in crds() {
            assert_eq!(crd["spec"]["scope"], "Cluster", "{name}");
            assert_eq!(crd["spec"]["names"]["categories"], json!(["fibula"]), "{name}");
            assert!(crd["spec"]["names"]["shortNames"][0].is_string(), "{name}");
        }
    }
}
