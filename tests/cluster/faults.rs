//! The API server gone, slow, silent or refusing; dead agents and controllers.

use crate::lab::*;
use crate::status::blackhole;

pub fn numbered(last: u8) -> String {
    blackhole(&format!("drop-{last}"), &format!("destinations: [198.51.100.{last}]"))
}

#[test]
fn repair_goes_on_without_the_api_server_and_the_agent_catches_up() {
    let mut cluster = Cluster::start();
    let (_controller, node) = (cluster.controller(), cluster.node("one", ""));
    let agent = node.cluster_agent("--heartbeat 1s");
    cluster.kubectl().apply(&numbered(1));
    cluster.kubectl().until_status("sroute/drop-1", "Ready", "1/1");

    type Step = fn(&mut Cluster);
    let outages: [(Step, Step); 3] = [
        (|cluster| cluster.api_server.kill(), Cluster::restart_api_server),
        (|cluster| cluster.api_server.freeze(), |cluster| cluster.api_server.thaw()),
        (|cluster| cluster.silence(), |cluster| cluster.end_silence()),
    ];
    for ((begin, end), last) in outages.into_iter().zip(2..) {
        begin(&mut cluster);
        agent.until_warning("so statuses will fall behind");
        node.ip("route del 198.51.100.1");
        node.until_routes_contain("198.51.100.1");
        end(&mut cluster);
        cluster.kubectl().apply(&numbered(last));
        cluster.kubectl().until_status(&format!("sroute/drop-{last}"), "Ready", "1/1");
        agent.until_ready();
    }
}

#[test]
fn nothing_is_deleted_until_every_list_has_arrived() {
    let cluster = Cluster::start();
    let (kubectl, node) = (cluster.kubectl(), cluster.node("one", ""));
    node.apply(&numbered(1));
    let monitor = Monitor::start(&node);
    let rbac = std::fs::read_to_string(repository("manifests/rbac.yaml")).unwrap();
    kubectl.apply(&rbac.replace("staticlsps, ", ""));
    kubectl.run("delete crd srv6nodes.fibula.dev");

    cluster.silence();
    let agent = node.cluster_agent("");
    agent.until_warning("the API server does not answer");
    cluster.end_silence();
    kubectl.until("fibulanode/one", "is loud about both", |report| {
        let warnings = report["status"]["warnings"].to_string();
        warnings.contains("(403)")
            && warnings.contains("cannot follow SRv6Node")
            && report["status"]["conditions"][0]["status"] == "False"
    });
    kubectl.apply(&rbac);
    agent.until_status("only the CRD is missing", |status| !status["warnings"].to_string().contains("StaticLSP"));
    monitor.assert_silent();

    kubectl.run(&format!("apply --validate=false -f {}", repository("crds")));
    node.until_routes_lack("198.51.100.1");
    agent.until_ready();
}

#[test]
fn being_refused_later_or_an_invalid_edit_keeps_the_last_good_state() {
    let mut cluster = Cluster::start();
    let (_controller, node) = (cluster.controller(), cluster.node("one", ""));
    let agent = node.cluster_agent("");
    cluster.kubectl().apply(&(numbered(1) + &numbered(2)));
    cluster.kubectl().until_status("sroute/drop-2", "Ready", "1/1");
    let monitor = Monitor::start(&node);

    // Without its rules, a current server lets this through just as an old one does.
    let without_rules = r#"[{"op":"replace","path":"/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/destinations/items","value":{"type":"string"}}]"#;
    cluster.kubectl().run(&format!("patch crd staticroutes.fibula.dev --type json -p {without_rules}"));
    let invalid = numbered(2).replace("198.51.100.2", "198.51.100.2/24");
    until("the edit is stored", || cluster.kubectl().try_run("apply --validate=false -f -", &invalid).code == Some(0));
    assert_contains(&agent.until_object("drop-2", "Invalid"), "its last valid version stays in force");
    assert_contains(
        &cluster.kubectl().until_status("sroute/drop-2", "Invalid", "0/0").to_string(),
        "did you mean 198.51.100.0/24?",
    );

    cluster.kubectl().run("delete clusterrolebinding fibula-agent");
    // A watch that is already open keeps its rights.
    cluster.restart_api_server();
    agent.until_warning("(403)");
    monitor.assert_silent();
    node.ip("route flush proto 213");
    until("both are repaired", || node.our_routes().lines().count() == 2);
}

#[test]
fn a_dead_agents_node_is_not_ready_and_blocks_no_deletion() {
    let cluster = Cluster::start();
    let (kubectl, _controller) = (cluster.kubectl(), cluster.controller());
    let (one, two) = (cluster.node("one", ""), cluster.node("two", ""));
    let (_alive, mut doomed) = (one.cluster_agent(""), two.cluster_agent("--heartbeat 1s"));
    kubectl.apply(&(numbered(1) + &numbered(2)));
    kubectl.until_status("sroute/drop-1", "Ready", "2/2");

    doomed.daemon.kill();
    assert_eq!(kubectl.until_status("sroute/drop-1", "AgentDown", "1/2")["failures"][0]["node"], "two");
    kubectl.run("delete --timeout 60s sroute/drop-2");
    let _revived = two.cluster_agent("");
    kubectl.until_status("sroute/drop-1", "Ready", "2/2");
    assert_lacks(&two.our_routes(), "198.51.100.2");
}

#[test]
fn an_idle_cluster_writes_only_heartbeats_and_a_restart_rewrites_nothing() {
    let cluster = Cluster::start();
    let (kubectl, mut controller) = (cluster.kubectl(), cluster.controller());
    let (one, two) = (cluster.node("one", ""), cluster.node("two", ""));
    let (mut first, _second) = (one.cluster_agent("--heartbeat 2s"), two.cluster_agent("--heartbeat 200s"));
    kubectl.apply(&(1..=20).map(numbered).collect::<String>());
    kubectl.run("wait --for=condition=Ready fibula --all");
    let writes_since =
        |start: usize| cluster.writes().split_off(start).into_iter().partition::<Vec<_>, _>(|write| write == "leases");

    let start = cluster.writes().len();
    first.daemon.stop();
    let first = one.cluster_agent("");
    first.until_ready();
    controller.stop();
    let _controller = cluster.controller();
    until("time has passed, in heartbeats", || writes_since(start).0.len() >= 8);
    assert_eq!(writes_since(start).1, [""; 0]);

    // A change costs a write from each node that it concerns, and one status.
    kubectl.apply(&blackhole("only-one", "destinations: [203.0.113.0/24], nodeName: one"));
    kubectl.until_status("sroute/only-one", "Ready", "1/1");
    let writes = writes_since(start).1;
    assert!((2..=4).contains(&writes.len()) && writes.contains(&"staticroutes/status".to_owned()), "{writes:?}");

    kubectl.run("delete fibulanode/one");
    kubectl.until("fibulanode/one", "is made again", |report| report["status"]["objects"]["ready"] == 21);
}

#[test]
fn one_of_two_controllers_leads_and_statuses_survive_its_death() {
    let cluster = Cluster::start();
    let (kubectl, node) = (cluster.kubectl(), cluster.node("one", ""));
    let _agent = node.cluster_agent("");
    let mut leader = cluster.controller();
    until_contains("INFO leading", || leader.log());
    let standby = cluster.controller();
    kubectl.apply(&numbered(1));
    let before = kubectl.until_status("sroute/drop-1", "Ready", "1/1");
    assert_lacks(&until_contains("standing for election", || standby.log()), "leading");

    leader.kill();
    kubectl.apply(&numbered(2));
    kubectl.until_status("sroute/drop-2", "Ready", "1/1");
    assert_eq!(kubectl.until_status("sroute/drop-1", "Ready", "1/1"), before);
    assert_eq!(kubectl.until("lease/fibula-controller", "exists", |_| true)["spec"]["leaseTransitions"], 1);
}
