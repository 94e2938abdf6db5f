//! What the commands can ask a running Fibula. No query changes the kernel.

use std::io::{self, BufRead, Read, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::{mpsc, oneshot};

use super::lock::{self, WriterLock};
use crate::api::{DeviceName, PeerStatus, Prefix};
use crate::kernel::model::Packet;
use crate::support::http::{Answer, Page};

const MAX_QUERY_BYTES: u64 = 4096;
pub const NOTHING_TO_CONFIRM: &str = "nothing waits to be confirmed: an earlier change has been confirmed or undone";
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Query {
    Status,
    Metrics,
    Liveness,
    Readiness,
    Mappings,
    Peers,
    Ignored,
    Routes(Option<Prefix>),
    Lsps,
    Leases,
    Paths,
    Topology,
    /// Keep what `apply --revert-after` did.
    Confirm,
    Explain(Packet),
    ExplainLabel {
        label: u32,
        input_device: Option<DeviceName>,
    },
}

/// One row of `fibula show mappings`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MappingRow {
    pub ipv4: String,
    pub ipv6: String,
    /// `static`, `bgp`, or `stale` for one that an earlier run left.
    pub source: String,
    /// The name of a static one's object.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub originator: Option<Ipv4Addr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local_preference: Option<u32>,
}

/// One row of `fibula show peers`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PeerRow {
    #[serde(flatten)]
    pub peer: PeerStatus,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uptime_seconds: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bfd: Option<String>,
}

/// One row of `fibula show routes`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RouteRow {
    pub prefix: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_hop: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peer: Option<IpAddr>,
    pub as_path: String,
    pub local_preference: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub med: Option<u32>,
    pub best: bool,
    pub state: String,
    /// None for a BGP route.
    #[serde(flatten)]
    pub declared: Option<DeclaredRoute>,
}

/// A route that an object lists.
#[derive(Serialize, Deserialize)]
pub struct DeclaredRoute {
    pub object: String,
    pub table: u32,
    pub metric: u32,
    /// Its next hops and options, in the style of `ip route`.
    pub route: String,
}

/// A query, and where to send its answer: a `Result` in JSON.
pub type Asked = (Query, oneshot::Sender<Vec<u8>>);

/// Passes on queries from root and from our own user.
pub async fn serve(lock: WriterLock, queries: mpsc::Sender<Asked>) -> io::Result<()> {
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

pub fn encode(answer: Result<impl Serialize, String>) -> Vec<u8> {
    serde_json::to_vec(&answer).unwrap_or_default()
}

async fn answer(mut stream: tokio::net::UnixStream, queries: mpsc::Sender<Asked>) -> Option<()> {
    let mut line = String::new();
    BufReader::new((&mut stream).take(MAX_QUERY_BYTES)).read_line(&mut line).await.ok()?;
    stream.write_all(&pass_on(serde_json::from_str(&line).ok()?, &queries).await?).await.ok()
}

async fn pass_on(query: Query, queries: &mpsc::Sender<Asked>) -> Option<Vec<u8>> {
    let (reply, answered) = oneshot::channel();
    queries.send((query, reply)).await.ok()?;
    answered.await.ok()
}

/// Even liveness is asked of the loop that owns the kernel, so an agent that is stuck fails it.
pub async fn page(page: Page, queries: mpsc::Sender<Asked>) -> Answer {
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
        Query::Status | Query::Routes(_) | Query::Explain(_) | Query::ExplainLabel { .. } => {
            "no agent is running in this network namespace: start `fibula agent`, or give the files with -f"
        }
        _ => "no agent is running in this network namespace: start `fibula agent`",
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
