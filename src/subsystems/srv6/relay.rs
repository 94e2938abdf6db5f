//! Path MTU discovery through an SRv6 ingress (RFC 8754, section 5.4).
//!
//! Linux encapsulates a forwarded packet before it checks the size. "Packet too big" then goes to the
//! outer source, which is this node, and the real sender never hears of it. The agent passes it on.

use std::collections::HashSet;
use std::io::{self, Read};
use std::net::{Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::too_big::error_for_sender;
use crate::api::Kind;
use crate::plan::SelectedObjects;
use crate::support::RateLimit;

const ERRORS_PER_SECOND: u16 = 1000;

/// The last segments of our routes.
type Exits = HashSet<Ipv6Addr>;

#[derive(Default)]
pub struct Relay {
    exits: Arc<Mutex<Exits>>,
    /// The revision of the objects that the exits are from.
    synced: Option<u64>,
    is_running: bool,
}

fn lock(exits: &Mutex<Exits>) -> MutexGuard<'_, Exits> {
    exits.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Relay {
    /// Starts the thread, once there is a route to serve.
    pub fn serve(&mut self, objects: &SelectedObjects) -> io::Result<()> {
        if self.synced.replace(objects.revision()) != Some(objects.revision()) {
            *lock(&self.exits) =
                objects.intents(Kind::SRv6Route).filter_map(|(_, intent)| intent.tunnel_exit).collect();
        }
        if self.is_running || lock(&self.exits).is_empty() {
            return Ok(());
        }
        let ipv6 = open(Domain::IPV6, Protocol::ICMPV6, 2)?;
        // This one only sends, so it accepts a first byte that no IPv4 header has.
        let ipv4 = open(Domain::IPV4, Protocol::ICMPV4, 0)?;
        let exits = self.exits.clone();
        std::thread::Builder::new().name("srv6-mtu".to_owned()).spawn(move || run(&ipv4, &ipv6, &exits))?;
        self.is_running = true;
        Ok(())
    }
}

/// A raw socket that receives only what starts with `first_byte`.
fn open(domain: Domain, protocol: Protocol, first_byte: u32) -> io::Result<Socket> {
    use libc::{BPF_ABS, BPF_B, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
    let socket = Socket::new(domain, Type::RAW, Some(protocol))?;
    socket.attach_filter(&[
        SockFilter::new((BPF_LD | BPF_B | BPF_ABS) as u16, 0, 0, 0),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, 0, 1, first_byte),
        SockFilter::new(BPF_RET as u16, 0, 0, u32::MAX),
        SockFilter::new(BPF_RET as u16, 0, 0, 0),
    ])?;
    Ok(socket)
}

fn run(ipv4: &Socket, mut ipv6: &Socket, exits: &Mutex<Exits>) {
    let (mut buffer, mut limit) = ([0; 1280], RateLimit::default());
    loop {
        // An error here is about one packet, such as a bad checksum.
        let Ok(length) = ipv6.read(&mut buffer) else { continue };
        if let Some((sender, message)) = error_for_sender(&buffer[..length], |exit| lock(exits).contains(&exit))
            && limit.allow(ERRORS_PER_SECOND, Instant::now())
        {
            let socket = if sender.is_ipv4() { ipv4 } else { ipv6 };
            // With no route back there is nobody to tell.
            _ = socket.send_to_with_flags(&message, &SocketAddr::new(sender, 0).into(), libc::MSG_DONTWAIT);
        }
    }
}
