//! What only an agent in a cluster has to report.

use super::Cluster;
use super::rollback::{Phase, Subject};
use crate::agent::{Dataplane, ObjectReport, Report};
use crate::api::{Fingerprint, ObjectId, Problem, Reason};

impl Cluster {
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let offline = "not every object has been read yet, so those that the last run saved are in force";
        self.store.warnings.iter().cloned().chain((self.has_started && !self.is_synced()).then(|| offline.to_owned()))
    }

    pub fn problem(&self, id: &ObjectId) -> Option<Problem> {
        self.rollback.problem(id)
    }

    pub fn report(&mut self, report: &mut Report, dataplane: &mut Dataplane) {
        self.rollback.has_lost_all_peers = report.sections.bgp.as_ref().is_some_and(|speaker| speaker.established == 0);
        let objects = dataplane.reconciler().objects();
        self.rollouts.report(report, |id| {
            let is_on_trial =
                self.rollback.phase(&Subject::Edit(id.clone())).is_some_and(|phase| phase != Phase::RolledBack);
            objects.latest(id).filter(|_| is_on_trial && objects.wanted(id).is_none()).map(|object| object.fingerprint)
        });
        report.advisories.extend(self.store.advisories());
        let possible_owner = self.possible_owner(dataplane);
        let cx = dataplane.context();
        for trial in self.rollback.trials().filter(|trial| trial.phase == Phase::RolledBack) {
            match &trial.subject {
                // No real object has generation 0, so a rolled-back deletion never holds back a new object of its name.
                Subject::Edit(id) | Subject::Change(id) if cx.objects.latest(id).is_none() => {
                    let advice = format!(
                        "deleting {id} cut this node off from the API server, and was undone: give the node another way \
                         there, then create the object and delete it again"
                    );
                    let problem = Problem::new(Reason::RolledBack, &advice);
                    report.objects.push(ObjectReport::new(id, 0, Fingerprint::default(), Some(problem)));
                    report.warn(advice);
                }
                Subject::Edit(_) | Subject::Change(_) => {}
                Subject::Secret(name) => report.warn(format!(
                    "the change to the Secret {name} cut this node off from the API server, so its earlier contents stay \
                     in use: correct it, or give the peer the same password"
                )),
                Subject::Orphans => report.warn(
                    "removing what deleted objects left cut this node off from the API server, and was undone: add a \
                     route to it, then restart the agent"
                        .to_owned(),
                ),
                Subject::Learned(prefix) | Subject::LearnedMapping(prefix) => _ = report.advisories.insert(format!(
                    "the learned route to {prefix} cut this node off from the API server, and is not installed: take it \
                     out of the peer's import"
                )),
            }
        }
        if let (Some(id), orphans @ 1..) = (possible_owner, cx.delta.orphans()) {
            report.warn_of_orphans(orphans, &id);
        }
    }
}
