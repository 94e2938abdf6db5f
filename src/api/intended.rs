//! Which nodes an object was meant for, when the rest of it cannot be read.

use serde::Deserialize;
use serde_json::Value;

use super::placement::Placement;
use super::{Kind, LabelSelector, Node};

#[derive(Clone, Debug, PartialEq)]
pub enum Intended {
    Nodes(Vec<LoosePlacement>),
    /// A mapping with no `advertise` goes wherever a Translator uses it.
    Translators,
}

/// Unlike a spec, it passes over every other field.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LoosePlacement {
    node_name: Option<String>,
    node_selector: Option<LabelSelector>,
}

impl LoosePlacement {
    /// Having both is a fault, and then either may have been meant.
    pub fn selects(&self, node: &Node) -> bool {
        Placement::new(&self.node_name, &self.node_selector).selects(node)
            || self.node_name.as_ref().is_some_and(|name| name.is_empty() || *name == node.name)
            || self.node_selector.as_ref().is_some_and(|selector| selector.matches(&node.labels))
    }
}

impl Intended {
    /// None if not even that can be read.
    pub fn of(kind: Kind, spec: &Value) -> Option<Self> {
        fn entries(list: &Value) -> impl Iterator<Item = &Value> {
            list.as_array().into_iter().flatten()
        }
        let has_place = |part: &&Value| part.get("nodeName").or(part.get("nodeSelector")).is_some();
        let parts: Vec<&Value> = match kind {
            Kind::ExplicitAddressMapping if spec["advertise"].is_null() => return Some(Self::Translators),
            Kind::ExplicitAddressMapping => vec![&spec["advertise"]],
            Kind::IPv4Pool => return Some(Self::Nodes(Vec::new())),
            Kind::StaticLSP => entries(&spec["hops"]).collect(),
            Kind::UnidirectionalLink => {
                let receivers = spec.get("receivers").filter(|part| has_place(part) || spec.get("dynamic").is_some());
                let listed = entries(&spec["receivers"]["static"]).filter(has_place);
                entries(&spec["feeds"]).chain(listed).chain(receivers).collect()
            }
            _ => vec![spec],
        };
        let placements: Option<Vec<_>> = parts.into_iter().map(|part| LoosePlacement::deserialize(part).ok()).collect();
        placements.filter(|placements| !placements.is_empty()).map(Self::Nodes)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::api::{Labels, Object};

    #[test]
    fn an_unreadable_object_concerns_the_nodes_that_it_seems_to_select() {
        let node =
            Node { name: "a".to_owned(), labels: Labels::from([("rack".into(), "1".into())]), ..Node::default() };
        let rack = |rack: &str| json!({"matchLabels": {"rack": rack}});
        for (kind, spec, concerns) in [
            (Kind::StaticRoute, json!({"future": 1}), true),
            (Kind::StaticRoute, json!({"future": 1, "nodeName": "b"}), false),
            (Kind::StaticRoute, json!({"future": 1, "nodeSelector": rack("1")}), true),
            (Kind::StaticRoute, json!({"future": 1, "nodeSelector": rack("2")}), false),
            (Kind::StaticRoute, json!({"nodeName": "b", "nodeSelector": rack("1")}), true),
            (Kind::StaticRoute, json!({"nodeSelector": {"rack": "2"}}), true),
            (Kind::StaticLSP, json!({"hops": [{"nodeName": "b", "inLabel": 3}]}), false),
            (Kind::StaticLSP, json!({"hops": [{"nodeName": "b", "inLabel": 3}, {"nodeName": "a"}]}), true),
            (Kind::UnidirectionalLink, json!({"feeds": [{"nodeName": "b"}], "receivers": {"device": "a"}}), false),
            (Kind::UnidirectionalLink, json!({"feeds": [{"nodeName": "b"}], "receivers": {}, "dynamic": {}}), true),
            (Kind::ExplicitAddressMapping, json!({"advertise": {"nodeName": "a"}}), true),
            (Kind::ExplicitAddressMapping, json!({"ipv4": "no"}), false),
        ] {
            let object = Object::new(kind, "bad", Labels::new(), spec.clone());
            assert!(object.spec.is_err());
            assert_eq!(object.may_concern(&node, None), concerns, "{spec}");
        }
    }
}
