use serde_json::json;

use super::*;
use crate::api::{Fingerprint, Kind, Labels};
use crate::kernel::model::{Key, Value};
use crate::plan::{Delta, LearnedRoutes, SelectedObjects};

const FAILED_PROBE: Duration = Duration::from_millis(3500);

struct Scenario {
    rollback: Rollback,
    planner: (SelectedObjects, Delta, LearnedRoutes),
    count: u32,
    start: Instant,
    now: Instant,
}

fn route(number: u32, generation: i64) -> Object {
    let spec = json!({"destinations": [format!("192.0.2.{number}")], "type": "Blackhole"});
    let object = Object::new(Kind::StaticRoute, &number.to_string(), Labels::new(), spec);
    Object { generation, fingerprint: Fingerprint::new(&object.id.name, generation), ..object }
}

fn desired((objects, delta, routes): &mut (SelectedObjects, Delta, LearnedRoutes)) -> Desired<'_> {
    Desired { objects, delta, routes }
}

impl Scenario {
    fn new(count: u32) -> Self {
        let now = Instant::now();
        Self { rollback: Rollback::default(), planner: Default::default(), count, start: now, now }
    }

    fn of_edits(count: u32) -> Self {
        let mut scenario = Self::new(count);
        (0..count).for_each(|number| scenario.edit(route(number, 1)));
        scenario
    }

    fn edit(&mut self, object: Object) {
        let (id, mut desired) = (object.id.clone(), desired(&mut self.planner));
        let earlier = desired.objects.selected(&id).cloned();
        desired.objects.put(object);
        self.rollback.edited(&id, earlier, true, &mut desired, self.now);
        desired.objects.select();
    }

    /// Object 0 changes the kernel with no edit.
    fn change(&mut self, suspicion: Suspicion) {
        self.planner.0.put(route(0, 1));
        let change =
            Change { key: Key::Label(0), before: None, after: Some(Value::Present), cause: Some(route(0, 1).into()) };
        self.rollback.track(&change, suspicion, self.now);
    }

    fn in_force(&mut self) -> Vec<bool> {
        let (objects, delta, _) = &mut self.planner;
        objects.select();
        let is_in_force =
            |number| objects.selected(&route(number, 1).id).is_some() && !delta.is_pinned(&Key::Label(number));
        (0..self.count).map(is_in_force).collect()
    }

    /// Runs for an hour. `reaches` gets the seconds so far, and which changes are in force.
    fn run(&mut self, mut reaches: impl FnMut(u64, &[bool]) -> bool) -> Vec<Option<Reason>> {
        let end = self.now + Duration::from_secs(3600);
        while self.now < end {
            self.rollback.tick(&mut desired(&mut self.planner), self.now);
            if self.rollback.start_probe(self.now) {
                let reached = reaches((self.now - self.start).as_secs(), &self.in_force());
                self.now += if reached { Duration::from_millis(10) } else { FAILED_PROBE };
                self.rollback.probe_finished(reached, &mut desired(&mut self.planner), self.now);
            } else {
                self.now = self.rollback.deadline().unwrap_or(end);
            }
        }
        assert!(self.rollback.is_decided());
        (0..self.count)
            .map(|number| self.rollback.problem(&route(number, 1).id).map(|problem| problem.reason))
            .collect()
    }
}

#[test]
fn only_the_cause_stays_undone() {
    let mut scenario = Scenario::of_edits(4);
    assert_eq!(scenario.run(|_, in_force| !in_force[2]), [None, None, Some(Reason::RolledBack), None]);
    assert_eq!(scenario.in_force(), [true, true, false, true]);
}

#[test]
fn edits_that_came_with_a_likely_cause_are_undone_only_if_that_is_not_enough() {
    for cause in [0, 1] {
        let mut scenario = Scenario::of_edits(2);
        scenario.change(Suspicion::Likely);
        let reasons = scenario.run(|_, in_force| {
            assert!(cause == 1 || in_force[1]);
            !in_force[cause]
        });
        assert_eq!(reasons, [0, 1].map(|number| (number == cause).then_some(Reason::RolledBack)));
    }
}

#[test]
fn the_cause_is_found_even_if_recovery_takes_a_while() {
    let mut cut_until = 0;
    let reasons = Scenario::of_edits(2).run(|seconds, in_force| {
        cut_until = if in_force[0] { seconds + 15 } else { cut_until };
        seconds >= cut_until
    });
    assert_eq!(reasons, [Some(Reason::RolledBack), None]);
}

#[test]
fn an_outage_of_any_length_rolls_nothing_back_and_holds_an_edit_back_only_briefly() {
    for (count, length) in [(1, 1), (1, 5), (1, 2000), (3, 1), (3, 2000)] {
        let reasons = Scenario::of_edits(count).run(|seconds, in_force| {
            assert!(seconds < 30 || in_force.iter().all(|is| *is), "after {seconds} s");
            seconds >= length
        });
        assert_eq!(reasons, vec![None; count as usize]);
    }
}

#[test]
fn a_bad_change_during_an_outage_does_not_outlast_it() {
    let mut scenario = Scenario::new(1);
    scenario.rollback.set_reachable(false, scenario.now);
    scenario.change(Suspicion::Possible);
    assert!(scenario.rollback.is_decided());
    scenario.change(Suspicion::Likely);
    assert_eq!(scenario.run(|seconds, in_force| seconds > 1000 && !in_force[0]), [Some(Reason::RolledBack)]);
}

#[test]
fn a_change_that_only_came_too_early_is_tried_again_but_not_for_ever() {
    let mut scenario = Scenario::new(1);
    scenario.change(Suspicion::Possible);
    assert_eq!(scenario.run(|seconds, in_force| seconds > 30 || !in_force[0]), [None]);

    let mut cuts = 0;
    scenario.change(Suspicion::Likely);
    scenario.run(|_, in_force| {
        cuts += u32::from(in_force[0]);
        !in_force[0]
    });
    assert_eq!((cuts, scenario.rollback.deadline()), (5, None));
}

#[test]
fn a_second_bad_edit_goes_back_to_the_last_good_version_and_labels_retry_nothing() {
    let mut scenario = Scenario::of_edits(1);
    scenario.run(|_, _| true);
    for generation in [2, 3] {
        scenario.edit(route(0, generation));
        let mut probes = 0..;
        assert_eq!(scenario.run(|_, _| probes.next().unwrap() % 2 == 1), [Some(Reason::RolledBack)]);
        scenario.edit(Object { labels: Labels::from([("new".into(), "label".into())]), ..route(0, generation) });
        assert_eq!(scenario.planner.0.selected(&route(0, 1).id).unwrap().generation, 1);
    }
}

#[test]
fn a_password_that_was_rolled_back_is_tried_again_once_the_old_one_has_stopped_working() {
    let (mut scenario, subject) = (Scenario::new(0), Subject::Secret("bgp".to_owned()));
    scenario.rollback.secret_changed("bgp", true, scenario.now);
    let mut probes = 0..;
    scenario.run(|_, _| probes.next().unwrap() % 2 == 1);
    scenario.rollback.set_reachable(false, scenario.now);
    scenario.run(|_, _| unreachable!("its sessions are still up"));
    assert_eq!(scenario.rollback.phase(&subject), Some(Phase::RolledBack));
    scenario.rollback.has_lost_all_peers = true;
    scenario.run(|_, _| true);
    assert_eq!(scenario.rollback.phase(&subject), None);
}
