//! Connecting to the API server.
//!
//! Everything shares one HTTP/2 connection. Its pings show that the server itself is still there, even through a
//! balancer, so no watch has to be opened again just to find that out.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use hyper::Request;
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client as HttpClient;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use kube::client::retry::RetryPolicy;
use kube::client::{Body, ConfigExt};
use kube::{Client, Config};
use tower::retry::RetryLayer;
use tower::{BoxError, ServiceBuilder, service_fn};

/// Together these leave time to connect again before the heartbeat runs out.
const PING_AFTER: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(8);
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

type Pool = Arc<HttpClient<HttpsConnector<HttpConnector>, Body>>;

fn lock(shared: &Mutex<Option<Pool>>) -> MutexGuard<'_, Option<Pool>> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A request that is given up takes its connection out of use. After an outage TCP may wait many seconds before it sends
/// again, and a new connection does not.
struct Pending {
    shared: Arc<Mutex<Option<Pool>>>,
    client: Pool,
    is_answered: bool,
}

impl Drop for Pending {
    fn drop(&mut self) {
        lock(&self.shared).take_if(|current| !self.is_answered && Arc::ptr_eq(current, &self.client));
    }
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
    tcp.set_keepalive(Some(PING_AFTER + PING_TIMEOUT / 4));
    tcp.set_keepalive_interval(Some(PING_TIMEOUT / 2));
    tcp.set_keepalive_retries(Some(3));

    let mut tls = HttpsConnectorBuilder::new().with_tls_config(config.rustls_client_config()?).https_or_http();
    if let Some(name) = &config.tls_server_name {
        tls = tls.with_server_name_resolver(FixedServerNameResolver::new(name.clone().try_into()?));
    }
    let mut builder = HttpClient::builder(TokioExecutor::new());
    builder.timer(TokioTimer::new()).pool_timer(TokioTimer::new());
    builder.pool_idle_timeout(None).pool_max_idle_per_host(kept_connections);
    builder
        .http2_keep_alive_interval(PING_AFTER)
        .http2_keep_alive_timeout(PING_TIMEOUT)
        .http2_keep_alive_while_idle(true);
    let (connector, shared) = (tls.enable_all_versions().wrap_connector(tcp), Arc::new(Mutex::new(None)));
    let http = service_fn(move |request: Request<Body>| {
        let client = lock(&shared).get_or_insert_with(|| Arc::new(builder.build(connector.clone()))).clone();
        let mut pending = Pending { shared: shared.clone(), client, is_answered: false };
        async move {
            let response = pending.client.request(request).await;
            pending.is_answered = true;
            drop(pending);
            response
        }
    });
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.default_retry.then(|| RetryLayer::new(RetryPolicy::server_retry())))
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(BoxError::from)
        .service(http);
    Ok(Client::new(service, &config.default_namespace))
}
