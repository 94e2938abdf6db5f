//! A seeded property test: whatever happens on the way, the kernel ends up as a fresh `apply` would leave it.

use fastrand::Rng;

use super::{Host, Monitor, NOTHING, eventually, object, wire};

const ADDRESSES: [&str; 2] = ["192.0.2.1/25 2001:db8:a::1/64", "192.0.2.129/25 2001:db8:b::1/64"];
/// Few, so that objects often collide.
const DESTINATIONS: [&str; 6] =
    ["198.51.100.0/24", "198.51.100.0/25", "203.0.113.7", "'2001:db8:5::/48'", "'2001:db8:5::/64'", "'2001:db8:6::1'"];

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn random_object(rng: &mut Rng, name: &str, has_full_kernel: bool) -> String {
    let destinations = format!("destinations: [{}, {}]", pick(rng, &DESTINATIONS), pick(rng, &DESTINATIONS));
    let steering = pick(
        rng,
        &[
            "",
            "",
            "metric: 0",
            "metric: 7",
            "mtu: 1400",
            "match: {mark: 1}",
            "match: {protocol: TCP, destinationPorts: [1, 2]}",
        ],
    );
    let (number, label, via) = (rng.u8(1..4), rng.u32(100..103), pick(rng, &["'2001:db8:a::2'", "'2001:db8:b::2'"]));
    let (kind, spec) = match rng.u8(..if has_full_kernel { 12 } else { 7 }) {
        0 => (
            "StaticRoute",
            format!("{destinations}, type: {}, {steering}", pick(rng, &["Blackhole", "Unreachable", "Prohibit"])),
        ),
        1 => ("StaticRoute", format!("{destinations}, nextHops: [{{via: {via}}}], {steering}")),
        2 => (
            "StaticRoute",
            format!(
                "{destinations}, nextHops: [{{via: '2001:db8:a::2'}}, {{via: '2001:db8:b::2', weight: {number}}}], {steering}"
            ),
        ),
        3 => ("StaticRoute", format!("{destinations}, nextHops: [{{device: eth1}}], table: 10{number}")),
        4 => (
            "Translator",
            format!("prefix: '2001:db8:64:{number}::/96', role: {}", pick(rng, &["BorderRelay", "EdgeRelay"])),
        ),
        5 | 6 => {
            ("ExplicitAddressMapping", format!("ipv4: 203.0.113.{}, ipv6: '2001:db8:200::{number}'", rng.u8(6..9)))
        }
        7 => ("SRv6Route", format!("{destinations}, segments: [{via}, '2001:db8:f::{number}'], {steering}")),
        8 => (
            "SRv6Node",
            format!(
                "sids: [{{sid: '2001:db8:f::{number}', behavior: {}}}]",
                pick(rng, &["End", "End.DT46, table: 101"])
            ),
        ),
        9 => (
            "StaticLSP",
            format!("{destinations}, hops: [{{nodeName: node, outLabels: [{label}], via: {via}}}], {steering}"),
        ),
        10 => (
            "StaticLSP",
            format!(
                "hops: [{{nodeName: node, inLabel: {label}, {}}}]",
                pick(rng, &["", "via: 192.0.2.2", "via: 192.0.2.2, outLabels: [16]"])
            ),
        ),
        _ => {
            let feed = format!(
                "{{nodeName: feed, device: sat0, address: 198.51.100.201/29, tunnelAddress: 192.0.2.1{number}, mac: '02:00:00:00:00:0{number}'}}"
            );
            let receiver =
                format!("{{nodeName: node, address: 198.51.100.20{}, mac: '02:00:00:00:00:99'}}", number + 1);
            ("UnidirectionalLink", format!("feeds: [{feed}], receivers: {{device: sat0, static: [{receiver}]}}"))
        }
    };
    object(kind, name, &spec)
}

fn network() -> (Host, Host) {
    let (node, far) = (Host::new("node"), Host::new("far"));
    for (device, addresses) in [("eth0", ADDRESSES[0]), ("eth1", ADDRESSES[1]), ("sat0", "")] {
        wire(&node, format!("{device} {addresses}").trim(), &far, device);
        node.set(&format!("ipv6/conf/{device}/keep_addr_on_down"), 1);
    }
    node.ip("link set sat0 address 02:00:00:00:00:99; rule add pref 100 fwmark 9 lookup 101; route add blackhole 198.51.100.0/24 metric 20 proto bgp");
    (node, far)
}

/// What Fibula has made, with nothing in it that differs between two equal namespaces.
fn state(host: &Host) -> String {
    let script = "ip -o route show table all proto 213; ip -M route; ip -4 rule; ip -6 rule; ip -br -4 address; ip neighbour show nud permanent
        tc filter show dev sat0 egress | grep -o 'Redirect to device.*'; tc filter show dev fibula-siit egress | grep -c fibula_siit";
    let is_stable = |line: &&str| !line.contains("l3mdev") && !line.contains("tunl0");
    // Words are sorted because IPv6 keeps next hops in the order of their history.
    let tidy = |line: &str| {
        let mut words: Vec<_> = line
            .split_whitespace()
            .filter(|word| {
                !word.contains('@') && *word != "linkdown" && *word != "DOWN" && *word != "UP" && *word != "UNKNOWN"
            })
            .collect();
        words.sort_unstable();
        words.join(" ")
    };
    let mut lines: Vec<_> = host.feed("sh", script).stdout.lines().filter(is_stable).map(tidy).collect();
    lines.sort();
    lines.join("\n")
}

fn interfere(rng: &mut Rng, node: &Host, twin: &Host) {
    let destination = pick(rng, &DESTINATIONS).trim_matches('\'');
    match rng.u8(..9) {
        0 => _ = node.try_run("ip route flush table all proto 213"),
        1 => _ = node.try_run("ip -6 route flush table all proto 213"),
        2 => _ = node.try_run(&format!("ip route add blackhole {destination} metric {} proto 213", rng.u8(8..12))),
        3 => _ = node.try_run(&format!("ip {} rule del protocol 213", pick(rng, &["-4", "-6"]))),
        4 => _ = node.try_run(&format!("ip link del {}", pick(rng, &["fibula-siit", "fibula-srv6"]))),
        5 => _ = node.try_run("ip -M route flush proto 213"),
        6 => _ = node.ip(&format!("link set {0} down; link set {0} up", pick(rng, &["eth0", "eth1", "sat0"]))),
        _ => [node, twin]
            .into_iter()
            .for_each(|host| _ = host.ip(&format!("route replace blackhole {destination} metric 3 proto static"))),
    }
}

pub fn assert_settles(seed: u64, steps: usize, has_full_kernel: bool) {
    println!("seed {seed}");
    let rng = &mut Rng::with_seed(seed);
    let ((node, _far), (twin, _twins_far)) = (network(), network());
    let without_others = |snapshot: String| {
        snapshot
            .lines()
            .filter(|line| !line.contains("proto static") && !line.contains("fe80"))
            .collect::<Vec<_>>()
            .join("\n")
    };
    let as_found = without_others(node.snapshot());
    let mut objects = vec![String::new(); 8];
    let manifest = |objects: &[String]| format!("{NOTHING}\n{}", objects.concat());
    let mut agent = node.start_agent(NOTHING, "--resync 24h");

    for step in 1..=steps {
        let slot = rng.usize(..objects.len());
        objects[slot] = if rng.u8(..5) == 0 {
            String::new()
        } else {
            random_object(rng, &format!("object-{slot}"), has_full_kernel)
        };
        // It names the step, so that its route shows when the agent has caught up.
        let marker =
            object("StaticRoute", "marker", &format!("destinations: ['2001:db8:ffff::{step}'], type: Blackhole"));
        let manifest = manifest(&objects) + &marker;
        agent.edit(&manifest);
        if rng.u8(..6) == 0 {
            // Not a wait: this chooses the moment of the crash.
            std::thread::sleep(std::time::Duration::from_micros(rng.u64(55_000..90_000)));
            agent.daemon.kill();
            interfere(rng, &node, &twin);
            agent = node.agent_with(&format!("-f {} --resync 24h", agent.file.display()));
        }
        (0..rng.u8(..3)).for_each(|_| interfere(rng, &node, &twin));
        if step % 4 == 0 {
            twin.cleanup();
            assert_ne!(twin.try_apply(&manifest).code, Some(2), "{manifest}");
            let expected = state(&twin);
            eventually(&format!("step {step} of seed {seed} gives\n{expected}\nfor{manifest}"), || {
                Some(state(&node)).filter(|now| *now == expected).ok_or_else(|| state(&node))
            });
            super::assert_contains(&node.fibula("plan -f -", &manifest).exits(0), "No changes.");
            agent.status();
            let monitor = Monitor::start(&node);
            agent.status();
            // A link's late notifications about itself are not writes.
            assert_eq!(
                Vec::from_iter(monitor.heard().into_iter().filter(|kind| ![16, 20].contains(kind))),
                [0; 0],
                "it has not stayed settled"
            );
        }
    }
    agent.daemon.stop();
    node.cleanup();
    assert_eq!(without_others(node.snapshot()), as_found);
}
