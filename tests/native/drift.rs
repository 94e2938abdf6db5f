//! Staying right while the kernel, other programs and crashes interfere.

use std::net::{Ipv6Addr, SocketAddrV6};

use socket2::{Domain, Protocol, Socket, Type};

use crate::lab::*;
use crate::routes::{BOTH, route, two_uplinks};

fn via(hops: &str) -> String {
    route("far", &format!("{BOTH}, nextHops: [{hops}]"))
}

const FIRST: &str = "{via: '2001:db8:a::2'}";
const SECOND: &str = "{via: '2001:db8:b::2'}";

/// `count` host routes, as lines for `ip -batch`.
fn foreign_routes(count: u32, rest: &str) -> String {
    (0..count)
        .map(|number| {
            format!("route add blackhole 2001:db8:{:x}:{:x}::/64 {rest};", 0x100 + (number >> 16), number & 0xffff)
        })
        .collect()
}

#[track_caller]
fn until_restored(node: &Host, whole: &str) {
    eventually("the damage is undone", || {
        Some(node.snapshot()).filter(|now| now == whole).ok_or_else(|| node.snapshot())
    });
}

#[test]
fn routes_and_rules_are_repaired_from_events() {
    let (node, _far) = two_uplinks();
    let steered = route("steered", &format!("{BOTH}, nextHops: [{FIRST}], match: {{mark: 1}}"));
    let agent = node.start_agent(&(via(&format!("{FIRST}, {SECOND}")) + &steered), "--resync 24h");
    agent.until_ready();
    let whole = node.snapshot();
    for damage in [
        "route del 198.51.100.0/24",
        "route del 2001:db8:5::/48 via 2001:db8:b::2",
        "route replace 198.51.100.0/24 dev eth0 metric 10 proto 213",
        "route change 2001:db8:5::/48 via 2001:db8:a::9 metric 10 proto 213 mtu 1300",
        "route add 203.0.113.0/24 dev eth0 proto 213 table 77",
        "rule del fwmark 1",
        "rule add pref 5 lookup 77 protocol 213",
        "route flush table all proto 213",
    ] {
        node.ip(damage);
        until_restored(&node, &whole);
    }
    assert!(agent.status()["driftRepairs"].as_u64() >= Some(6));
}

#[test]
fn routes_that_vanish_with_no_event_come_back() {
    let (node, far) = two_uplinks();
    let agent = node
        .start_agent(&route("far", "destinations: [198.51.100.0/24], nextHops: [{via: 192.0.2.2}]"), "--resync 24h");
    agent.until_ready();
    for flap in
        ["link set eth0 down; link set eth0 up", "address del 192.0.2.1/25 dev eth0; address add 192.0.2.1/25 dev eth0"]
    {
        // Frozen, it sees the same devices before and after, and only the events tell it to look.
        agent.daemon.freeze();
        node.ip(flap);
        assert_eq!(node.our_routes(), "");
        agent.daemon.thaw();
        udp(&node, &far, "198.51.100.1", 10);
    }
}

#[test]
fn a_device_may_come_late_be_renamed_or_be_made_again() {
    let (node, far) = (Host::new("node"), Host::new("far"));
    let agent = node
        .start_agent(&route("far", &format!("{BOTH}, nextHops: [{{via: 'fe80::2', device: uplink}}]")), "--resync 24h");
    assert_contains(&agent.until_object("far", "DeviceNotFound"), "uplink");
    for _ in 0..2 {
        wire(&node, "other", &far, "eth0 fe80::2/64");
        node.ip("link set other down; link set other name uplink");
        agent.until_object("far", "DeviceDown");
        node.ip("link set uplink up");
        agent.until_ready();
        assert_eq!(node.our_routes().matches("dev uplink").count(), 2);
        far.ip("link set eth0 down");
        assert_contains(&agent.until_object("far", "DeviceDown"), "no carrier");
        node.ip("link del uplink");
        agent.until_object("far", "DeviceNotFound");
    }
}

#[test]
fn ecmp_leaves_out_a_dead_link_until_it_is_back() {
    let (node, far) = two_uplinks();
    let agent = node.agent(&via(&format!("{FIRST}, {SECOND}")));
    far.ip("link set eth1 down");
    agent.until_object("far", "DeviceDown");
    assert_eq!((node.our_routes().matches("eth0").count(), node.our_routes().matches("eth1").count()), (2, 0));
    far.ip("link set eth1 up");
    agent.until_ready();
    assert_eq!(node.our_routes().matches("eth1").count(), 2);
}

#[test]
fn a_running_flow_loses_nothing_to_edits_restarts_or_kills() {
    let (node, far) = two_uplinks();
    let mut agent = node.agent(&via(FIRST));
    let flows = ["198.51.100.1", "2001:db8:5::1"].map(|address| Flow::start(&node, &far, address));
    for (spec, sign) in [
        (format!("nextHops: [{SECOND}]"), "2001:db8:b::2"),
        (format!("nextHops: [{FIRST}, {SECOND}]"), "nexthop"),
        (format!("nextHops: [{SECOND}], mtu: 1400"), "mtu 1400"),
        (format!("nextHops: [{FIRST}], metric: 7"), "metric 7"),
        (format!("nextHops: [{FIRST}], metric: 8, match: {{protocol: UDP}}"), "metric 8"),
        (format!("nextHops: [{SECOND}], metric: 9, match: {{protocol: UDP, destinationPorts: [1-65534]}}"), "metric 9"),
    ] {
        agent.edit(&route("far", &format!("{BOTH}, {spec}")));
        node.until_routes_contain(sign);
        agent.until_ready();
        agent.daemon.kill();
        flows.iter().for_each(Flow::until_more_arrive);
        agent = node.agent_with(&format!("-f {}", agent.file.display()));
        agent.until_ready();
        assert_eq!(node.our_routes().lines().count(), 2);
    }
    flows.into_iter().for_each(Flow::assert_lost_nothing);
}

#[test]
fn an_edit_that_fails_or_is_invalid_keeps_the_last_good_routes() {
    let (node, _far) = two_uplinks();
    let mut agent = node.agent(&via(FIRST));
    let good = node.our_routes();
    for (spec, reason) in [
        ("nextHops: [{via: '2001:db8:99::2'}], metric: 5", "KernelError"),
        ("nextHops: [{device: typo0}], table: 7", "DeviceNotFound"),
        ("nextHops: [{via: nonsense}]", "Invalid"),
    ] {
        agent.edit(&route("far", &format!("{BOTH}, {spec}")));
        agent.until_object("far", reason);
        assert_eq!(node.our_routes(), good, "{spec}");
    }

    agent.daemon.kill();
    let agent = node.agent_with(&format!("-f {}", agent.file.display()));
    agent.until_warning("may be the last good state of StaticRoute/far");
    assert_eq!(node.our_routes(), good);
    agent.edit(NOTHING);
    node.until_routes_lack("via");
}

#[test]
fn what_was_deleted_while_the_agent_was_down_leaves_no_orphan() {
    let (node, _far) = two_uplinks();
    let before = node.snapshot();
    node.agent(
        &(route("steered", &format!("{BOTH}, nextHops: [{FIRST}], match: {{mark: 1}}"))
            + &Relay::manifest("").replace("192.0.2.1", "203.0.113.1")),
    )
    .daemon
    .kill();
    let _agent = node.agent(NOTHING);
    assert_eq!(node.snapshot(), before);
}

#[test]
fn lost_events_cause_a_resync() {
    let (node, _far) = two_uplinks();
    let agent = node.start_agent(&via(FIRST), "--resync 24h");
    agent.until_ready();
    agent.daemon.freeze();
    node.ip(&(foreign_routes(20_000, "metric 5") + "route del 198.51.100.0/24"));
    let has_dropped = |line: &str| {
        line.split_whitespace().nth(8).is_some_and(|drops| drops.parse::<u64>().is_ok_and(|drops| drops > 0))
    };
    assert!(
        node.enter(|| std::fs::read_to_string("/proc/thread-self/net/netlink").unwrap().lines().any(has_dropped)),
        "the socket did not overflow"
    );
    agent.daemon.thaw();
    node.until_routes_contain("198.51.100.0/24");
}

#[test]
fn the_periodic_resync_catches_what_no_event_tells() {
    let (node, _far) = two_uplinks();
    let agent = node.start_agent(&via(FIRST), "--resync 200ms");
    agent.until_ready();
    node.ip("nexthop add id 1 via 192.0.2.130 dev eth1; route add 198.51.100.0/24 nhid 1 metric 5");
    agent.until_object("far", "Shadowed");
    // Deleting a next hop takes its IPv4 routes along in silence.
    node.ip("nexthop del id 1");
    agent.until_ready();
}

#[test]
fn our_routes_beat_birds_and_a_shadowed_route_is_not_ready() {
    let (node, _far) = two_uplinks();
    let config = node.folder.path().join("bird.conf");
    let family = |name: &str, route: &str| {
        format!("protocol kernel {{ {name} {{ export all; }}; }} protocol static {{ {name}; route {route}; }}\n")
    };
    let protocols =
        family("ipv4", "198.51.100.0/24 via 192.0.2.130") + &family("ipv6", "2001:db8:5::/48 via 2001:db8:b::2");
    std::fs::write(&config, format!("router id 192.0.2.1; protocol device {{}}\n{protocols}")).unwrap();
    let _bird = node.start(&format!("bird -f -c {0} -s {0}.socket", config.display()));
    until("BIRD has installed both", || node.run("ip route show table all proto bird").lines().count() == 2);
    // As FRR's zebra installs them.
    node.ip("route add 198.51.100.0/24 via 192.0.2.130 proto bgp metric 20; route add 2001:db8:5::/48 via 2001:db8:b::2 proto bgp metric 20");

    let agent = node.start_agent(&via(FIRST), "--resync 24h");
    agent.until_ready();
    ["198.51.100.1", "2001:db8:5::1"]
        .into_iter()
        .for_each(|address| assert_contains(&node.run(&format!("ip route get {address}")), "dev eth0"));
    for shadow in ["198.51.100.0/24 via 192.0.2.130", "2001:db8:5::/48 via 2001:db8:b::2 metric 9"] {
        node.ip(&format!("route add {shadow}"));
        assert_contains(&agent.until_object("far", "Shadowed"), "dev eth1 of protocol 3 has a lower metric");
        node.ip(&format!("route del {shadow}"));
        agent.until_ready();
    }
    agent.edit(&route("far", &format!("{BOTH}, nextHops: [{FIRST}], metric: 100")));
    agent.until_object("far", "Shadowed");
}

#[test]
fn a_route_that_someone_takes_over_stays_theirs() {
    let (node, _far) = two_uplinks();
    let agent = node.start_agent(&via(FIRST), "--resync 24h");
    agent.until_ready();
    node.ip("route replace 198.51.100.0/24 via 192.0.2.130 metric 10");
    agent.until_object("far", "Conflict");
    agent.edit(&via(SECOND));
    node.until_routes_contain("2001:db8:b::2");
    assert_eq!(node.run("ip route show 198.51.100.0/24").trim(), "198.51.100.0/24 via 192.0.2.130 dev eth1 metric 10");
    node.ip("route del 198.51.100.0/24");
    agent.until_ready();
}

#[test]
fn a_program_that_keeps_wiping_routes_is_outlasted_counted_and_named() {
    let (node, _far) = two_uplinks();
    let agent = node.start_agent(&via(FIRST), "--metrics-address [::1]:9213");
    agent.until_ready();
    for _ in 0..10 {
        node.ip("route del 198.51.100.0/24");
        node.until_routes_contain("198.51.100.0/24");
    }
    assert_contains(&agent.until_object("far", "Contested"), "ManageForeignRoutes=no");
    let metrics = node.http_get("[::1]:9213", "/metrics");
    assert_contains(&metrics, "\nfibula_drift_repairs_total 10\n");
    assert_contains(&metrics, "\nfibula_objects{kind=\"StaticRoute\",reason=\"Contested\"} 1\n");
}

#[test]
fn turning_on_forwarding_keeps_the_default_route_that_a_router_advertised() {
    let (node, far) = two_uplinks();
    let socket = far.enter(|| Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6)).unwrap());
    socket.set_multicast_hops_v6(255).unwrap();
    let advertise = |minutes: u8| {
        let index = far.ip_json("link show eth0")[0]["ifindex"].as_u64().unwrap() as u32;
        let all_nodes = SocketAddrV6::new(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1), 0, 0, index);
        socket.send_to(&[134, 0, 0, 0, 64, 0, minutes, 0, 0, 0, 0, 0, 0, 0, 0, 0], &all_nodes.into()).unwrap();
    };
    advertise(9);
    until_contains("proto ra", || node.run("ip -6 route show default"));

    node.apply(&Relay::manifest("").replace("192.0.2.1", "203.0.113.1"));
    assert_eq!(node.get("ipv6/conf/all/forwarding"), 1);
    assert_contains(&node.run("ip -6 route show default"), "proto ra");
    advertise(0);
    until("advertisements are still heard", || node.run("ip -6 route show default").is_empty());

    node.ip("link del eth0; link del fibula-siit");
    wire(&node, "eth0 2001:db8:a::1/64", &far, "eth0 2001:db8:a::2/64");
    advertise(9);
    until_contains("proto ra", || node.run("ip -6 route show default"));
    node.apply(&Relay::manifest("").replace("192.0.2.1", "203.0.113.1"));
    assert_eq!(node.get("ipv6/conf/fibula-siit/accept_ra"), 0);
}

#[test]
fn foreign_routes_are_not_stored() {
    let resident_kib = |foreign: u32| {
        let (node, _far) = two_uplinks();
        node.ip(&foreign_routes(foreign, "metric 5"));
        node.agent(&via(FIRST)).daemon.anonymous_kib()
    };
    let (without, with) = (resident_kib(1), resident_kib(100_000));
    assert!(with < without + 1000, "{without} KiB grew to {with}");
}
