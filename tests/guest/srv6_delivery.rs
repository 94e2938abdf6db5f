//! Where SRv6 packets end up, and where they must not.

use crate::lab::srv6::*;
use crate::lab::*;

const BOTH: &str = "destinations: [198.51.100.0/24, '2001:db8:b::/64']";

#[test]
fn the_node_itself_sends_oversize_datagrams_and_hears_what_it_unwraps() {
    let net = Core::with_endpoints();
    net.r2.ip("route add 192.0.2.1 via inet6 2001:db8:12::1");
    net.r1.apply(&route(&format!("{BOTH}, {THROUGH_R2}")));
    for (behind, own) in [(B4, "198.51.100.1"), (B6, "2001:db8:b::1")] {
        udp(&net.r1, &net.b, behind, 4000);
        udp(&net.a, &net.r3, own, 4000);
        tcp(&net.a, &net.r3, own);
    }
    assert_lacks(&net.r3.run("ip -d link show type vrf"), "table 254");
}

#[test]
fn end_dx4_sends_to_its_next_hop_whatever_the_destination() {
    let net = Core::with_endpoints();
    net.b.ip("address add 203.0.113.9/32 dev lo");
    net.b.set("ipv4/conf/all/arp_ignore", 1);
    net.r3.apply(&sids("{sid: '2001:db8:f:3::d', behavior: End.DX4, nextHop: 198.51.100.2}"));
    net.r1.apply(&route(&format!("destinations: [203.0.113.0/24], {THROUGH_R2}")));
    tcp(&net.a, &net.b, "203.0.113.9");
}

#[test]
fn errors_about_what_a_sid_unwraps_go_by_its_table() {
    let net = Core::with_endpoints();
    net.r3.ip("link set eth1 mtu 1300; route del 192.0.2.0/24; route add 198.51.100.0/24 dev eth1 table 100
               route add 192.0.2.0/24 via inet6 2001:db8:23::2 table 100; rule add iif eth1 lookup 100");
    net.r3.apply(&sids("{sid: '2001:db8:f:3::d', behavior: End.DT4, table: 100}"));
    net.r1.apply(&route(&format!("destinations: [198.51.100.0/24], {THROUGH_R2}")));
    // Only one end of that link is narrow, so it would lose full-size packets from the other in silence.
    Connection::open(&net.a, &net.b, B4, 0).exchange_one_way();
    assert_contains(&net.a.run(&format!("ip route get {B4}")), "mtu 1300");
}

#[test]
fn full_size_packets_cross_a_binding_sid() {
    let net = Core::with_endpoints();
    net.r3.apply(&sids(
        "{sid: '2001:db8:f:3::6', behavior: End.DT6, table: 254}, {sid: '2001:db8:f:3::d', behavior: End.DT46, table: 254}",
    ));
    let _agents = [
        net.r2.agent(&sids("{sid: '2001:db8:f:2::b6', behavior: End.B6.Encaps, segments: ['2001:db8:f:3::6']}")),
        net.r1.agent(&route(&format!("{BOTH}, segments: ['2001:db8:f:2::b6', '2001:db8:f:3::d']"))),
    ];
    for address in [B4, B6] {
        tcp(&net.a, &net.b, address);
        assert_contains(&net.a.run(&format!("ip route get {address}")), "mtu 1356");
    }
}

#[test]
fn a_route_may_start_with_the_nodes_own_sid() {
    let net = Core::with_endpoints();
    for own in ["behavior: End", "behavior: End.X, nextHop: '2001:db8:12::2', device: eth1"] {
        let through_own = route(&format!("{BOTH}, segments: ['2001:db8:f:1::e', '2001:db8:f:3::d']"));
        let _agent = net.r1.agent(&(sids(&format!("{{sid: '2001:db8:f:1::e', {own}}}")) + &through_own));
        net.assert_both_families_arrive();
        tcp(&net.r1, &net.b, B6);
        tcp(&net.a, &net.b, B4);
    }
}

#[test]
fn with_no_agent_nothing_leaks_or_loops_when_the_way_is_lost() {
    let (net, internet) = (Core::with_endpoints(), Host::new("internet"));
    wire(&net.r1, "eth2 203.0.113.1/24 2001:db8:e::1/64", &internet, "eth0 203.0.113.2/24 2001:db8:e::2/64");
    net.r1.ip("route add default via 203.0.113.2; route add default via 2001:db8:e::2");
    net.r1.apply(&route(&format!("destinations: [198.51.100.0/24, '2001:db8::/32'], {THROUGH_R2}")));
    net.assert_both_families_arrive();

    net.r1.ip("route del 2001:db8:f::/48");
    net.r1.enter(|| std::net::UdpSocket::bind("[::]:0").unwrap().send_to(&[0], (B6, 9)).unwrap());
    assert_lacks(&net.r1.run("dmesg"), "recursion limit");

    net.r1.ip("link set eth1 down");
    for address in [B4, B6] {
        assert_contains(&net.a.try_run(&format!("ping -c 1 -W 5 {address}")).stdout, "nreachable");
        assert_contains(&net.r1.try_run(&format!("ip route get {address}")).exits(2), "No route to host");
    }
}

#[test]
fn the_first_releases_vrf_on_the_main_table_outlives_frr() {
    let net = Core::with_endpoints();
    net.r3.cleanup();
    net.r3.set("vrf/strict_mode", 1);
    // As that release left it.
    net.r3.ip(&format!(
        "link add fib-vrf0b1e3a5c up group {} type vrf table 254
         route add 2001:db8:f:3::d metric 10 proto 213 encap seg6local action End.DT46 vrftable 254 dev eth0",
        0x4642_00d5
    ));
    let mut frr = Frr::start(&net.r3, "staticd", "ipv6 route 2001:db8:77::/48 2001:db8:23::2\n");
    let has_route = || net.r3.run("ip -6 route show 2001:db8:77::/48").contains("via");
    until("FRR has its route", has_route);
    net.steer("'2001:db8:f:2::1', '2001:db8:f:3::d'");
    let flow = Flow::start(&net.a, &net.b, B4);
    net.r3.try_apply(&sids("{sid: '2001:db8:f:3::d', behavior: End.DT46, table: 254}")).exits(0);
    flow.assert_lost_nothing();
    tcp(&net.a, &net.r3, "198.51.100.1");

    net.r3.cleanup();
    assert_contains(&net.r3.run("ip link show type vrf"), "fib-vrf0b1e3a5c");
    assert!(has_route());
    assert_lacks(&frr.zebra.log(), "Received signal");
    frr.zebra.kill();
    net.r3.cleanup();
    assert_eq!(net.r3.run("ip link show type vrf"), "");
}

#[test]
fn without_cap_bpf_a_route_has_one_step_and_is_not_ready_behind_a_firewall() {
    let net = Core::with_endpoints();
    let apply = || {
        let command = format!("setpriv --bounding-set -all,+net_admin {FIBULA} apply -f -");
        net.r1.feed(&command, &route(&format!("{BOTH}, {THROUGH_R2}")))
    };
    apply().exits(0);
    assert_lacks(&net.r1.our_routes(), "encap bpf");
    net.assert_both_families_arrive();
    net.r1.start_firewall();
    assert_contains(&apply().exits(1), "needs CAP_BPF");
}

#[test]
fn learned_routes_follow_their_next_hop_into_the_tunnel_and_meet_the_firewall() {
    let net = Core::with_endpoints();
    net.r1.start_firewall();
    net.r3.ip("route add 203.0.113.0/24 via 198.51.100.2");
    net.b.ip("address add 203.0.113.9/32 dev lo");
    let _bird = net.b.bird(&format!(
        "protocol static {{ ipv4; route 203.0.113.0/24 unreachable; }}
         protocol bgp {{ local {B4} as 64501; neighbor 192.0.2.1 as 64501; {} ipv4 {{ export all; }}; }}",
        stock_bgp::Bird::EAGER
    ));
    let peer = format!("{{name: b, address: {B4}, asn: 64501, import: {{routes: [203.0.113.0/24]}}}}");
    let speaker = object("BGPSpeaker", "edge", &format!("asn: 64501, timers: {{connectRetry: 1s}}, peers: [{peer}]"));
    let agent = net.r1.agent(&(route(&format!("{BOTH}, {THROUGH_R2}")) + &speaker));
    agent.until_route("203.0.113.0/24", "state", "Installed");
    tcp_to_port(&net.a, &net.b, "203.0.113.9", OPEN_PORT);
    assert_firewalled(&net.a, &net.b, "203.0.113.9");
}

#[test]
fn rules_that_others_put_first_take_nothing_from_inside_the_tunnel() {
    let net = Core::with_endpoints();
    net.r3.ip("route add 198.51.100.0/24 dev eth1 table 100; route add 2001:db8:b::/64 dev eth1 table 100");
    let steered = route(&format!("{BOTH}, {THROUGH_R2}"));
    let agents =
        [net.r1.agent(&steered), net.r3.agent(&sids("{sid: '2001:db8:f:3::d', behavior: End.DT46, table: 100}"))];
    for router in [&net.r1, &net.r3] {
        router.ip("link add vpn up type dummy; route add 0.0.0.0/0 dev vpn table 77; route add ::/0 dev vpn table 77");
    }
    let change = |verb: &str, rule: &str| {
        for family in ["-4", "-6"] {
            [&net.r1, &net.r3].iter().for_each(|router| _ = router.run(&format!("ip {family} rule {verb} {rule}")));
        }
    };
    // With no priority, each goes ahead of ours. The second pair is wg-quick's.
    let cases = [
        &["fwmark 0x80000000/0x80000000 table 77"][..],
        &["not fwmark 51820 table 77", "table main suppress_prefixlength 0"],
        &["table main"],
        &["goto 32766"],
    ];
    for rules in cases {
        rules.iter().for_each(|rule| change("add", rule));
        udp(&net.a, &net.b, B4, 100);
        rules.iter().for_each(|rule| change("del", rule));
        until_contains("990:", || net.r1.run("ip -6 rule"));
    }

    let by_mark = "destinations: ['::/0'], type: Blackhole, match: {mark: 2147483648, markMask: 2147483648}";
    agents[0].edit(&(steered + &object("StaticRoute", "marked", by_mark)));
    agents[0].until_object("marked", "Ready");
    net.assert_both_families_arrive();

    net.r1.ip("rule add pref 1 iif lo to 198.51.100.0/24 table 77");
    assert_contains(&agents[0].until_object("to-b", "Shadowed"), "pref 1 iif lo");
}

#[test]
fn an_undone_removal_brings_back_delivery_to_the_node_itself() {
    let net = Core::with_endpoints();
    net.r3.set("ipv4/conf/default/rp_filter", 1);
    net.steer("'2001:db8:f:2::1', '2001:db8:f:3::d'");
    let manifest = sids("{sid: '2001:db8:f:3::d', behavior: End.DT46, table: 254}");
    net.r3.cleanup();
    net.r3.apply(&manifest);
    net.r3.fibula("apply -f - --revert-after 100ms", NOTHING).exits(0);
    until_contains("no agent is running in", || net.r3.fibula("status", "").stderr);
    for address in ["198.51.100.1", "2001:db8:b::1"] {
        tcp(&net.a, &net.r3, address);
    }
    assert_contains(&net.r3.try_apply(&manifest).exits(0), "No changes.");
}

#[test]
fn a_new_first_segment_loses_no_packet() {
    let net = Core::with_endpoints();
    net.steer("'2001:db8:f:2::1', '2001:db8:f:3::d'");
    let (flow, to_b) = (Flow::start(&net.a, &net.b, B4), route(&format!("{BOTH}, segments: ['2001:db8:f:3::d']")));
    let made = net.r1.try_apply(&to_b).exits(0);
    flow.assert_lost_nothing();
    assert_contains(made.lines().next().unwrap(), "throw");
}
