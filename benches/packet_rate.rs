//! Small packets through a relay whose neighbours bounce them in XDP, so that the relay is nearly all that is measured.

use std::env::consts::ARCH;
use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::Pid;

use crate::lab::*;
use crate::{IN_GUEST, at_least, figure, median};

const ROUNDS: usize = 9;
const IN_FLIGHT: u32 = 96;
/// As in `bounce.bpf.c`.
const FIRST_SERVER: u32 = 0xc612_0000;
const STRIDE: u32 = 13;

struct Rig {
    client: Host,
    relay: Host,
    server: Host,
    /// Over how many servers the packets go round.
    spread: u32,
}

/// The object file of the program at both ends. A guest would take minutes to compile it, so its host has done that.
pub fn bouncer(spread: u32) -> String {
    let (source, object) = (repository("benches/bounce.bpf.c"), cache(&format!("bounce-{spread}.o")));
    if std::env::var_os(IN_GUEST).is_none() {
        let flags = format!("-target bpf -O2 -Wall -Werror -I/usr/include/{ARCH}-linux-gnu -DSPREAD={spread} -c");
        run(Command::new("clang-14").args(flags.split(' ')).args([&source, "-o", &object]), "").exits(0);
    }
    object
}

impl Rig {
    fn new(spread: u32) -> Self {
        let [client, relay, server] = ["client", "relay", "server"].map(Host::new);
        wire(&client, "eth0 203.0.113.2/24", &relay, "eth0 203.0.113.1/24");
        wire(&relay, "eth1 198.51.100.1/24 2001:db8:1::1/64", &server, "eth0 198.51.100.2/24 2001:db8:1::2/64");
        client.ip("route add default via 203.0.113.1");
        relay.ip("route add 198.18.0.0/15 via 198.51.100.2; route add 2001:db8:200::/48 via 2001:db8:1::2");
        relay.forward();
        let object = bouncer(spread);
        for (end, device) in [(&client, "eth0"), (&server, "eth1")] {
            let queues = std::thread::available_parallelism().unwrap().get().min(2);
            for (host, device) in [(end, "eth0"), (&relay, device)] {
                host.run(&format!("ethtool -L {device} rx {queues} tx {queues}"));
            }
            // A veth takes XDP frames only while it has a program or GRO, and XDP cannot finish a checksum.
            relay.run(&format!("ethtool -K {device} gro on"));
            end.run("ethtool -K eth0 tx off");
            end.ip(&format!("link set eth0 xdpdrv object {object} section xdp"));
        }
        Self { client, relay, server, spread }
    }

    fn agent(&self, fields: &str, mappings: u32) -> Agent<'_> {
        let mapping = |number: u32| {
            let (ipv4, [high, low]) = (Ipv4Addr::from(FIRST_SERVER + number), [number >> 16, number & 0xffff]);
            object(
                "ExplicitAddressMapping",
                &format!("server-{number}"),
                &format!("ipv4: {ipv4}, ipv6: '2001:db8:200::{high:x}:{low:x}'"),
            )
        };
        let translator = object("Translator", "border", &format!("prefix: '2001:db8:64::/96', {fields}"));
        let agent = self.relay.start_agent(&(translator + &String::from_iter((0..mappings).map(mapping))), "");
        if mappings > 1000 {
            until_contains("more changes", || agent.daemon.log());
        }
        agent.until_ready();
        agent
    }

    /// Returns how many packets the relay passed. It must lose none.
    fn load(&self, core: usize, trips: u32) -> u32 {
        self.client.enter(|| {
            let mut only = CpuSet::new();
            only.set(core).and_then(|()| sched_setaffinity(Pid::from_raw(0), &only)).unwrap();
            let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
            socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
            // All may come back before the first is read.
            setsockopt(&socket, sockopt::RcvBufForce, &(8 << 20)).unwrap();
            let payload = [&(trips - 1).to_be_bytes()[..], &[0; 60]].concat();
            for number in 0..IN_FLIGHT {
                socket
                    .send_to(&payload, (Ipv4Addr::from(FIRST_SERVER + number * 97 % self.spread * STRIDE), 9))
                    .unwrap();
            }
            for _ in 0..IN_FLIGHT {
                socket.recv(&mut [0; 64]).expect("a packet was lost");
            }
            2 * trips * IN_FLIGHT
        })
    }

    fn kpps(&self, cores: &[usize], trips: u32) -> f64 {
        self.relay.ping("198.51.100.2");
        self.server.ping("2001:db8:1::1");
        let started = Instant::now();
        let passed: u32 = std::thread::scope(|scope| {
            let loads = Vec::from_iter(cores.iter().map(|core| scope.spawn(|| self.load(*core, trips))));
            loads.into_iter().map(|load| load.join().unwrap()).sum()
        });
        f64::from(passed) / started.elapsed().as_secs_f64() / 1e3
    }
}

fn fast_path(mode: &str) -> String {
    format!("fastPath: {{devices: [eth0, eth1], mode: {mode}}}")
}

/// Measures every rig in turn, round after round, and prints the medians.
fn race<const N: usize>(rigs: [(&str, &Rig); N], cores: &[usize], trips: u32) -> Vec<[f64; N]> {
    let rounds = Vec::from_iter((0..ROUNDS).map(|_| rigs.map(|(_, rig)| rig.kpps(cores, trips))));
    for (at, (name, _)) in rigs.into_iter().enumerate() {
        figure(name, median(rounds.iter().map(|round| round[at])), "kpps");
    }
    rounds
}

fn ratio<const N: usize>(rounds: &[[f64; N]], first: usize, second: usize) -> f64 {
    median(rounds.iter().map(|round| round[first] / round[second]))
}

pub fn natively() {
    let [plain, tun, tc, xdp, large] = [1, 1, 1, 1, 10_000].map(Rig::new);
    let _agents = [
        tun.agent("", 1),
        tc.agent(&fast_path("TC"), 1),
        xdp.agent(&fast_path("XDP"), 1),
        large.agent(&fast_path("XDP"), 180_000),
    ];
    let rigs =
        [("plain IPv4", &plain), ("no fast path", &tun), ("tc", &tc), ("XDP", &xdp), ("XDP, 180,000 mappings", &large)];
    println!("-- one core");
    let one = race(rigs, &[1], 3000);
    figure("no fast path over plain IPv4", ratio(&one, 1, 0), "");
    for (at, target) in [(2, 0.7), (3, 1.5), (4, 1.2)] {
        at_least(&format!("{} over plain IPv4", rigs[at].0), ratio(&one, at, 0), "", target);
    }
    println!("-- two cores");
    let two = race(rigs, &[0, 1], 3000);
    for (at, (name, _)) in rigs.into_iter().enumerate() {
        let [one, two] = [&one, &two].map(|rounds| median(rounds.iter().map(|round| round[at])));
        figure(&format!("{name}: two cores over one"), two / one, "");
    }
}

pub fn beside_jool() {
    let [jool, tc, xdp] = [1; 3].map(Rig::new);
    let _agents = [tc.agent(&fast_path("TC"), 1), xdp.agent(&fast_path("XDP"), 1)];
    for command in [
        "modprobe jool_siit",
        "jool_siit instance add --netfilter --pool6 2001:db8:64::/96",
        "jool_siit eamt add 198.18.0.0 2001:db8:200::",
    ] {
        jool.relay.run(command);
    }
    let rounds = race([("Jool, emulated", &jool), ("tc, emulated", &tc), ("XDP, emulated", &xdp)], &[0], 100);
    at_least("tc over Jool", ratio(&rounds, 1, 0), "", 1.0);
    at_least("XDP over Jool", ratio(&rounds, 2, 0), "", 1.0);
}
