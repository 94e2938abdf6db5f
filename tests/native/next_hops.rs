//! Which device a next hop gets.

use crate::lab::*;
use crate::routes::{BOTH, route, two_uplinks};

#[test]
fn a_gateway_outside_the_subnet_works_with_on_link() {
    let (node, far) = (Host::new("node"), Host::new("far"));
    wire(&node, "eth0 192.0.2.1/32 2001:db8:a::1/128", &far, "eth0 192.0.2.2/24 2001:db8:a::2/64 2001:db8:a::3/64");
    far.ip("address add 198.51.100.1/32 dev lo; address add 2001:db8:5::1/128 dev lo");
    let hop = |via: &str| format!("{{via: '{via}', device: eth0, onLink: true}}");
    let manifest = route("four", &format!("destinations: [0.0.0.0/0], nextHops: [{}]", hop("192.0.2.2")))
        + &route(
            "six",
            &format!("destinations: ['::/0'], nextHops: [{}, {}]", hop("2001:db8:a::2"), hop("2001:db8:a::3")),
        );
    assert_contains(&node.try_apply(&manifest.replace(", onLink: true", "")).exits(1), "set onLink");
    node.apply(&manifest);
    tcp(&node, &far, "198.51.100.1");
    tcp(&node, &far, "2001:db8:5::1");
}

#[test]
fn a_device_may_be_named_by_an_alternative_name_of_any_length() {
    let (node, far) = two_uplinks();
    for name in ["uplink", "enp175s0f1np1v12-to-the-core"] {
        let agent =
            node.start_agent(&route("far", &format!("{BOTH}, nextHops: [{{via: 'fe80::2', device: {name}}}]")), "");
        assert_contains(&agent.until_object("far", "DeviceNotFound"), name);
        node.ip(&format!("link property add dev eth0 altname {name}"));
        agent.until_ready();
        assert_eq!(tcp(&node, &far, "2001:db8:5::1"), "2001:db8:a::1");
    }
}

#[test]
fn the_routes_of_its_own_table_choose_the_device_as_they_do_for_ip() {
    let (node, _far) = two_uplinks();
    node.ip("route add 192.0.2.2 dev eth1 table 7; route add 2001:db8:a::2 dev eth1 table 7");
    for (destination, via) in [("198.51.100.0/24", "192.0.2.2"), ("2001:db8:5::/48", "2001:db8:a::2")] {
        for (table, device) in [(7, "eth1"), (8, "eth0"), (254, "eth0")] {
            node.ip(&format!("route add {destination} via {via} table {table} metric 99"));
            node.apply(&route(
                "far",
                &format!("destinations: ['{destination}'], nextHops: [{{via: '{via}'}}], table: {table}"),
            ));
            let family = if via.contains(':') { "-6" } else { "-4" };
            let both = node.ip_json(&format!("{family} route show {destination} table {table}"));
            assert_eq!([&both[0]["dev"], &both[1]["dev"]], [device; 2], "{via} in table {table}");
        }
    }
}

#[test]
fn a_route_follows_its_gateway_to_another_device() {
    let (node, _far) = two_uplinks();
    let manifest = |name: &str, table: u32| {
        route(name, &format!("destinations: [198.51.100.0/24], nextHops: [{{via: 192.0.2.2}}], table: {table}"))
    };
    let _agent = node.agent(&(manifest("main", 254) + &manifest("other", 7)));
    node.ip("route add 192.0.2.2 dev eth1 table 7");
    node.until_routes_contain("dev eth1 table 7");
    node.ip("route add 192.0.2.2 dev eth1");
    node.until_routes_lack("eth0");
}

#[test]
fn a_default_route_over_a_tunnel_does_not_adopt_the_gateway_of_a_link_that_is_down() {
    let (node, _far) = two_uplinks();
    node.ip("route add default dev eth1");
    let agent = node.agent(&route("far", "destinations: [198.51.100.0/24], nextHops: [{via: 192.0.2.2}]"));
    node.ip("link set eth0 down; address flush dev eth0");
    assert_contains(&agent.until_object("far", "DeviceDown"), "eth0 is down");
    assert_eq!(node.our_routes(), "");
}

#[test]
fn a_port_of_a_bridge_is_not_a_device_to_route_by() {
    let (node, _far) = two_uplinks();
    let blocking = |device: &str| {
        route("in", &format!("destinations: [0.0.0.0/0], type: Prohibit, match: {{inputDevice: {device}}}"))
    };
    let agent =
        node.agent(&(blocking("eth0") + &route("out", "destinations: [198.51.100.0/24], nextHops: [{device: eth0}]")));
    node.ip("link add br0 up type bridge; link set eth0 master br0");
    for name in ["in", "out"] {
        assert_contains(&agent.until_object(name, "Mismatch"), "eth0 is a port of br0");
    }
    agent.edit(&blocking("br0"));
    agent.until_ready();
    assert_contains(&node.fibula("explain 192.0.2.2 203.0.113.1 --input-device eth0", "").exits(0), "[StaticRoute/in]");
}
