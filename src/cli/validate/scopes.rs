//! Splitting objects by where they apply. Objects that apply in the same places share a scope.

use std::collections::{BTreeSet, HashMap};

use super::nodes::Scope;
use crate::api::{Object, Role, Spec};

/// An object on the nodes of one scope.
pub struct Claimant<'a> {
    /// Its place in the order of rank.
    pub rank: usize,
    pub object: &'a Object,
    /// Its place in the list of scopes.
    pub scope: usize,
    /// For a static mapping, any Translator with the scope's role. Nothing else about it changes what a mapping claims.
    pub translator: Option<&'a Object>,
}

/// What tells one scope from another.
#[derive(PartialEq, Eq, Hash)]
enum ScopeKey<'a> {
    Named(&'a str),
    Selected(String, Vec<&'a str>),
    Mapping(Vec<(&'a str, &'a str)>, usize),
}

#[derive(Default)]
pub struct Scopes<'a> {
    pub list: Vec<Scope<'a>>,
    pub claimants: Vec<Claimant<'a>>,
}

impl<'a> Scopes<'a> {
    /// The objects must be in order of rank.
    pub fn of(objects: &[&'a Object]) -> Self {
        let (roles, selected_keys) = translators(objects);
        let (mut scopes, mut known) = (Self::default(), HashMap::new());
        for (rank, &object) in objects.iter().enumerate() {
            let mut add = |key: ScopeKey<'a>, scope: Scope<'a>, translator: Option<&'a Object>| {
                let scope = *known.entry(key).or_insert_with(|| {
                    scopes.list.push(scope);
                    scopes.list.len() - 1
                });
                scopes.claimants.push(Claimant { rank, object, scope, translator });
            };
            for (at, &(role, translator)) in roles.iter().enumerate().filter(|_| object.is_static_mapping()) {
                let labels = object.labels.iter().map(|(key, value)| (key.as_str(), value.as_str()));
                let key = ScopeKey::Mapping(labels.filter(|(key, _)| selected_keys.contains(key)).collect(), at);
                add(key, Scope::Mapping { labels: &object.labels, role }, Some(translator));
            }
            let placements = object.spec.as_ref().map(Spec::placements).unwrap_or_default();
            let names: BTreeSet<&str> = placements.iter().filter_map(|placement| placement.name).collect();
            for name in &names {
                add(ScopeKey::Named(name), Scope::Named(name), None);
            }
            for placement in placements.iter().filter(|placement| placement.name.is_none()) {
                let (selector, except) = (placement.selector, Vec::from_iter(names.iter().copied()));
                let key = ScopeKey::Selected(format!("{selector:?}"), except.clone());
                add(key, Scope::Selected { selector, except }, None);
            }
        }
        scopes
    }
}

/// A Translator for each role in use, and the keys of the labels by which any selects its mappings.
fn translators<'a>(objects: &[&'a Object]) -> (Vec<(Role, &'a Object)>, BTreeSet<&'a str>) {
    let (mut roles, mut keys) = (Vec::new(), BTreeSet::new());
    for &object in objects {
        let Ok(Spec::Translator(spec)) = &object.spec else { continue };
        let role = spec.role.unwrap_or_default();
        if roles.iter().all(|(other, _)| *other != role) {
            roles.push((role, object));
        }
        if let Some(selector) = &spec.mapping_selector {
            keys.extend(selector.match_labels.keys().map(String::as_str));
            keys.extend(selector.match_expressions.iter().map(|expression| expression.key.as_str()));
        }
    }
    (roles, keys)
}
