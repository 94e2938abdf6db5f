//! Taking a node or a session out of service.

use crate::lab::bgp::*;
use crate::lab::*;

const OWN: &str = "198.51.100.0/25";
const TAGGED: &str = "(65535,0)";

fn with(announce: &str, drain: &str, peers: &[&str]) -> String {
    let fields = format!(
        "timers: {{connectRetry: 200ms, drain: {drain}}}, kernel: {{preferredSource: [198.51.100.200]}},
         announce: {{prefixes: [{OWN}, 198.51.100.200], {announce}}}"
    );
    Uplinks::speaker(&fields, peers)
}

fn network() -> Uplinks {
    let net = Uplinks::new();
    net.node.ip("address add 198.51.100.200 dev lo");
    net
}

#[test]
fn a_drain_tags_then_withdraws_all_but_the_nodes_own_address_and_outlives_a_restart() {
    let net = network();
    let bird = net.bird(0, "", "");
    let mut agent = net.node.agent(&with("", "1h", &[""]));
    bird.until_path(OWN, "64501");
    let mut draining = net.node.start(&format!("{FIBULA} drain"));
    bird.until_route(OWN, TAGGED);
    assert_contains(&agent.ask("status").exits(0), "BGP: Draining, because `fibula drain` was run");
    agent.ask("undrain").exits(0);
    until_contains("called the drain off", || draining.log());
    draining.kill();
    until("the tag has gone", || !bird.until_route(OWN, "64501").contains(TAGGED));

    agent.edit(&with("", "1s", &["maxPrefixes: 1"]));
    agent.until_object("speaker", "PeerDown");
    agent.edit(&with("", "1s", &[""]));
    bird.until_path(OWN, "64501");
    net.node.assert_transcript(&doc_block("console drain"));
    bird.until_path(OWN, "none");
    agent.restart();
    assert_lacks(&bird.until_route("198.51.100.200/32", "64501"), TAGGED);
    assert_eq!(agent.show("advertised")[0]["state"], "Drained");
    agent.ask("undrain").exits(0);
    bird.until_path(OWN, "64501");
}

#[test]
fn a_tracked_link_and_the_exclusion_label_drain_the_node() {
    let net = network();
    let (bird, manifest) = (net.bird(0, "", ""), with("whileUp: [to-b], drainOnCordon: true", "1s", &[""]));
    let agent = net.node.agent(&manifest);
    bird.until_path(OWN, "64501");
    net.switches[1].ip("link set node down");
    assert_contains(&agent.until_object("speaker", "DeviceDown"), "to-b, which is in spec.announce.whileUp");
    bird.until_path(OWN, "none");
    net.switches[1].ip("link set node up");
    bird.until_path(OWN, "64501");

    drop(agent);
    let agent =
        net.node.start_agent(&manifest, "--node-label node.kubernetes.io/exclude-from-external-load-balancers=");
    agent.until_ready();
    bird.until_path("198.51.100.200/32", "64501");
    bird.until_path(OWN, "none");
    assert_contains(&agent.ask("undrain").exits(1), "stays drained, because the node has the label");
}

#[test]
fn one_peer_is_shut_down_or_reset_and_the_other_is_left_alone() {
    let net = network();
    let birds = [0, 1].map(|at| net.bird(at, "", ""));
    let agent = net.node.start_agent(&with("", "1h", &["localPreference: 200", ""]), METRICS);
    net.until_ways("a");
    agent.until_ready();
    agent.edit(&with("", "1h", &["localPreference: 200, shutdown: true", ""]));
    birds[0].until_route(OWN, TAGGED);
    net.until_ways("b");
    agent.edit(&with("", "1s", &["localPreference: 200", ""]));
    net.until_ways("a");
    agent.edit(&with("", "1s", &["shutdown: true", ""]));
    agent.until_status("it is shut down", |status| {
        status["ready"] == true && status["bgp"]["peers"][0]["state"] == "Shutdown"
    });
    birds[0].until_path(OWN, "none");

    assert_eq!(agent.ask("reset peer b").exits(0), "Reset the session with b.\n");
    agent.until_ready();
    net.until_ways("b");
    let metrics = net.node.http_get("127.0.0.1:9477", "/metrics");
    for line in
        ["session_ends_total{peer=\"b\"} 1", "sessions{peer=\"a\"} 0", "routes{peer=\"b\",state=\"received\"} 2"]
    {
        assert_contains(&metrics, &format!("fibula_bgp_peer_{line}"));
    }
    assert_contains(&agent.ask("reset peer c").exits(1), "no peer named");
}

#[test]
fn a_restart_waits_for_no_peer_whose_link_is_down_and_for_none_when_drained() {
    let net = network();
    let (bird, other) = (net.bird(0, "", ""), net.bird(1, "", ""));
    let manifest = |own: &str| {
        let timers = "timers: {connectRetry: 200ms, drain: 1s, hold: 1h, restart: 1h}";
        Uplinks::speaker(&format!("gracefulRestart: true, {timers}, announce: {{prefixes: [{own}]}}"), &["", ""])
    };
    let mut agent = net.node.agent(&manifest("198.51.100.128/25"));
    bird.until_path("198.51.100.128/25", "64501");
    agent.daemon.kill();
    drop(other);
    net.switches[1].ip("link set node down");
    agent = net.node.start_agent(&manifest(OWN), "");
    bird.until_path("198.51.100.128/25", "none");
    bird.until_path(OWN, "64501");

    net.switches[1].ip("link set node up");
    agent.daemon.kill();
    agent = net.node.start_agent(&manifest(OWN), "");
    agent.until_status("the speaker runs", |status| status["bgp"].is_object());
    agent.ask("drain").exits(0);
    bird.until_path(OWN, "none");
}

#[test]
fn a_peer_that_takes_the_end_of_bfd_for_a_restart_still_hears_that_the_speaker_has_gone() {
    let net = network();
    let config = Uplinks::bird_config(0, "", "").replace("graceful restart on;", "graceful restart on; bfd graceful;");
    let bird = net.switches[0].bird(&format!("protocol bfd {{}} {config}"));
    let manifest = Uplinks::speaker(&format!("gracefulRestart: true, announce: {{prefixes: [{OWN}]}}"), &["bfd: {}"]);
    let agent = net.node.agent(NOTHING);
    for without in [NOTHING.to_owned(), Uplinks::speaker("gracefulRestart: true", &[])] {
        agent.edit(&manifest);
        bird.until_path(OWN, "64501");
        until_contains(" Up ", || bird.ask("show bfd sessions"));
        agent.edit(&without);
        bird.until_path(OWN, "none");
    }
}
