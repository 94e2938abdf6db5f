//! A status is never out of date and ready, and never alarming for nothing.

use crate::docs::run_script;
use crate::faults::numbered;
use crate::lab::*;
use crate::status::blackhole;

#[test]
fn after_etcd_is_restored_agents_list_again() {
    let mut cluster = Cluster::start();
    let (_controller, routers) = (cluster.controller(), ["awake", "paused"].map(|name| Router::new(&cluster, name)));
    let agents = routers.each_ref().map(|router| router.node.cluster_agent(""));
    cluster.kubectl().apply(&(Router::route("") + &numbered(1)));
    cluster.kubectl().until_status("sroute/drop-1", "Ready", "2/2");
    cluster.back_up_etcd();
    let flows = routers.each_ref().map(Router::flow);

    // So many writes that the restored cluster does not catch up with the versions that the agents have seen.
    let others =
        (0..300).map(|number| format!("---\n{{apiVersion: v1, kind: ConfigMap, metadata: {{name: c{number}}}}}\n"));
    cluster.kubectl().try_run("create --validate=false -f -", &(String::from_iter(others) + &numbered(2))).exits(0);
    cluster.kubectl().until_status("sroute/drop-2", "Ready", "2/2");
    // This one never sees the server away.
    agents[1].daemon.freeze();
    cluster.restore_etcd();
    cluster.kubectl().run("delete sroute/drop-1");
    cluster.kubectl().apply(&numbered(3));
    until("the agents may read again", || {
        let who = "--as system:serviceaccount:fibula-system:fibula-agent";
        cluster.kubectl().try_run(&format!("{who} get sroute"), "").code == Some(0)
    });
    agents[1].daemon.thaw();
    cluster.kubectl().until_status("sroute/drop-3", "Ready", "2/2");
    for router in &routers {
        ["198.51.100.1", "198.51.100.2"].into_iter().for_each(|gone| router.node.until_routes_lack(gone));
    }
    flows.into_iter().for_each(Flow::assert_lost_nothing);
}

#[test]
fn the_manuals_backup_restores_into_a_new_cluster() {
    let (old, new) = (Cluster::start(), Cluster::start_bare());
    let (_controller, router) = (old.controller(), Router::new(&old, "one"));
    let mut agent = router.node.cluster_agent("");
    old.kubectl().apply(&(Router::route("") + &secret("bgp", "sesame")));
    old.kubectl().until_status("sroute/service", "Ready", "1/1");
    let folder = format!("cd {}; cp -r {} .\n", old.host.folder.path().display(), repository("crds"));
    run_script(&old.host, &(folder.clone() + &doc_block("sh backup")));
    run_script(&new.host, &(folder + &doc_block("sh restore")));
    new.install(&repository("."));
    new.kubectl().run("get secret bgp");

    let flow = router.flow();
    agent.daemon.stop();
    router.node.ip("link del control");
    new.add(&router.node, "");
    let _running = (new.controller(), router.node.cluster_agent(""));
    new.kubectl().until_status("sroute/service", "Ready", "1/1");
    new.kubectl().apply(&Router::route("mtu: 1400"));
    router.node.until_routes_contain("mtu 1400");
    flow.assert_lost_nothing();
}

#[test]
fn a_missing_crd_holds_up_no_other_kind() {
    let cluster = Cluster::start();
    let (kubectl, node) = (cluster.kubectl(), cluster.node("one", ""));
    kubectl.run("delete crd unidirectionallinks.fibula.dev");
    let (_controller, mut agent) = (cluster.controller(), node.cluster_agent("--heartbeat 1s"));
    kubectl.apply(&(numbered(1) + &numbered(2)));
    kubectl.until_status("sroute/drop-2", "Ready", "1/1");
    agent.until_warning("cannot follow UnidirectionalLink");

    agent.daemon.stop();
    kubectl.until_status("sroute/drop-1", "AgentDown", "0/1");
    kubectl.run("delete sroute/drop-2");
    let _agent = node.cluster_agent("--heartbeat 1s");
    node.until_routes_lack("198.51.100.2");
    kubectl.until_status("sroute/drop-1", "Ready", "1/1");

    kubectl.run("delete crd fibulanodes.fibula.dev");
    kubectl.until("sroute/drop-1", "is not ready", |route| route["status"]["conditions"][0]["status"] == "False");
}

#[test]
fn only_the_nodes_that_matter_count_and_nothing_passing_is_a_warning() {
    let cluster = Cluster::start();
    let (kubectl, _controller) = (cluster.kubectl(), cluster.controller());
    let [one, two] = ["one", "two"].map(|name| cluster.node(name, "kubernetes.io/os: linux, role: router"));
    let (mut first, second) = (one.cluster_agent(""), two.cluster_agent(""));
    kubectl.add_nodes(&["windows"], "kubernetes.io/os: windows");
    let speaker =
        "asn: 64501, peers: [{name: all, range: 192.0.2.0/24, asn: 64500, passwordSecretRef: {name: bgp, key: key}}]";
    kubectl.apply(&(secret("bgp", "sesame") + &numbered(1) + &object("BGPSpeaker", "edge", speaker)));
    kubectl.until_status("bgp/edge", "Ready", "2/2");

    kubectl.add_nodes(&["worker"], "kubernetes.io/os: linux");
    assert_contains(
        &kubectl.until_status("sroute/drop-1", "NoAgent", "2/3").to_string(),
        "worker: it has only just joined",
    );
    let mut agents =
        documents(&read("manifests/install.yaml")).into_iter().find(|object| object["kind"] == "DaemonSet").unwrap();
    agents["spec"]["template"]["spec"]["nodeSelector"]["role"] = "router".into();
    kubectl.apply(&agents.to_string());
    kubectl.until_status("sroute/drop-1", "Ready", "2/2");

    // The Secret arrives well after the objects.
    one.run("tc qdisc add dev control root tbf rate 200kbit burst 2k latency 5s");
    first.daemon.stop();
    first = one.cluster_agent("");
    first.until_ready();
    assert_lacks(&first.daemon.log(), "is not ready");
    kubectl.until_status("bgp/edge", "Ready", "2/2");
    assert_lacks(&kubectl.run("get events --namespace default"), "Warning");

    kubectl.apply(&blackhole("unreadable", "nodeName: two, destinations: [198.51.100.9/24]"));
    second.until_object("unreadable", "Invalid");
    first.daemon.stop();
    one.ip("route add blackhole 203.0.113.0/24 proto 213");
    first = one.cluster_agent("");
    first.until_ready();
    one.until_routes_lack("203.0.113.0/24");
}
