//! Following every node's links and heartbeat. That is a lot, so only a node that computes paths does it.

use std::sync::mpsc;
use std::time::Instant;

use kube::api::ListParams;
use kube::api::{Api, DynamicObject};
use kube::{Client, CustomResourceExt, ResourceExt};
use serde::Deserialize;
use tokio::task::JoinSet;

use super::paths::{Network, NetworkUpdate};
use crate::api::{FibulaNode, SRv6Report};
use crate::kube::{Failure, HEARTBEAT_LABEL, Heartbeat, Seen, follow};

/// Dropping it stops the watches.
pub(super) struct NetworkWatch {
    _tasks: JoinSet<()>,
    /// Each with the time when it came.
    updates: mpsc::Receiver<(NetworkUpdate, Instant)>,
    /// Of the reports' watch, and of the heartbeats'.
    failures: [Option<Failure>; 2],
}

impl NetworkWatch {
    pub fn start(client: &Client) -> Self {
        let (mut tasks, (reports, updates)) = (JoinSet::new(), mpsc::channel());
        let heartbeats = reports.clone();
        tasks.spawn(follow(
            Api::<DynamicObject>::all_with(client.clone(), &FibulaNode::api_resource()),
            ListParams::default().limit(50),
            |node| (node.name_any(), SRv6Report::deserialize(&node.data["status"]["srv6"]).unwrap_or_default()),
            move |seen| _ = reports.send((NetworkUpdate::Reports(seen), Instant::now())),
        ));
        tasks.spawn(follow(
            Api::default_namespaced(client.clone()),
            ListParams::default().labels(HEARTBEAT_LABEL),
            Heartbeat::of,
            move |seen| _ = heartbeats.send((NetworkUpdate::Heartbeats(seen), Instant::now())),
        ));
        Self { _tasks: tasks, updates, failures: [None, None] }
    }

    pub fn drain_into(&mut self, network: &mut Network) {
        for (update, arrival) in self.updates.try_iter() {
            match &update {
                NetworkUpdate::Reports(Seen::Failing(failure)) => self.failures[0].clone_from(failure),
                NetworkUpdate::Heartbeats(Seen::Failing(failure)) => self.failures[1].clone_from(failure),
                _ => {}
            }
            network.take(update, arrival);
        }
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.failures
            .iter()
            .zip(["FibulaNode", "Lease"])
            .filter_map(|(failure, kind)| Some(failure.as_ref()?.cannot_follow(kind)))
    }
}
