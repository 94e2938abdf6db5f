//! Talking to the API server: what the agent and the controller have in common.

use std::fmt::Debug;
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::jiff::Timestamp;
use kube::api::{Api, DynamicObject, Patch, PatchParams};
use kube::runtime::watcher::{self, Event};
use kube::{Client, Config, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::time::{sleep, timeout};

/// Marks the Leases that are agents' heartbeats.
pub const HEARTBEAT_LABEL: &str = "fibula.dev/heartbeat";

/// Watches are renewed this often, which is also how soon a silent server is noticed.
const WATCH_SECONDS: u32 = 25;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// A watch that resumes says nothing, so this long with no new error counts as recovery.
const RECOVERY: Duration = Duration::from_secs(8);
/// How far an agent's clock may be behind before a heartbeat that is seen for the first time is taken for old.
const CLOCK_ALLOWANCE: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct Heartbeat {
    pub node: String,
    /// Only ever compared with the last one, because the agent's clock may be wrong.
    pub renewed: i64,
    pub lasts: Duration,
    /// How old it certainly was when it was first seen.
    pub age: Duration,
}

impl Heartbeat {
    pub fn of(lease: Lease) -> Option<Self> {
        let spec = lease.spec?;
        let renewed = spec.renew_time?.0;
        Some(Self {
            node: spec.holder_identity?,
            renewed: renewed.as_microsecond(),
            lasts: Duration::from_secs(spec.lease_duration_seconds?.try_into().ok()?),
            age: Duration::try_from(Timestamp::now().duration_since(renewed))
                .unwrap_or_default()
                .saturating_sub(CLOCK_ALLOWANCE),
        })
    }

    /// How old it is, given the node's last renewal. None if it is that same one.
    pub fn age_after(&self, last: Option<i64>) -> Option<Duration> {
        last.map_or(Some(self.age), |last| (last != self.renewed).then_some(Duration::ZERO))
    }
}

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

#[derive(Debug)]
pub enum Seen<T> {
    /// A whole list, never part of one.
    All(Vec<T>),
    Put(T),
    Deleted(String),
    /// The watch has started failing, or with no failure has recovered.
    Trouble(Option<Failure>),
}

/// Watches for ever. `reduce` keeps what matters of each object, so that a long list takes little memory.
pub async fn follow<K, T>(
    api: Api<K>,
    config: watcher::Config,
    reduce: impl Fn(K) -> T,
    mut deliver: impl FnMut(Seen<T>),
) where
    K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let mut events = watcher::watcher(api, config.timeout(WATCH_SECONDS)).boxed();
    let (mut listed, mut trouble) = (Vec::new(), None);
    loop {
        let next =
            if trouble.is_some() { timeout(RECOVERY, events.next()).await.ok().flatten() } else { events.next().await };
        let failure = match next {
            Some(Ok(event)) => {
                match event {
                    // This comes before the list is even asked for, so it proves nothing.
                    Event::Init => {
                        listed.clear();
                        continue;
                    }
                    Event::InitApply(object) => listed.push(reduce(object)),
                    Event::InitDone => deliver(Seen::All(std::mem::take(&mut listed))),
                    Event::Apply(object) => deliver(Seen::Put(reduce(object))),
                    Event::Delete(object) => deliver(Seen::Deleted(object.name_any())),
                }
                None
            }
            // An expired watch is routine: the watcher lists again.
            Some(Err(error)) => Some(Failure::from(error)).filter(|failure| failure.status != Some(410)),
            None => None,
        };
        if failure != trouble {
            trouble.clone_from(&failure);
            deliver(Seen::Trouble(failure));
        }
        if trouble.is_some() {
            pause().await;
        }
    }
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
