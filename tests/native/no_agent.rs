//! `status`, `explain` and `show` from files.

use crate::backups::backup;
use crate::lab::*;
use crate::routes::{route, two_uplinks};

#[test]
fn explain_and_show_routes_say_the_same_with_an_agent_and_with_none() {
    let net = Relay::new();
    let manifest = Relay::manifest("") + &route("drop", "destinations: [203.0.113.128/25], type: Prohibit");
    let commands = [
        "explain {} 203.0.113.2 192.0.2.1",
        "explain {} 198.51.100.1 203.0.113.200",
        "show {} routes",
        "show mappings {}",
    ];
    let mut agent = net.relay.agent(&manifest);
    let from_agent = commands.map(|command| net.relay.fibula(&command.replace("{}", ""), "").exits(0));
    assert_contains(&from_agent[0], "translated and sent on eth1");
    agent.daemon.stop();
    let from_files = commands.map(|command| net.relay.fibula(&command.replace("{}", "-f -"), &manifest).exits(0));
    assert_eq!(from_files, from_agent);
}

#[test]
fn explain_follows_another_programs_route_by_source() {
    let (node, _far) = two_uplinks();
    node.ip("route add default from 2001:db8:a::/64 via 2001:db8:b::2");
    assert_contains(&node.fibula("explain 2001:db8:a::1 2001:db8:7::1 -f -", NOTHING).exits(0), "sent on eth1");
}

#[test]
fn a_plan_warns_of_a_gateway_on_no_subnet_and_of_an_agent_that_knows_better() {
    let (node, _far) = two_uplinks();
    let mistyped = route("far", "destinations: [198.51.100.0/24], nextHops: [{via: 203.0.113.2}]");
    assert_contains(&node.fibula("plan -f -", &mistyped).stderr, "203.0.113.2 is on none of this node's subnets");
    let _agent = node.agent(&backup(""));
    assert_contains(&node.fibula("status -f -", &backup("")).stderr, "an agent is running here");
}
