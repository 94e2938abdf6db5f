//! BFD's sockets, on a thread of their own, because its deadlines are the shortest in the agent.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{IpAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::session::{Session, Timers};
use super::socket::{self, MULTIHOP_PORT, Receiver, SINGLE_HOP_PORT};
use super::wire::{Packet, State};
use crate::subsystems::LEAVE_PORT_FOR;

/// Timers are looked at no more often than this, however many sessions there are, and no less often than that.
const MIN_SLEEP: Duration = Duration::from_millis(2);
const MAX_SLEEP: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Peer {
    pub address: IpAddr,
    /// The index of its device, if the main table's routes do not lead there.
    pub device: Option<u32>,
}

impl From<IpAddr> for Peer {
    fn from(address: IpAddr) -> Self {
        Self { address, device: None }
    }
}

#[derive(Clone, Copy)]
pub struct Status {
    pub state: State,
    /// None until it has been up once. A peer that turns BFD off has not failed.
    pub has_failed: Option<bool>,
}

/// Gets each change of a session's state, and whether that is a failure.
type Listener = Arc<dyn Fn(Peer, bool) + Send + Sync>;

struct Entry {
    session: Session,
    has_failed: Option<bool>,
    socket: Arc<UdpSocket>,
    local: IpAddr,
    /// Our guess at first, and then whichever the peer uses.
    port: u16,
    /// By client. They share the session (RFC 5882, section 3.1), and the fastest sets its pace.
    users: BTreeMap<u64, (Timers, Listener)>,
}

#[derive(Default)]
struct Table {
    entries: HashMap<Peer, Entry>,
    /// One sending socket for each local address and device, for as long as some session holds it.
    senders: HashMap<(IpAddr, Option<u32>), Weak<UdpSocket>>,
    /// Empty while no thread runs.
    receivers: Vec<Arc<Receiver>>,
    /// Until then they are left to the program that had them, which may only be restarting.
    ports_left_until: Option<Instant>,
    clients: u64,
}

/// The node's one owner of BFD's ports. It takes no port and no thread while there is no session.
#[derive(Clone, Default)]
pub struct Service(Arc<Mutex<Table>>);

/// One protocol's sessions.
pub struct Client {
    service: Service,
    id: u64,
    listener: Listener,
    /// Why sessions cannot run.
    pub error: Option<String>,
}

impl Service {
    pub fn client(&self, listener: impl Fn(Peer, bool) + Send + Sync + 'static) -> Client {
        let mut table = self.lock();
        table.clients += 1;
        Client { service: self.clone(), id: table.clients, listener: Arc::new(listener), error: None }
    }

    fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn listen(&self, table: &mut Table) -> io::Result<()> {
        if table.receivers.is_empty() {
            let receivers = table.open_ports()?;
            let service = self.clone();
            std::thread::Builder::new().name("bfd".to_owned()).spawn(move || run(&service))?;
            table.receivers.extend(receivers.map(Arc::new));
        }
        let Table { entries, receivers, .. } = table;
        for device in entries.keys().filter_map(|peer| peer.device) {
            if receivers.iter().all(|receiver| receiver.device != Some(device)) {
                let beside =
                    receivers.iter().filter(|receiver| receiver.device.is_none()).map(|main| main.beside(device));
                receivers.extend(beside.collect::<io::Result<Vec<_>>>()?.into_iter().map(Arc::new));
            }
        }
        Ok(())
    }
}

impl Client {
    /// Starts or changes the session with `peer`.
    pub fn set(&mut self, local: IpAddr, peer: Peer, timers: Timers) {
        let outcome = self.service.lock().join(local, peer, self.id, (timers, self.listener.clone()));
        self.retry();
        self.error = outcome.err().map(|error| format!("cannot send BFD from {local}: {error}")).or(self.error.take());
    }

    pub fn end(&mut self, peer: Peer) {
        self.service.lock().leave(peer, self.id);
        self.retry();
    }

    pub fn retry(&mut self) {
        let mut table = self.service.lock();
        let has_sessions = table.entries.values().any(|entry| entry.users.contains_key(&self.id));
        let advice = "only one program on a node can run BFD, so remove bfd, or stop the other and restart the agent";
        let error = has_sessions.then(|| self.service.listen(&mut table).err()).flatten();
        self.error =
            error.map(|error| format!("cannot use UDP ports {SINGLE_HOP_PORT} and {MULTIHOP_PORT}: {error}: {advice}"));
    }

    pub fn status(&self, peer: Peer) -> Option<Status> {
        let table = self.service.lock();
        let entry = table.entries.get(&peer).filter(|entry| entry.users.contains_key(&self.id))?;
        Some(Status { state: entry.session.state, has_failed: entry.has_failed })
    }

    pub fn stop(&mut self) {
        let mut table = self.service.lock();
        for peer in Vec::from_iter(table.entries.keys().copied()) {
            table.leave(peer, self.id);
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Table {
    fn open_ports(&mut self) -> io::Result<[Receiver; 2]> {
        if self.ports_left_until.is_some_and(|until| Instant::now() < until) {
            return Err(io::Error::from_raw_os_error(libc::EADDRINUSE));
        }
        let opened = Receiver::open(SINGLE_HOP_PORT).and_then(|first| Ok([first, Receiver::open(MULTIHOP_PORT)?]));
        let is_taken = opened.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse);
        self.ports_left_until = is_taken.then(|| Instant::now() + LEAVE_PORT_FOR);
        opened
    }

    fn join(&mut self, local: IpAddr, peer: Peer, client: u64, user: (Timers, Listener)) -> io::Result<()> {
        // Another client's session serves, whichever address it runs from.
        let serves = |entry: &Entry| entry.local == local || entry.users.keys().any(|other| *other != client);
        if !self.entries.get(&peer).is_some_and(serves) {
            let known = self.senders.get(&(local, peer.device)).and_then(Weak::upgrade);
            let socket = known.map_or_else(|| socket::sender(local, peer.device).map(Arc::new), Ok)?;
            self.senders.insert((local, peer.device), Arc::downgrade(&socket));
            let is_neighbor = peer.device.is_some() || socket::is_on_link(peer.address);
            let port = if is_neighbor { SINGLE_HOP_PORT } else { MULTIHOP_PORT };
            let session = Session::new(fastrand::u32(1..), user.0, Instant::now());
            self.entries.insert(peer, Entry { session, has_failed: None, socket, local, port, users: BTreeMap::new() });
        }
        if let Some(entry) = self.entries.get_mut(&peer) {
            entry.users.insert(client, user);
            entry.set_pace();
        }
        Ok(())
    }

    fn leave(&mut self, peer: Peer, client: u64) {
        let Some(entry) = self.entries.get_mut(&peer) else { return };
        entry.users.remove(&client);
        entry.set_pace();
        if entry.users.is_empty() {
            entry.send(peer, entry.session.admin_down());
            self.entries.remove(&peer);
        }
    }
}

impl Entry {
    fn set_pace(&mut self) {
        let all = self.users.values().map(|(timers, _)| *timers);
        if let Some(fastest) = all.min_by_key(|timers| timers.interval * timers.multiplier.into()) {
            self.session.set_timers(fastest);
        }
    }

    fn send(&self, peer: Peer, packet: Packet) {
        // A packet that cannot be sent is what BFD is there to notice.
        _ = self.socket.send_to(&packet.encode(), (peer.address, self.port));
    }

    /// Runs one step of the session, which says whether the path has failed, and then sends what is due.
    fn advance(&mut self, peer: Peer, now: Instant, step: impl FnOnce(&mut Session) -> bool) {
        let before = self.session.state;
        let has_failed = step(&mut self.session);
        if has_failed || self.session.state == State::Up {
            self.has_failed = Some(has_failed);
        }
        if self.session.state != before {
            for (_, listener) in self.users.values() {
                listener(peer, has_failed);
            }
        }
        while let Some(packet) = self.session.send(fastrand::f32(), now) {
            self.send(peer, packet);
        }
    }
}

fn run(service: &Service) {
    let mut next_scan = Instant::now();
    loop {
        let receivers = service.lock().receivers.clone();
        let mut waiting: Vec<_> =
            receivers.iter().map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
        let sleep = next_scan.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
        _ = poll(&mut waiting, PollTimeout::try_from(sleep).unwrap_or(PollTimeout::ZERO));
        drop(receivers);

        let (mut table, now) = (service.lock(), Instant::now());
        let Table { entries, receivers, .. } = &mut *table;
        if entries.is_empty() {
            return receivers.clear();
        }
        // What has arrived is read before any timer is believed, but a flood cannot keep the timers from running.
        let most = 1000 + 8 * entries.len();
        for receiver in receivers.iter() {
            for (address, packet) in std::iter::from_fn(|| receiver.receive()).take(most) {
                let peer = Some(Peer { address, device: receiver.device }).filter(|peer| entries.contains_key(peer));
                let peer = peer.unwrap_or(address.into());
                let Some((entry, packet)) = entries.get_mut(&peer).zip(packet) else { continue };
                // Once it is up, it keeps to the port that it came up on.
                if entry.session.state != State::Up {
                    entry.port = receiver.port;
                }
                let is_on_port = entry.port == receiver.port;
                entry.advance(peer, now, |session| is_on_port && session.receive(packet, now));
                next_scan = next_scan.min(entry.session.next_event().max(now + MIN_SLEEP));
            }
        }
        if now >= next_scan {
            next_scan = now + MAX_SLEEP;
            for (peer, entry) in entries.iter_mut() {
                entry.advance(*peer, now, |session| session.expire(now));
                next_scan = next_scan.min(entry.session.next_event().max(now + MIN_SLEEP));
            }
            receivers.retain(|receiver| {
                receiver.device.is_none() || entries.keys().any(|peer| peer.device == receiver.device)
            });
        }
    }
}
