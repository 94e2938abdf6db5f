//! Translating what the eBPF program passes on, in a thread of its own so that a flood holds up nothing else.

use std::io::{self, Read, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Instant;

use super::Translator;
use super::counters::{Counters, Dropped};
use super::datapath::SharedMaps;
use super::translate::{Context, EchoFragments};
use crate::kernel::model::TRANSLATOR_DEVICE;
use crate::kernel::tun::Tun;
use crate::net::Datagram;
use crate::support::RateLimit;

/// Everything that the slow path remembers between packets. No I/O.
#[derive(Default)]
pub struct Engine {
    fragments: EchoFragments,
    errors: RateLimit,
    pub counters: Counters,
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

/// The management event that RFC 7915, section 4.5, asks for.
fn log_zero_checksum(bytes: &[u8]) {
    if let Ok(packet) = Datagram::parse(bytes) {
        let port = |offset: usize| crate::net::be16(&packet.payload, offset).unwrap_or_default();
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
    let mut buffer = vec![0; 1 << 16];
    loop {
        let bytes = match tun.read(&mut buffer) {
            Ok(length) => &buffer[..length],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(_) => return,
        };
        let output = maps
            .with_translator(|translator| lock(engine).handle(translator, bytes, fastrand::u16(..), Instant::now()));
        for packet in output.unwrap_or_default() {
            // It fails only while the device is down, and then there is nowhere to send it.
            _ = tun.write(&packet);
        }
    }
}
