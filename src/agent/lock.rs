//! The writer's socket: how commands find the agent, and what keeps a second writer out.
//!
//! An abstract Unix socket belongs to one network namespace and goes away with its process, so agents in different
//! namespaces never collide, and a crash leaves no stale lock. But anyone can take any such name. So a socket counts
//! only if its owner could write to the kernel, and a writer that finds its name taken by anyone else picks another.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::{fs, io};

use nix::sys::socket::{UnixCredentials, getsockopt, sockopt};
use socket2::{Domain, SockAddr, Socket, Type};

const NAME: &str = "fibula";
const CAP_NET_ADMIN: u32 = 12;

/// The right to write to this network namespace's kernel, for as long as it is held.
pub struct WriterLock(UnixListener);

impl WriterLock {
    pub fn take() -> Result<Self, String> {
        let (name, listener) = listen(NAME.to_owned())
            .or_else(|_| listen(format!("{NAME}-{:016x}", fastrand::u64(..))))
            .map_err(|error| format!("cannot open the agent's socket: {error}"))?;
        // Of two that start at once, at least one sees the other, because each listens before it looks.
        match names().into_iter().filter(|other| *other != name).find_map(|other| connect(&other)) {
            Some((_, holder)) => Err(format!(
                "another fibula (process {}, user {}) is already writing in this network namespace: stop it first, \
                 or run `fibula confirm` if it waits for that",
                holder.pid(),
                holder.uid()
            )),
            None => Ok(Self(listener)),
        }
    }

    /// It does not block.
    pub fn listener(&self) -> &UnixListener {
        &self.0
    }

    pub fn into_listener(self) -> UnixListener {
        self.0
    }
}

fn listen(name: String) -> io::Result<(String, UnixListener)> {
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
    listener.set_nonblocking(true)?;
    Ok((name, listener))
}

/// Each name that a writer could have.
fn names() -> BTreeSet<String> {
    let table = fs::read("/proc/thread-self/net/unix").unwrap_or_default();
    let (table, prefix) = (String::from_utf8_lossy(&table), format!("{NAME}-"));
    let listed = table.lines().filter_map(|line| line.rsplit_once(" @").map(|(_, name)| name));
    listed.filter(|name| name.starts_with(&prefix)).chain([NAME]).map(str::to_owned).collect()
}

/// None unless a writer has this name.
fn connect(name: &str) -> Option<(UnixStream, UnixCredentials)> {
    // A stranger who never accepts must not be able to hold us up.
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None).ok()?;
    socket.connect(&SockAddr::unix(format!("\0{name}")).ok()?).ok()?;
    socket.set_nonblocking(false).ok()?;
    let owner = getsockopt(&socket, sockopt::PeerCredentials).ok()?;
    (is_root_or_us(owner) || has_net_admin(owner)).then(|| (OwnedFd::from(socket).into(), owner))
}

pub fn connect_to_writer() -> Option<UnixStream> {
    connect(NAME).or_else(|| names().iter().find_map(|name| connect(name))).map(|(stream, _)| stream)
}

pub fn may_ask(stream: &impl AsFd) -> bool {
    getsockopt(stream, sockopt::PeerCredentials).is_ok_and(is_root_or_us)
}

fn is_root_or_us(user: UnixCredentials) -> bool {
    user.uid() == 0 || user.uid() == nix::unistd::geteuid().as_raw()
}

/// For an agent that has a user of its own. Capabilities in another user namespace, or from a setuid program that was
/// handed the socket, are anyone's to have.
fn has_net_admin(owner: UnixCredentials) -> bool {
    let read = |process: &str, file: &str| fs::read_to_string(format!("/proc/{process}/{file}")).unwrap_or_default();
    let process = owner.pid().to_string();
    let status = read(&process, "status");
    let field = |name: &str| status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default();
    u64::from_str_radix(field("CapEff:").trim(), 16).is_ok_and(|held| held >> CAP_NET_ADMIN & 1 == 1)
        && field("Uid:").split_whitespace().all(|uid| uid.parse() == Ok(owner.uid()))
        && read(&process, "uid_map") == read("self", "uid_map")
}
