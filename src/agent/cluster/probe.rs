//! Finding out whether the API server itself still answers.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use kube::{Client, Config};
use tokio::time::{Instant, sleep, timeout};

const MIN_TIMEOUT: Duration = Duration::from_millis(3500);
const MAX_TIMEOUT: Duration = Duration::from_secs(15);
/// A balancer may hand one of them to a server that is down.
const ATTEMPTS: u32 = 4;
const ATTEMPT_INTERVAL: Duration = Duration::from_millis(700);
/// What `kube` makes of an error page that is no Kubernetes status.
const NOT_A_STATUS: &str = "Failed to parse error data";

#[derive(Clone)]
pub struct ServerProbe {
    /// A connection that is already open may outlive a change that keeps new ones from being made.
    client: Client,
    /// How long the last answer took, which over a satellite is seconds.
    last_delay: Arc<Mutex<Duration>>,
}

impl ServerProbe {
    pub fn new(config: &Config) -> Result<Self, String> {
        Ok(Self { client: crate::kube::one_shot_client(config)?, last_delay: Arc::default() })
    }

    /// A local balancer that takes the connection, or a firewall that rejects it, is not the server.
    pub async fn reaches_server(self) -> bool {
        let last_delay = || self.last_delay.lock().unwrap_or_else(PoisonError::into_inner);
        let limit = (*last_delay() * 3).clamp(MIN_TIMEOUT, MAX_TIMEOUT);
        let mut attempts = FuturesUnordered::from_iter((0..ATTEMPTS).map(|number| self.attempt(number)));
        let Ok(Some(delay)) = timeout(limit, attempts.next()).await else { return false };
        *last_delay() = delay;
        true
    }

    /// Returns how long the answer took. With no answer it never ends.
    async fn attempt(&self, number: u32) -> Duration {
        sleep(ATTEMPT_INTERVAL * number).await;
        let started = Instant::now();
        match self.client.apiserver_version().await {
            Ok(_) => started.elapsed(),
            Err(kube::Error::Api(status)) if status.code < 500 || status.reason != NOT_A_STATUS => started.elapsed(),
            Err(_) => std::future::pending().await,
        }
    }
}
