//! Changes that cut a node off from its API server.

use crate::faults::numbered;
use crate::lab::*;
use crate::status::blackhole;

#[test]
fn a_change_that_cuts_the_node_off_is_undone_and_not_tried_again() {
    let cluster = Cluster::start();
    let (kubectl, _controller) = (cluster.kubectl(), cluster.controller());
    let node = cluster.node("one", "");
    let mut agent = node.cluster_agent("");
    kubectl.apply(&blackhole("guard", "destinations: [203.0.113.0/24]"));
    kubectl.until_status("sroute/guard", "Ready", "1/1");

    // Both arrive at once, and only one is to blame.
    agent.daemon.freeze();
    kubectl.apply(&(numbered(1) + &blackhole("guard", &format!("destinations: ['{}']", Cluster::ADDRESS))));
    agent.daemon.thaw();
    let status = kubectl.until_status("sroute/guard", "RolledBack", "0/1");
    assert_eq!(
        (&status["conditions"][2]["type"], &status["conditions"][2]["status"]),
        (&"Stalled".into(), &"True".into())
    );
    kubectl.until_status("sroute/drop-1", "Ready", "1/1");
    assert_contains(&node.our_routes(), "203.0.113.0/24");

    let monitor = Monitor::start(&node);
    agent.daemon.kill();
    let agent = node.cluster_agent("--resync 100ms");
    agent.until_object("guard", "RolledBack");
    monitor.assert_silent();

    kubectl.apply(&blackhole("guard", "destinations: [192.0.2.0/24]"));
    kubectl.until_status("sroute/guard", "Ready", "1/1");
    node.until_routes_lack("203.0.113.0/24");
}

#[test]
fn deleting_the_route_to_the_api_server_is_undone() {
    let cluster = Cluster::start();
    let (kubectl, node) = (cluster.kubectl(), cluster.node("one", ""));
    let agent = node.cluster_agent("");
    let lifeline = object(
        "StaticRoute",
        "lifeline",
        &format!("destinations: ['{}'], nextHops: [{{device: control}}]", Cluster::ADDRESS),
    );
    kubectl.apply(&lifeline);
    agent.until_object("lifeline", "Ready");
    node.ip("route del 2001:db8:ffff::/64");

    kubectl.run("delete sroute/lifeline");
    kubectl.until("fibulanode/one", "tells of it", |report| report["status"]["failures"][0]["reason"] == "RolledBack");
    assert_contains(&node.our_routes(), Cluster::ADDRESS);

    node.ip("route add 2001:db8:ffff::/64 dev control");
    kubectl.apply(&lifeline);
    agent.until_object("lifeline", "Ready");
    kubectl.run("delete sroute/lifeline");
    node.until_routes_lack(Cluster::ADDRESS);
    agent.until_ready();
}

#[test]
fn an_unrelated_outage_leaves_nothing_rolled_back() {
    let cluster = Cluster::start();
    let (kubectl, _controller) = (cluster.kubectl(), cluster.controller());
    let node = cluster.node("one", "");
    let agent = node.cluster_agent("");
    kubectl.apply(&numbered(1));
    kubectl.until_status("sroute/drop-1", "Ready", "1/1");

    // The worst case: the outage starts as the change arrives, and ends as soon as it has been undone.
    agent.daemon.freeze();
    let unread = || {
        node.run("ss -Htn")
            .lines()
            .map(|socket| socket.split_whitespace().nth(1).unwrap().parse::<u32>().unwrap())
            .sum::<u32>()
    };
    let before = unread();
    kubectl.apply(&numbered(2));
    until("the change has reached the node", || unread() > before + 300);
    cluster.silence();
    agent.daemon.thaw();
    until_contains("- route 198.51.100.2/32", || agent.daemon.log());
    cluster.end_silence();

    kubectl.until_status("sroute/drop-2", "Ready", "1/1");
    assert_contains(&node.our_routes(), "198.51.100.2");
}

#[test]
fn a_route_that_waited_for_its_probe_is_undone_too() {
    let cluster = Cluster::start();
    let (node, dead_end) = (cluster.node("one", ""), Host::new("dead-end"));
    wire(&node, "eth0 2001:db8:a::1/64", &dead_end, "eth0 2001:db8:a::2/64");
    let agent = node.cluster_agent("");
    let spec = format!("destinations: ['{}'], nextHops: [{{via: '2001:db8:a::2', probe: {{}}}}]", Cluster::ADDRESS);
    cluster.kubectl().apply(&object("StaticRoute", "detour", &spec));
    agent.until_object("detour", "RolledBack");
    assert_eq!(node.our_routes(), "");
}
