//! Connecting to the API server, and requests with a time limit.

use std::time::Duration;

use kube::api::{Api, DynamicObject, Patch, PatchParams};
use kube::runtime::watcher;
use kube::{Client, Config};
use serde::Serialize;
use serde_json::json;
use tokio::time::{sleep, timeout};

/// Watches are renewed this often, which is also how soon a silent server is noticed.
pub(super) const WATCH_SECONDS: u32 = 25;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// The in-cluster configuration or `KUBECONFIG`'s. `namespace` is where the Leases live.
pub async fn connect(namespace: Option<String>) -> Result<(Client, Config), String> {
    let advice = "set KUBECONFIG, run in a pod, or use -f to run from files";
    let mut config = Config::infer().await.map_err(|error| format!("cannot find a cluster: {advice} ({error})"))?;
    config.default_namespace = namespace.unwrap_or(config.default_namespace);
    config.connect_timeout = Some(Duration::from_secs(3));
    config.read_timeout = Some(Duration::from_secs(u64::from(WATCH_SECONDS) + 10));
    let client =
        Client::try_from(config.clone()).map_err(|error| format!("cannot use the cluster's configuration: {error}"))?;
    Ok((client, config))
}

pub fn apply_as(manager: &str) -> PatchParams {
    PatchParams::apply(manager).force()
}

/// What went wrong with a request.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// The HTTP status, if the server answered.
    pub status: Option<u16>,
    message: String,
}

impl Failure {
    fn answered(status: &kube::core::Status) -> Self {
        let advice = match status.code {
            401 | 403 => ": check the service account's role",
            404 => ": check that the CRDs (`fibula crds`) and the namespace exist",
            _ => "",
        };
        Self { status: Some(status.code), message: format!("{} ({}){advice}", status.message.trim(), status.code) }
    }

    fn unanswered(error: &dyn std::error::Error) -> Self {
        let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        Self { status: None, message: format!("the API server does not answer ({cause})") }
    }
}

impl From<kube::Error> for Failure {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self::answered(&status),
            other => Self::unanswered(&other),
        }
    }
}

impl From<watcher::Error> for Failure {
    fn from(error: watcher::Error) -> Self {
        match error {
            watcher::Error::InitialListFailed(error)
            | watcher::Error::WatchStartFailed(error)
            | watcher::Error::WatchFailed(error) => error.into(),
            watcher::Error::WatchError(status) => Self::answered(&status),
            other => Self::unanswered(&other),
        }
    }
}

/// Runs a request with a time limit, so that a silent server cannot hold up its caller.
pub async fn request<T>(call: impl Future<Output = kube::Result<T>>) -> Result<T, Failure> {
    timeout(REQUEST_TIMEOUT, call).await.map_err(|elapsed| Failure::unanswered(&elapsed))?.map_err(Failure::from)
}

/// Waits before a retry, for a time that differs from node to node.
pub async fn pause() {
    sleep(Duration::from_millis(fastrand::u64(500..2500))).await;
}

/// Replaces an object's whole status, whoever wrote it. With `generation`, only if the object is still at that one.
pub async fn replace_status(
    api: &Api<DynamicObject>,
    name: &str,
    generation: Option<i64>,
    status: &impl Serialize,
) -> Result<DynamicObject, Failure> {
    let guard = generation.map(|generation| json!({"op": "test", "path": "/metadata/generation", "value": generation}));
    let steps: Vec<_> = guard.into_iter().chain([json!({"op": "add", "path": "/status", "value": status})]).collect();
    let patch = serde_json::from_value(steps.into()).map_err(|error| Failure::unanswered(&error))?;
    request(api.patch_status(name, &PatchParams::default(), &Patch::<()>::Json(patch))).await
}
