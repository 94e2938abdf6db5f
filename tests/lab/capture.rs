//! Watching packets and the kernel's notifications.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;

use super::{Daemon, Host, until_contains};

/// A running tcpdump, which decodes packets with none of our code.
pub struct Capture(Daemon);

impl Capture {
    /// `arguments` are tcpdump's: the device, then any flags and a filter.
    pub fn start(host: &Host, arguments: &str) -> Self {
        let daemon =
            host.start(&format!("tcpdump -Z root -n -l -t -v --immediate-mode -s 2000 -B 32768 -i {arguments}"));
        until_contains("listening on", || daemon.log());
        Self(daemon)
    }

    /// Waits for some text, and returns everything so far.
    #[track_caller]
    pub fn until(&self, wanted: &str) -> String {
        until_contains(wanted, || self.0.log())
    }

    /// Waits for a packet whose decoding has each of these in it.
    #[track_caller]
    pub fn until_packet(&self, parts: &[&str]) {
        super::eventually(&format!("a packet has {parts:?}"), || {
            let text = self.0.log().replace("\n\t", " ").replace("\n ", " ");
            if text.lines().any(|packet| parts.iter().all(|part| packet.contains(part))) { Ok(()) } else { Err(text) }
        });
    }
}

/// Hears of every change to links, addresses, routes, labels, rules, filters and forwarding settings.
pub struct Monitor(Arc<Socket>);

impl Monitor {
    pub fn start(host: &Host) -> Self {
        // The kernel tells of a change of carrier up to a second late, and that would look like a write.
        let is_settled = |flags: InterfaceFlags| {
            flags.contains(InterfaceFlags::IFF_RUNNING) == flags.contains(InterfaceFlags::IFF_LOWER_UP)
        };
        super::until("every link's state has settled", || {
            host.enter(|| getifaddrs().unwrap().all(|link| is_settled(link.flags)))
        });
        let mut socket = host.enter(|| Socket::new(NETLINK_ROUTE).unwrap());
        socket.bind(&SocketAddr::new(0, 0)).unwrap();
        socket.set_non_blocking(true).unwrap();
        [1, 4, 5, 7, 8, 9, 11, 19, 24, 25, 27, 29, 32]
            .into_iter()
            .for_each(|group| socket.add_membership(group).unwrap());
        Self(Arc::new(socket))
    }

    /// The types of the messages so far. The kernel queues each before the write that causes it returns.
    pub fn heard(&self) -> Vec<u16> {
        let next = || match self.0.recv_from_full() {
            Ok((message, _)) => Some(u16::from_ne_bytes([message[4], message[5]])),
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => None,
            Err(error) => panic!("too many changes to count: {error}"),
        };
        std::iter::from_fn(next).collect()
    }

    /// A thread that waits until a route is added or replaced, and tells when that was.
    pub fn time_new_route(&self) -> JoinHandle<Instant> {
        self.time_next(libc::RTM_NEWROUTE)
    }

    pub fn time_next(&self, message_type: u16) -> JoinHandle<Instant> {
        let socket = self.0.clone();
        std::thread::spawn(move || until_message(&socket, message_type))
    }

    #[track_caller]
    pub fn assert_silent(&self) {
        assert_eq!(self.heard(), [0; 0], "the kernel was written to");
    }
}

fn until_message(socket: &Socket, message_type: u16) -> Instant {
    socket.set_non_blocking(false).unwrap();
    loop {
        match socket.recv_from_full() {
            Ok((message, _)) if message[4..6] == message_type.to_ne_bytes() => break,
            Ok(_) => {}
            // A burst overflowed the queue. Linux says so first, but keeps the messages that did fit.
            Err(error) => assert_eq!(error.raw_os_error(), Some(libc::ENOBUFS), "{error}"),
        }
    }
    socket.set_non_blocking(true).unwrap();
    Instant::now()
}
