//! From a stock daemon's announcement to `kubectl get`, and back.

use serde_json::json;

use crate::lab::bgp::*;
use crate::lab::stock_bgp::{Setup, Stock};
use crate::lab::*;

#[test]
fn gobgp_announces_a_server_that_two_relays_serve_until_it_dies() {
    let (cluster, fabric) = (Cluster::start(), Fabric::new());
    let (kubectl, _controller) = (cluster.kubectl(), cluster.controller());
    let (server, client) = (fabric.host("server", 1), Host::new("client"));
    let nodes = [("rr", ""), ("relay-a", "role: relay"), ("relay-b", "role: relay")]
        .map(|(name, labels)| cluster.node(name, labels));
    nodes.iter().zip(2..).for_each(|(node, number)| fabric.connect(node, number));
    wire(&client, "eth0 192.0.2.2/25", &nodes[1], "eth0 192.0.2.1/25");
    wire(&client, "eth1 192.0.2.130/25", &nodes[2], "eth0 192.0.2.129/25");
    let _agents = nodes.each_ref().map(|node| node.cluster_agent(""));

    let (relays, password) = ("nodeSelector: {matchLabels: {role: relay}}", "passwordSecretRef: {name: bgp, key: key}");
    let reflector = speaker(2, "nodeName: rr", &[clients(&format!("{IMPORT}, {EXPORT}, {password}"))]);
    let relay = format!(
        "{relays}, asn: 65001, timers: {{connectRetry: 200ms}}, peers: [{}]",
        peer(2, &format!("{IMPORT}, {password}"))
    );
    kubectl.apply(
        &(reflector
            + &object("BGPSpeaker", "relays", &relay)
            + &object("Translator", "border", &format!("{relays}, prefix: '2001:db8:64::/96'"))),
    );
    kubectl.until_status("bgp/relays", "SecretNotFound", "0/2");
    kubectl.run("create secret generic bgp --from-literal key=sesame");
    kubectl.run("wait --for=condition=Ready --timeout=80s fibula --all");
    let sessions = kubectl.until("bgp/relays", "has both sessions", |speaker| speaker["status"]["established"] == 2);
    assert_eq!(
        (&sessions["status"]["peers"][1]["node"], &sessions["status"]["peers"][1]["state"]),
        (&json!("relay-b"), &json!("Established"))
    );

    let announces = Some(("2001:db8:64::cb00:7101/128", "2001:db8:179::1"));
    let mut gobgp = Stock::GoBgp.start(
        &server,
        &Setup { number: 1, neighbors: vec![2], announces, password: Some("sesame"), ..Setup::default() },
    );
    let learned =
        json!([{"ipv4": "203.0.113.1", "ipv6": "2001:db8:179::1", "originator": "192.0.2.1", "localPreference": 200}]);
    let until_consistent = |reason: &str| {
        kubectl
            .until("translator/border", reason, |translator| translator["status"]["conditions"][3]["reason"] == reason)
    };
    kubectl
        .until("translator/border", "has the mapping", |translator| translator["status"]["learnedMappings"] == learned);
    for relay in ["relay-a", "relay-b"] {
        kubectl.until(&format!("fibulanode/{relay}"), "has the mapping", |report| {
            report["status"]["translator"]["learnedMappings"] == learned
        });
    }
    assert_eq!(until_consistent("Consistent")["status"]["mappings"], json!({"static": 0, "learned": 1, "ignored": 0}));
    for (gateway, relay) in [("192.0.2.1", 3), ("192.0.2.129", 4)] {
        client.ip(&format!("route replace 203.0.113.0/24 via {gateway}"));
        server.ip(&format!("route replace 2001:db8:64::/96 via {}", address(relay)));
        tcp(&client, &server, "203.0.113.1");
    }

    fabric.silence(4);
    assert_contains(&until_consistent("TablesDiffer")["status"]["conditions"][3]["message"].to_string(), "relay-b");
    assert_contains(&kubectl.until_status("bgp/relays", "PeerDown", "1/2").to_string(), "hold timer expired");
    fabric.restore(4);
    until_consistent("Consistent");

    gobgp.daemon.kill();
    kubectl.until("translator/border", "has lost it", |translator| {
        translator["status"]["mappings"]["learned"] == 0 && translator["status"]["learnedMappings"].is_null()
    });
    nodes[1..].iter().for_each(|relay| relay.until_routes_lack("203.0.113.1"));
}

#[test]
fn a_cordon_drains_a_node_but_keeps_the_way_to_it() {
    let (cluster, fabric) = (Cluster::start(), Fabric::new());
    let (kubectl, node, switch) = (cluster.kubectl(), cluster.node("relay", ""), fabric.host("switch", 2));
    fabric.connect(&node, 1);
    kubectl.run(r#"patch node relay --subresource status --type merge -p {"status":{"addresses":[{"type":"InternalIP","address":"192.0.2.9"}]}}"#);
    let _switch = switch.start_agent(&speaker(2, "", &[peer(1, &format!("import: {ANY}"))]), "");
    let agent = node.cluster_agent("");
    let fields = "timers: {drain: 1s}, announce: {prefixes: [192.0.2.9, 203.0.113.0/24], drainOnCordon: true}";
    kubectl.apply(&speaker(1, fields, &[peer(2, &format!("export: {ANY}"))]));
    switch.until_routes_contain("203.0.113.0/24");
    kubectl.run("cordon relay");
    switch.until_routes_lack("203.0.113.0/24");
    assert_contains(&switch.our_routes(), "192.0.2.9");
    kubectl.until("fibulanode/relay", "says why", |report| {
        report["status"]["bgp"]["drain"] == "Drained, because the node is cordoned. It still announces 192.0.2.9/32, by which the node itself is reached."
    });
    agent.until_ready();
    kubectl.run("uncordon relay");
    switch.until_routes_contain("203.0.113.0/24");
}
