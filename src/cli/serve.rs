//! The commands that run until they are stopped.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use super::arguments::AgentArguments;
use super::{Failure, Outcome};
use crate::agent::{self, Options, Origin, WriterLock};
use crate::controller;

/// Runs `work` on this thread, and whatever it spawns on one other.
fn block_on(work: impl Future<Output = Result<(), String>>) -> Result<Outcome, Failure> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .map_err(Failure::bad_input)?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome.map(|()| Outcome::Done).map_err(Failure::bad_input)
}

fn stop_signal() -> Result<impl Future<Output = ()>, String> {
    let listen = |kind: SignalKind| signal(kind).map_err(|error| format!("cannot listen for signals: {error}"));
    let (mut terminate, mut interrupt) = (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

pub(super) fn agent(arguments: AgentArguments) -> Result<Outcome, Failure> {
    let AgentArguments { paths, node, kernel, force, namespace, saved, heartbeat, resync, metrics } = arguments;
    if paths.is_empty() && !node.labels.is_empty() {
        return Err(Failure::bad_input("--node-label is for files: in a cluster, use `kubectl label node`"));
    }
    let origin = if paths.is_empty() {
        Origin::Cluster { namespace: namespace.namespace, heartbeat, store: kernel.store(&saved, &node.name)? }
    } else {
        Origin::Files(paths, Box::new(kernel.safeguard(node.node()?, node.flags(), force.force)?))
    };
    let options = Options { node: node.node()?, origin, resync, metrics_address: metrics.metrics_address };
    let (lock, dataplane) = (WriterLock::take().map_err(Failure::bad_input)?, kernel.open(true)?);
    block_on(async {
        tokio::select! {
            biased;
            () = stop_signal()? => {
                tracing::info!("stopping, and leaving the kernel as it is");
                Ok(())
            }
            outcome = agent::run(options, lock, dataplane) => outcome,
        }
    })
}

pub(super) fn controller(
    namespace: Option<String>,
    lease_duration: Duration,
    follows_services: bool,
    metrics_address: Option<SocketAddr>,
) -> Result<Outcome, Failure> {
    block_on(async {
        controller::run(namespace, lease_duration, follows_services, metrics_address, stop_signal()?).await
    })
}

pub(super) fn until_stopped() -> Result<Outcome, Failure> {
    block_on(async {
        stop_signal()?.await;
        Ok(())
    })
}
