//! The HTTP listener for metrics and health. It is on the host's network, so it can change nothing.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::header::CONTENT_TYPE;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Page {
    Metrics,
    Liveness,
    Readiness,
}

/// A page's text, or why the answer is no.
pub type PageText = Result<String, String>;

/// Serves on another task for as long as the runtime lasts.
pub async fn start<Reply: Future<Output = PageText> + Send + 'static>(
    address: SocketAddr,
    answer: impl Fn(Page) -> Reply + Clone + Send + Sync + 'static,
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
            for oldest in open.drain(..open.len().saturating_sub(MAX_CONNECTIONS)) {
                oldest.abort();
            }
            open.push_back(tokio::spawn(timeout(TIMEOUT, serve(stream, answer.clone()))).abort_handle());
        }
    });
    Ok(())
}

async fn serve<Reply: Future<Output = PageText>>(
    stream: TcpStream,
    answer: impl Fn(Page) -> Reply,
) -> hyper::Result<()> {
    let service = service_fn(|request| respond(request, &answer));
    let mut server = http1::Builder::new();
    server.keep_alive(false).half_close(true).title_case_headers(true).max_buf_size(MAX_REQUEST_BYTES);
    server.serve_connection(TokioIo::new(stream), service).await
}

async fn respond<Reply: Future<Output = PageText>>(
    request: Request<Incoming>,
    answer: &impl Fn(Page) -> Reply,
) -> hyper::http::Result<Response<String>> {
    let page = match request.uri().path() {
        _ if request.method() != Method::GET => Err(StatusCode::METHOD_NOT_ALLOWED),
        "/metrics" => Ok(Page::Metrics),
        "/healthz" => Ok(Page::Liveness),
        "/readyz" => Ok(Page::Readiness),
        _ => Err(StatusCode::NOT_FOUND),
    };
    let (status, body) = match page {
        Ok(page) => {
            answer(page).await.map_or_else(|why| (StatusCode::SERVICE_UNAVAILABLE, why), |body| (StatusCode::OK, body))
        }
        Err(status) => (status, String::new()),
    };
    let format = if page == Ok(Page::Metrics) { "application/openmetrics-text; version=1.0.0" } else { "text/plain" };
    Response::builder().status(status).header(CONTENT_TYPE, format!("{format}; charset=utf-8")).body(body)
}
