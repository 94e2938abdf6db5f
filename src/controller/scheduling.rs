//! On which nodes the agents' DaemonSet can run, as Kubernetes decides it. No I/O.

use k8s_openapi::api::core::v1::{NodeSelectorRequirement, NodeSelectorTerm, PodSpec, Taint, Toleration};

use crate::api::Node;

const OS_LABEL: &str = "kubernetes.io/os";
/// Kubernetes' own taints of a node in trouble. A DaemonSet's pods stay there, or come when it is over.
const CONDITION_TAINTS: &str = "node.kubernetes.io/";

/// With no DaemonSet to go by, agents are run some other way, on any node that has Linux.
pub fn can_run<'a>(daemon_sets: impl ExactSizeIterator<Item = &'a PodSpec>, node: &Node, taints: &[Taint]) -> bool {
    let is_known = daemon_sets.len() > 0;
    let fits = |pod: &PodSpec| {
        let affinity = pod.affinity.as_ref().and_then(|affinity| affinity.node_affinity.as_ref());
        let required =
            affinity.and_then(|affinity| affinity.required_during_scheduling_ignored_during_execution.as_ref());
        let is_tolerated = |taint: &Taint| {
            taint.effect == "PreferNoSchedule"
                || taint.key.starts_with(CONDITION_TAINTS)
                || pod.tolerations.iter().flatten().any(|toleration| tolerates(toleration, taint))
        };
        pod.node_selector.iter().flatten().all(|(key, value)| node.labels.get(key) == Some(value))
            && required.is_none_or(|required| required.node_selector_terms.iter().any(|term| matches(term, node)))
            && taints.iter().all(is_tolerated)
    };
    if is_known { daemon_sets.into_iter().any(fits) } else { node.labels.get(OS_LABEL).is_none_or(|os| os == "linux") }
}

fn tolerates(toleration: &Toleration, taint: &Taint) -> bool {
    let is_any_or = |wanted: &Option<String>, found: &str| {
        wanted.as_deref().is_none_or(|wanted| wanted.is_empty() || wanted == found)
    };
    let has_value = toleration.operator.as_deref() == Some("Exists")
        || toleration.value.as_deref().unwrap_or_default() == taint.value.as_deref().unwrap_or_default();
    is_any_or(&toleration.effect, &taint.effect) && is_any_or(&toleration.key, &taint.key) && has_value
}

/// An empty term matches no node.
fn matches(term: &NodeSelectorTerm, node: &Node) -> bool {
    let by_label = term.match_expressions.iter().flatten().map(|wanted| holds(wanted, node.labels.get(&wanted.key)));
    let by_name = term.match_fields.iter().flatten().map(|wanted| holds(wanted, Some(&node.name)));
    by_label.chain(by_name).reduce(|first, second| first && second).unwrap_or(false)
}

fn holds(wanted: &NodeSelectorRequirement, found: Option<&String>) -> bool {
    let values = wanted.values.as_deref().unwrap_or_default();
    let numbers = || found?.parse::<i64>().ok().zip(values.first()?.parse::<i64>().ok());
    match wanted.operator.as_str() {
        "In" => found.is_some_and(|found| values.contains(found)),
        "NotIn" => found.is_none_or(|found| !values.contains(found)),
        "Exists" => found.is_some(),
        "DoesNotExist" => found.is_none(),
        "Gt" => numbers().is_some_and(|(found, bound)| found > bound),
        "Lt" => numbers().is_some_and(|(found, bound)| found < bound),
        // A node that counts by mistake is noticed, and one that does not is not.
        _ => true,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    #[test]
    fn selectors_affinity_and_taints_all_count() {
        let node = Node { name: "a".to_owned(), labels: from_value(json!({"rack": "7"})).unwrap(), ..Node::default() };
        let taints: Vec<Taint> = from_value(json!([
            {"key": "gpu", "value": "yes", "effect": "NoSchedule"},
            {"key": "node.kubernetes.io/unreachable", "effect": "NoExecute"},
        ]))
        .unwrap();
        let term = |term: Value| json!({"affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term]}}}});
        let rack = |operator: &str| {
            term(json!({"matchExpressions": [{"key": "rack", "operator": operator, "values": ["3"]}]}))
        };
        for (mut pod, runs) in [
            (json!({}), true),
            (json!({"nodeSelector": {"rack": "7"}}), true),
            (json!({"nodeSelector": {"rack": "8"}}), false),
            (json!({"tolerations": []}), false),
            (json!({"tolerations": [{"key": "gpu", "value": "no"}]}), false),
            (json!({"tolerations": [{"key": "gpu", "value": "yes"}]}), true),
            (json!({"tolerations": [{"operator": "Exists", "effect": "NoExecute"}]}), false),
            (rack("In"), false),
            (rack("NotIn"), true),
            (rack("Gt"), true),
            (rack("Lt"), false),
            (rack("DoesNotExist"), false),
            (term(json!({})), false),
            (term(json!({"matchFields": [{"key": "metadata.name", "operator": "In", "values": ["a"]}]})), true),
        ] {
            pod["containers"] = json!([]);
            pod.as_object_mut().unwrap().entry("tolerations").or_insert(json!([{"operator": "Exists"}]));
            assert_eq!(can_run([&from_value(pod.clone()).unwrap()].into_iter(), &node, &taints), runs, "{pod}");
        }
    }
}
