//! The listening socket, and the passwords on it.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use ipnet::IpNet;
use socket2::Socket;
use tokio::net::TcpListener;
use tokio::task::AbortHandle;

use super::{Shared, TICK, connection};
use crate::subsystems::bgp::{Config, Password, socket};
use crate::support::Secret;

#[derive(Default)]
pub(super) struct Listener {
    open: Option<Open>,
    pub error: Option<String>,
}

struct Open {
    port: u16,
    socket: Socket,
    passwords: BTreeMap<IpNet, Secret>,
    accepting: Option<AbortHandle>,
}

impl Drop for Open {
    fn drop(&mut self) {
        if let Some(task) = &self.accepting {
            task.abort();
        }
    }
}

impl Listener {
    /// Makes the socket match `config`. It is called again and again, so a port that was taken is had once it is free.
    pub fn follow(&mut self, config: &Config, shared: &Arc<Shared>) {
        let port = config.listen_port;
        // With no peers there is nobody to accept, and the port is left to others.
        let is_wanted = port != 0 && !config.peers.is_empty();
        self.open.take_if(|open| !is_wanted || open.port != port);
        self.error = is_wanted.then(|| self.try_follow(config, shared).err()).flatten().map(|error| match error.kind() {
            io::ErrorKind::AddrInUse => {
                format!("port {port} is taken by another program, such as Calico's BIRD, so only outgoing sessions work: set listenPort to another, or to 0")
            }
            _ => format!("cannot listen on port {port}, which needs CAP_NET_BIND_SERVICE, and CONFIG_TCP_MD5SIG for passwords: {error}"),
        });
    }

    /// Any error closes the socket: it must never accept a peer whose password is not set.
    fn try_follow(&mut self, config: &Config, shared: &Arc<Shared>) -> io::Result<()> {
        let mut open = match self.open.take() {
            Some(open) => open,
            None => Open {
                port: config.listen_port,
                socket: socket::bind(config.listen_port)?,
                passwords: BTreeMap::new(),
                accepting: None,
            },
        };
        let keys = config.peers.iter().filter_map(|peer| match &peer.link.password {
            Password::Key(key) => Some((peer.addresses, key.clone())),
            Password::None | Password::Missing => None,
        });
        let old = std::mem::replace(&mut open.passwords, keys.collect());
        for (peers, key) in open.passwords.iter().filter(|(peers, key)| old.get(peers) != Some(key)) {
            socket::set_password(&open.socket, true, *peers, key.expose())?;
        }
        for peers in old.keys().filter(|peers| !open.passwords.contains_key(peers)) {
            socket::set_password(&open.socket, true, *peers, &[])?;
        }
        if open.accepting.is_none() {
            let _in_runtime = shared.runtime.enter();
            open.accepting =
                Some(shared.runtime.spawn(accept(socket::listen(&open.socket)?, shared.clone())).abort_handle());
        }
        self.open = Some(open);
        Ok(())
    }
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => _ = tokio::spawn(connection::run(shared.clone(), stream, false)),
            Err(error) => {
                tracing::warn!("cannot accept a BGP connection: {error}");
                tokio::time::sleep(4 * TICK).await;
            }
        }
    }
}
