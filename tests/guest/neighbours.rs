//! SRv6, MPLS and one-way links beside a firewall and other programs' filters.

use crate::lab::satellite::*;
use crate::lab::srv6::*;
use crate::lab::*;

/// What kube-proxy does for a Service at 203.0.113.10 and 2001:db8:5e::10.
const SERVICES: &str = "table inet services { chain prerouting { type nat hook prerouting priority dstnat
    ip daddr 203.0.113.10 dnat to 198.51.100.2; ip6 daddr 2001:db8:5e::10 dnat to 2001:db8:b::2; }; }";

/// There and back, between `r1` and `r3`, with these SIDs for IPv4 and IPv6 on `r3`.
fn tunnels(ipv4: &str, ipv6: &str) -> String {
    let route = |name: &str, node: &str, to: &str, exit: &str| {
        let spec =
            format!("nodeName: {node}, destinations: [{to}], segments: ['2001:db8:f:2::1', '2001:db8:f:{exit}']");
        object("SRv6Route", name, &spec)
    };
    let node = |name: &str, sids: &str| object("SRv6Node", name, &format!("nodeName: {name}, sids: [{sids}]"));
    [
        node("r1", "{sid: '2001:db8:f:1::d', behavior: End.DT46, table: 254}"),
        node("r2", "{sid: '2001:db8:f:2::1', behavior: End}"),
        node(
            "r3",
            &format!("{{sid: '2001:db8:f:3::4', behavior: {ipv4}}}, {{sid: '2001:db8:f:3::6', behavior: {ipv6}}}"),
        ),
        route("four", "r1", "198.51.100.0/24", "3::4"),
        route("six", "r1", "'2001:db8:b::/64'", "3::6"),
        route("back", "r3", "192.0.2.0/24, '2001:db8:a::/64'", "1::d"),
    ]
    .concat()
}

#[test]
fn srv6_meets_the_firewall_and_nat_at_both_ends() {
    let net = Core::new();
    net.r2.ip("route add 2001:db8:f:1::/64 via 2001:db8:12::1");
    net.r3.ip("route del 192.0.2.0/24; route add 198.51.100.0/24 dev eth1 table 100; route add 2001:db8:b::/64 dev eth1 table 100");
    let routers = [&net.r1, &net.r2, &net.r3];
    routers.iter().for_each(|router| router.start_firewall());
    net.r1.nft(SERVICES);
    let as_usual = tunnels("End.DT4, table: 254", "End.DT6, table: 254");
    routers.iter().for_each(|router| _ = router.try_apply(&as_usual).exits(0));
    for (behind, own, service) in [(B4, "198.51.100.1", "203.0.113.10"), (B6, "2001:db8:b::1", "2001:db8:5e::10")] {
        tcp_to_port(&net.a, &net.b, service, OPEN_PORT);
        tcp_to_port(&net.a, &net.r3, own, OPEN_PORT);
        // Each end must drop it by itself.
        for (open, closed) in [(&net.r1, &net.r3), (&net.r3, &net.r1)] {
            open.nft("flush chain inet host forward; add chain inet host forward { policy accept; }");
            assert_firewalled(&net.a, &net.b, behind);
            [open, closed].into_iter().for_each(Host::start_firewall);
        }
        assert_firewalled(&net.a, &net.r3, own);
    }
    let others = [
        ("End.DX4, nextHop: 198.51.100.2", "End.DX6, nextHop: '2001:db8:b::2'"),
        ("End.DT4, table: 100", "End.DT6, table: 100"),
    ];
    for (ipv4, ipv6) in others {
        net.r3.try_apply(&tunnels(ipv4, ipv6)).exits(0);
        [B4, B6].into_iter().for_each(|address| _ = tcp_to_port(&net.a, &net.b, address, OPEN_PORT));
    }
}

#[test]
fn fragments_and_errors_cross_srv6_on_nodes_that_track_connections() {
    let net = Core::with_endpoints();
    net.r2.ip("link set eth1 mtu 1400");
    for router in [&net.r1, &net.r2, &net.r3] {
        router.nft(
            "table inet kube { chain forward { type filter hook forward priority 0; ct state invalid drop; }
                                      chain input { type filter hook input priority 0; ct state invalid drop; }; }",
        );
    }
    let _agent = net.r1.agent(&route(&format!("destinations: [198.51.100.0/24, '2001:db8:b::/64'], {THROUGH_R2}")));
    net.r3.ip("link set eth0 mtu 1400");
    net.r2.set("ipv4/ip_forward", 1);
    // The answers come back natively, past routers that never saw the questions.
    net.r2.nft("delete table inet kube");
    for address in [B4, B6] {
        tcp(&net.a, &net.b, address);
        udp(&net.a, &net.b, address, 4000);
    }
}

#[test]
fn popped_packets_are_not_loopback_traffic_whatever_their_label() {
    let [near, node] = ["near", "node"].map(Host::new);
    wire(&near, "eth0 192.0.2.2/24 2001:db8:a::2/64", &node, "eth0 192.0.2.1/24 2001:db8:a::1/64");
    node.ip("address add 203.0.113.1/32 dev lo; address add 2001:db8:5::1/128 dev lo");
    node.start_firewall();
    let path = object("StaticLSP", "path", "hops: [{nodeName: node, inLabel: 100}]");
    node.apply(&path);
    for (address, via, null) in [("203.0.113.1", "192.0.2.1", 0), ("2001:db8:5::1", "2001:db8:a::1", 2)] {
        for labels in
            ["100".to_owned(), null.to_string(), format!("100/{null}"), format!("{null}/100"), format!("{null}/{null}")]
        {
            near.ip(&format!("route replace {address} encap mpls {labels} via {via}"));
            assert_firewalled(&near, &node, address);
        }
    }
    node.nft("table inet strict { chain early { type filter hook prerouting priority 0; fib saddr . iif oif missing drop; }; }");
    assert_contains(&node.try_apply(&path).exits(0), "chain `inet strict early` checks the reverse path");
}

#[test]
fn a_receiver_tests_whether_other_programs_let_its_frames_by() {
    let net = Satellite::new();
    let [feed, ship] = [&net.feeds[0], &net.ships[0]];
    let only_feeds = dynamic_feeds("GRE", 1, "").replace("receivers: {device: sat0},", "");
    assert_contains(&ship.try_apply(&only_feeds).exits(0), "none of the objects applies");
    let (_feed, receiver) = (feed.agent(&only_feeds), ship.agent(&dynamic_receiver("")));

    ship.attach_tc("sat0");
    assert_contains(&receiver.until_object("satellite", "Shadowed"), "on the egress of sat0 takes every packet");
    ship.run("tc filter del dev sat0 egress prio 1");
    receiver.until_ready();
    ship.ping("198.51.100.1");
    assert_contains(
        &receiver.ask("status").exits(0),
        "warning: another program's tc filter or tcx program runs before",
    );
}

#[test]
fn what_conntrack_reassembles_reaches_a_sid_that_has_no_conntrack() {
    let net = Core::with_endpoints();
    net.r1.start_firewall();
    net.r1.nft("insert rule inet host forward meta l4proto udp accept");
    net.steer("'2001:db8:f:2::1', '2001:db8:f:3::d'");
    for address in [B4, B6] {
        udp(&net.a, &net.b, address, 4000);
    }
}

#[test]
fn a_service_behind_a_sid_may_lead_to_the_node_itself() {
    let net = Core::with_endpoints();
    net.steer("'2001:db8:f:2::1', '2001:db8:f:3::d'");
    net.r3.start_firewall();
    net.r3.nft(
        "insert rule inet host input meta l4proto udp accept
         table inet services { chain prerouting { type nat hook prerouting priority dstnat
            ip daddr 198.51.100.9 tcp dport 80 dnat to 198.51.100.1:5201; ip daddr 198.51.100.9 dnat to 198.51.100.1
            ip6 daddr 2001:db8:b::9 tcp dport 80 dnat to [2001:db8:b::1]:5201; ip6 daddr 2001:db8:b::9 dnat to 2001:db8:b::1; }; }",
    );
    // So that the node checks what the rules have made of each checksum.
    net.r1.run("ethtool -K eth1 tx off");
    net.r3.run("ethtool -K eth0 rx off");
    let agent = net.r3.agent(&sids("{sid: '2001:db8:f:3::d', behavior: End.DT46, table: 254}"));
    for service in ["198.51.100.9", "2001:db8:b::9"] {
        Connection::open_translated(&net.a, (service, 80), &net.r3, OPEN_PORT).exchange();
        udp(&net.a, &net.r3, service, 4000);
    }
    net.r3.nft("add rule inet services prerouting tcp dport 81 redirect to :5201");
    agent.until_status("it warns", |status| status["advisories"].to_string().contains("has a redirect"));
}

#[test]
fn nothing_is_ready_that_would_leave_by_a_bridges_port() {
    let net = Core::with_endpoints();
    let lsp = "destinations: [203.0.113.0/24], hops: [{nodeName: r1, outLabels: [100], via: '2001:db8:12::2'}]";
    let objects = [
        object("StaticLSP", "path", lsp),
        route(&format!("destinations: [198.51.100.0/24], {THROUGH_R2}")),
        sids("{sid: '2001:db8:f:1::e', behavior: End.X, nextHop: '2001:db8:12::2'}"),
    ];
    let agent = net.r1.agent(&objects.concat());
    net.r1.ip("link add br0 type bridge; link set eth1 master br0");
    for name in ["path", "to-b", "node"] {
        assert_contains(&agent.until_object(name, "Mismatch"), "eth1 is a port of br0");
    }
}
