//! Requests with a time limit, and their failures.

use std::time::Duration;

use kube::api::{Api, DynamicObject, Patch, PatchParams};
use serde::Serialize;
use serde_json::json;
use tokio::time::{sleep, timeout};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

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
    /// The server is there, and will say the same until someone changes a role or installs a CRD.
    pub fn is_refusal(&self) -> bool {
        matches!(self.status, Some(403 | 404))
    }

    pub(super) fn answered(status: &kube::core::Status) -> Self {
        let advice = match status.code {
            401 | 403 => ": check the service account's role",
            404 => ": check that the CRDs (`fibula crds`) and the namespace exist",
            _ => "",
        };
        Self { status: Some(status.code), message: format!("{} ({}){advice}", status.message.trim(), status.code) }
    }

    pub(super) fn unanswered(error: &dyn std::error::Error) -> Self {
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

/// Runs a request with a time limit, so that a silent server cannot hold up its caller.
pub async fn request<T>(call: impl Future<Output = kube::Result<T>>) -> Result<T, Failure> {
    request_within(REQUEST_TIMEOUT, call).await
}

pub(super) async fn request_within<T>(
    limit: Duration,
    call: impl Future<Output = kube::Result<T>>,
) -> Result<T, Failure> {
    timeout(limit, call).await.map_err(|elapsed| Failure::unanswered(&elapsed))?.map_err(Failure::from)
}

/// Waits between retries, for a time that differs from node to node.
#[derive(Default)]
pub struct Backoff {
    answered_failures: u32,
}

impl Backoff {
    /// Asking a server that is away costs it nothing. One that answers is asked less and less, down to twice a minute.
    pub async fn pause(&mut self, failure: &Failure) {
        self.answered_failures = if failure.status.is_some() { self.answered_failures.saturating_add(1) } else { 0 };
        let least = Duration::from_secs(self.answered_failures.saturating_sub(5).min(30).into());
        sleep(least + Duration::from_millis(fastrand::u64(500..2500))).await;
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
