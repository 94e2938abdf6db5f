//! Hosts with no mapping, on their way out to IPv4.

use std::net::UdpSocket;

use crate::lab::bgp::*;
use crate::lab::*;

const NODE: &str = "198.51.100.1";
const SOURCES: &str = "sources: ['2001:db8:200::/64']";

/// The relay's network, and a host with no mapping at 2001:db8:200::2.
fn network() -> (Relay, Host) {
    let (net, pod) = (Relay::new(), Host::new("pod"));
    wire(&net.v6, "eth2 2001:db8:200::fffe/128", &pod, "eth0 2001:db8:200::2/128");
    net.v6.ip("route add 2001:db8:200::2 dev eth2");
    pod.ip("route add default via 2001:db8:200::fffe dev eth0 onlink");
    (net, pod)
}

fn manifest(nat64: &str, fields: &str) -> String {
    Relay::manifest(&format!("nat64: {{{nat64}}}, {fields}"))
}

#[test]
fn every_protocol_shares_the_address_and_a_mapped_host_keeps_its_own() {
    for (ipv4, seen) in [("", NODE), ("ipv4: 192.0.2.64", "192.0.2.64"), ("ipv4: 192.0.2.65", "192.0.2.65")] {
        let (net, pod) = network();
        net.relay.ip("address add 192.0.2.65 dev lo");
        let before = net.relay.snapshot();
        let mut agent = net.relay.agent(&manifest(&format!("{SOURCES}, {ipv4}"), ""));
        assert_eq!(tcp(&pod, &net.client, Relay::CLIENT), seen);
        assert_eq!(udp(&pod, &net.client, Relay::CLIENT, 4000), seen);
        pod.ping(Relay::CLIENT);
        assert_eq!(tcp(&net.server, &net.client, Relay::CLIENT), Relay::SERVER);
        assert_eq!(tcp(&net.client, &net.server, Relay::SERVER), Relay::CLIENT);
        tcp(&pod, &net.server, "2001:db8:64::192.0.2.1");
        assert_contains(
            &agent.ask(&format!("explain 2001:db8:200::2 {}", Relay::CLIENT)).exits(0),
            "the NAT64 of Translator/border",
        );

        let hops = pod.run(&format!("traceroute -n -q 1 {}", Relay::CLIENT));
        assert!(hops.contains("2001:db8:64::c633:6402") && !hops.contains('*'), "{hops}");
        net.v4.ip("link set eth0 mtu 1300");
        net.client.ip("link set eth0 mtu 1300");
        assert_contains(&pod.try_run(&format!("ping -c 1 -M do -s 1400 {}", Relay::CLIENT)).exits(1), "mtu=1320");

        agent.daemon.stop();
        net.relay.cleanup();
        assert_eq!((net.relay.snapshot(), net.relay.run("nft list ruleset")), (before, String::new()));
    }
}

#[test]
fn many_hosts_use_one_source_port_and_only_those_listed() {
    let (net, pod) = network();
    let addresses = Vec::from_iter((1..=50).map(|number| format!("2001:db8:200:1::{number}")));
    net.v6.ip("route add 2001:db8:200:1::/64 via 2001:db8:200::2 dev eth2");
    pod.ip(&addresses.iter().map(|address| format!("address add {address} dev lo\n")).collect::<String>());
    let agent = net.relay.agent(&manifest("sources: ['2001:db8:200:1::/64']", ""));
    let server = net.client.enter(|| UdpSocket::bind("0.0.0.0:7").unwrap());
    let sockets = Vec::from_iter(
        addresses.iter().map(|address| pod.enter(|| UdpSocket::bind((address.as_str(), 4000)).unwrap())),
    );
    let mut buffer = [0];
    server.set_read_timeout(Some(TIMEOUT)).unwrap();
    for (socket, number) in sockets.iter().zip(0..) {
        socket.set_read_timeout(Some(TIMEOUT)).and(socket.send_to(&[number], (Relay::CLIENT, 7))).unwrap();
    }
    for _ in &sockets {
        let (_, peer) = server.recv_from(&mut buffer).unwrap();
        server.send_to(&buffer, peer).unwrap();
    }
    for (socket, number) in sockets.iter().zip(0..) {
        socket.recv(&mut buffer).unwrap();
        assert_eq!(buffer, [number]);
    }
    pod.try_run(&format!("ping -c 1 -W 5 -I 2001:db8:200::2 {}", Relay::CLIENT)).exits(1);
    agent.until_status("it was dropped", |status| status["translator"]["drops"]["UntranslatableSource"] == 1);
}

#[test]
fn flows_outlive_a_restart_an_edit_and_the_fast_path() {
    for mode in ["TC", "XDP"] {
        for ipv4 in ["", "ipv4: 192.0.2.64"] {
            let (net, pod) = network();
            net.act_like_cards();
            let manifest =
                manifest(&format!("{SOURCES}, {ipv4}"), &format!("fastPath: {{devices: [eth0, eth1], mode: {mode}}}"));
            let mut agent = net.relay.agent(&manifest);
            net.until_taken_by(mode, &agent, 100);
            let connection = Connection::open(&pod, &net.client, Relay::CLIENT, 0);
            let flow = Flow::start(&pod, &net.client, Relay::CLIENT);
            connection.exchange();
            agent.restart();
            agent.edit(
                &(manifest
                    + &object("ExplicitAddressMapping", "more", "ipv4: 192.0.2.8/30, ipv6: '2001:db8:200::8/126'")),
            );
            until_contains("2001:db8:200::8", || net.relay.run("nft list ruleset"));
            connection.exchange();
            flow.assert_lost_nothing();
            tcp(&pod, &net.server, "2001:db8:64::192.0.2.1");
        }
    }
}

#[test]
fn it_comes_before_a_cnis_masquerade_and_is_repaired() {
    let (net, pod) = network();
    net.relay.nft("table ip6 cni { chain out { type nat hook postrouting priority 100; masquerade; }; }");
    net.relay.start_firewall();
    let agent = net.relay.agent(&manifest(SOURCES, ""));
    assert_eq!(tcp_to_port(&pod, &net.client, Relay::CLIENT, OPEN_PORT), NODE);
    assert_firewalled(&pod, &net.client, Relay::CLIENT);
    for damage in ["delete element inet fibula mapped-128 { 2001:db8:200::1 }", "flush ruleset"] {
        net.relay.nft(damage);
        until_contains("2001:db8:200::1", || net.relay.run("nft list ruleset"));
        assert_eq!(tcp_to_port(&net.server, &net.client, Relay::CLIENT, OPEN_PORT), Relay::SERVER);
    }
    agent.edit(&manifest(&format!("{SOURCES}, ipv4: 192.0.2.64"), "nodeSelector: {}"));
    agent.until_status("it warns", |status| status["advisories"].to_string().contains("shares 192.0.2.64 too"));
    agent.edit(&manifest(SOURCES, ""));
    net.relay.ip("address flush dev eth0 to 0.0.0.0/0");
    assert_contains(&agent.until_object("border", "Mismatch"), "no IPv4 address for NAT64");
}

#[test]
fn a_learned_mapping_keeps_its_address_and_only_a_routed_shared_one_is_announced() {
    let (net, pod) = network();
    let to = |address: &str, fields: &str| format!("{{name: other, address: '{address}', asn: 65001, {fields}}}");
    let many = (1..2500)
        .map(|at| advertise(&format!("198.18.{}.{}", at / 250, at % 250), &format!("2001:db8:200::{at}:1"), ""));
    let announces = speaker(2, "", &[to("2001:db8:1::1", &format!("{EXPORT}, import: {ANY}"))]);
    let other = net
        .v6
        .start_agent(&(announces + &advertise(Relay::SERVER, "2001:db8:200::1", "") + &String::from_iter(many)), "");
    let relay = |ipv4: &str| {
        let peer = to("2001:db8:1::2", &format!("{IMPORT}, export: {{routes: [192.0.0.0/8]}}"));
        object("Translator", "border", &format!("prefix: '2001:db8:64::/96', nat64: {{{SOURCES}, {ipv4}}}"))
            + &speaker(1, "announce: {translator: true}", &[peer])
    };
    let agent = net.relay.agent(&relay(""));
    // The rule and its comment name the sources.
    until("all are spared", || net.relay.run("nft list ruleset").matches("2001:db8:200::").count() == 2502);
    assert_eq!(udp(&net.server, &net.client, Relay::CLIENT, 100), Relay::SERVER);
    assert_eq!(udp(&pod, &net.client, Relay::CLIENT, 100), NODE);
    assert_eq!(Vec::from_iter(agent.show("advertised").iter().map(|row| row["prefix"].clone())), ["192.0.2.1/32"]);
    agent.edit(&relay("ipv4: 192.0.2.64"));
    other.until_route("192.0.2.64/32", "state", "Installed");
    agent.until_ready();
}

#[test]
fn the_examples_resolver_leads_a_host_to_a_name_that_has_only_ipv4() {
    let (net, pod) = network();
    let _agent = net.relay.agent(&manifest("sources: ['2001:db8:200::/64', '2001:db8:1::/64']", ""));
    let unbound = |host: &Host, settings: &str| {
        let file = host.folder.path().join("unbound.conf");
        let common = "server:\n username: \"\"\n chroot: \"\"\n pidfile: \"\"\n use-syslog: no";
        std::fs::write(&file, format!("{common}\n{settings}")).unwrap();
        host.start(&format!("unbound -d -c {}", file.display()))
    };
    let upstream =
        "interface: 203.0.113.2\n access-control: 0.0.0.0/0 allow\n local-data: \"www.example.com A 203.0.113.2\"";
    let _upstream = unbound(&net.client, upstream);
    until_contains(":53 ", || net.client.run("ss -Huln"));
    let _resolver = unbound(&net.v6, &read("examples/ipv4-services/unbound.conf"));
    until_contains(Relay::CLIENT, || {
        pod.try_run("busybox nslookup -type=AAAA www.example.com 2001:db8:200::fffe").stdout
    });
    assert_eq!(tcp(&pod, &net.client, Relay::CLIENT), NODE);
}

#[test]
fn a_flow_that_was_tried_before_it_was_allowed_starts_to_work() {
    let (net, pod) = network();
    let agent = net.relay.agent(&manifest("sources: ['2001:db8:1::/64']", ""));
    let (client, server) =
        (pod.enter(|| UdpSocket::bind("[::]:0").unwrap()), net.client.enter(|| UdpSocket::bind("0.0.0.0:7").unwrap()));
    server.set_nonblocking(true).unwrap();
    // An agent would have conntrack forget it.
    drop(agent);
    client.send_to(&[0], (Relay::CLIENT, 7)).unwrap();
    let _agent = net.relay.agent(&manifest(SOURCES, ""));
    until("it arrives", || client.send_to(&[0], (Relay::CLIENT, 7)).and_then(|_| server.recv(&mut [0])).is_ok());
}
