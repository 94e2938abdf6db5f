//! The listening sockets, and the passwords on them.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;
use socket2::Socket;
use tokio::net::TcpListener;
use tokio::task::AbortHandle;

use super::{Shared, TICK, connection};
use crate::subsystems::LEAVE_PORT_FOR;
use crate::subsystems::bgp::{Config, passwords, socket};
use crate::support::Secret;

#[derive(Default)]
pub(super) struct Listener {
    wanted: Vec<(SocketAddr, Option<u32>)>,
    passwords: BTreeMap<IpNet, Secret>,
    /// Every peer can be called, and the spec does not name the port.
    can_do_without: bool,
    open: Vec<Open>,
    last_seen_taken: Option<Instant>,
    pub error: Option<String>,
}

struct Open {
    address: SocketAddr,
    socket: Socket,
    passwords: BTreeMap<IpNet, Secret>,
    accepting: Option<AbortHandle>,
}

impl Drop for Open {
    fn drop(&mut self) {
        if let Some(task) = &self.accepting {
            task.abort();
        }
        // The task lets go of its copy only later, and the port may be needed again at once.
        _ = self.socket.shutdown(Shutdown::Both);
    }
}

impl Listener {
    pub fn configure(&mut self, config: &Config, shared: &Arc<Shared>, now: Instant) {
        let any: [IpAddr; 2] = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        let addresses = if config.listen_addresses.is_empty() { &any[..] } else { &config.listen_addresses };
        // With no peers there is nobody to accept, and the port is left to others.
        let addresses = addresses.iter().filter(|_| config.listen_port != 0 && !config.peers.is_empty());
        let wanted = addresses.map(|address| ((*address, config.listen_port).into(), config.vrf)).collect();
        if wanted != self.wanted {
            (self.wanted, self.open) = (wanted, Vec::new());
        }
        self.passwords = passwords::keys(&config.peers);
        self.can_do_without = !config.insists_on_port && config.peers.iter().all(|peer| peer.link.dial_port.is_some());
        self.open_sockets(shared, now);
    }

    /// Call it again and again, so that a port that was taken is had once it is free.
    pub fn retry(&mut self, shared: &Arc<Shared>, now: Instant) {
        if self.open.is_empty() {
            self.open_sockets(shared, now);
        }
    }

    fn open_sockets(&mut self, shared: &Arc<Shared>, now: Instant) {
        let port = self.wanted.first().map_or(0, |(address, _)| address.port());
        self.error = self.try_open(shared, now).err().map(|error| {
            if error.kind() != io::ErrorKind::AddrInUse {
                return format!("cannot listen on port {port}, which needs CAP_NET_BIND_SERVICE, and CONFIG_TCP_MD5SIG for passwords: {error}");
            }
            self.last_seen_taken = Some(now);
            format!("port {port} is taken by another program, such as Calico's BIRD, so only outgoing sessions work: set listenPort to another, or to 0")
        });
    }

    /// Any error closes the sockets: they must never accept a peer whose password is not set.
    fn try_open(&mut self, shared: &Arc<Shared>, now: Instant) -> io::Result<()> {
        let mut all = std::mem::take(&mut self.open);
        if all.is_empty() {
            for (address, vrf) in self.wanted.iter().copied() {
                match socket::bind(address, vrf) {
                    Ok(socket) => all.push(Open { address, socket, passwords: BTreeMap::new(), accepting: None }),
                    // The kernel has no IPv6.
                    Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => {}
                    Err(error) => return Err(error),
                }
            }
            if self.can_do_without && self.last_seen_taken.is_some_and(|seen| now < seen + LEAVE_PORT_FOR) {
                return Ok(());
            }
        }
        for open in &mut all {
            open.set_passwords(&self.passwords)?;
            if open.accepting.is_none() {
                let _in_runtime = shared.runtime.enter();
                let task = shared.runtime.spawn(accept(socket::listen(&open.socket)?, shared.clone()));
                open.accepting = Some(task.abort_handle());
            }
        }
        self.open = all;
        Ok(())
    }
}

impl Open {
    fn set_passwords(&mut self, wanted: &BTreeMap<IpNet, Secret>) -> io::Result<()> {
        let of_family = wanted.iter().filter(|(peers, _)| peers.addr().is_ipv4() == self.address.is_ipv4());
        let old = std::mem::replace(&mut self.passwords, of_family.map(|(peers, key)| (*peers, key.clone())).collect());
        for (peers, key) in self.passwords.iter().filter(|(peers, key)| old.get(peers) != Some(key)) {
            socket::set_password(&self.socket, *peers, key.expose())?;
        }
        for peers in old.keys().filter(|peers| !self.passwords.contains_key(peers)) {
            socket::set_password(&self.socket, *peers, &[])?;
        }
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
