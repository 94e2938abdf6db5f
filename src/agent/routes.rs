//! The rows of `fibula show routes` that come from objects.

use crate::api::{Kind, Prefix, Reason};
use crate::kernel::model::{Class, Interest, Key, LAST_FALLBACK_METRIC, Route, RouteKey, RouteKind, Value};
use crate::subsystems::{Context, DeclaredRoute, RouteRow};

/// The routes that objects list as their destinations, and their exceptions.
pub(super) fn rows(about: Option<Prefix>, cx: &Context<'_>) -> Vec<RouteRow> {
    let (mut rows, mut in_use) = (Vec::new(), None);
    for key in cx.delta.claimed(Class::Route) {
        let (Key::Route(place), Some(owner)) = (key, cx.delta.winner(key)) else { continue };
        let is_asked_for =
            about.is_none_or(|Prefix(about)| about.contains(&place.destination) || place.destination.contains(&about));
        if !is_asked_for || !matches!(owner.id.kind, Kind::StaticRoute | Kind::SRv6Route | Kind::StaticLSP) {
            continue;
        }
        let intent = cx.objects.intent(&owner.id);
        if intent.is_some_and(|intent| intent.own_table == Some(place.table)) {
            continue;
        }
        let (observed, wanted) = (cx.delta.observed(key), cx.delta.wanted(key));
        let route = match observed.or(wanted) {
            _ if place.is_fallback() && observed.is_none() => continue,
            Some(Value::Route(route)) => Some(route.as_ref()),
            _ => None,
        };
        // The keys of one prefix come together, from the lowest metric.
        let prefix = Some((place.table, place.destination));
        let is_first = observed.is_some() && std::mem::replace(&mut in_use, prefix) != prefix;
        if place.metric == LAST_FALLBACK_METRIC && !is_first {
            continue;
        }
        let of_match = intent
            .and_then(|intent| Some(intent.problem.as_ref()?.reason))
            .filter(|reason| *reason == Reason::Shadowed);
        let obstacle = cx.delta.obstacle(key).or(of_match);
        let is_as_asked = observed.is_some_and(|found| wanted.is_none_or(|wanted| found.satisfies(wanted)));
        rows.push(RouteRow {
            prefix: place.destination.to_string(),
            next_hop: route.and_then(|route| route.hops.first()?.via),
            peer: None,
            as_path: String::new(),
            local_preference: 0,
            med: None,
            device: None,
            communities: Vec::new(),
            stale: false,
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
