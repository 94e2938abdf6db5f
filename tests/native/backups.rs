//! A dead route gives way to any other route to its prefix, and to nothing else.

use crate::lab::*;
use crate::routes::{BOTH, route, two_uplinks};

pub const ADDRESSES: [&str; 2] = ["198.51.100.1", "2001:db8:5::1"];

fn primary(fields: &str) -> String {
    route("primary", &format!("{BOTH}, nextHops: [{{via: '2001:db8:a::2'}}], {fields}"))
}

pub fn backup(fields: &str) -> String {
    route("backup", &format!("{BOTH}, nextHops: [{{via: '2001:db8:b::2'}}], metric: 20, {fields}"))
}

#[track_caller]
pub fn until_leaves_by(node: &Host, device: &str) {
    for address in ADDRESSES {
        until_contains(&format!("dev {device}"), || {
            node.try_run(&format!("ip route get {address} ipproto udp")).stdout
        });
    }
}

#[test]
fn a_backup_takes_over_while_the_primary_has_no_carrier() {
    for place in ["", "match: {protocol: UDP}"] {
        let (node, far) = two_uplinks();
        let agent = node.agent(&(primary(place) + &backup(place)));
        let whole = node.our_routes();
        far.ip("link set eth0 down");
        until_leaves_by(&node, "eth1");
        assert_eq!(ADDRESSES.map(|address| udp(&node, &far, address, 100)), ["192.0.2.129", "2001:db8:b::1"]);
        assert_contains(&agent.until_object("primary", "DeviceDown"), "eth0 has no carrier");
        agent.until_object("backup", "Ready");
        far.ip("link set eth0 up");
        agent.until_ready();
        assert_eq!(node.our_routes().replace(" linkdown", ""), whole);
        assert_eq!(agent.status()["driftRepairs"], 0);
    }
}

#[test]
fn with_no_backup_it_holds_its_prefix_until_another_program_offers_one() {
    let (node, far) = two_uplinks();
    node.ip("route add default via 192.0.2.130; route add default via 2001:db8:b::2");
    let agent = node.agent(&primary(""));
    far.ip("link set eth0 down");
    agent.until_object("primary", "DeviceDown");
    // As a network manager does.
    node.ip("address flush dev eth0");
    agent.status();
    until_leaves_by(&node, "eth0");

    node.ip(
        "route add 198.51.100.0/24 via 192.0.2.130 metric 600; route add 2001:db8:5::/48 via 2001:db8:b::2 metric 2048",
    );
    until_leaves_by(&node, "eth1");
    far.ip("link set eth0 up");
    node.ip("address add 2001:db8:a::1/64 dev eth0");
    agent.until_ready();
    until_leaves_by(&node, "eth0");
}

#[test]
fn when_all_are_dead_the_primary_keeps_its_place() {
    let (node, far) = two_uplinks();
    let agent = node.agent(&(primary("") + &backup("")));
    far.ip("link set eth0 down; link set eth1 down");
    ["primary", "backup"].into_iter().for_each(|name| _ = agent.until_object(name, "DeviceDown"));
    until_leaves_by(&node, "eth0");
    far.ip("link set eth1 up");
    until_leaves_by(&node, "eth1");
}

#[test]
fn another_programs_route_that_the_kernel_skips_shadows_nothing() {
    let (node, far) = two_uplinks();
    node.set("ipv4/conf/all/ignore_routes_with_linkdown", 1);
    node.ip("route add 198.51.100.0/24 via 192.0.2.2 metric 5");
    let agent = node.start_agent(&backup(""), "--resync 24h");
    for (state, reason) in [("up", "Shadowed"), ("down", "Ready"), ("up", "Shadowed")] {
        far.ip(&format!("link set eth0 {state}"));
        agent.until_object("backup", reason);
    }
}
