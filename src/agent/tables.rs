//! What the planner and the kernel can tell between them, with no protocol running.

use super::Reconciler;
use super::query::{DeclaredRoute, Query, RouteRow, encode};
use crate::api::{Kind, Prefix, Reason};
use crate::kernel::model::{Class, Interest, Key, Route, RouteKey, RouteKind, Value};

impl Reconciler {
    /// None if only an agent knows.
    pub fn answer(&mut self, query: Query) -> Option<Vec<u8>> {
        Some(match query {
            Query::Routes(about) => encode(Ok(self.route_rows(about))),
            Query::Lsps => encode(self.lsp_rows()),
            Query::Mappings => encode(self.mapping_rows()),
            Query::Explain(packet) => encode(self.explain(packet)),
            Query::ExplainLabel { label, input_device } => encode(Ok(self.explain_label(label, input_device))),
            _ => return None,
        })
    }

    /// The routes that objects list as their destinations, and their exceptions.
    pub(super) fn route_rows(&self, about: Option<Prefix>) -> Vec<RouteRow> {
        let (mut rows, mut in_use) = (Vec::new(), None);
        for key in self.delta.claimed(Class::Route) {
            let (Key::Route(place), Some(owner)) = (key, self.delta.winner(key)) else { continue };
            let is_asked_for = about
                .is_none_or(|Prefix(about)| about.contains(&place.destination) || place.destination.contains(&about));
            if !is_asked_for || !matches!(owner.id.kind, Kind::StaticRoute | Kind::SRv6Route | Kind::StaticLSP) {
                continue;
            }
            let (observed, wanted) = (self.delta.observed(key), self.delta.wanted(key));
            let route = match observed.or(wanted) {
                _ if place.is_fallback() && observed.is_none() => continue,
                Some(Value::Route(route)) => Some(route.as_ref()),
                _ => None,
            };
            // The keys of one prefix come together, from the lowest metric.
            let prefix = Some((place.table, place.destination));
            let is_first = observed.is_some() && std::mem::replace(&mut in_use, prefix) != prefix;
            let of_match = self
                .objects
                .intent(&owner.id)
                .and_then(|intent| Some(intent.problem.as_ref()?.reason))
                .filter(|reason| *reason == Reason::Shadowed);
            let obstacle = self.delta.obstacle(key).or(of_match);
            let is_as_asked = observed.is_some_and(|found| wanted.is_none_or(|wanted| found.satisfies(wanted)));
            rows.push(RouteRow {
                prefix: place.destination.to_string(),
                next_hop: route.and_then(|route| route.hops.first()?.via),
                peer: None,
                as_path: String::new(),
                local_preference: 0,
                med: None,
                best: is_first && obstacle.is_none(),
                state: state(place, route.filter(|_| is_as_asked), obstacle, is_first),
                declared: Some(DeclaredRoute {
                    object: owner.id.to_string(),
                    table: place.table,
                    metric: place.metric,
                    route: route.map(Route::to_string).unwrap_or_default(),
                }),
            });
        }
        rows
    }
}

fn state(place: &RouteKey, installed: Option<&Route>, obstacle: Option<Reason>, is_first: bool) -> String {
    match (installed, obstacle) {
        (_, Some(reason)) => return reason.to_string(),
        (None, _) => "NotInstalled",
        (Some(route), _) if route.kind == RouteKind::Throw => "Exception",
        _ if place.is_fallback() => "Dead",
        _ if is_first => "Installed",
        _ => "Backup",
    }
    .to_owned()
}
