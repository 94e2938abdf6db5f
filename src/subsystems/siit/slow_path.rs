//! Translating what the eBPF program passes on, in a thread of its own so that a flood holds up nothing else.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddrV6};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Instant;

use super::Translator;
use super::counters::{Counters, Dropped};
use super::datapath::SharedMaps;
use super::translate::{Context, EchoFragments};
use crate::kernel::conntrack::Conntrack;
use crate::kernel::model::{NAT64_IPV6, TRANSLATOR_DEVICE};
use crate::kernel::tun::Tun;
use crate::net::{Datagram, be16, protocol};
use crate::support::RateLimit;

/// Everything that the slow path remembers between packets. No I/O.
#[derive(Default)]
pub struct Engine {
    fragments: EchoFragments,
    errors: RateLimit,
    pub counters: Counters,
    /// The last flow that should perhaps have had NAT64's source. Conntrack chooses one only for a new flow.
    missed_nat: Option<(u8, SocketAddrV6, SocketAddrV6)>,
}

impl Engine {
    /// The packets to send for one that arrived. `random` seeds any IPv4 identification that is needed.
    pub fn handle(&mut self, translator: Translator<'_>, bytes: &[u8], random: u16, now: Instant) -> Vec<Vec<u8>> {
        let context = Context { identification: random, icmp_length: None };
        let Ok(packet) = Datagram::parse(bytes) else { return self.translate(translator, bytes, context, now) };

        let mut output = match self.fragments.pair(&packet, bytes, now) {
            Some((first, length)) => {
                self.translate(translator, &first, Context { icmp_length: Some(length), ..context }, now)
            }
            None => Vec::new(),
        };
        self.counters.count_drops(Dropped::FragmentedIcmp, std::mem::take(&mut self.fragments.abandoned));
        if !EchoFragments::must_wait(&packet) {
            output.extend(self.translate(translator, bytes, context, now));
        }
        output
    }

    fn translate(&mut self, translator: Translator<'_>, bytes: &[u8], context: Context, now: Instant) -> Vec<Vec<u8>> {
        let outcome = Datagram::parse(bytes)
            .map_err(Dropped::from)
            .and_then(|packet| Ok((packet.is_ipv4(), translator.translate(&packet, context)?)));
        let counters = &mut self.counters;
        match outcome {
            Ok((was_ipv4, output)) => {
                *match (was_ipv4, output.is_hairpinned) {
                    (true, _) => &mut counters.slow_path.to_ipv6,
                    (false, false) => &mut counters.slow_path.to_ipv4,
                    (false, true) => &mut counters.slow_path.hairpinned,
                } += 1;
                output.packets
            }
            Err(why) => {
                counters.count_drops(why, 1);
                if why == Dropped::UntranslatableSource && translator.mappings.for_ipv6(NAT64_IPV6).is_some() {
                    self.missed_nat = flow(bytes);
                }
                let Some(error) = translator.error_for(bytes, why) else { return Vec::new() };
                if !self.errors.allow(translator.config.errors_per_second, now) {
                    counters.errors_rate_limited += 1;
                    return Vec::new();
                }
                counters.errors_sent += 1;
                if why == Dropped::ZeroUdpChecksum {
                    log_zero_checksum(bytes);
                }
                vec![error]
            }
        }
    }
}

fn flow(bytes: &[u8]) -> Option<(u8, SocketAddrV6, SocketAddrV6)> {
    let packet =
        Datagram::parse(bytes).ok().filter(|packet| [protocol::TCP, protocol::UDP].contains(&packet.protocol))?;
    let end = |address: IpAddr, offset: usize| match address {
        IpAddr::V6(address) => Some(SocketAddrV6::new(address, be16(&packet.payload, offset)?, 0, 0)),
        IpAddr::V4(_) => None,
    };
    Some((packet.protocol, end(packet.source, 0)?, end(packet.destination, 2)?))
}

/// The management event that RFC 7915, section 4.5, asks for.
fn log_zero_checksum(bytes: &[u8]) {
    if let Ok(packet) = Datagram::parse(bytes) {
        let port = |offset: usize| be16(&packet.payload, offset).unwrap_or_default();
        tracing::info!(
            "dropped UDP with no checksum from {}:{} to {}:{}",
            packet.source,
            port(0),
            packet.destination,
            port(2)
        );
    }
}

#[derive(Default)]
pub struct SlowPath {
    engine: Arc<Mutex<Engine>>,
    /// The thread, and the index of the device that it reads. It ends when that device is deleted.
    thread: Option<(JoinHandle<()>, u32)>,
}

fn lock(engine: &Mutex<Engine>) -> MutexGuard<'_, Engine> {
    engine.lock().unwrap_or_else(PoisonError::into_inner)
}

impl SlowPath {
    /// Makes sure that a thread is serving the translator's device, which now has this index.
    pub(super) fn serve(&mut self, index: u32, maps: &SharedMaps) -> io::Result<()> {
        if self.thread.as_ref().is_none_or(|(thread, served)| thread.is_finished() || *served != index) {
            let (tun, maps, engine) = (Tun::attach(TRANSLATOR_DEVICE)?, maps.clone(), self.engine.clone());
            let thread =
                std::thread::Builder::new().name("slow-path".to_owned()).spawn(move || run(tun, &maps, &engine))?;
            self.thread = Some((thread, index));
        }
        Ok(())
    }

    pub(super) fn counters(&self) -> Counters {
        lock(&self.engine).counters.clone()
    }
}

fn run(Tun(mut tun): Tun, maps: &SharedMaps, engine: &Mutex<Engine>) {
    let (mut buffer, mut conntrack) = (vec![0; 1 << 16], Conntrack::default());
    loop {
        let bytes = match tun.read(&mut buffer) {
            Ok(length) => &buffer[..length],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(_) => return,
        };
        let output = maps
            .with_translator(|translator| lock(engine).handle(translator, bytes, fastrand::u16(..), Instant::now()));
        let missed_nat = lock(engine).missed_nat.take();
        if let Some((protocol, source, destination)) = missed_nat {
            // The flow's next packet tries again.
            _ = conntrack.forget(protocol, source, destination);
        }
        for packet in output.unwrap_or_default() {
            // It fails only while the device is down, and then there is nowhere to send it.
            _ = tun.write(&packet);
        }
    }
}
