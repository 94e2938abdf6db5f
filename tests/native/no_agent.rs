//! `status`, `explain` and `show` from files.

use crate::backups::backup;
use crate::lab::*;
use crate::routes::{BOTH, route, two_uplinks};

#[test]
fn status_compares_the_files_with_the_kernel_and_writes_nothing() {
    let (node, _far) = two_uplinks();
    let manifest = backup("");
    let status = |manifest: &str| node.fibula("status -f -", manifest);
    assert_contains(
        &status(&manifest).exits(1),
        "NotApplied  the kernel does not have route 198.51.100.0/24 metric 20",
    );
    assert_eq!(node.our_routes(), "");
    node.apply(&manifest);
    assert_contains(&status(&manifest).exits(0), "1 of 1 objects ready");
    assert_contains(&status(NOTHING).exits(1), "`fibula apply` would remove it");
    node.ip("route add 198.51.100.0/24 via 192.0.2.2 metric 5");
    assert_contains(&status(&manifest).exits(1), "Shadowed");
    assert_contains(&node.fibula("show peers -f -", &manifest).exits(2), "only an agent knows this");
}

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
fn show_routes_tells_which_static_route_is_in_use() {
    let (node, far) = two_uplinks();
    let primary = route("primary", &format!("{BOTH}, nextHops: [{{via: '2001:db8:a::2'}}]"));
    let lost = route("lost", "destinations: [198.51.100.0/25], nextHops: [{device: none}]");
    let agent = node.start_agent(&(primary + &backup("") + &lost), "");
    agent.until_object("backup", "Ready");
    let expected = "\
PREFIX           STATE         TABLE  METRIC  OBJECT               ROUTE
198.51.100.0/24  Installed     main   10      StaticRoute/primary  via 2001:db8:a::2 dev eth0
198.51.100.0/24  Backup        main   20      StaticRoute/backup   via 2001:db8:b::2 dev eth1
198.51.100.0/25  NotInstalled  main   10      StaticRoute/lost
";
    assert_eq!(node.fibula("show routes 198.51.100.1", "").exits(0), expected);
    far.ip("link set eth0 down");
    agent.until_object("primary", "DeviceDown");
    let rows = node.fibula("show routes 2001:db8:5::1 -o json", "").json();
    let summary = |row: &serde_json::Value| format!("{} {} {}", row["object"], row["state"], row["best"]);
    assert_eq!(
        [&rows[0], &rows[1]].map(summary),
        [r#""StaticRoute/backup" "Installed" true"#, r#""StaticRoute/primary" "Dead" false"#]
    );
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
