//! `match` and `except`.

use crate::lab::*;
use crate::routes::{BOTH, route, two_uplinks};

#[test]
fn each_field_of_a_match_steers_only_its_traffic() {
    let (node, far) = two_uplinks();
    node.ip("link property add dev eth0 altname first-uplink-of-the-node");
    let plain = route("plain", &format!("{BOTH}, nextHops: [{{via: '2001:db8:a::2'}}]"));
    let cases = [
        ("sources: [192.0.2.129, '2001:db8:b::/64']", "from 192.0.2.129", "from 192.0.2.1"),
        ("protocol: UDP", "ipproto udp", "ipproto tcp"),
        ("protocol: UDP, sourcePorts: [53, 6000-6010]", "ipproto udp sport 6010", "ipproto udp sport 6011"),
        ("uids: [1000-1999]", "uid 1500", "uid 0"),
        ("mark: 0x10", "mark 16", "mark 17"),
        ("mark: 0x10, markMask: 0xf0", "mark 0x117", "mark 0x30"),
        ("mark: 0, markMask: 0xf0", "mark 0x10f", "mark 0x10"),
        ("mark: 0, markMask: 0xffffffff", "", "mark 1"),
        ("inputDevice: first-uplink-of-the-node", "from 192.0.2.2 iif eth0", "from 192.0.2.130 iif eth1"),
        ("inputDevice: eth0", "from 192.0.2.2 iif eth0", "from 192.0.2.130 iif eth1"),
        ("protocol: TCP, destinationPorts: [5201]", "ipproto tcp dport 5201", "ipproto udp dport 5201"),
    ];
    for (fields, steered, other) in cases {
        node.apply(
            &(plain.clone()
                + &route("steered", &format!("{BOTH}, nextHops: [{{via: '2001:db8:b::2'}}], match: {{{fields}}}"))),
        );
        let device = |packet: &str| node.ip_json(&format!("route get 198.51.100.1 {packet}"))[0]["dev"].clone();
        assert_eq!([device(steered), device(other)], ["eth1", "eth0"], "{fields}");
    }
    assert_eq!(tcp_to_port(&node, &far, "2001:db8:5::1", 5201), "2001:db8:b::1");
    assert_eq!(tcp_to_port(&node, &far, "2001:db8:5::1", 5202), "2001:db8:a::1");
    assert_eq!(node.run("ip rule").matches("proto 213").count(), 1, "earlier matches left no rule");
}

#[test]
fn the_narrower_match_wins_and_equal_matches_conflict() {
    let (node, _far) = two_uplinks();
    let steer = |name: &str, via: &str, fields: &str| {
        route(name, &format!("destinations: [198.51.100.0/24], nextHops: [{{via: {via}}}], match: {{{fields}}}"))
    };
    let both = steer("all-tcp", "192.0.2.2", "protocol: TCP")
        + &steer("web", "192.0.2.130", "protocol: TCP, destinationPorts: [443]");
    node.apply(&both);
    assert_contains(&node.run("ip route get 198.51.100.1 ipproto tcp dport 443"), "eth1");
    assert_contains(
        &node.try_apply(&(both + &steer("more-tcp", "192.0.2.130", "protocol: TCP"))).exits(1),
        "also claimed by StaticRoute/all-tcp",
    );
}

fn from(name: &str, fields: &str, action: &str) -> String {
    route(name, &format!("destinations: [0.0.0.0/0], match: {{{fields}}}, {action}"))
}

#[test]
fn hosts_beat_their_subnet_and_a_running_flow_never_meets_the_wrong_rule() {
    let (node, far) = two_uplinks();
    let plain = route("plain", "destinations: [0.0.0.0/0], nextHops: [{via: 192.0.2.2}]");
    let mut manifest = plain + &from("host", "sources: [192.0.2.1]", "nextHops: [{via: 192.0.2.2}]");
    let agent = node.agent(&manifest);
    let flow = Flow::start(&node, &far, "198.51.100.1");
    // Each one comes between the host and those before it, which have to move.
    for length in 24..32 {
        manifest += &from(&format!("net-{length}"), &format!("sources: [192.0.2.0/{length}]"), "type: Prohibit");
        agent.edit(&manifest);
        agent.until_object(&format!("net-{length}"), "Ready");
    }
    flow.assert_lost_nothing();
    assert_contains(&node.run("ip route get 198.51.100.1 from 192.0.2.1"), "table 1");
    assert_contains(&node.try_run("ip route get 198.51.100.1 from 192.0.2.129").stderr, "Permission denied");
}

#[test]
fn priority_overrides_the_order_and_what_can_never_apply_is_shadowed() {
    let (node, _far) = two_uplinks();
    let both = |priority: &str| {
        from("host", "sources: [192.0.2.1]", "nextHops: [{via: 192.0.2.2}]")
            + &from("net", &format!("sources: [192.0.2.0/24], {priority}"), "nextHops: [{via: 192.0.2.130}]")
    };
    let agent = node.agent(&both(""));
    assert_contains(&node.run("ip route get 198.51.100.1 from 192.0.2.1"), "eth0");
    agent.edit(&both("priority: 100"));
    assert_contains(&agent.until_object("host", "Shadowed"), "the match of StaticRoute/net comes first");
    assert_contains(&node.run("ip route get 198.51.100.1 from 192.0.2.1"), "eth1");
    agent.edit(&both(""));
    agent.until_ready();
}

#[test]
fn each_rule_of_a_match_that_lists_everything_and_more_is_repaired() {
    let (node, _far) = two_uplinks();
    let manifest = from("all", "sources: [0.0.0.0/0, 192.0.2.0/24]", "type: Prohibit");
    node.apply(&manifest);
    let whole = node.run("ip rule");
    for rule in node.ip_json("rule show protocol 213").iter().filter(|rule| rule["protocol"] == "213") {
        node.ip(&format!("rule del pref {}", rule["priority"]));
        node.apply(&manifest);
        assert_eq!(node.run("ip rule"), whole);
    }
    assert_eq!(whole.matches("proto 213").count(), 2);
}

#[test]
fn a_default_route_for_one_subnet_leaves_the_connected_ones_reachable_as_they_come_and_go() {
    let [router, dmz, lan, isp] = ["router", "dmz", "lan", "isp"].map(Host::new);
    wire(&router, "isp 192.0.2.2/30 2001:db8::2/64", &isp, "eth0 192.0.2.1/30 2001:db8::1/64");
    wire(&router, "dmz 198.51.100.129/25 2001:db8:d::1/64", &dmz, "eth0 198.51.100.130/25 2001:db8:d::2/64");
    dmz.ip("route add default via 198.51.100.129; route add default via 2001:db8:d::1");
    router.forward();
    let before = router.snapshot();
    let agent = router.agent(&route(
        "dmz",
        "destinations: [0.0.0.0/0, '::/0'], match: {sources: [198.51.100.128/25, '2001:db8:d::/64']}, nextHops: [{via: '2001:db8::1'}]",
    ));
    wire(&router, "lan 198.51.100.1/25 2001:db8:c::1/64", &lan, "eth0 198.51.100.2/25 2001:db8:c::2/64");
    lan.ip("route add default via 198.51.100.1; route add default via 2001:db8:c::1");
    for (host, address) in
        [(&router, "198.51.100.129"), (&router, "2001:db8:d::1"), (&lan, "198.51.100.2"), (&lan, "2001:db8:c::2")]
    {
        udp(&dmz, host, address, 100);
    }
    assert_contains(&router.run("ip route get 203.0.113.1 from 198.51.100.130 iif dmz"), "dev isp");
    router.ip("link del lan");
    router.until_routes_lack("198.51.100.0/25");
    drop(agent);
    router.cleanup();
    assert_eq!(router.snapshot(), before);
}

#[test]
fn exceptions_are_routed_as_usual() {
    let (node, far) = two_uplinks();
    node.ip("route add default via 192.0.2.2; route add default via 2001:db8:a::2");
    far.ip("address add 203.0.113.1/32 dev lo; address add 2001:db8:6::1/128 dev lo");
    for place in ["match: {protocol: TCP}", "table: 7"] {
        if place == "table: 7" {
            ["-4", "-6"]
                .into_iter()
                .for_each(|family| _ = node.run(&format!("ip {family} rule add ipproto tcp lookup 7")));
        }
        let rest = "except: [198.51.100.0/24, '2001:db8:5::/48'], nextHops: [{via: '2001:db8:b::2'}]";
        node.apply(&route("far", &format!("destinations: [192.0.0.0/4, '2001:db8:4::/46'], {rest}, {place}")));
        let device = |address: &str| node.ip_json(&format!("route get {address} ipproto tcp"))[0]["dev"].clone();
        assert_eq!(["198.51.100.1", "2001:db8:5::1"].map(device), ["eth0"; 2], "{place}");
        assert_eq!(["203.0.113.1", "2001:db8:6::1"].map(device), ["eth1"; 2], "{place}");
        assert_eq!(tcp(&node, &far, "2001:db8:5::1"), "2001:db8:a::1");
    }
}

#[test]
fn an_edit_that_cannot_be_installed_keeps_the_old_exceptions_with_the_old_routes() {
    let (node, _far) = two_uplinks();
    let manifest = |mark: u8, device: &str| {
        from("far", &format!("mark: {mark}"), &format!("except: [203.0.113.0/24], nextHops: [{{device: {device}}}]"))
    };
    let agent = node.agent(&manifest(1, "eth0"));
    let good = node.our_routes();
    agent.edit(&manifest(2, "typo0"));
    agent.until_object("far", "DeviceNotFound");
    good.lines().for_each(|line| assert_contains(&node.our_routes(), line));
}

#[test]
fn an_exception_opens_no_hole_in_another_objects_route() {
    let (node, _far) = two_uplinks();
    node.ip("route add default via 192.0.2.2");
    let guests = from("guests", "mark: 1", "except: [203.0.113.0/25], nextHops: [{via: 192.0.2.130}]");
    node.apply(&(guests.clone() + &route("block", "destinations: [203.0.113.0/24], match: {mark: 1}, type: Prohibit")));
    assert_contains(&node.try_run("ip route get 203.0.113.1 mark 1").stderr, "Permission denied");

    let primary = from("primary", "mark: 1", "metric: 5, nextHops: [{via: 192.0.2.131}]");
    assert_contains(&node.try_apply(&(guests + &primary)).exits(1), "would also take it from StaticRoute/primary");
    assert_contains(&node.run("ip route get 203.0.113.1 mark 1"), "via 192.0.2.131");
}

#[test]
fn a_shadowed_default_route_does_not_take_the_connected_subnets_either() {
    let (node, far) = two_uplinks();
    let manifest = from("first", "sources: [192.0.2.0/24], priority: 1", "nextHops: [{via: 192.0.2.130}]")
        + &from("never", "sources: [192.0.2.0/24]", "type: Unreachable");
    assert_contains(&node.try_apply(&manifest).exits(1), "Shadowed");
    tcp(&far, &node, "192.0.2.1");
    assert_contains(&node.fibula("show routes 203.0.113.1 -f -", &manifest).exits(0), "Shadowed");
}
