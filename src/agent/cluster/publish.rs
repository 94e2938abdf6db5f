//! Writing this node's FibulaNode and its heartbeat. Neither is written when it would say nothing new.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::ListParams;
use kube::api::{Api, DynamicObject, Patch};
use kube::{Client, CustomResourceExt};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::api::{API_VERSION, Condition, FibulaNode, FibulaNodeStatus};
use crate::kube::{Backoff, Failure, HEARTBEAT_LABEL, Seen, client, follow};
use crate::source::{Sender, Update};
use crate::support::stable_hash;

const MANAGER: &str = "fibula-agent";
/// An agent counts as dead after missing this many heartbeats.
const HEARTBEATS_PER_LEASE: u32 = 4;
/// Under churn, reports are merged so that they are at least this far apart.
const MIN_INTERVAL: Duration = Duration::from_millis(500);

/// The FibulaNode as the API server has it.
#[derive(Clone, Default, PartialEq)]
struct Stored {
    generation: i64,
    owner: Option<String>,
    status: FibulaNodeStatus,
}

impl From<DynamicObject> for Stored {
    fn from(mut object: DynamicObject) -> Self {
        Self {
            generation: object.metadata.generation.unwrap_or_default(),
            owner: object.metadata.owner_references.into_iter().flatten().map(|owner| owner.uid).next(),
            status: object
                .data
                .get_mut("status")
                .and_then(|status| serde_json::from_value(status.take()).ok())
                .unwrap_or_default(),
        }
    }
}

#[derive(Clone)]
pub struct Publisher {
    pub client: Client,
    pub node_name: String,
    pub node_uid: watch::Receiver<Option<String>>,
    pub wanted: watch::Receiver<Option<FibulaNodeStatus>>,
    pub updates: Sender,
}

impl Publisher {
    pub async fn run(self, heartbeat: Duration) {
        let (stored, _) = watch::channel(None);
        let (is_current, _) = watch::channel(false);
        let (is_read, mut has_been_read) = watch::channel(false);
        // The last run's report must not be overwritten before this run has read it.
        let write_reports = async {
            _ = has_been_read.wait_for(|is_read| *is_read).await;
            self.clone().write_reports(&stored, &is_current).await;
        };
        tokio::join!(self.follow_own_report(&stored, &is_read), write_reports, self.beat(heartbeat, &is_current));
    }

    fn api(&self) -> Api<DynamicObject> {
        Api::all_with(self.client.clone(), &FibulaNode::api_resource())
    }

    fn warning(&self, subject: &str, failure: Option<&Failure>) {
        let message = failure
            .map(|failure| format!("cannot write this node's {subject}, so statuses will fall behind: {failure}"));
        _ = self.updates.send(vec![Update::Warning { subject: subject.to_owned(), message }]);
    }

    fn metadata(&self, name: &str, uid: &str) -> Value {
        json!({"name": name, "ownerReferences": [{"apiVersion": "v1", "kind": "Node", "name": self.node_name, "uid": uid}]})
    }

    /// Notices when someone edits or deletes the report, and tells the agent what its last run reported.
    async fn follow_own_report(&self, stored: &watch::Sender<Option<Stored>>, is_read: &watch::Sender<bool>) {
        let config = ListParams::default().fields(&format!("metadata.name={}", self.node_name));
        follow(self.api(), config, Stored::from, |seen| {
            let found = match seen {
                Seen::All(mut all) => all.pop(),
                Seen::Put(report) => Some(report),
                Seen::Deleted { .. } => None,
                // Being refused this must not keep the agent from forwarding.
                Seen::Failing(Some(failure)) if failure.is_refusal() && !*is_read.borrow() => None,
                Seen::Failing(_) => return,
            };
            if !is_read.send_replace(true) {
                let status = found.as_ref().map(|report| report.status.clone()).unwrap_or_default();
                _ = self.updates.send(vec![Update::LastReport(status.into())]);
            }
            stored.send_replace(found);
        })
        .await;
    }

    async fn write_reports(mut self, stored: &watch::Sender<Option<Stored>>, is_current: &watch::Sender<bool>) {
        let (mut stored_changes, mut last_failure, mut backoff) = (stored.subscribe(), None, Backoff::default());
        loop {
            let (wanted, uid) = (self.wanted.borrow_and_update().clone(), self.node_uid.borrow_and_update().clone());
            let found = stored_changes.borrow_and_update().clone();
            if let (Some(wanted), Some(uid)) = (wanted, uid) {
                let outcome = self.write_report(found.clone(), wanted, &uid).await;
                is_current.send_if_modified(|is_current| std::mem::replace(is_current, outcome.is_ok()) != *is_current);
                if outcome.as_ref().err() != last_failure.as_ref() {
                    last_failure = outcome.as_ref().err().cloned();
                    self.warning("report", last_failure.as_ref());
                }
                if outcome.is_ok() {
                    backoff = Backoff::default();
                }
                match outcome {
                    Ok(written) if Some(&written) == found.as_ref() => {}
                    Ok(written) => {
                        stored.send_replace(Some(written));
                        sleep(MIN_INTERVAL).await;
                    }
                    Err(failure) => {
                        backoff.pause(&failure).await;
                        continue;
                    }
                }
            }
            tokio::select! {
                Ok(()) = self.wanted.changed() => {}
                Ok(()) = self.node_uid.changed() => {}
                Ok(()) = stored_changes.changed() => {}
                else => return,
            }
        }
    }

    async fn write_report(
        &self,
        found: Option<Stored>,
        mut status: FibulaNodeStatus,
        uid: &str,
    ) -> Result<Stored, Failure> {
        let (api, name, params) = (self.api(), &self.node_name, client::apply_as(MANAGER));
        let stored = match found.filter(|found| found.owner.as_deref() == Some(uid)) {
            Some(found) => found,
            None => {
                let object = json!({"apiVersion": API_VERSION, "kind": "FibulaNode", "metadata": self.metadata(name, uid), "spec": {}});
                client::request(api.patch(name, &params, &Patch::Apply(object))).await?.into()
            }
        };
        let (reason, message) = match (status.warnings.first(), status.objects.selected - status.objects.ready) {
            (Some(warning), _) => ("Warning", warning.clone()),
            (None, 0) => ("Ready", "every object is installed".to_owned()),
            (None, missing) => {
                ("ObjectsNotReady", format!("{missing} of {} objects are not ready", status.objects.selected))
            }
        };
        status.conditions = vec![Condition::new(
            "Ready",
            reason == "Ready",
            reason,
            &message,
            stored.generation,
            &stored.status.conditions,
            Timestamp::now(),
        )];
        if status == stored.status {
            return Ok(stored);
        }
        client::replace_status(&api, name, None, &status).await.map(Stored::from)
    }

    /// A heartbeat vouches for the report, so there is none while the report is out of date.
    async fn beat(&self, interval: Duration, is_current: &watch::Sender<bool>) {
        let api = Api::<Lease>::default_namespaced(self.client.clone());
        let name = match self.node_name.len() {
            ..=240 => format!("fibula-agent-{}", self.node_name),
            _ => format!("fibula-agent-{:016x}", stable_hash(&self.node_name)),
        };
        let (mut is_current, mut last_failure) = (is_current.subscribe(), None);
        while is_current.wait_for(|is_current| *is_current).await.is_ok() {
            let Some(uid) = self.node_uid.borrow().clone() else {
                sleep(interval).await;
                continue;
            };
            let mut metadata = self.metadata(&name, &uid);
            metadata["labels"] = json!({HEARTBEAT_LABEL: "agent"});
            let seconds = (interval * HEARTBEATS_PER_LEASE).as_secs().max(1);
            let spec = json!({"holderIdentity": self.node_name, "leaseDurationSeconds": seconds, "renewTime": MicroTime(Timestamp::now())});
            let lease = Patch::Apply(
                json!({"apiVersion": "coordination.k8s.io/v1", "kind": "Lease", "metadata": metadata, "spec": spec}),
            );
            let failure = client::request(api.patch(&name, &client::apply_as(MANAGER), &lease)).await.err();
            if failure != last_failure {
                self.warning("heartbeat", failure.as_ref());
            }
            match &failure {
                Some(failure) => Backoff::default().pause(failure).await,
                None => sleep(interval).await,
            }
            last_failure = failure;
        }
    }
}
