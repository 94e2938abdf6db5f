//! Thousands of simulated BGP servers and relays, on one thread.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, sleep_until};

use crate::lab::{Host, bgp};

pub const SERVERS: &str = "2001:db8:a::/64";
pub const RELAYS: &str = "2001:db8:b::/64";
const KEEPALIVE: Duration = Duration::from_secs(3);
const HOLD: Duration = Duration::from_secs(9);

/// The mapping of the server with this number, which speaks from its IPv6 side. No packet goes to the IPv4 side.
pub fn mapping(number: u32) -> (Ipv4Addr, Ipv6Addr) {
    ((0x0a00_0001 + number).into(), ((0x2001_0db8_000a << 80) + 1 + u128::from(number)).into())
}

#[derive(Default)]
pub struct Counts {
    pub established: AtomicUsize,
    pub lost: AtomicUsize,
    /// Relays that have had exactly every server's mapping.
    pub complete: AtomicUsize,
}

pub struct Crowd {
    runtime: Runtime,
    pub counts: Arc<Counts>,
    reflector: Ipv6Addr,
}

impl Crowd {
    /// `host` is number 200 on the fabric, and the reflector is number 1.
    pub fn new(host: &Host, reflector: &Host) -> Self {
        let (_, max_files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
        setrlimit(Resource::RLIMIT_NOFILE, max_files, max_files).unwrap();
        host.set("ipv6/ip_nonlocal_bind", 1);
        for range in [SERVERS, RELAYS] {
            host.ip(&format!("route add local {range} dev lo"));
            reflector.ip(&format!("route add {range} via {}", bgp::address(200)));
        }
        // Its thread stays in the namespace that it was made in.
        let runtime =
            host.enter(|| tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());
        Self { runtime, counts: Arc::default(), reflector: bgp::address(1).parse().unwrap() }
    }

    pub fn add_servers(&self, count: u32, at_a_time: usize) {
        let turns = Arc::new(Semaphore::new(at_a_time));
        for (ipv4, ipv6) in (0..count).map(mapping) {
            self.add(Member { router_id: ipv4, address: ipv6, says: bgp::announce(ipv4, ipv6), awaits: None }, &turns);
        }
    }

    /// Each passes on the mappings of `servers` servers of its own.
    pub fn add_reflectors(&self, count: u32, servers: u32) {
        let turns = Arc::new(Semaphore::new(count as usize));
        for number in 0..count {
            let reflect = |(ipv4, ipv6): (Ipv4Addr, Ipv6Addr)| {
                let reflected =
                    [&[0x80, 9, 4][..], &ipv4.octets(), &[0x80, 10, 4, 192, 0, 2, 100 + number as u8]].concat();
                bgp::update(&[&bgp::reach(ipv4, ipv6)[..], &bgp::BASIC_ATTRIBUTES, &reflected].concat())
            };
            let says = (number * servers..(number + 1) * servers).map(mapping).flat_map(reflect).collect();
            let (router_id, address) = ([192, 0, 2, 100 + number as u8].into(), mapping(1_000_000 + number).1);
            self.add(Member { router_id, address, says, awaits: None }, &turns);
        }
    }

    pub fn add_relays(&self, count: u8, servers: u32) {
        let (turns, table) = (Arc::new(Semaphore::new(count.into())), Arc::new((0..servers).map(mapping).collect()));
        for number in 1..=count {
            let address = Ipv6Addr::new(0x2001, 0xdb8, 0xb, 0, 0, 0, 0, number.into());
            let awaits = Some(Arc::clone(&table));
            self.add(Member { router_id: [198, 51, 100, number].into(), address, says: Vec::new(), awaits }, &turns);
        }
    }

    fn add(&self, member: Member, turns: &Arc<Semaphore>) {
        let (counts, turns, reflector) = (self.counts.clone(), turns.clone(), self.reflector);
        self.runtime.spawn(async move {
            loop {
                let mut turn = turns.clone().acquire_owned().await.ok();
                _ = member.session(reflector, &mut turn, &counts).await;
                counts.lost.fetch_add(turn.take().is_none().into(), Relaxed);
                sleep(Duration::from_millis(200)).await;
            }
        });
    }
}

struct Member {
    router_id: Ipv4Addr,
    address: Ipv6Addr,
    says: Vec<u8>,
    awaits: Option<Arc<HashMap<Ipv4Addr, Ipv6Addr>>>,
}

impl Member {
    async fn connect(&self, reflector: Ipv6Addr) -> io::Result<TcpStream> {
        let socket = TcpSocket::new_v6()?;
        socket.bind((self.address, 0).into())?;
        let mut stream = socket.connect((reflector, 179).into()).await?;
        stream.set_nodelay(true)?;
        stream.write_all(&bgp::open(self.router_id, HOLD.as_secs() as u8)).await?;
        Ok(stream)
    }

    /// Gives up its turn once it is established, and returns when the session ends.
    async fn session(
        &self,
        reflector: Ipv6Addr,
        turn: &mut Option<OwnedSemaphorePermit>,
        counts: &Counts,
    ) -> io::Result<()> {
        let mut stream = self.connect(reflector).await?;
        let (mut input, mut table, mut awaited) = (Vec::new(), HashMap::new(), self.awaits.as_deref());
        let (mut last_heard, mut last_spoke) = (Instant::now(), Instant::now());
        loop {
            input.reserve(if self.awaits.is_some() { 1 << 16 } else { 256 });
            tokio::select! {
                biased;
                () = sleep_until(last_spoke + KEEPALIVE), if turn.is_none() => {
                    last_spoke = Instant::now();
                    stream.write_all(&bgp::keepalive()).await?;
                }
                read = stream.read_buf(&mut input) => match read? {
                    0 => return Ok(()),
                    _ => last_heard = Instant::now(),
                },
                () = sleep_until(last_heard + HOLD), if turn.is_none() => return Ok(()),
            }
            let mut rest = &input[..];
            while let Some(&[high, low]) = rest.get(16..18)
                && let Some(message) = rest.split_off(..u16::from_be_bytes([high, low]).into())
            {
                match message[18] {
                    1 => stream.write_all(&bgp::keepalive()).await?,
                    2 => bgp::apply_update(&message[19..], &mut table),
                    4 if turn.take().is_some() => {
                        counts.established.fetch_add(1, Relaxed);
                        stream.write_all(&self.says).await?;
                    }
                    _ => {}
                }
            }
            input.drain(..input.len() - rest.len());
            counts.complete.fetch_add(awaited.take_if(|awaited| **awaited == table).is_some().into(), Relaxed);
        }
    }
}
