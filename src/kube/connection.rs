//! Connecting to the API server.
//!
//! Everything shares one HTTP/2 connection. Its pings show that the server itself is still there, even through a
//! balancer, so no watch has to be opened again just to find that out.

use std::time::Duration;

use hyper_rustls::{FixedServerNameResolver, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use kube::client::ConfigExt;
use kube::client::retry::RetryPolicy;
use kube::{Client, Config};
use tower::retry::RetryLayer;
use tower::{BoxError, ServiceBuilder};

/// A connection that has been silent for this long gets a ping, and as long again to answer it.
const PING_AFTER: Duration = Duration::from_secs(12);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// The in-cluster configuration or `KUBECONFIG`'s. `namespace` is where the Leases live.
pub async fn connect(namespace: Option<String>) -> Result<(Client, Config), String> {
    let advice = "set KUBECONFIG, run in a pod, or use -f to run from files";
    let mut config = Config::infer().await.map_err(|error| format!("cannot find a cluster: {advice} ({error})"))?;
    config.default_namespace = namespace.unwrap_or(config.default_namespace);
    Ok((build(&config, usize::MAX).map_err(unusable)?, config))
}

/// A client that makes a new connection for each request, and never repeats one.
pub fn one_shot_client(config: &Config) -> Result<Client, String> {
    let mut config = config.clone();
    config.default_retry = false;
    build(&config, 0).map_err(unusable)
}

fn unusable(error: BoxError) -> String {
    format!("cannot use the cluster's configuration: {error}")
}

fn build(config: &Config, kept_connections: usize) -> Result<Client, BoxError> {
    if let Some(proxy) = &config.proxy_url {
        return Err(format!("Fibula cannot use the proxy {proxy}: add the API server to NO_PROXY").into());
    }
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    // These stand in for the pings behind a proxy that speaks only HTTP/1.1.
    tcp.set_keepalive(Some(PING_AFTER + PING_AFTER / 4));
    tcp.set_keepalive_interval(Some(PING_AFTER / 4));
    tcp.set_keepalive_retries(Some(3));

    let mut tls = HttpsConnectorBuilder::new().with_tls_config(config.rustls_client_config()?).https_or_http();
    if let Some(name) = &config.tls_server_name {
        tls = tls.with_server_name_resolver(FixedServerNameResolver::new(name.clone().try_into()?));
    }
    let http = hyper_util::client::legacy::Client::builder(TokioExecutor::new())
        .timer(TokioTimer::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(None)
        .pool_max_idle_per_host(kept_connections)
        .http2_keep_alive_interval(PING_AFTER)
        .http2_keep_alive_timeout(PING_AFTER)
        .http2_keep_alive_while_idle(true)
        .build(tls.enable_all_versions().wrap_connector(tcp));
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.default_retry.then(|| RetryLayer::new(RetryPolicy::server_retry())))
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(BoxError::from)
        .service(http);
    Ok(Client::new(service, &config.default_namespace))
}
