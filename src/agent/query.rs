//! Carrying the commands' queries to a running Fibula, and its answers back.

use std::io::{self, BufRead, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::{mpsc, oneshot};

use super::lock::{self, WriterLock};
use crate::subsystems::Query;
use crate::support::http::{Page, PageText};

const MAX_QUERY_BYTES: u64 = 4096;
pub const NOTHING_TO_CONFIRM: &str = "nothing waits to be confirmed: an earlier change has been confirmed or undone";
const TIMEOUT: Duration = Duration::from_secs(30);

/// A query, and where to send its answer: a `Result` in JSON.
pub type PendingQuery = (Query, oneshot::Sender<Vec<u8>>);

/// Passes on queries from root and from our own user.
pub async fn serve(lock: WriterLock, queries: mpsc::Sender<PendingQuery>) -> io::Result<()> {
    let listener = tokio::net::UnixListener::from_std(lock.into_listener())?;
    loop {
        match listener.accept().await {
            Ok((stream, _)) if lock::may_ask(&stream) => {
                tokio::spawn(tokio::time::timeout(TIMEOUT, answer(stream, queries.clone())));
            }
            Ok(_) => {}
            // Giving up would give up the lock too.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

/// The next query that is waiting, and where to write its answer, for a writer that is not an agent.
pub fn accept(lock: &WriterLock) -> Option<(Query, UnixStream)> {
    let (stream, _) = lock.listener().accept().ok().filter(|(stream, _)| lock::may_ask(stream))?;
    stream.set_read_timeout(Some(Duration::from_secs(1))).ok()?;
    let mut line = String::new();
    io::BufReader::new((&stream).take(MAX_QUERY_BYTES)).read_line(&mut line).ok()?;
    Some((serde_json::from_str(&line).ok()?, stream))
}

async fn answer(mut stream: tokio::net::UnixStream, queries: mpsc::Sender<PendingQuery>) -> Option<()> {
    let mut line = String::new();
    BufReader::new((&mut stream).take(MAX_QUERY_BYTES)).read_line(&mut line).await.ok()?;
    stream.write_all(&pass_on(serde_json::from_str(&line).ok()?, &queries).await?).await.ok()
}

async fn pass_on(query: Query, queries: &mpsc::Sender<PendingQuery>) -> Option<Vec<u8>> {
    let (reply, answered) = oneshot::channel();
    queries.send((query, reply)).await.ok()?;
    answered.await.ok()
}

/// Even liveness is asked of the loop that owns the kernel, so an agent that is stuck fails it.
pub async fn page(page: Page, queries: mpsc::Sender<PendingQuery>) -> PageText {
    let query = match page {
        Page::Metrics => Query::Metrics,
        Page::Liveness => Query::Liveness,
        Page::Readiness => Query::Readiness,
    };
    let answer = pass_on(query, &queries).await.and_then(|answer| serde_json::from_slice(&answer).ok());
    answer.unwrap_or_else(|| Err("the agent is stopping".to_owned()))
}

pub fn ask<T: DeserializeOwned>(query: Query) -> Result<T, String> {
    let absent = match query {
        Query::Confirm => NOTHING_TO_CONFIRM,
        _ if query.needs_agent() => "no agent is running in this network namespace: start `fibula agent`",
        _ => "no agent is running in this network namespace: start `fibula agent`, or give the files with -f",
    };
    let stream = lock::connect_to_writer().ok_or(absent)?;
    let exchange = || -> io::Result<Result<T, String>> {
        stream.set_read_timeout(Some(TIMEOUT))?;
        writeln!(&stream, "{}", serde_json::to_string(&query)?)?;
        let mut answer = Vec::new();
        io::BufReader::new(&stream).read_until(b'\n', &mut answer)?;
        Ok(serde_json::from_slice(&answer)?)
    };
    exchange()
        .map_err(|error| format!("the agent did not answer ({error}): ask as root, with the same version of fibula"))?
}
