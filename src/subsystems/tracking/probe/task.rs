//! One device's probes, on a thread of their own.
//!
//! They use a packet socket both ways. So a ping takes its next hop even while the routes lead elsewhere, and its
//! answer is heard even where reverse-path filtering or a firewall would drop it.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::{Domain, SockFilter, Socket, Type};

use super::echo::{self, Echo};
use super::session::Session;
use crate::intent::{HopCheck, Method};
use crate::kernel::{Neighbors, tap};
use crate::net::protocol;

/// A ping that waits for its neighbour's MAC address is tried this many times in each interval.
const ATTEMPTS: u32 = 20;
const MAX_PACKETS_PER_WAKE: usize = 1000;

struct Entry {
    session: Session,
    token: u64,
    /// The sequence number of a ping that has yet to be sent.
    unsent: Option<u16>,
}

type Entries = Mutex<BTreeMap<HopCheck, Entry>>;

fn lock(entries: &Entries) -> MutexGuard<'_, BTreeMap<HopCheck, Entry>> {
    entries.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Dropping it ends the thread.
pub struct Prober {
    entries: Arc<Entries>,
    wake: UnixStream,
}

impl Prober {
    /// It calls `on_change` whenever a verdict changes.
    pub fn start(device_index: u32, on_change: impl Fn() + Send + 'static) -> io::Result<Self> {
        let (identifier, socket) = (fastrand::u16(..), Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?);
        socket.attach_filter(&reply_filter(identifier))?;
        tap::bind_to_arrivals(&socket, device_index)?;
        let (wake, woken) = UnixStream::pair()?;
        wake.set_nonblocking(true)?;
        woken.set_nonblocking(true)?;
        let entries = Arc::default();
        let task = Task { entries: Arc::clone(&entries), socket, identifier, neighbors: Neighbors::open()? };
        std::thread::Builder::new().name("probes".to_owned()).spawn(move || task.run(&woken, &on_change))?;
        Ok(Self { entries, wake })
    }

    /// Runs just these. One that was running goes on undisturbed.
    pub fn set(&self, checks: &[HopCheck]) {
        let mut entries = lock(&self.entries);
        entries.retain(|check, _| checks.contains(check));
        for check in checks {
            let session = Session::new(check.interval, check.failures, Instant::now());
            entries.entry(*check).or_insert(Entry { session, token: fastrand::u64(..), unsent: None });
        }
        _ = (&self.wake).write(&[0]);
    }

    pub fn is_up(&self, check: &HopCheck) -> Option<bool> {
        lock(&self.entries).get(check)?.session.is_up()
    }
}

struct Task {
    entries: Arc<Entries>,
    socket: Socket,
    identifier: u16,
    neighbors: Neighbors,
}

impl Task {
    fn run(mut self, mut woken: &UnixStream, on_change: &dyn Fn()) {
        while !matches!(woken.read(&mut [0; 64]), Ok(0)) {
            let sleep = self.advance(Instant::now(), on_change) + Duration::from_millis(1);
            let mut waiting = [self.socket.as_fd(), woken.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            _ = poll(&mut waiting, PollTimeout::try_from(sleep).unwrap_or(PollTimeout::MAX));
        }
    }

    /// Returns how long there is nothing to do for.
    fn advance(&mut self, now: Instant, on_change: &dyn Fn()) -> Duration {
        // What has arrived is read before any ping counts as lost.
        let mut buffer = [0; 128];
        let packets = std::iter::from_fn(|| {
            let length = (&self.socket).read(&mut buffer).ok()?;
            Some(Echo::from_reply(buffer.get(..length)?))
        });
        let replies: Vec<Echo> = packets.take(MAX_PACKETS_PER_WAKE).flatten().collect();

        let (entries, mut sleep) = (self.entries.clone(), Duration::from_hours(1));
        for (check, entry) in lock(&entries).iter_mut() {
            let before = entry.session.is_up();
            for reply in replies.iter().filter(|reply| reply.token == entry.token) {
                entry.session.receive(reply.sequence);
            }
            entry.unsent = entry.session.tick(now).or(entry.unsent);
            let token = entry.token;
            entry.unsent.take_if(|sequence| self.send(check, *sequence, token).is_some());
            if entry.session.is_up() != before {
                on_change();
            }
            let retry = entry.unsent.map_or(Duration::MAX, |_| check.interval / ATTEMPTS);
            sleep = sleep.min(retry).min(entry.session.next_ping().saturating_duration_since(now));
        }
        sleep
    }

    /// None while the neighbour's MAC address is not known.
    fn send(&mut self, check: &HopCheck, sequence: u16, token: u64) -> Option<()> {
        let mac = match check.method {
            Method::Probe { neighbor: Some(neighbor) } => self.neighbors.resolve(check.device_index, neighbor)?,
            _ => Vec::new(),
        };
        let packet = Echo { identifier: self.identifier, sequence, token }.request(check.source, check.target);
        let ether_type = if check.target.is_ipv4() { libc::ETH_P_IP } else { libc::ETH_P_IPV6 };
        // A packet that cannot be sent is what a probe is there to notice.
        _ = tap::send(&self.socket, check.device_index, ether_type, &mac, &packet);
        Some(())
    }
}

/// Classic BPF that passes only echo replies with our identifier, so that a router's other traffic costs us nothing.
fn reply_filter(identifier: u16) -> Vec<SockFilter> {
    use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
    let step = |code: u32, value: u32| SockFilter::new(code as u16, 0, 0, value);
    let ether_type = (libc::SKF_AD_OFF + libc::SKF_AD_PROTOCOL) as u32;
    let families = [
        (libc::ETH_P_IP, 9, protocol::ICMP, 20, echo::REPLY),
        (libc::ETH_P_IPV6, 6, protocol::ICMPV6, 40, echo::REPLY_V6),
    ];
    let mut program = Vec::new();
    for (family, protocol_at, protocol, message_at, reply) in families {
        let tests = [
            (BPF_H, ether_type, family as u32),
            (BPF_B, protocol_at, protocol.into()),
            (BPF_B, message_at, reply.into()),
            (BPF_H, message_at + 4, identifier.into()),
        ];
        // A failed test jumps over the later ones, and over the acceptance.
        for ((size, at, value), later) in tests.into_iter().zip([3, 2, 1, 0]) {
            program.push(step(BPF_LD | size | BPF_ABS, at));
            program.push(SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 2 * later + 1, value));
        }
        program.push(step(BPF_RET, u32::MAX));
    }
    program.push(step(BPF_RET, 0));
    program
}
