//! Servers, reflectors and relays that are all ours.

use std::net::TcpListener;

use serde_json::json;

use crate::lab::bgp::*;
use crate::lab::*;

fn reflector(number: u8, fields: &str, others: &[String]) -> String {
    speaker(number, fields, &[&[clients(&format!("{IMPORT}, {EXPORT}"))], others].concat())
}

fn relay_of(number: u8, reflectors: &[u8]) -> String {
    speaker(number, "", &Vec::from_iter(reflectors.iter().map(|reflector| peer(*reflector, IMPORT)))) + &translator()
}

fn server_of(number: u8, reflectors: &[u8]) -> String {
    speaker(number, "listenPort: 0", &Vec::from_iter(reflectors.iter().map(|reflector| peer(*reflector, EXPORT))))
}

/// An IPv4 client behind a relay, which servers on the fabric route their answers through.
fn client_of(relay: &Host) -> Host {
    let client = Host::new("client");
    wire(&client, "eth0 192.0.2.130/25", relay, "eth0 192.0.2.129/25");
    client.ip("route add default via 192.0.2.129");
    client
}

#[test]
fn a_standby_takes_over_while_the_first_servers_health_check_fails() {
    let fabric = Fabric::new();
    let [first, standby, middle, relay] =
        [("first", 1), ("standby", 2), ("reflector", 3), ("relay", 4)].map(|(name, number)| fabric.host(name, number));
    let client = client_of(&relay);
    let (_reflector, relay) = (middle.agent(&reflector(3, "", &[])), relay.agent(&relay_of(4, &[3])));
    [&first, &standby].into_iter().for_each(|server| _ = server.ip("route add 2001:db8:64::/96 via 2001:db8:179::4"));
    let _standby = standby.agent(&(server_of(2, &[3]) + &advertise("203.0.113.1", &address(2), "localPreference: 50")));
    let checked = advertise("203.0.113.1", &address(1), "healthCheck: {tcpPort: 8080, period: 500ms}");
    let agent = first.start_agent(&(server_of(1, &[3]) + &checked), "");

    for _ in 0..2 {
        agent.until_object("203.0.113.1", "Unhealthy");
        relay.until_mappings(&["203.0.113.1=2001:db8:179::2"]);
        tcp(&client, &standby, "203.0.113.1");
        let _service = first.enter(|| TcpListener::bind("[::]:8080").unwrap());
        agent.until_ready();
        relay.until_mappings(&["203.0.113.1=2001:db8:179::1"]);
        tcp(&client, &first, "203.0.113.1");
    }
}

#[test]
fn two_tiers_of_redundant_reflectors_survive_losing_one_of_each() {
    let fabric = Fabric::new();
    let hosts = [1, 11, 12, 21, 22, 30].map(|number| fabric.host(&format!("host-{number}"), number));
    let [server, lower_a, lower_b, upper_a, upper_b, relay] = &hosts;
    let both_ways = format!("{IMPORT}, {EXPORT}");
    let uppers = [peer(21, &both_ways), peer(22, &both_ways)];
    let mut upper = [(upper_a, 21), (upper_b, 22)]
        .map(|(host, number)| host.agent(&reflector(number, "clusterID: 192.0.2.20", &[])));
    let mut lower = [(lower_a, 11), (lower_b, 12)]
        .map(|(host, number)| host.agent(&reflector(number, "clusterID: 192.0.2.10", &uppers)));
    let relay = relay.agent(&relay_of(30, &[21, 22]));
    let manifest = server_of(1, &[11, 12]) + &advertise("203.0.113.1", "2001:db8:200::1", "");
    let mut server = server.agent(&manifest);
    relay.until_mappings(&["203.0.113.1=2001:db8:200::1"]);
    relay.until_peer(22, "received", "1");
    upper[1].until_peer(12, "received", "1");

    let monitor = Monitor::start(relay.host);
    lower[0].daemon.kill();
    upper[0].daemon.kill();
    relay.until_object("speaker", "PeerDown");
    server.edit(&(manifest + &advertise("203.0.113.2", "2001:db8:200::2", "")));
    relay.until_mappings(&["203.0.113.1=2001:db8:200::1", "203.0.113.2=2001:db8:200::2"]);
    assert_eq!(monitor.heard(), [libc::RTM_NEWROUTE], "the first mapping never flickered");
    server.daemon.kill();
    relay.until_mappings(&[]);
}

#[test]
fn what_clashes_or_is_not_wanted_is_ignored_counted_and_shown() {
    let fabric = Fabric::new();
    let (server, relay) = (fabric.host("server", 1), fabric.host("relay", 2));
    let learning = speaker(2, "", &[clients("import: {mappings: [203.0.113.0/24]}")]) + &translator();
    let fixed = object("ExplicitAddressMapping", "fixed", "ipv4: 203.0.113.8/31, ipv6: '2001:db8:8::/127'");
    let agent = relay.agent(&(learning.clone() + &fixed));
    let peer = RawPeer::establish(&server, 1, 2);
    let send = |ipv4: &str, ipv6: &str| peer.send(&announce(ipv4.parse().unwrap(), ipv6.parse().unwrap()));
    send("203.0.113.2", "2001:db8:200::1");
    send("203.0.113.1", "2001:db8:200::1");
    send("203.0.113.9", "2001:db8:200::9");
    send("203.0.113.10", "2001:db8:8::1");
    send("203.0.113.11", "fe80::1");
    send("192.0.2.1", "2001:db8:200::7");
    let mut elsewhere = announce([203, 0, 113, 12].into(), "2001:db8:200::c".parse().unwrap());
    elsewhere[53] = 0x46;
    peer.send(&elsewhere);

    assert_eq!(agent.until_peer(1, "ignored", "3")["received"], 4);
    agent.until_mappings(&["203.0.113.1=2001:db8:200::1", "203.0.113.8/31=2001:db8:8::/127"]);
    let ignored: Vec<_> = agent
        .show("ignored")
        .iter()
        .map(|row| format!("{} {}", row["prefix"], row["reason"]).replace('"', ""))
        .collect();
    let expected = [
        "203.0.113.2/32 SameIPv6",
        "203.0.113.9/32 StaticMapping",
        "203.0.113.10/32 StaticMapping",
        "2001:db8:46::cb00:710c/128 OutsidePrefix",
        "2001:db8:64::c000:201/128 NotImported",
        "2001:db8:64::cb00:710b/128 UnusableAddress",
    ];
    assert_eq!(ignored, expected);
    assert_eq!(agent.status()["mappings"], json!({"static": 1, "learned": 1, "ignored": 3}));

    agent.edit(&learning);
    send("203.0.113.1", "2001:db8:200::3");
    agent.until_mappings(&[
        "203.0.113.1=2001:db8:200::3",
        "203.0.113.2=2001:db8:200::1",
        "203.0.113.9=2001:db8:200::9",
        "203.0.113.10=2001:db8:8::1",
    ]);
    agent.edit(&translator());
    agent.until_mappings(&[]);
    assert_eq!(peer.until_message(3), [6, 3], "it is told that it is no longer a peer");
}

#[test]
fn a_restarting_relay_or_reflector_loses_no_packet() {
    let fabric = Fabric::new();
    let [server, middle, relay] =
        [("server", 1), ("reflector", 2), ("relay", 3)].map(|(name, number)| fabric.host(name, number));
    let client = client_of(&relay);
    server.ip("route add 2001:db8:64::/96 via 2001:db8:179::3");
    // It waits two of its own retry intervals for its clients, which retry far sooner.
    let graceful = reflector(2, "gracefulRestart: true, timers: {connectRetry: 2s}", &[]);
    let mut reflecting = middle.agent(&graceful);
    let staying = server_of(1, &[2]) + &advertise("203.0.113.1", &address(1), "");
    let announcer = server.agent(&staying);
    let mut agent = relay.agent(&relay_of(3, &[2]));
    let flow = Flow::start(&client, &server, "203.0.113.1");
    let with_extra = |agent: &Agent<'_>| {
        announcer.edit(&(staying.clone() + &advertise("203.0.113.2", "2001:db8:200::2", "")));
        agent.until_mappings(&["203.0.113.1=2001:db8:179::1", "203.0.113.2=2001:db8:200::2"]);
    };

    // The second run cannot take the maps over, as after an upgrade.
    for flags in ["", "--max-mappings 5000"] {
        with_extra(&agent);
        agent.daemon.kill();
        announcer.edit(&staying);
        reflecting.until_peer(1, "received", "1");
        reflecting.daemon.freeze();
        agent = relay.start_agent(&relay_of(3, &[2]), flags);
        agent.until_object("speaker", "PeerDown");
        flow.until_more_arrive();
        assert_contains(&relay.our_routes(), "203.0.113.2");
        reflecting.daemon.thaw();
        relay.until_routes_lack("203.0.113.2");
        agent.until_ready();
    }

    with_extra(&agent);
    reflecting.daemon.kill();
    announcer.edit(&staying);
    agent.until_object("speaker", "PeerDown");
    let _reflecting = middle.agent(&graceful);
    agent.until_mappings(&["203.0.113.1=2001:db8:179::1"]);
    flow.assert_lost_nothing();
}

#[test]
fn stale_mappings_go_when_the_restart_timer_ends() {
    let fabric = Fabric::new();
    let (server, relay) = (fabric.host("server", 1), fabric.host("relay", 2));
    let manifest = speaker(2, "timers: {restart: 2s}", &[peer(1, IMPORT)]) + &translator();
    let mut announcer =
        server.start_agent(&(server_of(1, &[2]) + &advertise("203.0.113.1", "2001:db8:200::1", "")), "");
    let mut agent = relay.agent(&manifest);
    agent.until_mappings(&["203.0.113.1=2001:db8:200::1"]);
    agent.daemon.kill();
    announcer.daemon.kill();

    assert_contains(&relay.try_apply(&manifest).exits(1), "needs a running agent");
    assert_contains(&relay.our_routes(), "203.0.113.1");
    let _agent = relay.start_agent(&manifest, "");
    relay.until_routes_lack("203.0.113.1");
}

#[test]
fn the_example_works() {
    let fabric = Fabric::new();
    let nodes = [
        ("web-1", "2001:db8:1::10", "role=web"),
        ("rr1", "2001:db8::1", "role=reflector"),
        ("relay-1", "2001:db8:2::10", "role=bgp-relay"),
    ];
    let hosts = Vec::from_iter(nodes.iter().zip(1..).map(|((name, ..), number)| fabric.host(name, number)));
    let agents = Vec::from_iter(hosts.iter().zip(nodes).map(|(host, (_, address, label))| {
        host.ip(&format!("address flush dev fabric scope global; address add {address}/32 dev fabric"));
        host.agent_with(&format!("-f {} --node-label {label}", repository("examples/bgp/mappings.yaml")))
    }));
    let _service = hosts[0].enter(|| TcpListener::bind("[::]:443").unwrap());
    agents[2].until_mappings(&["198.51.100.80=2001:db8:1::10"]);
    agents.iter().for_each(Agent::until_ready);
}

#[test]
fn an_edge_relay_steers_a_learned_mapping_only_while_it_is_its_own() {
    let fabric = Fabric::new();
    let (edge, server) = (fabric.host("edge", 1), fabric.host("server", 2));
    server.ip(&format!("route add 2001:db8:e::1 via {}", address(1)));
    let mappings = advertise("203.0.113.1", "2001:db8:e::1", "") + &advertise("203.0.113.2", &address(2), "");
    let _server = server.start_agent(&(speaker(2, "", &[clients(EXPORT)]) + &mappings), "");
    let relay = object("Translator", "edge", "prefix: '2001:db8:64::/96', role: EdgeRelay, capture: [203.0.113.0/24]");
    let agent = edge.agent(&(speaker(1, "", &[peer(2, IMPORT)]) + &relay));
    agent.until_mappings(&["203.0.113.1=2001:db8:e::1", "203.0.113.2=2001:db8:179::2"]);
    edge.ip("address add 203.0.113.1 dev lo");
    edge.until_routes_contain("2001:db8:e::1");
    edge.ip("address flush dev fabric to 198.51.100.0/24");
    assert_eq!(tcp(&edge, &server, "203.0.113.2"), "2001:db8:e::1");
    assert_eq!(tcp(&edge, &server, &address(2)), address(1));
    edge.ip("address del 203.0.113.1/32 dev lo");
    edge.until_routes_lack("2001:db8:e::1");
}
