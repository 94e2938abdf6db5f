//! From the loss of a carrier until none of 100,000 two-way routes uses that link.

use std::io::Write;
use std::net::{TcpStream, UdpSocket};
use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::lab::bgp::*;
use crate::lab::*;
use crate::tables::{destination, table};
use crate::{at_most, figure, median, percentile, within};

const ROUTES: u32 = 100_000;
const ROUNDS: u64 = 10;

/// Of 100 destinations spread over the table, how many have a route, and how many of those leave by the first link.
/// Connecting a UDP socket looks the route up, and sends nothing.
fn sample() -> (usize, usize) {
    let source = |number: u32| {
        let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
        socket.connect((destination(number), 9)).and_then(|()| socket.local_addr()).ok()
    };
    let sources = Vec::from_iter((0..ROUTES).step_by(1000).filter_map(source));
    (sources.len(), sources.iter().filter(|source| source.ip().to_string() == "192.0.2.1").count())
}

pub fn carrier_loss() {
    let [node, first, second] = ["node", "first", "second"].map(Host::new);
    // With one index at both ends, the kernel holds a veth's carrier events back as it does a real card's.
    node.ip(&format!(
        "link add eth0 index 7 up type veth peer eth0 index 7 netns {}; address add 192.0.2.1/25 dev eth0",
        first.path()
    ));
    first.ip("link set eth0 up; address add 192.0.2.2/25 dev eth0");
    wire(&node, "eth1 192.0.2.129/25", &second, "eth0 192.0.2.130/25");
    let peers = "peers: [{name: switches, range: 192.0.2.0/24, asn: 65001, import: {routes: [0.0.0.0/0]}}]";
    let agent =
        node.start_agent(&object("BGPSpeaker", "speaker", &format!("asn: 65001, multipath: 2, {peers}")), METRICS);
    let _sessions = [(&first, 1), (&second, 129)].map(|(switch, ours)| {
        let connect =
            || switch.enter(|| TcpStream::connect((format!("192.0.2.{ours}"), 179))).map_err(|error| error.to_string());
        let session = RawPeer(eventually("it accepts", connect));
        session.send(&table(ROUTES, [192, 0, 2, ours + 1]));
        session
    });
    let mut ip = first.enter(|| first.command("ip -batch -").stdin(Stdio::piped()).spawn().unwrap());
    let mut commands = ip.stdin.take().unwrap();
    let until_quiet = || {
        let mut last = None;
        until("the agent has stopped writing", || {
            std::thread::sleep(Duration::from_millis(300));
            last.replace(agent.kernel_writes()) == last
        });
        last.unwrap()
    };
    let rounds = Vec::from_iter((0..ROUNDS).map(|round| {
        node.enter(|| within(60, || matches!(sample(), (100, 20..=80))).unwrap());
        let writes = until_quiet();
        // The kernel tells of one carrier a second, so another link's event makes it late with this one.
        node.ip("link add spare up type veth peer other; link set other up; link del spare");
        std::thread::sleep(Duration::from_millis(100 + 7 * round));
        let started = Instant::now();
        writeln!(commands, "link set eth0 down").unwrap();
        node.enter(|| {
            while sample() != (100, 0) {
                assert!(started.elapsed() < TIMEOUT)
            }
        });
        let milliseconds = started.elapsed().as_secs_f64() * 1e3;
        let writes = until_quiet() - writes;
        writeln!(commands, "link set eth0 up").unwrap();
        (milliseconds, writes as f64)
    }));
    drop(commands);
    ip.wait().unwrap();
    let (milliseconds, writes): (Vec<f64>, Vec<f64>) = rounds.into_iter().unzip();
    figure("100,000 two-way routes have left a dead link: median", median(milliseconds.clone()), "ms");
    at_most("100,000 two-way routes have left a dead link: worst", percentile(milliseconds, 1.0), "ms", 50.0);
    at_most("kernel writes for that: most", percentile(writes, 1.0), "", 1.0);
}
