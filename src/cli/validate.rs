//! `fibula validate`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Instant;

use serde_json::json;

use super::arguments::Format;
use super::{Failure, Outcome, one_pass, output};
use crate::agent::Report;
use crate::api::{Node, Object};
use crate::intent::IdealHost;
use crate::plan::{Ledger, Roster};
use crate::problem::Reason;

pub(super) fn run(paths: &[PathBuf], node: Node, format: Format) -> Result<Outcome, Failure> {
    let (outcome, count, errors) = match one_pass::load(paths).map(|loaded| loaded.objects) {
        Ok(objects) => {
            let (count, conflicts) = (objects.len(), conflicts(objects, node));
            (Outcome::ready_if(conflicts.is_empty()), count, conflicts)
        }
        Err(failure) => (failure.outcome, 0, failure.messages),
    };
    match format {
        Format::Json => output::json(&json!({"valid": errors.is_empty(), "objects": count, "errors": errors})),
        Format::Text if errors.is_empty() => output::lines([if count == 1 {
            "1 object is valid.".to_owned()
        } else {
            format!("{count} objects are valid.")
        }]),
        Format::Text => output::errors(&errors),
    }
    Ok(outcome)
}

/// With no cluster the nodes are unknown, so this tries the one given, each that is named, and one for each selector.
fn likely_nodes(objects: &[Object], given: Node) -> BTreeSet<Node> {
    let placements = objects.iter().filter_map(|object| object.spec.as_ref().ok()).flat_map(|spec| spec.placements());
    let nodes = placements.map(|placement| Node {
        name: placement.name.unwrap_or_default().to_owned(),
        labels: placement.selector.map(|selector| selector.example_labels()).unwrap_or_default(),
    });
    nodes.chain([given]).collect()
}

fn describe(node: &Node) -> String {
    let labels: Vec<String> = node.labels.iter().map(|(key, value)| format!("{key}={value}")).collect();
    match (node.name.as_str(), labels.is_empty()) {
        ("", true) => "any node".to_owned(),
        ("", false) => format!("nodes labelled {}", labels.join(",")),
        (name, _) => name.to_owned(),
    }
}

fn conflicts(objects: Vec<Object>, given: Node) -> Vec<String> {
    let nodes = likely_nodes(&objects, given);
    let (mut roster, mut ledger) = (Roster::default(), Ledger::default());
    objects.into_iter().for_each(|object| _ = roster.put(object));
    let mut found = BTreeMap::new();
    for node in nodes {
        let place = describe(&node);
        roster.set_node(node);
        roster.update(&mut IdealHost, &mut ledger);
        ledger.additions(Instant::now());
        let objects = Report::new(&roster, &ledger, true, |_| None).objects;
        for object in objects.into_iter().filter(|object| object.reason == Some(Reason::Conflict.to_string())) {
            found
                .entry((object.kind, object.name, object.message.unwrap_or_default()))
                .or_insert_with(|| place.clone());
        }
    }
    found
        .into_iter()
        .map(|((kind, name, message), place)| format!("{kind}/{name}: Conflict on {place}: {message}"))
        .collect()
}
