use std::net::UdpSocket;

use crate::lab::*;

/// Two links to `far`, which has 198.51.100.1 and 2001:db8:5::1 behind them.
pub fn two_uplinks() -> (Host, Host) {
    let (node, far) = (Host::new("node"), Host::new("far"));
    wire(&node, "eth0 192.0.2.1/25 2001:db8:a::1/64", &far, "eth0 192.0.2.2/25 2001:db8:a::2/64 fe80::2/64");
    wire(&node, "eth1 192.0.2.129/25 2001:db8:b::1/64", &far, "eth1 192.0.2.130/25 2001:db8:b::2/64");
    far.ip("address add 198.51.100.1/32 dev lo; address add 2001:db8:5::1/128 dev lo");
    (node, far)
}

pub fn route(name: &str, spec: &str) -> String {
    object("StaticRoute", name, spec)
}

pub const BOTH: &str = "destinations: [198.51.100.0/24, '2001:db8:5::/48']";

#[test]
fn both_families_go_via_an_ipv6_link_local_address() {
    let (node, far) = two_uplinks();
    let before = node.snapshot();
    node.apply(&route("far", &format!("{BOTH}, nextHops: [{{via: 'fe80::2', device: eth0}}]")));
    assert_eq!(tcp(&node, &far, "198.51.100.1"), "192.0.2.1");
    assert_eq!(tcp(&node, &far, "2001:db8:5::1"), "2001:db8:a::1");
    assert_eq!(node.ip_json("route show proto 213")[0]["metric"], 10);
    assert_eq!(node.get("ipv4/ip_forward"), 0, "a route does not make a host a router");
    node.apply(NOTHING);
    assert_eq!(node.snapshot(), before);
}

#[test]
fn ecmp_shares_flows_by_weight() {
    let (node, far) = two_uplinks();
    node.apply(&route(
        "far",
        &format!("{BOTH}, nextHops: [{{via: '2001:db8:a::2'}}, {{via: '2001:db8:b::2', weight: 3}}]"),
    ));
    for family in ["-4", "-6"] {
        let hops = &node.ip_json(&format!("{family} route show proto 213"))[0]["nexthops"];
        assert_eq!([&hops[0]["weight"], &hops[1]["weight"]], [1, 3]);
    }
    let captures = ["eth0", "eth1"].map(|device| Capture::start(&far, &format!("{device} udp port 9")));
    let socket = node.enter(|| UdpSocket::bind("[::]:0").unwrap());
    for host in 2..250 {
        socket.send_to(b"x", format!("198.51.100.{host}:9")).unwrap();
        socket.send_to(b"x", format!("[2001:db8:5::{host}]:9")).unwrap();
    }
    for capture in captures {
        capture.until("> 198.51.100.");
        capture.until("> 2001:db8:5::");
    }
}

#[test]
fn each_type_fails_a_packet_in_its_own_way() {
    let node = Host::new("node");
    for (kind, errors) in
        [("Blackhole", [libc::EINVAL; 2]), ("Unreachable", [libc::EHOSTUNREACH; 2]), ("Prohibit", [libc::EACCES; 2])]
    {
        node.apply(&route("reject", &format!("{BOTH}, type: {kind}")));
        let connect = |target: &str| {
            node.enter(|| UdpSocket::bind("[::]:0").unwrap().connect(target).unwrap_err().raw_os_error().unwrap())
        };
        assert_eq!([connect("198.51.100.1:9"), connect("[2001:db8:5::1]:9")], errors, "{kind}");
    }
}

#[test]
fn table_metric_mtu_and_source_reach_the_kernel() {
    let (node, far) = two_uplinks();
    node.ip("rule add to 198.51.100.0/24 lookup 70000");
    node.apply(&route("far", &format!("{BOTH}, nextHops: [{{via: '2001:db8:a::2'}}], table: 70000, metric: 0, mtu: 1400, preferredSource: 192.0.2.129")));
    assert_eq!(tcp(&node, &far, "198.51.100.1"), "192.0.2.129");
    let (ipv4, ipv6) = (&node.ip_json("-4 route show table 70000")[0], &node.ip_json("-6 route show table 70000")[0]);
    assert_eq!(
        (&ipv4["metrics"][0]["mtu"], &ipv6["metrics"][0]["mtu"], &ipv6["metric"]),
        (&1400.into(), &1400.into(), &1024.into())
    );
}

#[test]
fn a_gateway_may_be_reached_through_another_object() {
    let (node, far) = two_uplinks();
    far.ip("address add 203.0.113.200/32 dev eth0");
    node.apply(
        &(route("a", "destinations: [198.51.100.0/24], nextHops: [{via: 203.0.113.200}]")
            + &route("b", "destinations: [203.0.113.200], nextHops: [{device: eth0}]")),
    );
    udp(&node, &far, "198.51.100.1", 10);
}

#[test]
fn the_first_by_name_wins_a_conflict_and_the_loser_keeps_its_other_routes() {
    let (node, _far) = two_uplinks();
    let loser = route("zebra", "destinations: [198.51.100.0/24, 203.0.113.0/24], nextHops: [{via: 192.0.2.130}]");
    let agent = node.agent(&loser);
    agent.edit(&(loser.clone() + &route("aardvark", "destinations: [198.51.100.0/24], nextHops: [{via: 192.0.2.2}]")));
    assert_contains(&agent.until_object("zebra", "Conflict"), "StaticRoute/aardvark");
    assert_contains(&node.our_routes(), "198.51.100.0/24 via 192.0.2.2");
    assert_contains(&node.our_routes(), "203.0.113.0/24 via 192.0.2.130");
    agent.edit(&loser);
    node.until_routes_contain("198.51.100.0/24 via 192.0.2.130");
}

#[test]
fn foreign_routes_rules_and_links_are_never_touched() {
    let (node, _far) = two_uplinks();
    node.ip("route add 198.51.100.0/24 via 192.0.2.130 metric 10; route add 2001:db8:5::/48 via 2001:db8:b::2 metric 10 proto static;
        route add 203.0.113.0/24 via 192.0.2.130 table 1000000001; rule add pref 25000 lookup 1000000001; link add fibula-siit type bridge");
    let before = node.snapshot();
    let output = node
        .try_apply(&(route("far", &format!("{BOTH}, nextHops: [{{via: '2001:db8:a::2'}}]")) + &Relay::manifest("")))
        .exits(1);
    assert_contains(&output, "route 198.51.100.0/24 metric 10 via 192.0.2.130 dev eth1 of protocol 3 is in the way");
    assert_contains(&output, "link fibula-siit is in the way");
    assert_lacks(&node.run("ip address show fibula-siit"), "127.");
    assert_lacks(&node.run("tc qdisc"), "clsact");
    assert_eq!(node.our_routes(), "");
    node.cleanup();
    assert_eq!(node.snapshot(), before);
}

#[test]
fn a_refusal_carries_the_kernels_words_and_stops_nothing_else() {
    let (node, _far) = two_uplinks();
    let manifest = route("bad", "destinations: [203.0.113.0/24], nextHops: [{via: 198.51.100.77, device: eth0}]")
        + &route("good", "destinations: ['2001:db8:9::/48'], type: Blackhole");
    let report = node.fibula("apply -f - -o json", &manifest);
    report.exits(1);
    let objects = &report.json()["objects"];
    assert_eq!((&objects[0]["reason"], &objects[1]["ready"]), (&"KernelError".into(), &true.into()));
    assert_contains(objects[0]["message"].as_str().unwrap(), "Nexthop has invalid gateway");
}

#[test]
fn stopping_the_agent_leaves_the_kernel_as_it_is_and_starting_it_writes_nothing() {
    let (node, _far) = two_uplinks();
    let manifest = route("far", &format!("{BOTH}, nextHops: [{{via: '2001:db8:a::2'}}], match: {{mark: 1}}"));
    let mut agent = node.agent(&manifest);
    let monitor = Monitor::start(&node);
    assert_eq!(agent.daemon.stop(), Some(0));
    let _again = node.agent(&manifest);
    monitor.assert_silent();
    assert_eq!(node.our_routes().lines().count(), 2);
}
