//! A seeded property test: whatever happens on the way, the kernel ends up as a fresh `apply` would leave it.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::{Host, Monitor, NOTHING, eventually, object, wire};

const ADDRESSES: [&str; 2] = ["192.0.2.1/25 2001:db8:a::1/64", "192.0.2.129/25 2001:db8:b::1/64"];
/// Few, so that objects often collide.
const DESTINATIONS: [&str; 6] =
    ["198.51.100.0/24", "198.51.100.0/25", "203.0.113.7", "'2001:db8:5::/48'", "'2001:db8:5::/64'", "'2001:db8:6::1'"];

/// One edit, and what goes wrong around it.
#[derive(Clone, Debug)]
struct Step {
    slot: usize,
    /// Its kind and spec. None empties the slot.
    object: Option<(&'static str, String)>,
    /// Microseconds until the agent is killed, and what happens while it is dead.
    crash: Option<(u64, Interference)>,
    interference: Vec<Interference>,
}

/// A command, and whether it is another program's own business, which the twin must have too.
type Interference = (String, bool);

fn any_step(has_full_kernel: bool) -> impl Strategy<Value = Step> {
    let object = any::<[Index; 8]>().prop_map(move |choices| object_from(&mut choices.into_iter(), has_full_kernel));
    let crash = option::weighted(0.17, (55_000..90_000_u64, any_interference()));
    (0..8_usize, option::weighted(0.8, object), crash, vec(any_interference(), 0..3))
        .prop_map(|(slot, object, crash, interference)| Step { slot, object, crash, interference })
}

fn pick<T: Copy>(choices: &mut impl Iterator<Item = Index>, values: &[T]) -> T {
    *choices.next().unwrap().get(values)
}

fn object_from(choices: &mut impl Iterator<Item = Index>, has_full_kernel: bool) -> (&'static str, String) {
    let destinations = format!("destinations: [{}, {}]", pick(choices, &DESTINATIONS), pick(choices, &DESTINATIONS));
    let steering = pick(
        choices,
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
    let (number, label, via) = (
        pick(choices, &[1, 2, 3]),
        pick(choices, &[100, 101, 102]),
        pick(choices, &["'2001:db8:a::2'", "'2001:db8:b::2'"]),
    );
    match choices.next().unwrap().index(if has_full_kernel { 12 } else { 7 }) {
        0 => (
            "StaticRoute",
            format!("{destinations}, type: {}, {steering}", pick(choices, &["Blackhole", "Unreachable", "Prohibit"])),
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
            format!("prefix: '2001:db8:64:{number}::/96', role: {}", pick(choices, &["BorderRelay", "EdgeRelay"])),
        ),
        5 | 6 => (
            "ExplicitAddressMapping",
            format!("ipv4: 203.0.113.{}, ipv6: '2001:db8:200::{number}'", pick(choices, &[6, 7, 8])),
        ),
        7 => ("SRv6Route", format!("{destinations}, segments: [{via}, '2001:db8:f::{number}'], {steering}")),
        8 => (
            "SRv6Node",
            format!(
                "sids: [{{sid: '2001:db8:f::{number}', behavior: {}}}]",
                pick(choices, &["End", "End.DT46, table: 101"])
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
                pick(choices, &["", "via: 192.0.2.2", "via: 192.0.2.2, outLabels: [16]"])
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
    }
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

fn any_interference() -> impl Strategy<Value = Interference> {
    let destination = || select(&DESTINATIONS).prop_map(|destination| destination.trim_matches('\''));
    let removals = select(&[
        "ip route flush table all proto 213",
        "ip -6 route flush table all proto 213",
        "ip -M route flush proto 213",
        "ip -4 rule del protocol 213",
        "ip -6 rule del protocol 213",
        "ip link del fibula-siit",
        "ip link del fibula-srv6",
    ]);
    let orphan = |(to, metric)| (format!("ip route add blackhole {to} metric {metric} proto 213"), false);
    let flap = |device| (format!("ip link set {device} down; ip link set {device} up"), false);
    prop_oneof![
        5 => removals.prop_map(|command| (command.to_owned(), false)),
        1 => (destination(), 8..12).prop_map(orphan),
        1 => select(&["eth0", "eth1", "sat0"]).prop_map(flap),
        2 => destination().prop_map(|to| (format!("ip route replace blackhole {to} metric 3 proto static"), true)),
    ]
}

fn interfere((command, is_foreign): &Interference, node: &Host, twin: &Host) {
    for host in [node].into_iter().chain(is_foreign.then_some(twin)) {
        host.feed("sh", command);
    }
}

pub fn check_settling(cases: u32, has_full_kernel: bool) {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(213),
        max_shrink_time: 120_000,
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&vec(any_step(has_full_kernel), 24), |steps| {
        assert_settles(&steps);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

fn assert_settles(steps: &[Step]) {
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

    for (step, Step { slot, object: new, crash, interference }) in (1..).zip(steps) {
        objects[*slot] =
            new.as_ref().map(|(kind, spec)| object(kind, &format!("object-{slot}"), spec)).unwrap_or_default();
        // It names the step, so that its route shows when the agent has caught up.
        let marker =
            object("StaticRoute", "marker", &format!("destinations: ['2001:db8:ffff::{step}'], type: Blackhole"));
        let manifest = manifest(&objects) + &marker;
        agent.edit(&manifest);
        if let Some((microseconds, meanwhile)) = crash {
            // Not a wait: this chooses the moment of the crash.
            std::thread::sleep(std::time::Duration::from_micros(*microseconds));
            agent.daemon.kill();
            interfere(meanwhile, &node, &twin);
            agent = node.agent_with(&format!("-f {} --resync 24h", agent.file.display()));
        }
        for one in interference {
            interfere(one, &node, &twin);
        }
        if step % 4 == 0 {
            twin.cleanup();
            assert_ne!(twin.try_apply(&manifest).code, Some(2), "{manifest}");
            let expected = state(&twin);
            eventually(&format!("step {step} gives\n{expected}\nfor{manifest}"), || {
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
