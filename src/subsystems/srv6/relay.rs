//! Path MTU discovery through an SRv6 ingress (RFC 8754, section 5.4).
//!
//! "Packet too big" from a narrower link further on goes to the outer source, which is this node, and the real sender
//! never hears of it. The agent passes it on, in the sender's VRF.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, Read};
use std::net::{Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::too_big::error_for_sender;
use crate::api::Kind;
use crate::plan::SelectedObjects;
use crate::support::RateLimit;

const ERRORS_PER_SECOND: u16 = 1000;

/// The last segment of each of our tunnels, with the indexes of the VRFs that use it.
type Exits = HashMap<Ipv6Addr, BTreeSet<Option<u32>>>;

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
            let mut exits = Exits::new();
            let intents = objects.intents(Kind::SRv6Route).chain(objects.intents(Kind::SRv6Node));
            for (exit, vrf) in intents.flat_map(|(_, intent)| &intent.tunnel_exits) {
                exits.entry(*exit).or_default().insert(*vrf);
            }
            *lock(&self.exits) = exits;
        }
        if self.is_running || lock(&self.exits).is_empty() {
            return Ok(());
        }
        let errors = open(Domain::IPV6, Protocol::ICMPV6, 2)?;
        // These only send, so they accept a first byte that no packet has.
        let (ipv4, ipv6) = (open(Domain::IPV4, Protocol::ICMPV4, 0)?, open(Domain::IPV6, Protocol::ICMPV6, 0)?);
        let exits = self.exits.clone();
        std::thread::Builder::new().name("srv6-mtu".to_owned()).spawn(move || run(&errors, &ipv4, &ipv6, &exits))?;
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

fn run(mut errors: &Socket, ipv4: &Socket, ipv6: &Socket, exits: &Mutex<Exits>) {
    let (mut buffer, mut limit) = ([0; 1280], RateLimit::default());
    loop {
        // An error here is about one packet, such as a bad checksum.
        let Ok(length) = errors.read(&mut buffer) else { continue };
        // If tenants share an exit there is no telling whose packet it was, and a guess could show it to the other.
        let only_vrf = |exit: Ipv6Addr| lock(exits).get(&exit).filter(|vrfs| vrfs.len() == 1)?.first().copied();
        if let Some((exit, sender, message)) = error_for_sender(&buffer[..length])
            && let Some(vrf) = only_vrf(exit)
            && limit.allow(ERRORS_PER_SECOND, Instant::now())
        {
            let socket = if sender.is_ipv4() { ipv4 } else { ipv6 };
            // With no route back there is nobody to tell.
            _ = socket.bind_device_by_index_v6(vrf.and_then(NonZeroU32::new)).and_then(|()| {
                socket.send_to_with_flags(&message, &SocketAddr::new(sender, 0).into(), libc::MSG_DONTWAIT)
            });
        }
    }
}
