//! Routes, rules, SIDs and labels that were made by hand.

mod rules;
mod specs;

use std::collections::{BTreeMap, HashSet};

use ipnet::IpNet;
use serde_json::{Value, json};

use super::Imported;
use crate::api::{Kind, Object, Spec, short};
use crate::kernel::model::{Encap, Key, MAIN_TABLE, Route, RouteKey, RouteKind, Survey, SurveyedRoute};

const DESTINATIONS_PER_OBJECT: usize = 1000;

/// Some routes, and the fields that say which packets they are for.
struct Scope<'a> {
    fields: Value,
    routes: Vec<(RouteKey, &'a Route)>,
}

struct Importer<'a> {
    survey: &'a Survey,
    node_name: &'a str,
    imported: Imported,
}

pub fn from_kernel(survey: &Survey, node_name: &str) -> Imported {
    let mut importer = Importer { survey, node_name, imported: Imported::default() };
    let (mut tables, mut sids, mut seen) = (BTreeMap::<u32, Vec<_>>::new(), Vec::new(), HashSet::new());
    for SurveyedRoute { key, route, is_conditional, extras } in &survey.routes {
        let what = format!("{key} {route}");
        match key {
            _ if *is_conditional => {
                importer.imported.leave_out(None, what, "it has `from` or `tos`: write it with match")
            }
            _ if !seen.insert(key) => {
                importer.imported.leave_out(None, what, "an earlier route has the same prefix and metric")
            }
            _ => {
                if !extras.is_empty() {
                    importer
                        .imported
                        .warn(None, format_args!("{what} loses what no object can say: {}", extras.join(", ")));
                }
                match (key, &route.encap) {
                    (Key::Label(label), _) => importer.add_label(*label, route, &what),
                    (Key::Route(key), Some(Encap::LocalSid(sid))) => sids.push((*key, sid, what)),
                    (Key::Route(key), _) => tables.entry(key.table).or_default().push((*key, route)),
                    _ => {}
                }
            }
        }
    }
    let sids = sids.into_iter().filter_map(|(key, sid, what)| {
        let sid = specs::sid(key, sid, survey);
        importer.checked(Kind::SRv6Node, sid.clone().map(|sid| json!({"sids": [sid]})), &what).and(sid.ok())
    });
    let sids = Vec::from_iter(sids);
    if !sids.is_empty() || survey.tunnel_source.is_some() {
        let spec = json!({"nodeName": node_name, "sids": sids, "tunnelSource": survey.tunnel_source});
        importer.add(Kind::SRv6Node, "", Ok(spec), "the SRv6Node");
    }
    for scope in rules::scopes(survey, tables, &mut importer.imported) {
        importer.add_routes(&scope);
    }
    for (protocol, count) in &survey.others {
        let what = format_args!("each route and rule of protocol {protocol} ({count} in all)");
        importer.imported.leave_out(None, what, "the program that made it looks after it");
    }
    importer.imported
}

impl Importer<'_> {
    /// Warns of `what` unless it makes a valid spec.
    fn checked(&mut self, kind: Kind, spec: Result<Value, &str>, what: &str) -> Option<Spec> {
        let parse = |spec: Value| {
            Object::new(kind, "", Default::default(), spec).spec.map_err(|error| format!("as a {kind}, {error}"))
        };
        spec.map_err(str::to_owned).and_then(parse).map_err(|why| self.imported.leave_out(None, what, why)).ok()
    }

    fn add(&mut self, kind: Kind, title: &str, spec: Result<Value, &str>, what: &str) {
        if let Some(spec) = self.checked(kind, spec, what) {
            self.imported.add(kind, &format!("{} {title}", self.node_name), &spec);
        }
    }

    fn add_label(&mut self, label: u32, route: &Route, what: &str) {
        self.add(
            Kind::StaticLSP,
            &format!("label {label}"),
            specs::label(label, route, self.node_name, self.survey),
            what,
        );
    }

    /// Routes that differ only in their destinations become one object.
    fn add_routes(&mut self, Scope { fields, routes }: &Scope<'_>) {
        let mut alike: BTreeMap<(Kind, String), (Value, Vec<IpNet>)> = BTreeMap::new();
        let (throws, others): (Vec<_>, Vec<_>) = routes.iter().partition(|(_, route)| route.kind == RouteKind::Throw);
        for (key, route) in others {
            let what = format!("route {key} {route}");
            let (kind, spec) = specs::route(key.metric, route, fields, self.node_name, self.survey);
            let within = throws.iter().map(|(throw, _): &(RouteKey, _)| throw.destination);
            let except =
                Vec::from_iter(within.filter(|within| key.destination.contains(within) && key.destination != *within));
            let spec = spec.map(|mut spec| {
                if !except.is_empty() {
                    spec["except"] = json!(except);
                }
                spec
            });
            let alone = spec.clone().map(|spec| with_destinations(&spec, &[key.destination]));
            if let Some(spec) = self.checked(kind, alone, &what).and(spec.ok()) {
                alike.entry((kind, spec.to_string())).or_insert((spec, Vec::new())).1.push(key.destination);
            }
        }
        for (key, _) in throws.iter().filter(|(key, _)| key.table == MAIN_TABLE) {
            self.imported.leave_out(
                None,
                format_args!("route {key} throw"),
                "only other tables than main have exceptions",
            );
        }
        for ((kind, _), (spec, destinations)) in alike {
            for some in destinations.chunks(DESTINATIONS_PER_OBJECT) {
                let title = some
                    .first()
                    .filter(|first| first.prefix_len() > 0)
                    .map_or("default".to_owned(), |first| short(*first));
                self.add(kind, &title, Ok(with_destinations(&spec, some)), &format!("the route to {title}"));
            }
        }
    }
}

fn with_destinations(spec: &Value, destinations: &[IpNet]) -> Value {
    let mut spec = spec.clone();
    spec["destinations"] = json!(destinations);
    spec
}
