//! One link's sockets, on a thread of their own so that nothing else in the agent delays a HELLO.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, InterfaceIndexOrAddress, SockFilter, Socket, Type};

use super::{Feed, FeedSettings, Hello, LeaseRow, Message, Output, Receiver, ReceiverSettings, hello};
use crate::api::{LEASE_PORT, LinkEnd};
use crate::intent::Leases;
use crate::kernel::tap;
use crate::support::Secret;
use crate::support::auth::Key;

/// The most datagrams between two looks at the timers.
const BATCH: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub enum Settings {
    Feed(FeedSettings),
    Receiver(ReceiverSettings),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub device_index: u32,
    /// None while its Secret is missing. Leases then run on, and none is made or extended.
    pub key: Option<Secret>,
    pub settings: Settings,
}

enum End {
    Feed(Box<Feed>),
    Receiver(Receiver),
}

struct Sockets {
    /// A feed writes HELLOs to this, and a receiver reads them from it.
    link: Socket,
    leases: UdpSocket,
}

/// One end at work. Dropping it tells nobody, so the other ends take it for a restart.
pub struct Running {
    pub config: Config,
    end: Arc<Mutex<End>>,
    /// Closing this stops the thread, and a byte first makes it take its leave.
    control: UnixStream,
    thread: JoinHandle<()>,
}

fn lock(end: &Mutex<End>) -> MutexGuard<'_, End> {
    end.lock().unwrap_or_else(PoisonError::into_inner)
}

fn udp(address: Ipv4Addr, port: u16) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
    // The address may not be there yet, and for the last LEAVE it has already gone.
    socket.set_ip_transparent_v4(!address.is_unspecified())?;
    socket.bind(&SocketAddrV4::new(address, port).into())?;
    Ok(socket)
}

impl Sockets {
    fn open(config: &Config) -> io::Result<Self> {
        let index = config.device_index;
        let (link, leases) = match &config.settings {
            Settings::Feed(feed) => {
                let (link, leases) = (udp(feed.address.addr(), hello::PORT)?, udp(feed.tunnel_address, LEASE_PORT)?);
                link.bind_device_by_index_v4(index.try_into().ok())?;
                link.set_multicast_ttl_v4(1).and(link.set_multicast_loop_v4(false))?;
                // After a restart, every receiver writes at once.
                _ = setsockopt(&leases, sockopt::RcvBufForce, &(16 << 20));
                (link, leases)
            }
            Settings::Receiver(_) => {
                let leases = udp(Ipv4Addr::UNSPECIFIED, 0)?;
                // Only so that the device lets the group's frames through.
                leases.join_multicast_v4_n(&hello::GROUP, &InterfaceIndexOrAddress::Index(index))?;
                (hello_tap(index)?, leases)
            }
        };
        Ok(Self { link, leases: leases.into() })
    }

    /// What cannot be sent is as good as lost, which the protocol allows for.
    fn send(&self, output: &Output, key: Option<&Key>) {
        _ = match (output, key) {
            (Output::Hello(hello), _) => {
                self.link.send_to(&hello.encode(), &SocketAddrV4::new(hello::GROUP, hello::PORT).into())
            }
            (Output::Message(to, message), Some(key)) => self.leases.send_to(&message.encode(key), to),
            (Output::Message(..), None) => return,
        };
    }
}

/// Hears the IPv4 packets to the announcement group, whatever the device's addresses and filters on reverse paths.
fn hello_tap(index: u32) -> io::Result<Socket> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
    socket.attach_filter(&[
        SockFilter::new((BPF_LD | BPF_W | BPF_ABS) as u16, 0, 0, 16),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, hello::GROUP.to_bits()),
        SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX),
        SockFilter::new(BPF_RET as u16, 0, 0, 0),
    ])?;
    tap::bind(&socket, index, libc::ETH_P_IP)?;
    Ok(socket)
}

fn source_towards(feed: Ipv4Addr) -> Option<Ipv4Addr> {
    let probe = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).ok()?;
    match probe.connect((feed, LEASE_PORT)).and_then(|()| probe.local_addr()).ok()?.ip() {
        IpAddr::V4(source) => Some(source),
        IpAddr::V6(_) => None,
    }
}

impl End {
    /// Takes in what has arrived, sends what is due, and says when to do so again.
    fn work(&mut self, sockets: &Sockets, key: Option<&Key>, now: Instant) -> Instant {
        let mut buffer = [0; 1500];
        for _ in 0..BATCH {
            let Ok(length) = (&sockets.link).read(&mut buffer) else { break };
            if let (Self::Receiver(receiver), Some((sender, hello))) =
                (&mut *self, Hello::from_packet(&buffer[..length]))
            {
                receiver.hear(sender, hello, source_towards(hello.tunnel_address), now);
            }
        }
        for _ in 0..BATCH {
            let Ok((length, SocketAddr::V4(from))) = sockets.leases.recv_from(&mut buffer) else { break };
            match (&mut *self, key.and_then(|key| Message::decode(&buffer[..length], key))) {
                (Self::Feed(feed), Some(message)) => feed.receive(from, &message, now),
                (Self::Receiver(receiver), Some(message)) => receiver.receive(&message, now),
                (_, None) => {}
            }
        }
        let (next, outbox) = match self {
            Self::Feed(feed) => (feed.tick(now), &mut feed.outbox),
            Self::Receiver(receiver) => (receiver.tick(now), &mut receiver.outbox),
        };
        for output in outbox.drain(..) {
            sockets.send(&output, key);
        }
        next
    }

    /// Changes whenever the agent has something to collect.
    fn state(&self) -> (u64, Option<(Leases, LinkEnd)>) {
        match self {
            Self::Feed(feed) => (feed.revision(), None),
            Self::Receiver(receiver) => (0, Some((receiver.leases(), receiver.report()))),
        }
    }
}

fn run(end: &Mutex<End>, sockets: &Sockets, key: Option<&Key>, mut control: &UnixStream, on_change: impl Fn()) {
    let (mut told, mut is_leaving) = (None, false);
    loop {
        let mut end = lock(end);
        let next = end.work(sockets, key, Instant::now());
        if is_leaving && matches!(&*end, End::Receiver(receiver) if receiver.has_left()) {
            return;
        }
        let state = Some(end.state());
        drop(end);
        if state != told {
            told = state;
            on_change();
        }
        let files = [sockets.link.as_fd(), sockets.leases.as_fd(), control.as_fd()];
        let mut waiting = files.map(|file| PollFd::new(file, PollFlags::POLLIN));
        let sleep = next.saturating_duration_since(Instant::now()) + Duration::from_millis(1);
        _ = poll(
            &mut waiting[..if is_leaving { 2 } else { 3 }],
            PollTimeout::try_from(sleep).unwrap_or(PollTimeout::ZERO),
        );
        match control.read(&mut [0]) {
            Ok(0) if !is_leaving => return,
            Ok(1) => is_leaving = true,
            _ => {}
        }
    }
}

impl Running {
    /// `sequence` is a feed's first sequence number.
    pub fn start(
        config: Config,
        earlier: &Leases,
        sequence: u16,
        on_change: impl Fn() + Send + 'static,
    ) -> io::Result<Self> {
        let (sockets, now) = (Sockets::open(&config)?, Instant::now());
        let end = Arc::new(Mutex::new(match config.settings.clone() {
            Settings::Feed(settings) => End::Feed(Box::new(Feed::new(settings, earlier, sequence, now))),
            Settings::Receiver(settings) => End::Receiver(Receiver::new(settings, earlier, now)),
        }));
        let (control, theirs) = UnixStream::pair()?;
        theirs.set_nonblocking(true)?;
        let (shared, key) = (end.clone(), config.key.as_ref().map(|secret| Key::new(secret.expose())));
        let work = move || {
            run(&shared, &sockets, key.as_ref(), &theirs, on_change);
            if let End::Feed(feed) = &mut *lock(&shared) {
                for output in &feed.outbox {
                    sockets.send(output, None);
                }
            }
        };
        let thread = std::thread::Builder::new().name("dtcp".to_owned()).spawn(work)?;
        Ok(Self { config, end, control, thread })
    }

    /// Stops it for a successor, and returns what that starts from.
    pub fn hand_over(self) -> (Leases, u16) {
        drop(self.control);
        _ = self.thread.join();
        match &*lock(&self.end) {
            End::Feed(feed) => (feed.leases(), feed.sequence.wrapping_add(1)),
            End::Receiver(receiver) => (receiver.leases(), 0),
        }
    }

    /// A feed says LEAVE, and a receiver releases its leases in the background.
    pub fn leave(self) {
        let is_feed = match &mut *lock(&self.end) {
            End::Feed(feed) => {
                feed.leave();
                true
            }
            End::Receiver(receiver) => {
                receiver.leave(Instant::now());
                false
            }
        };
        if is_feed { _ = self.hand_over() } else { _ = (&self.control).write(&[1]) }
    }

    /// Its leases, its report, and why a receiver has no lease.
    pub fn snapshot(&self) -> (Leases, LinkEnd, Option<String>) {
        match &*lock(&self.end) {
            End::Feed(feed) => (feed.leases(), feed.report(), None),
            End::Receiver(receiver) => (receiver.leases(), receiver.report(), receiver.warning()),
        }
    }

    pub fn rows(&self, link: &str) -> Vec<LeaseRow> {
        match &*lock(&self.end) {
            End::Feed(feed) => feed.rows(link, Instant::now()).collect(),
            End::Receiver(receiver) => receiver.rows(link, Instant::now()).collect(),
        }
    }
}
