//! Every prefix that the kernel takes is read back as it was written.

use crate::lab::*;
use crate::routes::{route, two_uplinks};

/// Default routes, multicast, reserved space, and prefixes that start or end on a local or broadcast address.
const IPV4: &str = "0.0.0.0/0 0.0.0.0/1 128.0.0.0/1 0.0.0.0/8 127.0.0.0/8 169.254.0.0/16 224.0.0.0/4 224.0.0.251/32
    239.0.0.0/8 240.0.0.0/4 255.255.255.255/32 192.0.2.0/24 192.0.2.0/31 192.0.2.1/32 192.0.2.126/31 192.0.2.127/32";
const IPV6: &str = "::/0 ::/1 8000::/1 2000::/3 ::ffff:0:0/96 64:ff9b::/96 fe80::/10 ff00::/8 ff3e::/16
    2001:db8:a::/48 2001:db8:a::/127 2001:db8:a::1/128";

#[test]
fn each_prefix_is_ready_on_its_own_in_any_table() {
    let (node, _far) = two_uplinks();
    let ways = [(IPV4, "{via: 192.0.2.2}"), (IPV4, "{device: eth0}"), (IPV6, "{via: 'fe80::2', device: eth0}")];
    let agent = node.agent(NOTHING);
    let mut names = 0..;
    for (prefixes, hop) in ways {
        for prefix in prefixes.split_whitespace() {
            let name = format!("route-{}", names.next().unwrap());
            agent.edit(&route(&name, &format!("destinations: ['{prefix}'], nextHops: [{hop}]")));
            agent.until_object(&name, "Ready");
            assert_eq!(node.our_routes().lines().count(), 1, "{prefix} by {hop}");
        }
    }
    assert_eq!(agent.status()["driftRepairs"], 0);
}

#[test]
fn all_prefixes_are_ready_together_with_every_type_and_table() {
    let (node, _far) = two_uplinks();
    let all = Vec::from_iter(IPV4.split_whitespace().chain(IPV6.split_whitespace()));
    for place in ["", "table: 7", "match: {mark: 7}"] {
        for action in ["nextHops: [{via: 'fe80::2', device: eth0}]", "nextHops: [{device: eth0}]", "type: Prohibit"] {
            node.apply(&route("all", &format!("destinations: {all:?}, {action}, {place}")));
        }
    }
}

#[test]
fn a_lone_default_route_carries_traffic() {
    let (node, far) = two_uplinks();
    node.apply(&route("default", "destinations: [0.0.0.0/0], nextHops: [{via: 192.0.2.130}]"));
    assert_eq!(tcp(&node, &far, "198.51.100.1"), "192.0.2.129");
}

#[test]
fn a_translator_captures_the_default_route() {
    let net = Relay::new();
    for prefix in ["0.0.0.0/0", "224.0.0.0/3"] {
        net.relay.apply(&Relay::manifest(&format!("capture: [{prefix}]")));
    }
    tcp(&net.client, &net.server, Relay::SERVER);
}
