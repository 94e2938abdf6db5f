//! The nodes that `validate` tries, indexed so that finding where two objects meet does not visit them all.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::api::{LabelSelector, LabelSelectorOperator, Labels, Node, Object, Role, Spec, TranslatorSpec};

/// A set of nodes, on all of which an object wants the same things.
pub enum Scope<'a> {
    Named(&'a str),
    /// With no selector, every node. The object names the exceptions, and may want other things there.
    Selected {
        selector: Option<&'a LabelSelector>,
        except: Vec<&'a str>,
    },
    /// Wherever the Translator has this role and uses mappings with these labels.
    Mapping {
        labels: &'a Labels,
        role: Role,
    },
}

/// A label's key with its value, or with None for any value.
type Term<'a> = (&'a str, Option<&'a str>);

fn terms(labels: &Labels) -> impl Iterator<Item = Term<'_>> {
    labels.iter().flat_map(|(key, value)| [(key.as_str(), Some(value.as_str())), (key.as_str(), None)])
}

/// Whatever the selector matches has a term from each of these lists.
fn requirements(selector: Option<&LabelSelector>) -> Vec<Vec<Term<'_>>> {
    let Some(selector) = selector else { return Vec::new() };
    let labels = selector.match_labels.iter().map(|(key, value)| vec![(key.as_str(), Some(value.as_str()))]);
    let expressions = selector.match_expressions.iter().filter_map(|expression| {
        let key = expression.key.as_str();
        match expression.operator {
            LabelSelectorOperator::In => Some(expression.values.iter().map(|value| (key, Some(&**value))).collect()),
            LabelSelectorOperator::Exists => Some(vec![(key, None)]),
            LabelSelectorOperator::NotIn | LabelSelectorOperator::DoesNotExist => None,
        }
    });
    labels.chain(expressions).collect()
}

/// With no cluster the nodes are unknown, so this is the one given, each that is named, and one for each selector.
pub fn likely_nodes(objects: &[&Object], given: Node) -> Vec<Node> {
    let mut nodes = BTreeSet::from([given]);
    for placement in objects.iter().flat_map(|object| &object.spec).flat_map(Spec::placements) {
        nodes.insert(Node {
            name: placement.name.unwrap_or_default().to_owned(),
            labels: placement.selector.map(LabelSelector::example_labels).unwrap_or_default(),
            ..Node::default()
        });
    }
    nodes.into_iter().collect()
}

pub fn describe(node: &Node) -> String {
    let labels: Vec<String> = node.labels.iter().map(|(key, value)| format!("{key}={value}")).collect();
    match (node.name.as_str(), labels.is_empty()) {
        ("", true) => "any node".to_owned(),
        ("", false) => format!("nodes labelled {}", labels.join(",")),
        (name, _) => name.to_owned(),
    }
}

/// Some scopes, by their places in a list, and the first node that is in just those.
pub struct Intersection {
    pub node: usize,
    pub scopes: Vec<usize>,
}

/// Nodes are known by their places in `nodes`, and each list of them is in order.
pub struct Index<'a> {
    nodes: &'a [Node],
    all: Vec<usize>,
    by_label: HashMap<Term<'a>, Vec<usize>>,
    /// The one that wins on each node.
    translators: Vec<Option<&'a TranslatorSpec>>,
    /// By a label that their Translator requires of mappings, or by None if it requires none.
    by_mapping_label: HashMap<Option<Term<'a>>, Vec<usize>>,
}

impl<'a> Index<'a> {
    /// The nodes must be sorted, and the objects in order of rank.
    pub fn new(nodes: &'a [Node], objects: &[&'a Object]) -> Self {
        let mut index = Self {
            nodes,
            all: (0..nodes.len()).collect(),
            by_label: HashMap::new(),
            translators: vec![None; nodes.len()],
            by_mapping_label: HashMap::new(),
        };
        for (at, node) in nodes.iter().enumerate() {
            for term in terms(&node.labels) {
                index.by_label.entry(term).or_default().push(at);
            }
        }
        index.place_translators(objects);
        index.index_mapping_selectors();
        index
    }

    fn place_translators(&mut self, objects: &[&'a Object]) {
        let mut tried = HashSet::new();
        for object in objects {
            let Ok(Spec::Translator(spec)) = &object.spec else { continue };
            let scope = match &spec.node_name {
                Some(name) => Scope::Named(name),
                None => Scope::Selected { selector: spec.node_selector.as_ref(), except: Vec::new() },
            };
            if tried.insert(format!("{:?}", (&spec.node_name, &spec.node_selector))) {
                for node in self.candidates(&scope).concat() {
                    if self.contains(&scope, node) {
                        self.translators[node].get_or_insert(spec);
                    }
                }
            }
        }
    }

    /// Files each node under the requirement that it has least in common with the others.
    fn index_mapping_selectors(&mut self) {
        let placed = self.translators.iter().enumerate().filter_map(|(node, translator)| Some((node, (*translator)?)));
        let required = || placed.clone().map(|(node, spec)| (node, requirements(spec.mapping_selector.as_ref())));
        let mut uses: HashMap<Term<'_>, usize> = HashMap::new();
        for term in required().flat_map(|(_, lists)| lists).flatten() {
            *uses.entry(term).or_default() += 1;
        }
        for (node, lists) in required() {
            let rarest = lists.into_iter().min_by_key(|list| list.iter().map(|term| uses[term]).sum::<usize>());
            for term in rarest.map_or(vec![None], |list| list.into_iter().map(Some).collect()) {
                self.by_mapping_label.entry(term).or_default().push(node);
            }
        }
    }

    /// Lists that together hold every node of the scope, and perhaps others.
    fn candidates<'s>(&'s self, scope: &'s Scope<'_>) -> Vec<&'s [usize]> {
        match scope {
            Scope::Named(name) => {
                let first = self.nodes.partition_point(|node| node.name.as_str() < *name);
                vec![&self.all[first..self.nodes.partition_point(|node| node.name.as_str() <= *name)]]
            }
            Scope::Selected { selector, .. } => requirements(*selector)
                .into_iter()
                .map(|list| Vec::from_iter(list.iter().filter_map(|term| self.by_label.get(term)).map(Vec::as_slice)))
                .min_by_key(|lists| count(lists))
                .unwrap_or_else(|| vec![&self.all]),
            Scope::Mapping { labels, .. } => {
                let terms = terms(labels).map(Some).chain([None]);
                terms.filter_map(|term| self.by_mapping_label.get(&term)).map(Vec::as_slice).collect()
            }
        }
    }

    fn contains(&self, scope: &Scope<'_>, node: usize) -> bool {
        let Node { name, labels, .. } = &self.nodes[node];
        match scope {
            Scope::Named(wanted) => name == wanted,
            Scope::Selected { selector, except } => {
                except.binary_search(&name.as_str()).is_err() && selector.is_none_or(|wanted| wanted.matches(labels))
            }
            Scope::Mapping { labels, role } => self.translators[node].is_some_and(|translator| {
                translator.role.unwrap_or_default() == *role && translator.uses_mapping(labels)
            }),
        }
    }

    /// Each combination of these scopes that some node is in, in the order of the nodes. The widest scope is not
    /// listed but only asked about the others' nodes, so that an object for every node costs no more than any other.
    pub fn intersections(&self, scopes: &[&Scope<'_>]) -> Vec<Intersection> {
        let candidates: Vec<_> = scopes.iter().map(|scope| self.candidates(scope)).collect();
        let Some(widest) = (0..scopes.len()).max_by_key(|at| count(&candidates[*at])) else { return Vec::new() };
        let mut present: BTreeMap<usize, BTreeSet<usize>> = BTreeMap::new();
        for (at, lists) in candidates.iter().enumerate().filter(|(at, _)| *at != widest) {
            for &node in lists.iter().copied().flatten().filter(|node| self.contains(scopes[at], **node)) {
                present.entry(node).or_default().insert(at);
            }
        }
        let is_alone = |node: &&usize| !present.contains_key(*node) && self.contains(scopes[widest], **node);
        let alone = candidates[widest].iter().filter_map(|list| list.iter().find(is_alone)).min();
        present.extend(alone.map(|node| (*node, BTreeSet::new())));

        let (mut seen, mut intersections) = (HashSet::new(), Vec::new());
        for (node, others) in present {
            let here = Vec::from_iter(others.into_iter().chain(self.contains(scopes[widest], node).then_some(widest)));
            if seen.insert(here.clone()) {
                intersections.push(Intersection { node, scopes: here });
            }
        }
        intersections
    }
}

fn count(lists: &[&[usize]]) -> usize {
    lists.iter().map(|list| list.len()).sum()
}
