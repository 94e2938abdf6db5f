//! Finding the addresses that this node needs a way to, to reach the API server.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use k8s_openapi::api::core::v1::Endpoints;
use kube::{Api, Client, Config};
use tokio::net::lookup_host;
use tokio::time::sleep;

use super::{Sender, Update};
use crate::kube::{Backoff, Failure, client};

const REFRESH_SECONDS: std::ops::Range<u64> = 600..1200;

pub async fn follow(client: Client, config: Config, updates: Sender) {
    let mut backoff = Backoff::default();
    loop {
        match find(&client, &config).await {
            Ok(addresses) => {
                _ = updates.send(vec![Update::ServerAddresses(addresses)]);
                sleep(Duration::from_secs(fastrand::u64(REFRESH_SECONDS))).await;
            }
            Err(failure) => backoff.pause(&failure).await,
        }
    }
}

/// The configured address may be a Service's or a local balancer's, so the server is asked for its own as well.
async fn find(client: &Client, config: &Config) -> Result<BTreeSet<IpAddr>, Failure> {
    let mut addresses = BTreeSet::new();
    if let Some(versions) = unless_refused(client::request(client.list_core_api_versions()).await)? {
        let own = versions.server_address_by_client_cidrs.into_iter().map(|entry| entry.server_address);
        addresses.extend(own.filter_map(|address| address.parse::<SocketAddr>().ok()).map(|address| address.ip()));
    }
    let endpoints = client::request(Api::<Endpoints>::namespaced(client.clone(), "default").get("kubernetes")).await;
    let subsets = unless_refused(endpoints)?.and_then(|endpoints| endpoints.subsets).unwrap_or_default();
    let listed = subsets.into_iter().flat_map(|subset| subset.addresses.unwrap_or_default());
    addresses.extend(listed.filter_map(|address| address.ip.parse::<IpAddr>().ok()));

    let host = config.cluster_url.host().unwrap_or_default().trim_matches(['[', ']']);
    addresses.extend(lookup_host((host, 0)).await.into_iter().flatten().map(|address| address.ip()));
    if host.parse::<IpAddr>().is_err() {
        addresses.extend(name_servers());
    }
    Ok(addresses)
}

fn unless_refused<T>(outcome: Result<T, Failure>) -> Result<Option<T>, Failure> {
    outcome.map(Some).or_else(|failure| if failure.is_refusal() { Ok(None) } else { Err(failure) })
}

fn name_servers() -> Vec<IpAddr> {
    let settings = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    settings.lines().filter_map(|line| line.strip_prefix("nameserver")?.trim().parse().ok()).collect()
}
