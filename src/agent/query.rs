//! The agent's socket: how `fibula status` finds it, and what keeps a second writer out.
//!
//! An abstract Unix socket belongs to one network namespace and goes away with its process, so
//! agents in different namespaces never collide, and a crash leaves no stale lock. Queries change nothing.

use std::io::{self, BufRead, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::{mpsc, oneshot};

use crate::api::{DeviceName, PeerStatus, Prefix};
use crate::http::{Answer, Page};
use crate::kernel::model::Packet;

const NAME: &[u8] = b"fibula";
const PATIENCE: Duration = Duration::from_secs(30);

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
    Explain(Packet),
    ExplainLabel { label: u32, input_device: Option<DeviceName> },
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
}

/// A query, and where to send its answer: a `Result` in JSON.
pub type Asked = (Query, oneshot::Sender<Vec<u8>>);

fn connect() -> io::Result<UnixStream> {
    UnixStream::connect_addr(&SocketAddr::from_abstract_name(NAME)?)
}

/// The right to write to this network namespace's kernel, for as long as it is held.
pub struct WriterLock(UnixListener);

impl WriterLock {
    pub fn take() -> Result<Self, String> {
        SocketAddr::from_abstract_name(NAME).and_then(|address| UnixListener::bind_addr(&address)).map(Self).map_err(
            |error| {
                if error.kind() != io::ErrorKind::AddrInUse {
                    return format!("cannot open the agent's socket: {error}");
                }
                let holder = connect().ok().and_then(|stream| getsockopt(&stream, sockopt::PeerCredentials).ok());
                let who = holder
                    .map_or(String::new(), |holder| format!(" (process {}, user {})", holder.pid(), holder.uid()));
                format!("another fibula{who} is already writing in this network namespace: stop it first")
            },
        )
    }

    /// Passes on queries from root and from our own user.
    pub async fn serve(self, queries: mpsc::Sender<Asked>) -> io::Result<()> {
        self.0.set_nonblocking(true)?;
        let listener = tokio::net::UnixListener::from_std(self.0)?;
        loop {
            match listener.accept().await {
                Ok((stream, _)) if stream.peer_cred().is_ok_and(|peer| is_trusted(peer.uid())) => {
                    tokio::spawn(tokio::time::timeout(PATIENCE, answer(stream, queries.clone())));
                }
                Ok(_) => {}
                // Giving up would give up the lock too.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

fn is_trusted(uid: u32) -> bool {
    uid == 0 || uid == nix::unistd::geteuid().as_raw()
}

async fn answer(mut stream: tokio::net::UnixStream, queries: mpsc::Sender<Asked>) -> Option<()> {
    let mut line = String::new();
    BufReader::new((&mut stream).take(4096)).read_line(&mut line).await.ok()?;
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
    let stream = connect().map_err(|_| "no agent is running in this network namespace: start `fibula agent`")?;
    let exchange = || -> io::Result<Result<T, String>> {
        stream.set_read_timeout(Some(PATIENCE))?;
        writeln!(&stream, "{}", serde_json::to_string(&query)?)?;
        let mut answer = Vec::new();
        io::BufReader::new(&stream).read_until(b'\n', &mut answer)?;
        Ok(serde_json::from_slice(&answer)?)
    };
    exchange()
        .map_err(|error| format!("the agent did not answer ({error}): ask as root, with the same version of fibula"))?
}
