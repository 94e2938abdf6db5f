//! Large tables that are learned over BGP.

use std::net::{Ipv4Addr, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use crate::lab::bgp::*;
use crate::lab::*;
use crate::routes::installed;
use crate::{at_least, at_most, figure, median, memory, within};

/// About as many as share their attributes in the Internet's table.
const PREFIXES_PER_PATH: u32 = 8;

/// Packets go only to the first 131,072, which are set aside for benchmarks (RFC 2544).
pub fn destination(number: u32) -> Ipv4Addr {
    Ipv4Addr::from(0xc612_0000 + number)
}

/// All that an internal peer would send, in a scattered order.
pub fn table(count: u32, next_hop: [u8; 4]) -> Vec<u8> {
    let capabilities = [14, 2, 12, 1, 4, 0, 1, 0, 1, 65, 4, 0, 0, 0xfd, 0xe9];
    let open = message(1, &[&[4, 0xfd, 0xe9, 0, 0][..], &next_hop, &capabilities].concat());
    let mut paths = Vec::from_iter(0..count / PREFIXES_PER_PATH);
    fastrand::Rng::with_seed(9).shuffle(&mut paths);
    let update = |path: u32| {
        let asns = [64_500, 70_000 + path % 1000, 100_000 + path].map(u32::to_be_bytes).concat();
        let attributes =
            [&[0x40, 1, 1, 0, 0x40, 5, 4, 0, 0, 0, 100, 0x40, 3, 4][..], &next_hop, &[0x40, 2, 14, 2, 3], &asns]
                .concat();
        let prefixes = (0..PREFIXES_PER_PATH)
            .flat_map(|at| [&[32][..], &destination(path * PREFIXES_PER_PATH + at).octets()].concat());
        message(2, &[vec![0, 0, 0, attributes.len() as u8], attributes, prefixes.collect()].concat())
    };
    [open, keepalive()]
        .into_iter()
        .chain(paths.into_iter().map(update))
        .chain([message(2, &[0; 4])])
        .flatten()
        .collect()
}

fn with_feeder(name: &str) -> [Host; 2] {
    let [router, feeder] = [name, "feeder"].map(Host::new);
    wire(&router, "eth0 198.51.100.1/30", &feeder, "eth0 198.51.100.2/30");
    [router, feeder]
}

fn learner() -> String {
    object(
        "BGPSpeaker",
        "speaker",
        "asn: 65001, peers: [{name: feeder, address: 198.51.100.2, asn: 65001, import: {routes: [0.0.0.0/0]}}]",
    )
}

/// Returns the session, and the seconds until the kernel had every route.
fn feed([router, feeder]: &[Host; 2], table: &[u8], count: u32) -> (RawPeer, f64) {
    let connect = || feeder.enter(|| TcpStream::connect("198.51.100.1:179")).map_err(|error| error.to_string());
    let (session, before, started) = (RawPeer(eventually("it accepts", connect)), installed(router), Instant::now());
    session.send(table);
    // Counting the routes would slow down whoever is adding them.
    let probe = router.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    within(300, || (0..count).step_by(97).all(|number| probe.connect((destination(number), 9)).is_ok())).unwrap();
    within(300, || installed(router) >= before + count).unwrap();
    (session, started.elapsed().as_secs_f64())
}

pub fn million() {
    const COUNT: u32 = 1_000_000;
    let table = table(COUNT, [198, 51, 100, 2]);
    let measure = |start: &dyn Fn(&Host) -> Daemon| {
        let hosts = with_feeder("router");
        let daemon = start(&hosts[0]);
        let (_session, seconds) = feed(&hosts, &table, COUNT);
        let peak = memory(daemon.pid(), "VmHWM");
        drop(daemon);
        // Otherwise the kernel would free these routes during the next measurement.
        hosts[0].ip("link del eth0");
        [seconds, peak]
    };
    let ours = |router: &Host| router.start_agent(&learner(), "").daemon;
    let bird = |router: &Host| {
        let session = "protocol bgp { local as 65001; neighbor 198.51.100.2 as 65001; direct; passive; ipv4 { import all; export none; }; }";
        let bird = router.bird(&format!("protocol kernel {{ ipv4 {{ export all; }}; }} {session}"));
        until_contains("Passive", || bird.ask("show protocols"));
        bird.daemon
    };
    let rounds = [(); 3].map(|()| (measure(&ours), measure(&bird)));
    for (at, (what, unit, target)) in [("time", "s", 0.5), ("peak memory", "MiB", 1.2)].into_iter().enumerate() {
        figure(&format!("1,000,000 routes from a peer, {what}: Fibula"), median(rounds.map(|round| round.0[at])), unit);
        figure(&format!("1,000,000 routes from a peer, {what}: BIRD"), median(rounds.map(|round| round.1[at])), unit);
        at_most(&format!("{what} over BIRD's"), median(rounds.map(|round| round.0[at] / round.1[at])), "", target);
    }
}

pub fn over_a_path() {
    let manifest = |label: u32| {
        let hop = format!("{{nodeName: edge, outLabels: [{label}], via: 198.51.100.6}}");
        learner() + &object("StaticLSP", "path", &format!("destinations: [192.0.2.2], hops: [{hop}]"))
    };
    let (counts, hosts) = ([1000, 200_000], [(); 2].map(|()| (with_feeder("edge"), Host::new("core"))));
    let edges = [0, 1].map(|at| {
        let (pair @ [edge, feeder], core) = &hosts[at];
        wire(edge, "eth1 198.51.100.5/30", core, "eth0 198.51.100.6/30");
        feeder.ip("route add default via 198.51.100.1");
        let agent = edge.start_agent(&manifest(100), METRICS);
        let (session, _) = feed(pair, &table(counts[at], [192, 0, 2, 2]), counts[at]);
        agent.until_ready();
        (agent, session, feeder.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap()))
    });
    let rate = |at: usize| {
        let ((agent, _, socket), step) = (&edges[at], counts[at].min(131_072) / 1000);
        let forwarded = || agent.show("lsps")[0]["packets"].as_f64().unwrap();
        let (before, started) = (forwarded(), Instant::now());
        while started.elapsed() < Duration::from_secs(1) {
            (0..1000).for_each(|number| _ = socket.send_to(&[0; 64], (destination(number * step), 9)));
        }
        let seconds = started.elapsed().as_secs_f64();
        (forwarded() - before) / seconds / 1e3
    };
    let rounds = [(); 9].map(|()| [rate(0), rate(1)]);
    figure("forwarding onto a path with 1,000 routes, emulated", median(rounds.map(|round| round[0])), "kpps");
    at_least("the rate with 200,000 routes over that", median(rounds.map(|round| round[1] / round[0])), "", 0.9);

    let [few, many] = edges.each_ref().map(|(agent, ..)| {
        let (before, started) = (agent.kernel_writes(), Instant::now());
        agent.edit(&manifest(200));
        until_contains("mpls  200", || agent.host.ip(&format!("route get {}", destination(0))));
        let seconds = started.elapsed().as_secs_f64();
        ((agent.kernel_writes() - before) as f64, seconds)
    });
    figure("kernel writes to change the label of 1,000 routes", few.0, "");
    at_most("kernel writes to change the label of 200,000", many.0, "", few.0);
    figure("from that edit until they have moved, emulated", many.1, "s");
}
