//! Edits that reach the nodes one after another.

use serde_json::json;

use crate::lab::*;

fn staged(via: &str, fields: &str) -> String {
    Router::route(&format!("rollout: {{maxUnavailable: 1}}, {fields}")).replace(&format!("'{}'", Router::FAR), via)
}

/// Nothing answers there, so no node that takes it becomes ready.
const DEAD_END: &str = "'2001:db8:a::99', probe: {interval: 100ms}";

#[test]
fn a_bad_edit_stops_at_one_node_and_its_correction_goes_ahead() {
    let cluster = Cluster::start();
    let (kubectl, mut controller) = (cluster.kubectl(), cluster.controller());
    let routers = ["a", "b", "c"].map(|name| Router::new(&cluster, name));
    let mut agents = routers.each_ref().map(|router| router.node.cluster_agent(""));
    kubectl.apply(&staged("'2001:db8:a::2'", ""));
    kubectl.until_status("sroute/service", "Ready", "3/3");
    let flows = [&routers[1], &routers[2]].map(Router::flow);

    kubectl.apply(&staged(DEAD_END, ""));
    let status = kubectl.until_status("sroute/service", "NextHopDown", "0/3");
    assert_eq!(status["rollout"], json!({"updating": ["a"], "waiting": 2, "complete": false}));
    let message = status["conditions"][2]["message"].as_str().unwrap();
    assert!(message.starts_with("a: ") && message.ends_with("stopped there, and 2 nodes are held back"), "{message}");
    assert_contains(
        &agents[1].ask("status").exits(0),
        "generation 2 of StaticRoute/service waits for this node's turn",
    );

    // A node that restarts goes on waiting and repairing, and even one that has lost its saved objects waits.
    for agent in &mut agents[1..] {
        agent.daemon.kill();
    }
    std::fs::remove_dir_all(routers[2].node.folder.path().join("saved")).unwrap();
    let _restarted = [&routers[1], &routers[2]].map(|router| router.node.cluster_agent(""));
    agents[1].until_object("service", "Ready");
    agents[2].until_warning("may be the last good state of StaticRoute/service");

    // The node that failed needs no controller to be mended.
    controller.kill();
    kubectl.apply(&staged("'2001:db8:a::3'", ""));
    routers[0].node.until_routes_contain("2001:db8:a::3");
    udp(&routers[0].client, &routers[0].far, Router::SERVICE, 100);
    agents[1].until_status("it waits", |status| status["note"].to_string().contains("generation 3"));
    assert_contains(&routers[1].node.our_routes(), "2001:db8:a::2");
    let _controller = cluster.controller();
    assert_eq!(kubectl.until_status("sroute/service", "Ready", "3/3")["rollout"]["complete"], true);
    flows.into_iter().for_each(Flow::assert_lost_nothing);
}

#[test]
fn turns_are_taken_in_order_with_few_writes_and_a_dead_node_holds_none() {
    let cluster = Cluster::start();
    let (kubectl, _controller) = (cluster.kubectl(), cluster.controller());
    let routers = ["a", "b", "c", "d"].map(|name| Router::new(&cluster, name));
    let agents = routers.each_ref().map(|router| router.node.cluster_agent("--heartbeat 1s"));
    kubectl.apply(&staged("'2001:db8:a::2'", ""));
    kubectl.until_status("sroute/service", "Ready", "4/4");
    let flows = routers.each_ref().map(Router::flow);

    let (monitors, writes) = (routers.each_ref().map(|router| Monitor::start(&router.node)), cluster.writes().len());
    let changes = monitors.each_ref().map(Monitor::time_new_route);
    kubectl.apply(&staged("'2001:db8:a::3'", ""));
    kubectl.until_status("sroute/service", "Ready", "4/4");
    assert!(changes.map(|change| change.join().unwrap()).is_sorted());
    let writes = Vec::from_iter(cluster.writes().split_off(writes).into_iter().filter(|write| write != "leases"));
    assert!(writes.len() <= 5 * routers.len() + 2, "{writes:?}");

    agents[1].daemon.freeze();
    kubectl.apply(&staged("'2001:db8:a::2'", ""));
    kubectl.until_status("sroute/service", "AgentDown", "3/4");
    agents[1].daemon.thaw();
    kubectl.until_status("sroute/service", "Ready", "4/4");

    // Nodes that an edit no longer selects keep the object until it works on the others.
    kubectl.apply(&staged(DEAD_END, "nodeName: d"));
    let [flow_a, flow_b, flow_c, _] = flows;
    kubectl.until("sroute/service", "stops at d", |route| {
        route["status"]["failures"][0]["reason"] == "NextHopDown" && route["status"]["rollout"]["waiting"] == 3
    });
    [flow_a, flow_b, flow_c].into_iter().for_each(Flow::assert_lost_nothing);
    kubectl.apply(&staged("'2001:db8:a::2'", "nodeName: d"));
    kubectl.until_status("sroute/service", "Ready", "1/1");
    routers[..3].iter().for_each(|router| router.node.until_routes_lack("203.0.113.0/24"));
}
