//! Turning the delta's failed and blocked keys into each object's problem.

use std::collections::HashMap;
use std::fmt;

use super::{Delta, is_met};
use crate::api::{Kind, Object, ObjectId, Problem, Reason};
use crate::kernel::model::Key;

#[derive(Default)]
pub struct Problems<'a> {
    /// For each object, the one nearest the root cause.
    pub by_object: HashMap<&'a ObjectId, Problem>,
    /// The first failure to remove something that no object wants.
    pub leftover: Option<&'a Problem>,
}

impl<'a> Problems<'a> {
    fn add(&mut self, objects: impl Iterator<Item = &'a Object>, reason: Reason, message: fmt::Arguments<'_>) {
        for object in objects {
            if self.by_object.get(&object.id).is_none_or(|held| reason < held.reason) {
                self.by_object.insert(&object.id, Problem::new(reason, message));
            }
        }
    }
}

impl Delta {
    fn claimants(&self, key: &Key) -> impl Iterator<Item = &Object> + use<'_> {
        self.entry(key).into_iter().flat_map(|entry| &entry.claims).map(|(owner, _)| owner.as_ref())
    }

    /// What something foreign does to a key.
    pub fn obstacle(&self, key: &Key) -> Option<Reason> {
        self.obstacles.get(key).map(|obstacle| if obstacle.occupies { Reason::Conflict } else { Reason::Shadowed })
    }

    /// The work is proportional to the problems, not to the number of keys.
    pub fn problems(&self) -> Problems<'_> {
        let mut problems = Problems::default();
        for (key, entry) in self.disputed.iter().filter_map(|key| Some((key, self.entry(key)?))) {
            if let Some(winner) = self.winner(key) {
                let message = format_args!(
                    "{key} is also claimed by {}, which comes first: change or delete one of them",
                    winner.id
                );
                problems.add(entry.losers(), Reason::Conflict, message);
            }
        }
        for (key, obstacle) in &self.obstacles {
            let (reason, advice) = match obstacle.occupies {
                true if matches!(key, Key::Route(_)) => {
                    (Reason::Conflict, "is in the way, and Fibula did not make it: remove it, or use another metric")
                }
                true => (Reason::Conflict, "is in the way, and Fibula did not make it: remove it"),
                false
                    if self
                        .claimants(key)
                        .all(|owner| owner.is_static_mapping() || owner.id.kind == Kind::Translator) =>
                {
                    (
                        Reason::Shadowed,
                        "has a lower metric and takes the traffic: remove it, or translate smaller prefixes",
                    )
                }
                false => {
                    (Reason::Shadowed, "has a lower metric and takes the traffic: remove it, or lower spec.metric")
                }
            };
            problems.add(self.claimants(key), reason, format_args!("{} {advice}", obstacle.description));
        }
        for (key, problem) in self.backoff.failures() {
            problems.leftover = problems.leftover.or(self.winner(key).is_none().then_some(problem));
            problems.add(self.claimants(key), problem.reason, format_args!("{}", problem.message));
        }
        for key in self.backoff.contested() {
            let message = format_args!(
                "something keeps undoing {key}: tell systemd-networkd (ManageForeignRoutes=no, \
                 ManageForeignRoutingPolicyRules=no), NetworkManager or whatever it is to leave it alone"
            );
            problems.add(self.claimants(key), Reason::Contested, message);
        }
        for (key, entry) in self.pins.keys().filter_map(|key| Some((key, self.entry(key)?))) {
            let unmet = entry
                .claims
                .iter()
                .filter(|(_, claim)| claim.value.as_ref().is_some_and(|value| !is_met(entry.observed.as_ref(), value)));
            let message = format_args!(
                "{key} is held as it was, because changing it cut this node off from the API server: edit the object that did that"
            );
            problems.add(unmet.map(|(owner, _)| owner.as_ref()), Reason::Conflict, message);
        }
        problems
    }
}
