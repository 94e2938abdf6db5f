//! Every way of cutting a node off from its API server, with the node's users sending all the while.

use crate::lab::stock_bgp::Bird;
use crate::lab::*;

/// Sends the API server's traffic to the router's `far`.
fn detour(name: &str, fields: &str) -> String {
    let spec = format!(
        "destinations: ['{}'], nextHops: [{{via: '2001:db8:b::2', device: spare}}], {fields}",
        Cluster::ADDRESS
    );
    object("StaticRoute", name, &spec)
}

fn add_spare_link(router: &Router) {
    wire(&router.node, "spare 2001:db8:b::1/64", &router.far, "spare 2001:db8:b::2/64");
    router.node.set("ipv6/conf/spare/keep_addr_on_down", 1);
}

fn tries(agent: &Agent<'_>) -> usize {
    agent.daemon.log().matches(&format!("+ route {}/128", Cluster::ADDRESS)).count()
}

#[test]
fn a_late_route_a_local_balancer_a_reject_and_a_label_are_all_covered() {
    let cluster = Cluster::start();
    let (kubectl, _controller) = (cluster.kubectl(), cluster.controller());
    let routers = ["late", "balanced", "rejected", "labelled"].map(|name| Router::new(&cluster, name));
    let [late, balanced, rejected, _] = &routers;
    routers.iter().for_each(add_spare_link);
    late.node.ip("link set spare down");
    [late, balanced].into_iter().for_each(Router::add_local_balancer);
    rejected.far.nft("table inet wall { chain early { type filter hook prerouting priority 0; tcp dport 6443 reject with tcp reset; }; }");
    let agents = routers.each_ref().map(|router| router.node.cluster_agent(""));
    let by_label = detour("labelled", "nodeSelector: {matchLabels: {detour: 'yes'}}");
    kubectl.apply(&(Router::route("") + &detour("late", "nodeName: late") + &by_label));
    kubectl.until_status("sroute/late", "DeviceDown", "0/1");
    kubectl.until_status("sroute/service", "Ready", "4/4");
    let flows = routers.each_ref().map(Router::flow);

    late.node.ip("link set spare up");
    kubectl.apply(&(detour("balanced", "nodeName: balanced") + &detour("rejected", "nodeName: rejected")));
    kubectl.run("label node labelled detour=yes");
    for router in &routers {
        kubectl.until_status(&format!("sroute/{}", router.node.name), "RolledBack", "0/1");
        assert_lacks(&router.node.our_routes(), Cluster::ADDRESS);
    }

    // The last edit shows that each agent has heard of the labels.
    let before = agents.each_ref().map(tries);
    kubectl.run("label node,sroute --all unrelated=1");
    kubectl.apply(&Router::route("mtu: 1400"));
    kubectl.until_status("sroute/service", "Ready", "4/4");
    assert_eq!(agents.each_ref().map(tries), before);

    kubectl.run("label node labelled detour-");
    kubectl.run("delete sroute late balanced rejected");
    agents.iter().for_each(Agent::until_ready);
    flows.into_iter().for_each(Flow::assert_lost_nothing);
}

#[test]
fn a_pending_undo_survives_a_kill_and_a_rollback_goes_with_its_object() {
    let cluster = Cluster::start();
    let (kubectl, _controller) = (cluster.kubectl(), cluster.controller());
    let routers = ["edited", "late"].map(|name| Router::new(&cluster, name));
    routers.iter().for_each(add_spare_link);
    routers[1].node.ip("link set spare down");
    let mut agents = routers.each_ref().map(|router| router.node.cluster_agent(""));
    kubectl.apply(&(Router::route("") + &detour("late", "nodeName: late")));
    kubectl.until_status("sroute/late", "DeviceDown", "0/1");
    kubectl.until_status("sroute/service", "Ready", "2/2");
    let flows = routers.each_ref().map(Router::flow);

    kubectl.apply(&detour("edited", "nodeName: edited"));
    routers[1].node.ip("link set spare up");
    for agent in &mut agents {
        agent.host.until_routes_contain(Cluster::ADDRESS);
        agent.daemon.kill();
    }
    let mut agents = routers.each_ref().map(|router| router.node.cluster_agent(""));
    for agent in &mut agents {
        kubectl.until_status(&format!("sroute/{}", agent.host.name), "RolledBack", "0/1");
        agent.daemon.kill();
    }

    // These have the same names and generations. One node has lost all that it had stored.
    kubectl.run("delete sroute edited late");
    routers[0].node.run(&format!("rm -r {0}/state {0}/saved", routers[0].node.folder.path().display()));
    let harmless = |name: &str| {
        object("StaticRoute", name, &format!("nodeName: {name}, destinations: [198.51.100.0/24], type: Blackhole"))
    };
    kubectl.apply(&(harmless("edited") + &harmless("late")));
    let _agents = routers.each_ref().map(|router| router.node.cluster_agent(""));
    for name in ["edited", "late"] {
        kubectl.until_status(&format!("sroute/{name}"), "Ready", "1/1");
    }
    flows.into_iter().for_each(Flow::assert_lost_nothing);
}

#[test]
fn an_outage_of_the_server_undoes_no_repair_no_late_route_and_no_failover() {
    let cluster = Cluster::start();
    let (kubectl, router) = (cluster.kubectl(), Router::new(&cluster, "one"));
    add_spare_link(&router);
    router.node.ip("link add later type veth peer beyond; link set beyond up");
    // With no heartbeat, only the connection's pings can tell that the server has gone.
    let agent = router.node.cluster_agent("--heartbeat 1h");
    let to_server = format!("destinations: ['{}'], nextHops: [{{device: control}}]", Cluster::ADDRESS);
    let late = object("StaticRoute", "late", "destinations: [198.51.100.0/24], nextHops: [{device: later}]");
    kubectl.apply(&(Router::route("") + &late + &object("StaticRoute", "primary", &to_server)));
    agent.until_object("primary", "Ready");
    kubectl.apply(&detour("backup", "metric: 20"));
    agent.until_object("backup", "Ready");
    until("the watches share a connection", || router.node.run("ss -Htn state established").lines().count() <= 3);

    cluster.silence();
    router.node.ip("route del 203.0.113.0/24; link set later up");
    cluster.host.ip("link set port2 down");
    let flow = router.flow();
    agent.until_object("primary", "DeviceDown");
    agent.until_object("late", "Ready");
    cluster.host.ip("link set port2 up");
    agent.until_object("primary", "Ready");
    let monitor = Monitor::start(&router.node);
    agent.until_warning("cannot follow the cluster's objects");
    monitor.assert_silent();

    cluster.end_silence();
    agent.until_ready();
    flow.assert_lost_nothing();
}

#[test]
fn a_learned_route_cannot_take_the_way_to_the_server() {
    let cluster = Cluster::start();
    let (kubectl, router) = (cluster.kubectl(), Router::new(&cluster, "one"));
    let (_controller, agent) = (cluster.controller(), router.node.cluster_agent(""));
    let _bird = router.far.bird(&format!(
        "protocol static {{ ipv4; route 203.0.113.0/24 unreachable; }}
         protocol static {{ ipv6; route 2001:db8:ffff::/112 unreachable; }}
         protocol bgp {{ local {} as 64500; neighbor 2001:db8:a::1 as 64501; {}
                         ipv4 {{ import none; export all; extended next hop; }}; ipv6 {{ import none; export all; }}; }}",
        Router::FAR,
        Bird::EAGER
    ));
    let peer =
        format!("{{name: far, address: '{}', asn: 64500, import: {{routes: [0.0.0.0/0, '::/0']}}}}", Router::FAR);
    kubectl.apply(&object("BGPSpeaker", "edge", &format!("asn: 64501, timers: {{connectRetry: 1s}}, peers: [{peer}]")));
    kubectl.until("fibulanode/one", "tells of it", |report| {
        report["status"]["advisories"]
            .to_string()
            .contains("the learned route to 2001:db8:ffff::/112 cut this node off")
    });
    kubectl.until_status("bgp/edge", "Ready", "1/1");
    agent.until_route("2001:db8:ffff::/112", "state", "LocksOut");
    assert_lacks(&router.node.our_routes(), "2001:db8:ffff::/112");
    tcp(&router.client, &router.far, Router::SERVICE);
}

#[test]
fn a_node_that_is_reached_by_its_own_announcement_survives_a_bad_edit_and_a_restart() {
    let (cluster, memory) = (Cluster::start(), tempfile::TempDir::new_in("/dev/shm").unwrap());
    let (kubectl, router) = (cluster.kubectl(), Router::new(&cluster, "one"));
    let start = || router.node.cluster_agent(&format!("--state-dir {}", memory.path().display()));
    let (_controller, mut agent) = (cluster.controller(), start());
    cluster.host.ip("address add 2001:db8:ffff::fe/64 dev control nodad");
    let tor = |password: &str| {
        cluster.host.bird(&format!(
        "{} protocol bgp {{ local 2001:db8:ffff::fe as 64500; neighbor 2001:db8:ffff::2 as 64501; password \"{password}\";
                            passive; graceful restart off; {} ipv6 {{ import all; export none; }}; }}",
        Bird::KERNEL,
        Bird::EAGER
    ))
    };
    let bird = tor("sesame");
    let speaker = |announced: &str| {
        let peer = "name: tor, address: '2001:db8:ffff::fe', asn: 64500, export: {routes: ['::/0']}, passwordSecretRef: {name: bgp, key: key}";
        let spec = format!(
            "asn: 64501, asnLabel: asn, timers: {{connectRetry: 1s}}, announce: {{prefixes: ['{announced}']}}, peers: [{{{peer}}}]"
        );
        object("BGPSpeaker", "edge", &spec)
    };
    kubectl.apply(&(secret("bgp", "sesame") + &speaker("2001:db8:77::1")));
    kubectl.until_status("bgp/edge", "Ready", "1/1");
    router.node.ip(&format!(
        "address add 2001:db8:77::1/128 dev lo; route add {} dev control src 2001:db8:77::1",
        Cluster::ADDRESS
    ));

    let restart = |agent: &mut Agent<'_>| {
        agent.daemon.kill();
        until("the route back has gone", || cluster.host.run("ip -6 route show 2001:db8:77::1").is_empty());
    };
    restart(&mut agent);
    agent = start();
    agent.until_ready();
    assert_lacks(&router.node.run(&format!("grep -r . {}/saved", router.node.folder.path().display())), "sesame");

    kubectl.apply(&Router::route(""));
    kubectl.until_status("sroute/service", "Ready", "1/1");
    let flow = router.flow();
    kubectl.apply(&speaker("2001:db8:77::2"));
    kubectl.until_status("bgp/edge", "RolledBack", "0/1");
    restart(&mut agent);
    agent = start();
    agent.until_status("it is back", |status| status["warnings"] == serde_json::json!([]));
    agent.until_object("edge", "RolledBack");

    kubectl.apply(&speaker("2001:db8:77::1"));
    kubectl.until_status("bgp/edge", "Ready", "1/1");

    kubectl.run("label node one asn=64999");
    kubectl.until_status("bgp/edge", "RolledBack", "0/1");
    kubectl.run("label node one asn=64501 --overwrite");
    kubectl.until_status("bgp/edge", "Ready", "1/1");

    // The node gets a new password before its only peer does.
    kubectl.apply(&secret("bgp", "new"));
    kubectl.until("fibulanode/one", "tells of it", |report| {
        report["status"]["warnings"].to_string().contains("the Secret bgp cut")
    });
    drop(bird);
    cluster.host.run("ip -6 route flush proto bird");
    let _bird = tor("new");
    agent.until_ready();
    flow.assert_lost_nothing();
}

#[test]
fn a_route_that_would_cut_the_node_off_only_later_is_undone() {
    let cluster = Cluster::start();
    let (kubectl, router, switch) = (cluster.kubectl(), Router::new(&cluster, "one"), Host::new("switch"));
    let (_controller, agent) = (cluster.controller(), router.node.cluster_agent(""));
    // The switch leads to the server, and the session that says so is with an address behind it.
    wire(&router.node, "up 2001:db8:c::1/64", &switch, "down 2001:db8:c::2/64");
    wire(&switch, "up 2001:db8:d::2/64", &cluster.host, "down 2001:db8:d::1/64");
    switch.forward();
    switch.ip(&format!("address add 2001:db8:e::1/128 dev lo; route add {} via 2001:db8:d::1", Cluster::ADDRESS));
    cluster.host.ip("route add 2001:db8:c::/64 via 2001:db8:d::2");
    router.node.ip("route add 2001:db8:e::/64 via 2001:db8:c::2");
    let _bird = switch.bird(&format!(
        "protocol static {{ ipv6; route {}/128 unreachable; }}
         protocol bgp {{ local 2001:db8:e::1 as 64500; neighbor 2001:db8:c::1 as 64501; multihop; {}
                         ipv6 {{ import none; export all; next hop address 2001:db8:c::2; }}; }}",
        Cluster::ADDRESS,
        Bird::EAGER
    ));
    let peer = "{name: far, address: '2001:db8:e::1', asn: 64500, ttl: 2, import: {routes: ['::/0']}}";
    let speaker = format!("asn: 64501, timers: {{connectRetry: 1s, hold: 3s}}, peers: [{peer}]");
    kubectl.apply(&(Router::route("") + &object("BGPSpeaker", "edge", &speaker)));
    kubectl.until_status("bgp/edge", "Ready", "1/1");
    router.node.until_routes_contain(Cluster::ADDRESS);
    router.node.ip("link del control");
    let flow = router.flow();

    let route =
        |name: &str, to: &str, how: &str| object("StaticRoute", name, &format!("destinations: ['{to}'], {how}"));
    kubectl.apply(&route("gateway", "2001:db8:c::2", "type: Blackhole"));
    agent.until_object("gateway", "RolledBack");
    kubectl.apply(&route("peer", "2001:db8:e::1", &format!("nextHops: [{{via: '{}'}}]", Router::FAR)));
    agent.until_object("peer", "RolledBack");
    kubectl.apply(&route("peer", "2001:db8:e::1", "nextHops: [{via: '2001:db8:c::2'}]"));
    agent.until_object("peer", "Ready");
    flow.assert_lost_nothing();
}
