use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};

use super::{Delta, SelectedObjects};
use crate::api::{Kind, Labels, Object, Problem, Reason};
use crate::intent::{Claim, IdealHost};
use crate::kernel::model::{Change, Key, Sysctl, Value};

struct Planner {
    objects: SelectedObjects,
    delta: Delta,
    now: Instant,
}

fn route(name: &str, created: i64, spec: Json) -> Object {
    Object { created, ..Object::new(Kind::StaticRoute, name, Labels::new(), spec) }
}

fn blackhole(name: &str, destinations: &[&str]) -> Object {
    route(name, 0, json!({"destinations": destinations, "type": "Blackhole"}))
}

impl Planner {
    fn new() -> Self {
        Self { objects: SelectedObjects::default(), delta: Delta::default(), now: Instant::now() }
    }

    fn additions(&mut self) -> Vec<Change> {
        self.objects.update(&mut IdealHost, &mut self.delta);
        self.delta.tick(self.now);
        self.delta.additions(self.now)
    }

    /// Plans against a kernel that takes everything, and returns what was done.
    fn converge(&mut self) -> Vec<String> {
        let mut changes = self.additions();
        changes.extend(self.delta.removals(|_, _| false, self.now));
        changes.iter().for_each(|change| self.delta.set_observed(change.key.clone(), change.after.clone(), self.now));
        assert!(self.additions().is_empty());
        changes.iter().map(Change::to_string).collect()
    }

    fn reasons(&self) -> Vec<(String, Reason)> {
        self.delta.problems().by_object.into_iter().map(|(id, problem)| (id.name.to_string(), problem.reason)).collect()
    }
}

#[test]
fn the_older_object_wins_whatever_the_order_of_arrival() {
    let older = route("z", 1, json!({"destinations": ["192.0.2.0/24"], "type": "Prohibit"}));
    let newer = route("a", 2, json!({"destinations": ["192.0.2.0/24"], "type": "Blackhole"}));
    for order in [[older.clone(), newer.clone()], [newer.clone(), older.clone()]] {
        let mut planner = Planner::new();
        let done: Vec<_> = order
            .into_iter()
            .flat_map(|object| planner.objects.put(object).then(|| planner.converge()).unwrap())
            .collect();
        assert!(done.last().unwrap().contains("metric 10 prohibit"), "{done:?}");
        assert_eq!(planner.reasons(), [("a".to_owned(), Reason::Conflict)]);

        planner.objects.delete(&older.id);
        assert_eq!(planner.converge(), ["~ route 192.0.2.0/24 metric 10 blackhole (was prohibit)"]);
        assert_eq!(planner.reasons(), []);
    }
}

#[test]
fn tables_are_filled_before_rules_point_at_them_and_emptied_after() {
    let mut planner = Planner::new();
    let marked = |mark: u32| {
        route("a", 0, json!({"destinations": ["192.0.2.0/24"], "type": "Blackhole", "match": {"mark": mark}}))
    };
    planner.objects.put(marked(1));
    planner.converge();
    planner.objects.put(marked(2));
    let steps: Vec<_> = planner.converge().iter().map(|step| step[..6].to_owned()).collect();
    assert_eq!(steps, ["+ rout", "+ rule", "- rule", "- rout"]);
}

#[test]
fn one_changed_object_compares_only_its_own_keys() {
    let mut planner = Planner::new();
    (0..200).for_each(|last| _ = planner.objects.put(blackhole(&format!("r{last}"), &[&format!("192.0.2.{last}")])));
    planner.converge();
    let before = (planner.objects.revision(), planner.delta.revision());
    assert!(!planner.objects.put(blackhole("r7", &["192.0.2.7"])));
    planner.objects.put(blackhole("r8", &["192.0.2.8", "198.51.100.8"]));
    assert_eq!(planner.converge().len(), 1);
    assert_eq!((planner.objects.revision() - before.0, planner.delta.revision() - before.1), (1, 3));
}

#[test]
fn a_refused_change_waits_longer_each_time() {
    let mut planner = Planner::new();
    planner.objects.put(blackhole("a", &["192.0.2.0/24"]));
    let mut waits = Vec::new();
    for _ in 0..11 {
        let [change] = planner.additions().try_into().unwrap();
        planner.delta.failed(change.key, Problem::new(Reason::KernelError, "no"), planner.now);
        assert!(planner.additions().is_empty());
        let retry = planner.delta.next_retry().unwrap();
        waits.push((retry - planner.now).as_millis());
        planner.now = retry;
    }
    assert_eq!(waits, [100, 200, 400, 800, 1600, 3200, 6400, 12800, 25600, 30000, 30000]);
}

#[test]
fn a_contested_key_backs_off_and_recovers_when_left_alone() {
    let mut planner = Planner::new();
    planner.objects.put(blackhole("a", &["192.0.2.0/24"]));
    planner.converge();
    let key = Key::Route(crate::kernel::model::RouteKey::new(254, "192.0.2.0/24".parse().unwrap(), 10));
    let mut waits = Vec::new();
    for _ in 0..14 {
        planner.delta.set_observed(key.clone(), None, planner.now);
        let retry = planner.delta.next_retry().unwrap_or(planner.now);
        waits.push((retry - planner.now).as_millis());
        planner.now = retry;
        assert_eq!(planner.converge().len(), 1);
    }
    assert_eq!(waits, [0, 0, 0, 0, 0, 0, 0, 100, 200, 400, 800, 1600, 2000, 2000]);
    assert_eq!(planner.reasons(), [("a".to_owned(), Reason::Contested)]);
    assert!(planner.delta.tick(planner.now + Duration::from_secs(30)));
    assert_eq!(planner.reasons(), []);
}

#[test]
fn keeping_a_shared_key_is_no_conflict_with_whoever_knows_its_value() {
    let mut planner = Planner::new();
    let key = Key::Sysctl(Sysctl::VrfStrictMode);
    for (name, value) in [("a-keeps", None), ("b-knows", Some(Value::Present)), ("c-keeps", None)] {
        planner.delta.claim(key.clone(), &blackhole(name, &["192.0.2.0/24"]).into(), Claim { value, is_shared: true });
    }
    assert_eq!(planner.converge(), ["+ sysctl net.vrf.strict_mode=1"]);
    assert_eq!(planner.reasons(), []);
}
