//! The HTTP listener for metrics and health. It is on the host's network, so it can change nothing.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: u64 = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Page {
    Metrics,
    Liveness,
    Readiness,
}

/// A page's text, or why the answer is no.
pub type Answer = Result<String, String>;

/// Serves on another task for as long as the runtime lasts.
pub async fn start<Reply: Future<Output = Answer> + Send + 'static>(
    address: SocketAddr,
    answer: impl Fn(Page) -> Reply + Clone + Send + 'static,
) -> Result<(), String> {
    let listener = TcpListener::bind(address).await.map_err(|error| {
        format!("cannot serve metrics on {address}: {error}: change --metrics-address, or the chart's port")
    })?;
    tokio::spawn(async move {
        let mut open: VecDeque<AbortHandle> = VecDeque::new();
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            // The oldest gives way, so that a stranger's idle connections cannot make a probe fail.
            open.retain(|task| !task.is_finished());
            open.drain(..open.len().saturating_sub(MAX_CONNECTIONS)).for_each(|oldest| oldest.abort());
            open.push_back(tokio::spawn(timeout(TIMEOUT, exchange(stream, answer.clone()))).abort_handle());
        }
    });
    Ok(())
}

/// The page that a request's first line asks for, or else the status that refuses it.
pub fn page(request: &str) -> Result<Page, &'static str> {
    let target = request.strip_prefix("GET ").ok_or("405 Method Not Allowed")?;
    match target.split([' ', '?']).next() {
        Some("/metrics") => Ok(Page::Metrics),
        Some("/healthz") => Ok(Page::Liveness),
        Some("/readyz") => Ok(Page::Readiness),
        _ => Err("404 Not Found"),
    }
}

async fn exchange<Reply: Future<Output = Answer>>(
    mut stream: TcpStream,
    answer: impl Fn(Page) -> Reply,
) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).lines();
    let page = page(&lines.next_line().await?.unwrap_or_default());
    // Closing with the headers unread would reset the connection.
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let (status, body) = match page {
        Ok(page) => answer(page).await.map_or_else(|why| ("503 Service Unavailable", why), |body| ("200 OK", body)),
        Err(status) => (status, String::new()),
    };
    let format = if page == Ok(Page::Metrics) { "application/openmetrics-text; version=1.0.0" } else { "text/plain" };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {format}; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(response.as_bytes()).await
}
