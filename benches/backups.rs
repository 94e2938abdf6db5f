//! From the loss of a carrier until the backup route has the traffic.

use std::io::Write;
use std::net::UdpSocket;
use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::lab::*;
use crate::routes::prefix;
use crate::{at_most, figure, median, percentile};

const ROUNDS: usize = 20;
const OTHER_ROUTES: u32 = 200_000;

/// With one index at both ends, the kernel holds a veth's carrier events back as it does a real card's.
fn router() -> (Host, Host) {
    let (node, far) = (Host::new("node"), Host::new("far"));
    node.ip(&format!(
        "link add eth0 index 7 up type veth peer eth0 index 7 netns {}; address add 192.0.2.1/25 dev eth0",
        far.path()
    ));
    far.ip("link set eth0 up");
    wire(&node, "eth1 192.0.2.129/25", &far, "eth1");
    node.ip(&String::from_iter(
        (0..OTHER_ROUTES).map(|number| format!("route add {} via 192.0.2.130;", prefix(number))),
    ));
    (node, far)
}

/// Connecting a UDP socket looks the route up, and sends nothing.
fn until_source_is(source: &str) {
    let started = Instant::now();
    loop {
        let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
        if socket.connect("198.51.100.1:9").is_ok() && socket.local_addr().unwrap().ip().to_string() == source {
            return;
        }
        assert!(started.elapsed() < TIMEOUT, "the route never moved");
        std::thread::sleep(Duration::from_micros(200));
    }
}

/// Each loss follows the link's return by less than a second, which is when the kernel is slowest to tell.
fn milliseconds(node: &Host, far: &Host) -> Vec<f64> {
    let mut ip = far.enter(|| far.command("ip -batch -").stdin(Stdio::piped()).spawn().unwrap());
    let mut commands = ip.stdin.take().unwrap();
    let rounds = node.enter(move || {
        Vec::from_iter((0..ROUNDS).map(|round| {
            until_source_is("192.0.2.1");
            std::thread::sleep(Duration::from_millis(300 + 7 * round as u64));
            let started = Instant::now();
            writeln!(commands, "link set eth0 down").unwrap();
            until_source_is("192.0.2.129");
            let elapsed = started.elapsed();
            writeln!(commands, "link set eth0 up").unwrap();
            elapsed.as_secs_f64() * 1e3
        }))
    });
    ip.wait().unwrap();
    rounds
}

pub fn carrier_loss() {
    let (node, far) = router();
    let route =
        |name: &str, rest: &str| object("StaticRoute", name, &format!("destinations: [198.51.100.0/24], {rest}"));
    let agent = node.agent(
        &(route("primary", "nextHops: [{via: 192.0.2.2}]")
            + &route("backup", "nextHops: [{via: 192.0.2.130}], metric: 20")),
    );
    let ours = milliseconds(&node, &far);
    let (cpu, started) = (crate::cpu_seconds(agent.daemon.pid()), Instant::now());
    std::thread::sleep(Duration::from_secs(10));
    let share = (crate::cpu_seconds(agent.daemon.pid()) - cpu) / started.elapsed().as_secs_f64();
    drop(agent);
    node.cleanup();

    let _bird = node.bird(
        "protocol kernel { ipv4 { export all; }; }
         protocol static { ipv4 { preference 200; }; check link; route 198.51.100.0/24 via 192.0.2.2; }
         protocol static { ipv4 { preference 100; }; route 198.51.100.0/24 via 192.0.2.130; }",
    );
    let birds = median(milliseconds(&node, &far));
    figure("carrier loss to backup: median", median(ours.clone()), "ms");
    at_most("carrier loss to backup: worst", percentile(ours.clone(), 1.0), "ms", 100.0);
    figure("carrier loss to backup: BIRD's median", birds, "ms");
    figure("median over BIRD's", median(ours) / birds, "");
    figure("the agent's share of a core while it polls two carriers", 100.0 * share, "%");
}
