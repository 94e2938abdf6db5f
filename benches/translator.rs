//! Client, relay and server, with a different relay in each copy of the network.

use std::net::Ipv4Addr;

use crate::lab::*;
use crate::{at_least, figure, median, memory};

const ROUNDS: usize = 9;

struct Line {
    client: Host,
    relay: Host,
    server: Host,
    target: &'static str,
    iperf: Daemon,
}

impl Line {
    /// An IPv4 client reaches an IPv6 server at 192.0.2.1, if the relay translates.
    fn new(client_is_ipv6: bool, server_is_ipv6: bool) -> Self {
        let [client, relay, server] = ["client", "relay", "server"].map(Host::new);
        let (near, far, length) = if server_is_ipv6 {
            ("2001:db8:200::ffff", "2001:db8:200::1", 64)
        } else {
            ("192.0.2.254", "192.0.2.1", 24)
        };
        let (own, gateway, target) = if client_is_ipv6 {
            ("2001:db8:1::2", "2001:db8:1::1", far)
        } else {
            ("203.0.113.2", "203.0.113.1", "192.0.2.1")
        };
        let own_length = if client_is_ipv6 { 64 } else { 24 };
        wire(&client, &format!("eth0 {own}/{own_length}"), &relay, &format!("eth0 {gateway}/{own_length}"));
        wire(&relay, &format!("eth1 {near}/{length}"), &server, &format!("eth0 {far}/{length}"));
        client.ip(&format!("route add default via {gateway}"));
        server.ip(&format!("route add default via {near}"));
        relay.forward();
        let iperf = server.start("iperf3 --server --forceflush");
        Self { client, relay, server, target, iperf }
    }

    fn run(&self, flags: &str) -> serde_json::Value {
        until("the server is free", || self.iperf.log().trim_end().trim_end_matches(['-', '\n']).ends_with(')'));
        self.client.try_run(&format!("iperf3 --client {} --json --time 1 {flags}", self.target)).json()["end"]["sum_received"]
            .clone()
    }

    /// TCP in Gbit/s, and 64-byte UDP in thousands of packets a second, both as received.
    fn measure(&self, placement: &str) -> [f64; 2] {
        let rate = |flags: &str| self.run(&format!("{flags} {placement}"))["bits_per_second"].as_f64().unwrap();
        [rate("") / 1e9, rate("--udp --bitrate 0 --length 64") / (64.0 * 8.0) / 1e3]
    }
}

/// Measures every line in turn, round after round, and prints the medians.
fn race<const N: usize>(lines: [(&str, &Line); N], placement: &str) -> Vec<[[f64; 2]; N]> {
    lines.iter().for_each(|(_, line)| _ = tcp(&line.client, &line.server, line.target));
    let rounds: Vec<_> = (0..ROUNDS).map(|_| lines.map(|(_, line)| line.measure(placement))).collect();
    for (at, (name, _)) in lines.into_iter().enumerate() {
        figure(&format!("{name}: TCP"), median(rounds.iter().map(|round| round[at][0])), "Gbit/s");
        figure(&format!("{name}: small UDP"), median(rounds.iter().map(|round| round[at][1])), "kpps");
    }
    rounds
}

/// The median of each round's ratio between two lines, for TCP and for UDP.
fn ratios<const N: usize>(rounds: &[[[f64; 2]; N]], first: usize, second: usize) -> [f64; 2] {
    [0, 1].map(|kind| median(rounds.iter().map(|round| round[first][kind] / round[second][kind])))
}

fn start_tayga(relay: &Host, ipv4: &str, settings: &str) -> Daemon {
    let config = relay.folder.path().join("tayga.conf");
    std::fs::write(&config, format!("tun-device nat64\nprefix 2001:db8:64::/96\n{settings}\n")).unwrap();
    relay.run(&format!("tayga --config {} --mktun", config.display()));
    relay.ip(&format!("link set nat64 up; route add {ipv4} dev nat64; route add 2001:db8:64::/96 dev nat64"));
    relay.start(&format!("tayga --config {} --nodetach", config.display()))
}

pub fn nat64() {
    let [own, routed, tayga] = [(); 3].map(|()| Line { target: "2001:db8:64::192.0.2.1", ..Line::new(true, false) });
    let translator = |ipv4: &str| {
        object(
            "Translator",
            "border",
            &format!("prefix: '2001:db8:64::/96', nat64: {{sources: ['2001:db8:1::/64'], {ipv4}}}"),
        )
    };
    let _agents = [own.relay.agent(&translator("")), routed.relay.agent(&translator("ipv4: 198.51.100.64"))];
    let _daemon = start_tayga(&tayga.relay, "198.51.100.0/24", "ipv4-addr 198.51.100.1\ndynamic-pool 198.51.100.0/24");
    tayga.relay.nft("table ip nat { chain out { type nat hook postrouting priority 100; oifname eth1 masquerade; }; }");
    let rounds =
        race([("the node's address", &own), ("a routed address", &routed), ("Tayga with masquerading", &tayga)], "");
    for (kind, name) in [(0, "TCP"), (1, "small UDP")] {
        at_least(&format!("{name}, the node's address over Tayga"), ratios(&rounds, 0, 2)[kind], "", 1.0);
        at_least(&format!("{name}, a routed address over Tayga"), ratios(&rounds, 1, 2)[kind], "", 1.0);
    }
}

pub fn natively() {
    let (ipv4, ipv6) = (Line::new(false, false), Line::new(true, true));
    let [one, many, tayga] = [(); 3].map(|()| Line::new(false, true));
    let small_agent = one.relay.agent(&Relay::manifest(""));
    // No packet goes to these. Their IPv6 sides are the server's neighbours, so its lookups go deep.
    let mapping = |number: u32| {
        let spec = format!(
            "ipv4: {}, ipv6: '2001:db8:200::{:x}:{:x}'",
            Ipv4Addr::from(0xc000_0202 + number),
            (number + 2) >> 16,
            (number + 2) & 0xffff
        );
        object("ExplicitAddressMapping", &format!("server-{number}"), &spec)
    };
    let started = std::time::Instant::now();
    let large_agent =
        many.relay.start_agent(&(Relay::manifest("") + &(0..179_999).map(mapping).collect::<String>()), "");
    until_contains("more changes", || large_agent.daemon.log());
    figure("180,000 mappings from a file: time to install", started.elapsed().as_secs_f64(), "s");
    large_agent.until_ready();

    let _daemon = start_tayga(&tayga.relay, "192.0.2.0/24", "ipv4-addr 192.0.2.254\nmap 192.0.2.1 2001:db8:200::1");

    let lines = [
        ("plain IPv4", &ipv4),
        ("plain IPv6", &ipv6),
        ("Fibula", &one),
        ("Fibula, 180,000 mappings", &many),
        ("Tayga", &tayga),
    ];
    for (title, placement) in [("left to the scheduler", ""), ("on one core", "--affinity 1,1")] {
        println!("-- client and server {title}");
        let rounds = race(lines, placement);
        for (kind, name, target) in [(0, "TCP", 0.85), (1, "small UDP", 0.75)] {
            // A translated packet is IPv4 for half its way and IPv6 for the rest.
            let over_plain =
                median(rounds.iter().map(|round| 2.0 * round[2][kind] / (round[0][kind] + round[1][kind])));
            at_least(&format!("{name}, Fibula over the mean of plain IPv4 and IPv6"), over_plain, "", target);
            at_least(&format!("{name}, Fibula over plain IPv4"), ratios(&rounds, 2, 0)[kind], "", target);
            at_least(&format!("{name}, 180,000 mappings over one"), ratios(&rounds, 3, 2)[kind], "", 0.9);
        }
        at_least("TCP, Fibula over Tayga", ratios(&rounds, 2, 4)[0], "", 10.0);
        figure("small UDP, Fibula over Tayga", ratios(&rounds, 2, 4)[1], "");
    }
    figure("agent's memory with one mapping", memory(small_agent.daemon.pid(), "VmRSS"), "MiB");
    figure("agent's memory with 180,000 mappings", memory(large_agent.daemon.pid(), "VmRSS"), "MiB");
}

pub fn bulk_tcp() {
    let (plain, [tun, tc, without_df]) = (Line::new(false, false), [(); 3].map(|()| Line::new(false, true)));
    without_df.client.set("ipv4/ip_no_pmtu_disc", 1);
    let fast_path = Relay::manifest("fastPath: {devices: [eth0, eth1], mode: TC}");
    let _agents = [
        tun.relay.agent(&Relay::manifest("")),
        tc.relay.agent(&fast_path),
        without_df.relay.agent(&Relay::manifest("")),
    ];
    let lines =
        [("plain IPv4", &plain), ("no fast path", &tun), ("tc", &tc), ("no fast path, without DF", &without_df)];
    let rounds = race(lines, "--affinity 1,1");
    at_least("TCP, tc over plain IPv4", ratios(&rounds, 2, 0)[0], "", 0.9);
    // Through the agent it has a thirtieth.
    at_least("TCP without DF over TCP with it", ratios(&rounds, 3, 1)[0], "", 5.0 / 30.0);
}

pub fn beside_jool() {
    let (fibula, jool) = (Line::new(false, true), Line::new(false, true));
    let _agent = fibula.relay.agent(&Relay::manifest(""));
    for command in [
        "modprobe jool_siit",
        "jool_siit instance add --netfilter --pool6 2001:db8:64::/96",
        "jool_siit eamt add 192.0.2.1 2001:db8:200::1",
        "jool_siit global update rfc6791v4-prefix 192.0.2.254/32",
    ] {
        jool.relay.run(command);
    }
    let over_jool = ratios(&race([("Fibula, emulated", &fibula), ("Jool, emulated", &jool)], ""), 0, 1);
    at_least("TCP, Fibula over Jool", over_jool[0], "", 1.0);
    at_least("small UDP, Fibula over Jool", over_jool[1], "", 1.0);
}
