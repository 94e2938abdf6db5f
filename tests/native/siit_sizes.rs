//! Fragments, offloads and MTUs at the translator.

use std::net::UdpSocket;

use nix::sys::socket::{setsockopt, sockopt};

use crate::lab::*;

/// The last link before each end finishes every checksum in software, so that the ends check them.
fn network() -> Relay {
    let net = Relay::new();
    net.v4.run("ethtool -K eth0 tx off");
    net.v6.run("ethtool -K eth1 tx off");
    net
}

fn without_df(host: &Host) {
    host.set("ipv4/ip_no_pmtu_disc", 1);
}

#[test]
fn fragments_and_packets_that_need_fragmenting_cross_with_no_agent() {
    for offload in ["on", "off"] {
        let net = network();
        without_df(&net.client);
        net.v4.run(&format!("ethtool -K eth1 tx {offload}"));
        net.server.ip("route replace default via 2001:db8:200::ffff mtu 1400");
        net.relay.apply(&Relay::manifest(""));
        let arrivals = Capture::start(&net.server, "eth0 -Q in greater 1295");
        for size in [1232, 1233, 1300, 1471, 1472, 1473, 4000, 30_000] {
            udp(&net.client, &net.server, Relay::SERVER, size);
        }
        net.client.ping("-M dont -s 1300 192.0.2.1");
        tcp(&net.client, &net.server, Relay::SERVER);
        assert_lacks(&arrivals.until(""), "IP6");
    }
}

#[test]
fn udp_with_no_checksum_gets_one_with_no_agent() {
    let net = network();
    without_df(&net.client);
    net.client.nft("add table ip t; add chain ip t out { type filter hook output priority 0; }; add rule ip t out udp checksum set 0");
    net.client.run("ethtool -K eth0 tx off");
    net.relay.apply(&Relay::manifest(""));
    let arrivals = Capture::start(&net.relay, "eth0 -vv -Q in udp");
    for size in [1, 511, 1024, 1440] {
        udp(&net.client, &net.server, Relay::SERVER, size);
    }
    arrivals.until("no cksum");
}

#[test]
fn short_datagrams_do_not_overtake_those_that_are_fragmented() {
    for fields in ["", "fastPath: {devices: [eth0, eth1], mode: TC}", "fastPath: {devices: [eth0, eth1], mode: XDP}"] {
        let net = network();
        without_df(&net.client);
        net.client.run("ethtool -K eth0 tx off");
        net.v6.run("ethtool -K eth0 gro on");
        let _agent = net.relay.agent(&Relay::manifest(fields));
        udp(&net.client, &net.server, Relay::SERVER, 1400);
        let receiver = net.server.enter(|| UdpSocket::bind("[::]:9").unwrap());
        receiver.set_read_timeout(Some(TIMEOUT)).unwrap();
        net.client.enter(|| {
            let sender = UdpSocket::bind("0.0.0.0:0").unwrap();
            for _ in 0..50 {
                [1400, 200]
                    .into_iter()
                    .for_each(|size| _ = sender.send_to(&vec![0; size], (Relay::SERVER, 9)).unwrap());
                assert_eq!([(); 2].map(|()| receiver.recv(&mut [0; 2000]).unwrap()), [1400, 200]);
            }
        });
    }
}

#[test]
fn what_may_be_fragmented_fits_the_relays_own_link() {
    let net = network();
    without_df(&net.client);
    net.client.nft("add table ip t; add chain ip t in { type filter hook input priority 0; }; add rule ip t in icmp type destination-unreachable drop");
    net.relay.ip("link set eth1 mtu 1400");
    net.v6.ip("link set eth0 mtu 1400");
    let _agent = net.relay.agent(&Relay::manifest("lowestIPv6MTU: 1500"));
    udp(&net.client, &net.server, Relay::SERVER, 1420);
    // The agent translates a ping that came in fragments.
    net.client.ping("-M dont -s 3000 192.0.2.1");
    tcp(&net.client, &net.server, Relay::SERVER);
}

#[test]
fn tcp_in_a_udp_tunnel_crosses_with_every_offload() {
    for (options, stays_in_kernel) in
        [("udpcsum df set", true), ("udpcsum df unset", false), ("noudpcsum df set", false)]
    {
        let net = network();
        let tunnel = "link add vx mtu 1400 up type vxlan id 1 dstport 4789";
        net.client.ip(&format!(
            "{tunnel} local 203.0.113.2 remote 192.0.2.1 {options}; address add 198.51.100.129/30 dev vx"
        ));
        net.server.ip(&format!(
            "{tunnel} local 2001:db8:200::1 remote {}; address add 198.51.100.130/30 dev vx",
            Relay::CLIENT
        ));
        let agent = net.relay.agent(&Relay::manifest(""));
        let dropped = || {
            [(&net.relay, "eth0"), (&net.relay, "eth1"), (&net.v4, "eth0"), (&net.v6, "eth1")].map(|(host, device)| {
                host.ip_json(&format!("-s link show {device}"))[0]["stats64"]["tx"]["dropped"].clone()
            })
        };
        let before = dropped();
        tcp(&net.client, &net.server, "198.51.100.130");
        udp(&net.client, &net.server, "198.51.100.130", 1300);
        assert_eq!(dropped(), before, "{options}");
        assert_contains(&net.server.run("nstat -asz Udp6InCsumErrors").replace(' ', ""), "Errors00.0");
        let translator = &agent.status()["translator"];
        assert!(!stays_in_kernel || translator["slowPath"]["toIPv6"] == 0, "{translator}");
        net.client.run("ethtool -K eth0 tx off");
        udp(&net.client, &net.server, "198.51.100.130", 1300);
    }
}

#[test]
fn a_batch_of_udp_segments_that_need_fragmenting_crosses() {
    let net = network();
    without_df(&net.client);
    let _agent = net.relay.agent(&Relay::manifest(""));
    udp(&net.client, &net.server, Relay::SERVER, 1);
    let sender = net.client.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    let receiver = net.server.enter(|| UdpSocket::bind("[::]:9").unwrap());
    setsockopt(&sender, sockopt::UdpGsoSegment, &1400).unwrap();
    receiver.set_read_timeout(Some(TIMEOUT)).unwrap();
    sender.send_to(&[7; 1400 * 2 + 5], (Relay::SERVER, 9)).unwrap();
    assert_eq!([(); 3].map(|()| receiver.recv(&mut [0; 9000]).unwrap()), [1400, 1400, 5]);
}

#[test]
fn packets_that_gro_has_listed_cross_whole() {
    for fields in ["", "fastPath: {devices: [eth0, eth1], mode: TC}"] {
        let net = network();
        for (host, device, own) in [(&net.v4, "eth1", "eth0"), (&net.v6, "eth0", "eth1")] {
            host.run(&format!("ethtool -K {device} tx off"));
            net.relay.run(&format!("ethtool -K {own} gro on rx-gro-list on rx-udp-gro-forwarding on"));
        }
        let _agent = net.relay.agent(&Relay::manifest(fields));
        tcp(&net.client, &net.server, Relay::SERVER);
        let sender = net.client.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
        let receiver = net.server.enter(|| UdpSocket::bind("[::]:9").unwrap());
        setsockopt(&sender, sockopt::UdpGsoSegment, &1000).unwrap();
        receiver.set_read_timeout(Some(TIMEOUT)).unwrap();
        sender.send_to(&[7; 3000], (Relay::SERVER, 9)).unwrap();
        assert_eq!([(); 3].map(|()| receiver.recv(&mut [0; 9000]).unwrap()), [1000; 3]);
    }
}

#[test]
fn too_big_errors_pass_a_source_filter_and_the_well_known_prefix() {
    let net = network();
    net.v4.ip("route replace default via 203.0.113.2; route add 192.0.2.0/24 via 198.51.100.1");
    net.v4.set("ipv4/conf/all/rp_filter", 1);
    net.v4.ip("route add 203.0.113.2 dev eth0 mtu lock 1300");
    // A real client has a global address. This one has not, so a mapping stands in for the prefix.
    let manifest = object("Translator", "border", "prefix: '64:ff9b::/96', capture: ['2001:db8:c::/120']")
        + &object("ExplicitAddressMapping", "web", "ipv4: 192.0.2.1, ipv6: '2001:db8:200::1'")
        + &object("ExplicitAddressMapping", "client", "ipv4: 203.0.113.2/31, ipv6: '2001:db8:c::2/127'");
    net.relay.ip("route add 203.0.113.2 via 198.51.100.2");
    let _agent = net.relay.agent(&manifest);
    udp(&net.client, &net.server, Relay::SERVER, 1472);
    assert_contains(&net.client.ip("route get 192.0.2.1"), "mtu 1480");
    udp(&net.client, &net.server, Relay::SERVER, 1400);
    assert_contains(&net.server.ip("route get 2001:db8:c::2"), "mtu 1320");
}

#[test]
fn the_nodes_own_sockets_are_told_of_real_mtus() {
    let net = network();
    let mtu_of = |host: &Host, address: &str| {
        let socket = host.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
        socket.connect((address, 9)).ok().map(|()| nix::sys::socket::getsockopt(&socket, sockopt::IpMtu).unwrap())
    };
    let _border = net.relay.agent(&Relay::manifest(""));
    assert_eq!(mtu_of(&net.relay, Relay::SERVER), Some(1500));
    net.relay.ip("link set eth1 mtu 9000");
    until("the device follows", || mtu_of(&net.relay, Relay::SERVER) == Some(9000));

    net.server.ip("address add 192.0.2.1 dev lo");
    let _edge = net.server.agent(&object(
        "Translator",
        "edge",
        "prefix: '2001:db8:64::/96', role: EdgeRelay, capture: [0.0.0.0/0]",
    ));
    assert_eq!(mtu_of(&net.server, "203.0.113.2"), Some(1480));
    net.server.ip("link set eth0 mtu 1400");
    until("the route follows", || mtu_of(&net.server, "203.0.113.2") == Some(1380));
}

#[test]
fn an_edge_relay_takes_only_its_own_mappings() {
    let (edge, server) = (Host::new("edge"), Host::new("server"));
    wire(&edge, "eth0 2001:db8:2::2/64", &server, "eth0 2001:db8:2::80/64");
    server.ip("route add 2001:db8:e::/48 via 2001:db8:2::2");
    let manifest = object("Translator", "edge", "prefix: '2001:db8:64::/96', role: EdgeRelay, capture: [192.0.2.0/24]")
        + &object("ExplicitAddressMapping", "own", "ipv4: 192.0.2.0/30, ipv6: '2001:db8:e::/126'")
        + &object("ExplicitAddressMapping", "other", "ipv4: 192.0.2.80, ipv6: '2001:db8:2::80'")
        + &object("ExplicitAddressMapping", "wide", "ipv4: 198.18.0.0/15, ipv6: '2001:db8:f::/111'");
    let agent = edge.agent(&manifest);
    assert_lacks(&edge.our_routes(), "2001:db8:f::");
    edge.ip("route add 198.19.7.8/29 dev eth0");
    edge.until_routes_contain("2001:db8:f::");
    assert_lacks(&edge.our_routes(), "2001:db8:e::");
    edge.ip("route add local 192.0.2.2 dev lo");
    edge.until_routes_contain("2001:db8:e::");
    edge.ip("address add 192.0.2.1 dev lo");
    assert_eq!(tcp(&edge, &server, "192.0.2.80"), "2001:db8:e::1");
    assert_eq!(tcp(&edge, &server, "2001:db8:2::80"), "2001:db8:2::2");

    edge.ip("route add 192.0.2.64/26 via inet6 2001:db8:2::80");
    agent.until_status("it warns", |status| status["advisories"].to_string().contains("the route to 192.0.2.64/26"));
    edge.ip("route del 192.0.2.64/26");
    agent.edit(
        &(manifest + &object("ExplicitAddressMapping", "around", "ipv4: 192.0.2.0/24, ipv6: '2001:db8:2::/120'")),
    );
    assert_contains(&agent.until_object("other", "Shadowed"), "a wider mapping");
}
