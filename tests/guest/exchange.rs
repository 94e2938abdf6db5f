//! Members of an MPLS exchange: counters, filters, backups, and BGP over the paths.

use std::net::UdpSocket;

use serde_json::{Value, json};

use crate::lab::exchange::*;
use crate::lab::*;

fn only_paths() -> String {
    example()
        .split("\n---\n")
        .filter(|document| document.contains("kind: StaticLSP"))
        .collect::<Vec<_>>()
        .join("\n---\n")
}

fn counters(agent: &Agent<'_>) -> Value {
    let row = agent.show("lsps").into_iter().find(|row| row["name"] == "a-to-b").unwrap();
    json!([row["role"], row["packets"], row["bytes"], row["dropped"]])
}

#[test]
fn every_hop_counts_exactly_and_another_members_label_is_dropped() {
    let net = Exchange::new();
    let mut agents = net.agents(&only_paths());
    let sink = net.edges[1].enter(|| UdpSocket::bind("192.0.2.2:9").unwrap());
    sink.set_read_timeout(Some(TIMEOUT)).unwrap();
    let [member, intruder] = [0, 2].map(|at| net.edges[at].enter(|| UdpSocket::bind("0.0.0.0:0").unwrap()));
    net.edges[2].ip("route add 192.0.2.2 encap mpls 212 via 198.51.100.10");
    for round in 0..50 {
        (round < 7).then(|| intruder.send_to(b"forged", "192.0.2.2:9").unwrap());
        member.send_to(&[0; 68], "192.0.2.2:9").unwrap();
        assert_eq!(sink.recv(&mut [0; 100]).unwrap(), 68);
    }
    // Each has a label, an IP header and a UDP header too. The counts are the kernel's, so they outlive an agent.
    agents[2].restart();
    let expected = [("ingress", 0), ("transit", 0), ("transit", 7), ("egress", 0)];
    assert_eq!(agents.each_ref().map(counters), expected.map(|(role, dropped)| json!([role, 50, 5000, dropped])));
    assert_contains(
        &net.edges[1].http_get("127.0.0.1:9477", "/metrics"),
        r#"fibula_lsp_bytes_total{lsp="a-to-b",role="egress"} 5000"#,
    );

    let explain =
        |device: &str| net.cores[1].fibula(&format!("explain --label 212 --input-device {device}"), "").exits(0);
    assert_contains(&explain("trunk"), "[StaticLSP/a-to-b]");
    assert_contains(&explain("c"), "dropped");
}

#[test]
fn members_peer_inside_their_paths_and_only_there() {
    let net = Exchange::new();
    let ([core, _], [edge_a, edge_b, _], [a, b, c]) = (&net.cores, &net.edges, &net.customers);
    let (before, bird) = (edge_a.snapshot(), net.start_third_member());
    let trunk = Capture::start(core, "trunk -c 300 mpls and less 250");
    let more_routes = String::from_iter((70..120).map(|host| format!("203.0.113.{host}, ")));
    let manifest = example().replace("prefixes: [203.0.113.64/26", &format!("prefixes: [{more_routes}203.0.113.64/26"));
    let mut agents = net.agents(&manifest);
    agents[0].until_status("it has every route", |status| status["bgp"]["installedRoutes"] == 53);
    bird.until_path("203.0.113.0/26", "64501");

    trunk.until_packet(&["MPLS (label 212, tc 0, [S], ttl 254)", "ttl 1,", "proto TCP", "> 192.0.2.2."]);
    for (server, address, label) in [(b, B4, 212), (c, C4, 213)] {
        udp(a, server, address, 100);
        trunk.until_packet(&[
            &format!("MPLS (label {label}, tc 0, [S], ttl 254)"),
            "ttl 63,",
            &format!("> {address}."),
        ]);
    }
    let ipv6 = Capture::start(core, "trunk -c 5 mpls and ip6");
    udp(a, b, B6, 100);
    ipv6.until_packet(&["MPLS (label 212, tc 0, [S], ttl 254)", "hlim 63,", &format!("> {B6}.")]);
    agents[0].until_route("2001:db8:b::/48", "nextHop", "::ffff:192.0.2.2");
    for (address, full_size) in [(B4, 1472), (B6, 1452)] {
        udp(a, b, address, full_size);
        tcp(a, b, address);
    }
    for core in &net.cores {
        assert!(core.ip_json("route").iter().all(|route| route["protocol"] == "kernel"));
        assert_eq!(core.get("ipv4/ip_forward"), 0);
    }

    // The backup takes over and hands back, and no route is written again.
    let (writes, since) = (agents[0].kernel_writes(), agents[0].show("peers")[0]["establishedAt"].clone());
    for (state, device) in [("down", "eth2"), ("up", "eth1")] {
        core.ip(&format!("link set dev a1 {state}"));
        until("the path has moved", || agents[0].show("lsps")[0]["device"] == device);
        assert_contains(&edge_a.ip(&format!("route get {B4}")), device);
        [(b, B4), (b, B6), (c, C4)].into_iter().for_each(|(server, address)| _ = udp(a, server, address, 100));
    }
    let writes = agents[0].kernel_writes() - writes;
    assert!(writes < 53, "{writes} writes");
    assert_eq!(agents[0].show("peers")[0]["establishedAt"], since);

    // One direction fails with no sign of it, although plain IP still gets through.
    for (router, commands) in [
        (edge_a, "route add 192.0.2.2 via 198.51.100.2 metric 99"),
        (core, "route add 192.0.2.2 via 198.51.100.14; route add 192.0.2.1 via 198.51.100.1"),
        (&net.cores[1], "route add 192.0.2.2 via 198.51.100.5"),
    ] {
        router.set("ipv4/ip_forward", 1);
        router.ip(commands);
    }
    core.run("tc filter add dev a1 ingress pref 1 protocol mpls_uc flower mpls_label 112 action drop");
    edge_a.until_routes_lack("203.0.113.64/26");
    edge_b.until_routes_lack("203.0.113.0/26");
    udp(a, c, C4, 100);
    let expired = Capture::start(edge_a, "eth1 icmp");
    agents[0].edit(&manifest.replace("destinations: [192.0.2.2]", "destinations: [192.0.2.222]"));
    edge_a.ping("-I 192.0.2.1 192.0.2.2");
    expired.until("time exceeded");
    assert_ne!(agents[0].show("peers")[0]["state"], "Established");

    core.run("tc filter del dev a1 ingress pref 1");
    agents[0].edit(&manifest);
    udp(a, b, B6, 100);
    edge_a.ip("route del 192.0.2.2 metric 99");
    agents[0].daemon.stop();
    edge_a.cleanup();
    assert_eq!(edge_a.snapshot(), before);
}
