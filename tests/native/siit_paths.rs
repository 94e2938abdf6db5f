//! The translator and the path around it: sizes, offloads, hops and topologies.

use std::net::UdpSocket;

use nix::sys::socket::{setsockopt, sockopt};

use crate::lab::*;

fn narrow(first: (&Host, &str), second: (&Host, &str), mtu: u32) {
    [first, second].into_iter().for_each(|(host, device)| _ = host.ip(&format!("link set {device} mtu {mtu}")));
}

fn forget_path_mtus(net: &Relay) {
    net.client.run("ip -4 route flush cache");
    net.server.run("ip -6 route flush cache");
}

/// Sweeps sizes around every boundary, and checks the MTU that each end learns.
fn assert_any_size_crosses(net: &Relay, fields: &str, client_learns: Option<u32>, server_learns: Option<u32>) {
    let _agent = net.relay.agent(&Relay::manifest(fields));
    let learned = |host: &Host, address: &str| {
        host.ip_json(&format!("route get {address}"))[0]["metrics"][0]["mtu"].as_u64().map(|mtu| mtu as u32)
    };
    tcp(&net.client, &net.server, Relay::SERVER);
    udp(&net.client, &net.server, Relay::SERVER, 1472);
    assert_eq!(
        (learned(&net.client, Relay::SERVER), learned(&net.server, Relay::CLIENT)),
        (client_learns, server_learns)
    );

    // `dont` never sets DF. `want` sets it, and fragments at the source once it knows the path's MTU.
    for mode in ["dont", "want"] {
        forget_path_mtus(net);
        for size in [0, 548, 549, 972, 973, 1232, 1233, 1352, 1353, 1452, 1453, 1472, 1473, 4000] {
            net.client.ping(&format!("-W 0.1 -M {mode} -s {size} {}", Relay::SERVER));
            net.server.ping(&format!("-W 0.1 -s {size} {}", Relay::CLIENT));
            udp(&net.client, &net.server, Relay::SERVER, size);
        }
    }
}

#[test]
fn path_mtu_discovery_with_1500_bytes_everywhere() {
    assert_any_size_crosses(&Relay::new(), "lowestIPv6MTU: 1500", Some(1480), None);
}

#[test]
fn path_mtu_discovery_with_a_narrow_ipv6_link() {
    let net = Relay::new();
    narrow((&net.relay, "eth1"), (&net.v6, "eth0"), 1280);
    assert_any_size_crosses(&net, "", Some(1260), Some(1280));
}

#[test]
fn path_mtu_discovery_with_a_narrow_ipv6_link_further_on() {
    let net = Relay::new();
    net.v6.ip("route add 2001:db8:200::1 dev eth1 mtu lock 1400");
    assert_any_size_crosses(&net, "", Some(1380), None);
}

#[test]
fn path_mtu_discovery_with_a_narrow_ipv4_link() {
    let net = Relay::new();
    narrow((&net.v4, "eth1"), (&net.relay, "eth0"), 1380);
    assert_any_size_crosses(&net, "", Some(1380), Some(1400));
}

#[test]
fn path_mtu_discovery_with_an_ipv4_link_below_1280() {
    let net = Relay::new();
    narrow((&net.v4, "eth1"), (&net.relay, "eth0"), 576);
    assert_any_size_crosses(&net, "", Some(576), Some(1280));
}

#[test]
fn path_mtu_discovery_with_an_ipv4_link_below_1280_further_on() {
    let net = Relay::new();
    net.v4.ip("route add 203.0.113.2 dev eth0 mtu lock 1000");
    assert_any_size_crosses(&net, "", Some(1480), Some(1280));
}

#[test]
fn checksums_are_right_on_the_wire_whatever_is_offloaded() {
    let net = Relay::new();
    let agent = net.relay.agent(&Relay::manifest(""));
    let offload = |devices: [(&Host, &str); 2], features: &str| {
        devices.map(|(host, device)| host.run(&format!("ethtool -K {device} {features}")))
    };
    // The last link before each end finishes every checksum in software, so that tcpdump sees what a wire would.
    offload([(&net.v4, "eth0"), (&net.v6, "eth1")], "tx off");
    // On a veth, GRO gathers only what its peer does not send whole.
    for (towards_relay, gro, from_relay) in [
        ("on", "off", "on"),
        ("on", "off", "off"),
        ("off", "on", "on"),
        ("off", "on", "off"),
        ("off", "off", "on"),
        ("off", "off", "off"),
    ] {
        offload(
            [(&net.v4, "eth1"), (&net.v6, "eth0")],
            &format!("tx {towards_relay} tso {towards_relay} gso {towards_relay}"),
        );
        offload(
            [(&net.relay, "eth0"), (&net.relay, "eth1")],
            &format!("gro {gro} tx {from_relay} tso {from_relay} gso {from_relay}"),
        );
        let arrivals = [&net.client, &net.server].map(|host| Capture::start(host, "eth0 -vv -Q in"));
        tcp(&net.client, &net.server, Relay::SERVER);
        udp(&net.client, &net.server, Relay::SERVER, 777);
        for capture in arrivals {
            let packets = capture.until("[udp sum ok] UDP, length 777");
            assert!(packets.matches("(correct)").count() > 500, "{packets}");
            ["incorrect", "bad cksum", "bad udp cksum"].into_iter().for_each(|fault| assert_lacks(&packets, fault));
        }
    }
    let translator = &agent.status()["translator"];
    assert!(translator["slowPath"]["toIPv6"] == 0, "bulk TCP belongs on the fast path: {translator}");
}

#[test]
fn a_batch_of_udp_segments_crosses_whole() {
    let net = Relay::new();
    net.v4.run("ethtool -K eth0 tx off");
    net.relay.apply(&Relay::manifest(""));
    udp(&net.client, &net.server, Relay::SERVER, 1);
    let (sender, receiver) = (
        net.server.enter(|| UdpSocket::bind("[::]:0").unwrap()),
        net.client.enter(|| UdpSocket::bind("0.0.0.0:9").unwrap()),
    );
    setsockopt(&sender, sockopt::UdpGsoSegment, &1300).unwrap();
    receiver.set_read_timeout(Some(TIMEOUT)).unwrap();
    sender.send_to(&[7; 1300 * 4 + 5], (Relay::CLIENT, 9)).unwrap();
    assert_eq!([(); 5].map(|()| receiver.recv(&mut [0; 9000]).unwrap()), [1300, 1300, 1300, 1300, 5]);
}

#[test]
fn traceroute_sees_one_hop_in_each_direction_under_strict_reverse_path_filtering() {
    let net = Relay::new();
    net.relay.set("ipv4/conf/all/rp_filter", 1);
    net.relay.set("ipv4/conf/default/rp_filter", 1);
    let _agent = net.relay.agent(&Relay::manifest(""));
    tcp(&net.client, &net.server, Relay::SERVER);
    let hops = |host: &Host, arguments: String| {
        let output = host.run(&format!("traceroute -n -q 1 -N 1 -m 6 {arguments}"));
        output
            .lines()
            .skip(1)
            .map(|line| line.split_whitespace().nth(1).unwrap().to_owned())
            .collect::<Vec<_>>()
            .join(" ")
    };
    for method in ["--udp", "--icmp", "--tcp"] {
        assert_eq!(
            hops(&net.client, format!("{method} {}", Relay::SERVER)),
            "203.0.113.1 198.51.100.1 192.0.2.254 192.0.2.1"
        );
        assert_eq!(
            hops(&net.server, format!("{method} {}", Relay::CLIENT)),
            "2001:db8:200::ffff 2001:db8:1::1 2001:db8:64::c633:6402 2001:db8:64::cb00:7102"
        );
    }
    assert_eq!(net.relay.get("ipv4/conf/all/rp_filter"), 1);
}

#[test]
fn native_traffic_through_the_node_is_unaffected() {
    let (net, other) = (Relay::new(), Host::new("dual-stack"));
    wire(&net.relay, "eth2 192.0.2.129/25 2001:db8:2::1/64", &other, "eth0 192.0.2.130/25 2001:db8:2::2/64");
    other.ip("route add default via 192.0.2.129; route add default via 2001:db8:2::1");
    // A more specific route beats the translator, even inside what it captures.
    let agent = net.relay.agent(&Relay::manifest("capture: [192.0.2.0/24]"));
    assert_eq!(tcp(&net.client, &other, "192.0.2.130"), "203.0.113.2");
    assert_eq!(tcp(&net.server, &other, "2001:db8:2::2"), "2001:db8:200::1");
    let translator = &agent.status()["translator"];
    assert_eq!(
        (&translator["fastPath"]["toIPv6"], &translator["fastPath"]["toIPv4"], &translator["drops"]),
        (&0.into(), &0.into(), &serde_json::json!({}))
    );
}

#[test]
fn every_prefix_length_and_a_prefix_mapping_carry_packets() {
    let net = Relay::new();
    net.server.ip("address add 2001:db8:200:0:6000::/64 dev eth0");
    let agent = net.relay.agent(NOTHING);
    for (prefix, client) in [
        ("3fff:64::/32", "3fff:64:cb00:7102::"),
        ("3fff:64::/40", "3fff:64:cb:71:2::"),
        ("3fff:64::/48", "3fff:64:0:cb00:71:200::"),
        ("3fff:64::/56", "3fff:64:0:cb:0:7102::"),
        ("3fff:64::/64", "3fff:64::cb:71:200:0"),
        ("64:ff9b::/96", "64:ff9b::cb00:7102"),
    ] {
        let translator = object("Translator", "border", &format!("prefix: '{prefix}', allowNonGlobal: true"));
        agent.edit(
            &(translator
                + &object("ExplicitAddressMapping", "farm", "ipv4: 192.0.2.128/26, ipv6: '2001:db8:200::/64'")),
        );
        net.relay.until_routes_contain(prefix);
        assert_eq!(tcp(&net.client, &net.server, "192.0.2.152"), client);
    }
}

#[test]
fn mapped_servers_reach_each_other_by_their_ipv4_addresses() {
    let net = Relay::new();
    let manifest =
        Relay::manifest("") + &object("ExplicitAddressMapping", "router", "ipv4: 192.0.2.2, ipv6: '2001:db8:1::2'");
    narrow((&net.relay, "eth1"), (&net.v6, "eth0"), 1400);
    let agent = net.relay.agent(&manifest);
    assert_eq!(tcp(&net.server, &net.v6, "2001:db8:64::192.0.2.2"), "2001:db8:64::c000:201");
    net.server.ping("-s 3000 2001:db8:64::192.0.2.2");
    let translator = &agent.status()["translator"];
    assert!(
        translator["fastPath"]["hairpinned"].as_u64() > Some(10)
            && translator["slowPath"]["hairpinned"].as_u64() > Some(0),
        "{translator}"
    );
}

/// RFC 7756.
#[test]
fn an_ipv4_only_application_works_behind_two_translations() {
    let (net, application) = (Relay::new(), Host::new("application"));
    let edge = &net.server;
    wire(edge, "eth1 198.51.100.254/32", &application, "eth0 192.0.2.1/32");
    edge.ip("route add 192.0.2.1 dev eth1");
    application.ip("route add default via 198.51.100.254 dev eth0 onlink");
    net.v6.ip("route add 2001:db8:200:1::/64 via 2001:db8:200::1");
    let mapping = object("ExplicitAddressMapping", "application", "ipv4: 192.0.2.1, ipv6: '2001:db8:200:1::1'");
    let manifest = object("Translator", "border", "nodeName: relay, prefix: '2001:db8:64::/96'")
        + &object(
            "Translator",
            "edge",
            "nodeName: server, prefix: '2001:db8:64::/96', role: EdgeRelay, capture: [0.0.0.0/0]",
        )
        + &mapping;
    let _agents = [net.relay.agent(&manifest), edge.agent(&manifest)];
    assert_eq!(tcp(&net.client, &application, "192.0.2.1"), "203.0.113.2");
    assert_eq!(tcp(&application, &net.client, "203.0.113.2"), "192.0.2.1");
    udp(&net.client, &application, "192.0.2.1", 3000);
    net.client.ping("192.0.2.1");
}

#[test]
fn one_connection_crosses_two_relays_and_survives_losing_either() {
    let (net, second) = (Relay::new(), Host::new("second"));
    wire(&net.v4, "eth2 192.0.2.130/25", &second, "eth0 192.0.2.129/25");
    wire(&second, "eth1 2001:db8:2::1/64", &net.v6, "eth2 2001:db8:2::2/64");
    second.ip("route add 203.0.113.0/24 via 192.0.2.130; route add 2001:db8:200::/48 via 2001:db8:2::2");
    net.v4.ip("route add 192.0.2.1 nexthop via 198.51.100.1 nexthop via 192.0.2.129");
    net.v6.ip("route add 2001:db8:64::/96 nexthop via 2001:db8:1::1 nexthop via 2001:db8:2::1");
    for (router, family) in [(&net.v4, "ipv4"), (&net.v6, "ipv6")] {
        router.set(&format!("{family}/fib_multipath_hash_policy"), 1);
        router.set(&format!("{family}/conf/all/ignore_routes_with_linkdown"), 1);
    }
    let relays = [&net.relay, &second];
    let agents = relays.map(|relay| relay.agent(&Relay::manifest("")));
    let translated = || {
        agents.each_ref().map(|agent| {
            ["toIPv6", "toIPv4"].map(|way| agent.status()["translator"]["fastPath"][way].as_u64().unwrap())
        })
    };

    // Each router hashes on its own, so about every other connection goes out by one relay and back by the other.
    let connection = eventually("a connection is asymmetric", || {
        let (connection, before) = (Connection::open(&net.client, &net.server, Relay::SERVER, 0), translated());
        connection.exchange();
        let after = translated();
        let is_used = |relay: usize, way: usize| after[relay][way] > before[relay][way] + 10;
        (is_used(0, 0) != is_used(1, 0) && is_used(0, 0) == is_used(1, 1) && is_used(1, 0) == is_used(0, 1))
            .then_some(connection)
            .ok_or(format!("{after:?}"))
    });
    let restore = [
        "route add 203.0.113.0/24 via 198.51.100.2; address add 2001:db8:1::1/64 dev eth1; route add 2001:db8:200::/48 via 2001:db8:1::2",
        "",
    ];
    for (relay, restore) in relays.into_iter().zip(restore) {
        relay.ip("link set eth0 down; link set eth1 down");
        connection.exchange();
        relay.ip(&format!("link set eth0 up; link set eth1 up; {restore}"));
    }
}
