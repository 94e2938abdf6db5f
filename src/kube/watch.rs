//! Watching one kind of object.

use std::fmt::Debug;
use std::ops::Range;
use std::time::{Duration, Instant};

use futures::StreamExt;
use kube::api::{ListParams, WatchEvent, WatchParams};
use kube::{Api, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::time::{sleep_until, timeout};

use super::client::{Backoff, Failure, request_within};

/// How long a watch stays open. The API server's own default is the same.
const WATCH_SECONDS: Range<u32> = 1800..3600;
/// The API server gives up on a list after this long.
const LIST_TIMEOUT: Duration = Duration::from_secs(60);
const SHORT_TIMEOUT: Duration = Duration::from_secs(10);
/// A watch that keeps ending at once is opened no more often than this.
const MIN_WATCH_TIME: Duration = Duration::from_secs(1);
/// An API server that is starting refuses everything for a moment.
pub const REFUSAL_IS_FINAL_AFTER: Duration = Duration::from_secs(5);
const PAGE_SIZE: u32 = 500;

#[derive(Debug)]
pub enum Seen<T> {
    /// A whole list, never part of one.
    All(Vec<T>),
    Put(T),
    Deleted {
        name: String,
        namespace: Option<String>,
    },
    /// The watch has started failing, or with no failure has recovered.
    Failing(Option<Failure>),
}

/// Watches for ever. `reduce` keeps what matters of each object, so that a long list takes little memory.
///
/// After any failure it lists again, because the server may come back from a backup, with another history.
pub async fn follow<K, T>(api: Api<K>, selection: ListParams, reduce: impl Fn(K) -> T, deliver: impl FnMut(Seen<T>))
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let mut watch = Watch { api, selection, reduce, deliver, failure: None, backoff: Backoff::default() };
    loop {
        let started = Instant::now();
        match watch.list_and_watch().await {
            // An expired version is routine.
            Ok(()) | Err(Failure { status: Some(410), .. }) => sleep_until((started + MIN_WATCH_TIME).into()).await,
            Err(failure) => {
                watch.set_failure(Some(failure.clone()));
                watch.backoff.pause(&failure).await;
            }
        }
    }
}

struct Watch<K, Reduce, Deliver> {
    api: Api<K>,
    selection: ListParams,
    reduce: Reduce,
    deliver: Deliver,
    failure: Option<Failure>,
    backoff: Backoff,
}

impl<K, T, Reduce, Deliver> Watch<K, Reduce, Deliver>
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
    Reduce: Fn(K) -> T,
    Deliver: FnMut(Seen<T>),
{
    fn set_failure(&mut self, failure: Option<Failure>) {
        if failure != self.failure {
            self.failure.clone_from(&failure);
            (self.deliver)(Seen::Failing(failure));
        }
    }

    /// Ends when only a new list will do.
    async fn list_and_watch(&mut self) -> Result<(), Failure> {
        let mut version = self.list().await?;
        loop {
            let started = Instant::now();
            self.watch(&mut version).await?;
            sleep_until((started + MIN_WATCH_TIME).into()).await;
            if self.has_gone_back(&version).await? {
                return Ok(());
            }
        }
    }

    /// Returns the list's version.
    async fn list(&mut self) -> Result<String, Failure> {
        let mut params = ListParams { limit: self.selection.limit.or(Some(PAGE_SIZE)), ..self.selection.clone() };
        let mut all = Vec::new();
        loop {
            let page = request_within(LIST_TIMEOUT, self.api.list(&params)).await?;
            all.extend(page.items.into_iter().map(&self.reduce));
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                (self.deliver)(Seen::All(all));
                return Ok(page.metadata.resource_version.unwrap_or_default());
            }
        }
    }

    /// Follows one watch until it ends or breaks, and keeps `version` at that of its last event.
    async fn watch(&mut self, version: &mut String) -> Result<(), Failure> {
        let seconds = fastrand::u32(WATCH_SECONDS);
        let params = WatchParams {
            label_selector: self.selection.label_selector.clone(),
            field_selector: self.selection.field_selector.clone(),
            ..WatchParams::default().timeout(seconds)
        };
        let mut events = request_within(SHORT_TIMEOUT, self.api.watch(&params, version)).await?.boxed();
        self.set_failure(None);
        self.backoff = Backoff::default();
        let longest_silence = Duration::from_secs(seconds.into()) + SHORT_TIMEOUT;
        while let Ok(Some(event)) = timeout(longest_silence, events.next()).await {
            let (object, is_deleted) = match event {
                Ok(WatchEvent::Added(object) | WatchEvent::Modified(object)) => (object, false),
                Ok(WatchEvent::Deleted(object)) => (object, true),
                Ok(WatchEvent::Bookmark(bookmark)) => {
                    *version = bookmark.metadata.resource_version;
                    continue;
                }
                Ok(WatchEvent::Error(status)) => return Err(Failure::answered(&status)),
                // A balancer may have cut it. The next request shows whether there is more to it.
                Err(kube::Error::ReadEvents(_)) => break,
                Err(error) => return Err(error.into()),
            };
            *version = object.resource_version().unwrap_or_default();
            (self.deliver)(if is_deleted {
                Seen::Deleted { name: object.name_any(), namespace: object.namespace() }
            } else {
                Seen::Put((self.reduce)(object))
            });
        }
        Ok(())
    }

    /// Whether etcd was restored in the meantime. A watch from a version that is still to come would wait in silence.
    async fn has_gone_back(&mut self, version: &str) -> Result<bool, Failure> {
        let first = ListParams { limit: Some(1), ..self.selection.clone() };
        let now = request_within(SHORT_TIMEOUT, self.api.list_metadata(&first)).await?.metadata.resource_version;
        let numbers = now.and_then(|now| now.parse::<u64>().ok()).zip(version.parse::<u64>().ok());
        Ok(numbers.is_none_or(|(now, last)| now < last))
    }
}

impl Failure {
    /// The warning for a watch that fails. When the server does not answer at all, every watch has the same one, so
    /// that it is said once.
    pub fn cannot_follow(&self, kind: &str) -> String {
        let kind = if self.status.is_some() { kind } else { "the cluster's" };
        format!("cannot follow {kind} objects, so those last seen stay in force: {self}")
    }
}
