//! Kubernetes Events for changes of state.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::{Event, ObjectReference};
use k8s_openapi::jiff::Timestamp;
use kube::Client;
use kube::api::{Api, PostParams};
use serde_json::json;

use super::status::JUST_JOINED;
use super::view::AnyStatus;
use crate::api::{ComputedPath, Condition, ExchangeReport, ObjectId};
use crate::kube::client;
use crate::support::RateLimit;

/// Kubernetes keeps the Events of cluster-scoped objects here.
const NAMESPACE: &str = "default";
const WINDOW: Duration = Duration::from_secs(300);
const MAX_PER_OBJECT_IN_WINDOW: u32 = 15;
pub const MAX_PER_SECOND: u16 = 10;

#[derive(Debug, PartialEq)]
pub struct Notice {
    pub is_warning: bool,
    pub reason: String,
    pub message: String,
}

/// What is worth telling of the change from one status to the next.
pub fn between(old: &AnyStatus, new: &AnyStatus) -> Vec<Notice> {
    let is_known = |path: &&ComputedPath| {
        old.paths.iter().any(|old| (&old.nodes, &old.changed_at) == (&path.nodes, &path.changed_at))
    };
    let moves = new.paths.iter().filter(|path| !is_known(path)).map(|path| Notice {
        is_warning: false,
        reason: path.reason.clone(),
        message: format!("the path is now {}, because {}", path.nodes.join(" -> "), path.message),
    });
    let is_passing = |ready: &Condition| ready.reason == "Progressing" || ready.message.contains(JUST_JOINED);
    let has_changed = |ready: &&Condition| {
        !is_passing(ready)
            && old.common.conditions.first().is_none_or(|old| old.reason != ready.reason || is_passing(old))
    };
    let readiness = new.common.conditions.first().filter(has_changed).map(|ready| Notice {
        is_warning: !ready.holds(),
        reason: ready.reason.clone(),
        message: ready.message.clone(),
    });
    let emergencies = new.exchanges.iter().flat_map(|exchange| {
        on_exchange(
            old.exchanges.iter().find(|old| old.node == exchange.node).unwrap_or(&ExchangeReport::default()),
            exchange,
        )
    });
    readiness.into_iter().chain(moves).chain(emergencies).collect()
}

fn on_exchange(old: &ExchangeReport, new: &ExchangeReport) -> Vec<Notice> {
    let notice = |is_warning: bool, reason: &str, message: &str| Notice {
        is_warning,
        reason: reason.to_owned(),
        message: format!("{}: {message}", new.node.as_deref().unwrap_or_default()),
    };
    let has_moved =
        (&old.phase, old.provider) != (&new.phase, new.provider) && (old.is_emergency() || new.is_emergency());
    let mut notices = Vec::from_iter(has_moved.then(|| notice(new.phase == "Searching", &new.phase, &new.message)));
    for (reason, verb, with, without) in [("GuestJoined", "is", new, old), ("GuestLeft", "is no longer", old, new)] {
        let changed =
            with.guests.iter().filter(|guest| guest.state == "Established" && !without.guests.contains(guest));
        notices
            .extend(changed.map(|guest| {
                notice(false, reason, &format!("AS {} {verb} peering from {}", guest.asn, guest.address))
            }));
    }
    notices
}

/// Keeps one flapping object, or a change to thousands at once, from flooding the cluster.
#[derive(Default)]
pub struct Budget {
    /// When each object's window began, and how many it has had since.
    windows: HashMap<ObjectId, (Instant, u32)>,
    /// Apart, so that normal events never crowd out a warning.
    normal: RateLimit,
    warnings: RateLimit,
}

impl Budget {
    pub fn allows(&mut self, id: &ObjectId, notice: &Notice, now: Instant) -> bool {
        let is_spent = self
            .windows
            .get(id)
            .is_some_and(|(began, count)| now - *began < WINDOW && *count >= MAX_PER_OBJECT_IN_WINDOW);
        let limit = if notice.is_warning { &mut self.warnings } else { &mut self.normal };
        if is_spent || !limit.allow(MAX_PER_SECOND, now) {
            return false;
        }
        self.windows.retain(|_, (began, _)| now - *began < WINDOW);
        self.windows.entry(id.clone()).or_insert((now, 0)).1 += 1;
        true
    }
}

/// An Event is a courtesy, so a failure is only logged.
pub async fn write(client: &Client, about: &ObjectReference, notice: &Notice) {
    let (now, name) = (Timestamp::now(), about.name.as_deref().unwrap_or_default());
    let event = serde_json::from_value(json!({
        "metadata": {"name": format!("{:.200}.{:x}", name.replace(['.', '-'], ""), now.as_nanosecond())},
        "involvedObject": about,
        "type": if notice.is_warning { "Warning" } else { "Normal" },
        "reason": notice.reason,
        "message": notice.message,
        "source": {"component": "fibula-controller"},
        "count": 1,
        "firstTimestamp": format!("{now:.0}"),
        "lastTimestamp": format!("{now:.0}"),
    }));
    let Ok(event) = event else { return };
    let api = Api::<Event>::namespaced(client.clone(), about.namespace.as_deref().unwrap_or(NAMESPACE));
    if let Err(failure) = client::request(api.create(&PostParams::default(), &event)).await {
        tracing::warn!("cannot write an Event for {}/{name}: {failure}", about.kind.as_deref().unwrap_or_default());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Kind;

    #[test]
    fn neither_one_object_nor_many_can_flood() {
        let (mut budget, start) = (Budget::default(), Instant::now());
        let mut allows = |name: u64, is_warning: bool, seconds: u64| {
            let id = ObjectId { kind: Kind::StaticRoute, name: name.to_string().into() };
            let notice = Notice { is_warning, reason: String::new(), message: String::new() };
            budget.allows(&id, &notice, start + Duration::from_secs(seconds))
        };
        assert_eq!((0..600).filter(|second| allows(0, true, *second)).count(), 30);
        assert_eq!((1..1000).filter(|name| allows(*name, false, 600)).count(), 10);
        assert!(allows(1000, true, 600));
    }
}
