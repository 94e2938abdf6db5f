//! Which nodes an object applies to.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check::{Checked, each, require};
use super::schema::rules;

pub type Labels = BTreeMap<String, String>;

/// A node, as far as its objects depend on it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Node {
    pub name: String,
    pub labels: Labels,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_cordoned: bool,
    /// Those by which the cluster knows it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub addresses: Vec<std::net::IpAddr>,
}

// Not k8s-openapi's type: that one ignores unknown fields, so `{rack: a}` would select every node.
/// Selects by labels, as everywhere in Kubernetes. An empty selector selects everything.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct LabelSelector {
    /// Labels that must all be present, with these values.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub match_labels: BTreeMap<String, String>,
    /// Requirements that must all hold.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub match_expressions: Vec<LabelSelectorRequirement>,
}

/// One requirement on a label.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(transform = rules(&[
    ("(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)", VALUES_RULE),
]))]
pub struct LabelSelectorRequirement {
    /// The label's key.
    pub key: String,
    /// How the label relates to `values`.
    pub operator: LabelSelectorOperator,
    /// The values, for `In` and `NotIn`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub values: Vec<String>,
}

const VALUES_RULE: &str = "In and NotIn need values; Exists and DoesNotExist take none";
pub const PLACEMENT_RULE: (&str, &str) =
    ("!(has(self.nodeName) && has(self.nodeSelector))", "set nodeName or nodeSelector, not both");

/// How a label relates to a list of values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[expect(missing_docs, reason = "the names are Kubernetes' own")]
pub enum LabelSelectorOperator {
    In,
    NotIn,
    Exists,
    DoesNotExist,
}

impl LabelSelector {
    pub(crate) fn matches(&self, labels: &Labels) -> bool {
        self.match_labels.iter().all(|(key, value)| labels.get(key) == Some(value))
            && self.match_expressions.iter().all(|requirement| requirement.holds(labels))
    }

    /// The fewest labels that this selector asks for.
    pub(crate) fn example_labels(&self) -> Labels {
        let asked_for = self.match_expressions.iter().filter_map(|requirement| match requirement.operator {
            LabelSelectorOperator::In => Some((requirement.key.clone(), requirement.values.first()?.clone())),
            LabelSelectorOperator::Exists => Some((requirement.key.clone(), String::new())),
            LabelSelectorOperator::NotIn | LabelSelectorOperator::DoesNotExist => None,
        });
        asked_for.chain(self.match_labels.clone()).collect()
    }

    pub(super) fn check(&self, field: &str) -> Checked {
        each(&self.match_expressions, 64, &format!("{field}.matchExpressions"), |requirement| {
            let needs_values = matches!(requirement.operator, LabelSelectorOperator::In | LabelSelectorOperator::NotIn);
            require(needs_values != requirement.values.is_empty(), "values", VALUES_RULE)
        })
    }
}

impl LabelSelectorRequirement {
    fn holds(&self, labels: &Labels) -> bool {
        let value = labels.get(&self.key);
        let listed = value.is_some_and(|value| self.values.contains(value));
        match self.operator {
            LabelSelectorOperator::In => listed,
            LabelSelectorOperator::NotIn => !listed,
            LabelSelectorOperator::Exists => value.is_some(),
            LabelSelectorOperator::DoesNotExist => value.is_none(),
        }
    }
}

/// A `nodeName` and a `nodeSelector`. Neither means every node.
#[derive(Clone, Copy)]
pub struct Placement<'a> {
    pub name: Option<&'a str>,
    pub selector: Option<&'a LabelSelector>,
}

impl<'a> Placement<'a> {
    pub fn new(name: &'a Option<String>, selector: &'a Option<LabelSelector>) -> Self {
        Self { name: name.as_deref(), selector: selector.as_ref() }
    }

    pub fn named(name: &'a str) -> Self {
        Self { name: Some(name), selector: None }
    }

    pub fn selects(self, node: &Node) -> bool {
        self.name.is_none_or(|name| name == node.name)
            && self.selector.is_none_or(|selector| selector.matches(&node.labels))
    }

    pub fn check(self) -> Checked {
        require(self.name.is_none() || self.selector.is_none(), "nodeSelector", PLACEMENT_RULE.1)?;
        require(self.name != Some(""), "nodeName", "is empty: name a node, or remove the field to select every node")?;
        self.selector.map_or(Ok(()), |selector| selector.check("nodeSelector"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn selectors_follow_kubernetes() {
        let labels = Labels::from([("rack".into(), "a".into())]);
        for (operator, key, values, expected) in [
            ("In", "rack", json!(["a", "b"]), true),
            ("In", "row", json!(["a"]), false),
            ("NotIn", "rack", json!(["a"]), false),
            ("NotIn", "row", json!(["a"]), true),
            ("Exists", "rack", json!([]), true),
            ("DoesNotExist", "rack", json!([]), false),
        ] {
            let selector = json!({"matchExpressions": [{"key": key, "operator": operator, "values": values}]});
            let selector: LabelSelector = serde_json::from_value(selector).unwrap();
            assert_eq!(selector.matches(&labels), expected, "{key} {operator}");
        }
    }
}
