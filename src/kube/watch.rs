//! Watching one kind of object.

use std::fmt::Debug;
use std::time::Duration;

use futures::StreamExt;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::client::{Failure, WATCH_SECONDS, pause};

/// A watch that resumes says nothing, so this long with no new error counts as recovery.
const RECOVERY: Duration = Duration::from_secs(8);

#[derive(Debug)]
pub enum Seen<T> {
    /// A whole list, never part of one.
    All(Vec<T>),
    Put(T),
    Deleted(String),
    /// The watch has started failing, or with no failure has recovered.
    Failing(Option<Failure>),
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
    let (mut listed, mut warning) = (Vec::new(), None);
    loop {
        let next =
            if warning.is_some() { timeout(RECOVERY, events.next()).await.ok().flatten() } else { events.next().await };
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
        if failure != warning {
            warning.clone_from(&failure);
            deliver(Seen::Failing(failure));
        }
        if warning.is_some() {
            pause().await;
        }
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
