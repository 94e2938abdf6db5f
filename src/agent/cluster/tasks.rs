//! Starting all that talks to the API server.

use std::collections::BTreeSet;
use std::time::Duration;

use kube::Client;
use tokio::sync::watch;

use super::probe::ServerProbe;
use super::publish::Publisher;
use crate::api::{FibulaNodeStatus, Kind};
use crate::source::{self, Sender, server_addresses};

/// What the agent wants written to the cluster, and followed there.
pub struct Subscriptions {
    pub status: watch::Receiver<Option<FibulaNodeStatus>>,
    pub secrets: watch::Receiver<BTreeSet<String>>,
}

pub async fn follow_cluster(
    namespace: Option<String>,
    heartbeat: Duration,
    node_name: String,
    updates: Sender,
    subscriptions: Subscriptions,
) -> Result<(Client, ServerProbe), String> {
    let (client, config) = crate::kube::connect(namespace).await?;
    let probe = ServerProbe::new(&config)?;
    tracing::info!("following {} as node {node_name}", config.cluster_url);
    let (uid_sender, node_uid) = watch::channel(None);
    tokio::spawn(source::cluster::follow_node(client.clone(), node_name.clone(), uid_sender, updates.clone()));
    tokio::spawn(source::cluster::follow_secrets(client.clone(), subscriptions.secrets, updates.clone()));
    tokio::spawn(server_addresses::follow(client.clone(), config, updates.clone()));
    for kind in Kind::on_nodes() {
        tokio::spawn(source::cluster::follow_kind(client.clone(), kind, node_name.clone(), updates.clone()));
    }
    // The first probe also shows how long an answer takes from here.
    tokio::spawn(probe.clone().reaches_server());
    let publisher = Publisher { client: client.clone(), node_name, node_uid, wanted: subscriptions.status, updates };
    tokio::spawn(publisher.run(heartbeat));
    Ok((client, probe))
}
