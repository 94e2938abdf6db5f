use std::time::{Duration, Instant};

use k8s_openapi::jiff::Timestamp;
use serde_json::json;

use super::view::{Member, NodeReport, Tracked, View};
use crate::agent::{ObjectReport, Report};
use crate::api::{Fingerprint, Kind, Labels, Node, Object, Problem, Reason, Rollout, Status};
use crate::kube::Heartbeat;

fn route(name: &str, generation: i64) -> Object {
    let object = Object::new(
        Kind::StaticRoute,
        name,
        Labels::new(),
        json!({"destinations": ["192.0.2.0/24"], "type": "Blackhole"}),
    );
    Object { generation, fingerprint: Fingerprint::new(name, generation), ..object }
}

fn report(objects: &[Object], problem: Option<&Problem>) -> Report {
    let line = |object: &Object| ObjectReport::new(&object.id, object.generation, object.fingerprint, problem.cloned());
    Report { objects: objects.iter().map(line).collect(), ..Report::default() }
}

impl View {
    fn add_node(&mut self, name: &str, report: &Report, now: Instant) {
        self.set_node(
            name.to_owned(),
            Some(Member {
                node: Node { name: name.to_owned(), labels: Labels::new(), ..Node::default() },
                ..Member::default()
            }),
        );
        self.end_joining(Timestamp::now());
        self.beat(
            Heartbeat { node: name.to_owned(), renewed: 1, lasts: Duration::from_secs(4), age: Duration::ZERO },
            now,
        );
        self.set_report(name.to_owned(), Some(NodeReport::from(report.to_status())));
    }

    fn add(&mut self, object: &Object) {
        self.set_object(
            object.id.clone(),
            Some(Tracked {
                object: object.clone(),
                stored: Default::default(),
                rollout: Some(Rollout::default()).filter(|_| object.id.name.starts_with("staged")),
            }),
        );
    }

    fn status_of(&self, object: &Object) -> Status {
        self.status(&self.objects[&object.id], Timestamp::UNIX_EPOCH).common
    }
}

#[test]
fn only_a_live_report_of_this_very_generation_is_ready() {
    let (mut view, now) = (View::default(), Instant::now());
    view.add_node("a", &report(&[route("r", 1)], None), now);
    for (generation, reason) in [(2, "Progressing"), (1, "Ready")] {
        view.add(&route("r", generation));
        assert_eq!(view.status_of(&route("r", generation)).conditions[0].reason, reason);
    }
    view.expire_heartbeats(now + Duration::from_secs(4));
    assert_eq!(view.status_of(&route("r", 1)).conditions[0].reason, "AgentDown");
}

#[test]
fn a_report_touches_only_the_objects_that_changed_in_it() {
    let (mut view, mut objects) =
        (View::default(), Vec::from_iter((0..100).map(|number| route(&format!("r{number}"), 1))));
    view.add_node("a", &report(&objects, None), Instant::now());
    objects[7] = route("r7", 2);
    objects.iter().for_each(|object| view.add(object));
    view.take_dirty();
    view.add_node("a", &report(&objects, None), Instant::now());
    assert_eq!(Vec::from_iter(view.take_dirty()), [objects[7].id.clone()]);
}

#[test]
fn reports_and_statuses_stay_small_however_much_fails() {
    let objects: Vec<_> = (0..30_000).map(|number| route(&format!("{number:0>253}"), i64::MAX)).collect();
    let mut worst = report(&objects, Some(&Problem::new(Reason::TranslatorNotReady, "é".repeat(5000))));
    (0..50).for_each(|_| worst.warn("w".repeat(5000)));
    assert!(json!(worst.to_status()).to_string().len() < 250 << 10);

    let mut view = View::default();
    view.add(&objects[0]);
    let one_failure = report(&objects[..1], Some(&Problem::new(Reason::KernelError, "x".repeat(5000))));
    (0..5000).for_each(|number| view.add_node(&format!("{number:0>253}"), &one_failure, Instant::now()));
    let status = view.status_of(&objects[0]);
    assert_eq!((status.failures.len(), status.nodes.as_ref().unwrap().summary.as_str()), (10, "0/5000"));
    assert!(json!(status).to_string().len() < 16 << 10);
}

#[test]
fn a_silent_node_keeps_its_turn_for_a_while_and_its_failure_until_the_next_edit() {
    let (edit, now) = (route("staged", 2), Instant::now());
    let waits = Report { waiting: vec![edit.fingerprint], ..Report::default() };
    let fails = report(std::slice::from_ref(&edit), Some(&Problem::new(Reason::PeerDown, "no")));
    for (last_word, in_the_end) in [(Report::default(), vec!["b"]), (fails, vec![])] {
        let mut view = View::default();
        let turn_at = |view: &mut View, seconds: u64| {
            view.expire_heartbeats(now + Duration::from_secs(seconds));
            let status = view.status_of(&edit);
            view.objects.get_mut(&edit.id).unwrap().stored.common = status.clone();
            status.rollout.unwrap().updating
        };
        view.add(&edit);
        view.add_node("a", &waits, now);
        view.add_node("b", &waits, now + Duration::from_secs(100));
        assert_eq!(turn_at(&mut view, 0), ["a"]);
        view.add_node("a", &last_word, now);
        assert_eq!(turn_at(&mut view, 29), ["a"]);
        assert_eq!(turn_at(&mut view, 30), in_the_end);
    }
}

#[test]
fn a_node_that_could_not_give_an_object_up_stalls_it() {
    let (mut view, mut object) = (View::default(), route("r", 1));
    object.spec = Object::new(
        Kind::StaticRoute,
        "r",
        Labels::new(),
        json!({"nodeName": "b", "destinations": ["192.0.2.0/24"], "type": "Blackhole"}),
    )
    .spec;
    view.add(&object);
    let objects = std::slice::from_ref(&object);
    view.add_node("a", &report(objects, Some(&Problem::new(Reason::RolledBack, "cut off"))), Instant::now());
    view.add_node("b", &report(objects, None), Instant::now());
    assert_eq!(view.status_of(&object).conditions[2].message, "a: cut off");
}
