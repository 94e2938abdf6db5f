//! Finding out whether the network still leads to the API server.

use std::io::ErrorKind;
use std::time::Duration;

use kube::{Client, Config};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};

const TIMEOUT: Duration = Duration::from_millis(1200);
const CONNECTION_ATTEMPTS: usize = 2;

#[derive(Clone)]
pub struct ServerProbe {
    client: Client,
    host: String,
    port: u16,
}

impl ServerProbe {
    pub fn new(client: Client, config: &Config) -> Self {
        let first_hop = config.proxy_url.as_ref().unwrap_or(&config.cluster_url);
        let port = first_hop.port_u16().unwrap_or(if first_hop.scheme_str() == Some("http") { 80 } else { 443 });
        Self { client, host: first_hop.host().unwrap_or_default().trim_matches(['[', ']']).to_owned(), port }
    }

    pub fn client(&self) -> Client {
        self.client.clone()
    }

    /// A server that is slow or stopped is still reached: no route of ours is to blame for that.
    pub async fn reaches_server(self) -> bool {
        if let Ok(Ok(_) | Err(kube::Error::Api(_))) = timeout(TIMEOUT, self.client.apiserver_version()).await {
            return true;
        }
        for _ in 0..CONNECTION_ATTEMPTS {
            let deadline = Instant::now() + TIMEOUT;
            match timeout(TIMEOUT, TcpStream::connect((self.host.as_str(), self.port))).await {
                Ok(Ok(_)) => return true,
                Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => return true,
                _ => sleep_until(deadline).await,
            }
        }
        false
    }
}
