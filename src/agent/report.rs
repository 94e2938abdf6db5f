//! What a node has to say about itself.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::api::{
    FibulaNodeStatus, Fingerprint, Kind, Object, ObjectCounts, ObjectFailure, ObjectId, Problem, Reason, SpeakerReport,
};
use crate::plan::{Delta, ObjectState, SelectedObjects};
use crate::subsystems::Sections;

/// These keep a FibulaNode under 256 KiB whatever the node holds.
const MAX_LISTED_OBJECTS: usize = 20_000;
const MAX_LISTED_FAILURES: usize = 100;
const MAX_LISTED_PEERS: usize = 50;
const MAX_LISTED_LINKS: usize = 8;
const MAX_BYTES: usize = 248 << 10;
const MAX_WARNINGS: usize = 12;
const MAX_MESSAGE_BYTES: usize = 450;

/// The output of `fibula status -o json`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub node: String,
    /// Every object is ready, and there is no warning.
    pub ready: bool,
    pub objects: Vec<ObjectReport>,
    pub warnings: Vec<String>,
    /// What may stop packets, where Fibula cannot tell. These are printed as warnings, but leave the node ready.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub advisories: BTreeSet<String>,
    /// Worth knowing, but no fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    pub features: BTreeMap<String, bool>,
    pub drift_repairs: u64,
    /// The edits that wait for this node's turn in their rollouts.
    #[serde(skip)]
    pub waiting: Vec<Fingerprint>,
    #[serde(flatten)]
    pub sections: Sections,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ObjectReport {
    pub kind: String,
    pub name: String,
    pub ready: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// What does not work until an agent runs. Only `fibula apply` says this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub needs_agent: Option<String>,
    #[serde(skip)]
    pub generation: i64,
    #[serde(skip)]
    pub fingerprint: Fingerprint,
}

impl ObjectReport {
    pub fn new(id: &ObjectId, generation: i64, fingerprint: Fingerprint, problem: Option<Problem>) -> Self {
        let (reason, message) = problem.map(|problem| (problem.reason.to_string(), problem.message)).unzip();
        Self {
            kind: id.kind.to_string(),
            name: id.name.to_string(),
            ready: reason.is_none(),
            reason,
            message,
            needs_agent: None,
            generation,
            fingerprint,
        }
    }
}

impl Report {
    /// `extra_problem` lets the caller add what it knows about an object.
    pub fn new(objects: &SelectedObjects, delta: &Delta, extra_problem: impl Fn(&Object) -> Option<Problem>) -> Self {
        let mut problems = delta.problems();
        let mut translator_problem = None;
        let (mut reports, mut all_advisories) = (Vec::new(), BTreeSet::new());
        // Translators come before mappings, which are only as ready as the translator.
        for ObjectState { object, mut problem, needs_agent, advisories } in objects.states() {
            all_advisories.extend(advisories);
            let inherited = translator_problem.clone().filter(|_| object.is_static_mapping());
            for other in [problems.by_object.remove(&object.id), extra_problem(object), inherited].into_iter().flatten()
            {
                Problem::keep_worse(&mut problem, other);
            }
            if objects.singleton(Kind::Translator).is_some_and(|translator| translator.id == object.id) {
                let broken =
                    problem.as_ref().filter(|problem| !matches!(problem.reason, Reason::Invalid | Reason::Verifying));
                translator_problem = broken.map(|_| {
                    Problem::new(Reason::TranslatorNotReady, format_args!("{} is not ready: see its status", object.id))
                });
            }
            let needs_agent = needs_agent.filter(|_| !objects.has_agent()).map(str::to_owned);
            reports.push(ObjectReport {
                needs_agent,
                ..ObjectReport::new(&object.id, object.generation, object.fingerprint, problem)
            });
        }
        let mut report =
            Self { node: objects.node().name.clone(), drift_repairs: delta.drift_repairs(), ..Self::default() };
        report.ready = reports.iter().all(|object| object.ready);
        report.note = (reports.is_empty() && !objects.is_empty())
            .then(|| format!("none of the objects applies to the node {}: check its name and its labels", report.node));
        report.objects = reports;
        report.advisories = all_advisories.into_iter().cloned().collect();
        if let Some(problem) = problems.leftover {
            report.warn(problem.message.clone());
        }
        report
    }

    pub fn warn(&mut self, warning: String) {
        self.warnings.push(warning);
        self.ready = false;
    }

    pub fn warn_of_orphans(&mut self, count: usize, possible_owner: &ObjectId) {
        self.warn(format!(
            "{count} things from an earlier run are kept, because they may be the last good state of {possible_owner}: \
             mend or delete it"
        ));
    }

    /// The report as its FibulaNode holds it, less the condition. An object that is still being tried is in neither set.
    pub fn to_status(&self) -> FibulaNodeStatus {
        let verifying = Reason::Verifying.to_string();
        let decided = || self.objects.iter().filter(|object| object.reason.as_ref() != Some(&verifying));
        let set = |ready: bool| {
            Fingerprint::encode_set(
                decided()
                    .take(MAX_LISTED_OBJECTS)
                    .filter(|object| object.ready == ready)
                    .map(|object| object.fingerprint)
                    .collect(),
            )
        };

        // The next run of the agent reads its rollbacks from this list, so they must not be cut off.
        let mut failing: Vec<&ObjectReport> = decided().filter(|object| !object.ready).collect();
        let rolled_back = Reason::RolledBack.to_string();
        failing.sort_by_key(|object| object.reason.as_ref() != Some(&rolled_back));
        let failure = |object: &ObjectReport| ObjectFailure {
            kind: object.kind.clone(),
            name: object.name.clone(),
            generation: object.generation,
            reason: object.reason.clone().unwrap_or_default(),
            message: shortened(object.message.as_deref().unwrap_or_default()),
        };
        let overflow = (self.objects.len() > MAX_LISTED_OBJECTS)
            .then(|| format!("only {MAX_LISTED_OBJECTS} objects fit in this report, and the rest are installed but never count as ready: merge them"));
        let mut bgp = self.sections.bgp.clone();
        if let Some(SpeakerReport { peers, .. }) = &mut bgp {
            peers.sort_by_key(|peer| peer.established > 0);
            peers.truncate(MAX_LISTED_PEERS);
        }
        truncated_to_fit(FibulaNodeStatus {
            bgp,
            exchange: self.sections.exchange.clone(),
            translator: self.sections.table.clone(),
            srv6: self.sections.srv6.clone(),
            links: self.sections.links.iter().take(MAX_LISTED_LINKS).cloned().collect(),
            format: 1,
            agent_version: env!("CARGO_PKG_VERSION").to_owned(),
            kernel: crate::kernel::release(),
            features: self.features.clone(),
            conditions: Vec::new(),
            objects: ObjectCounts {
                selected: self.objects.len() as u32,
                ready: self.objects.iter().filter(|object| object.ready).count() as u32,
            },
            failures: failing.into_iter().take(MAX_LISTED_FAILURES).map(failure).collect(),
            warnings: overflow
                .into_iter()
                .chain(self.warnings.iter().map(|warning| shortened(warning)))
                .take(MAX_WARNINGS)
                .collect(),
            advisories: self.advisories.iter().map(|advisory| shortened(advisory)).take(MAX_WARNINGS).collect(),
            ready_set: set(true),
            failed_set: set(false),
            waiting_set: Fingerprint::encode_set(self.waiting.iter().copied().take(MAX_LISTED_OBJECTS).collect()),
        })
    }
}

/// Each list has a limit of its own, but all of them at once would be too much.
fn truncated_to_fit(mut status: FibulaNodeStatus) -> FibulaNodeStatus {
    while serde_json::to_vec(&status).is_ok_and(|json| json.len() > MAX_BYTES) {
        match (&mut status.translator, &mut status.srv6) {
            _ if status.failures.len() > 10 => status.failures.truncate(status.failures.len() / 2),
            (Some(table), _) if !table.learned_mappings.is_empty() => {
                table.learned_mappings.truncate(table.learned_mappings.len() / 2);
                table.learned_mappings_truncated = true;
            }
            (_, Some(srv6)) if !srv6.paths.is_empty() => srv6.paths.truncate(srv6.paths.len() / 2),
            _ => break,
        }
    }
    status
}

fn shortened(message: &str) -> String {
    let end = message.floor_char_boundary(MAX_MESSAGE_BYTES);
    if end < message.len() { format!("{}…", &message[..end]) } else { message.to_owned() }
}
