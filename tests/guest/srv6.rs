use std::collections::HashSet;

use crate::lab::srv6::*;
use crate::lab::*;

#[test]
fn both_encapsulating_modes_carry_full_size_packets_of_both_families() {
    let net = Core::with_endpoints();
    let modes = [
        (
            "Encap",
            "RT6 (len=4, type=4, segleft=1, last-entry=1, flags=0x0, tag=0, [0]2001:db8:f:3::d, [1]2001:db8:f:2::1)",
            1500 - 80,
        ),
        (
            "EncapReduced",
            "RT6 (len=2, type=4, segleft=1, last-entry=0, flags=0x0, tag=0, [0]2001:db8:f:3::d)",
            1500 - 64,
        ),
    ];
    for (mode, header, mtu) in modes {
        net.a.run("ip -4 route flush cache");
        net.a.run("ip -6 route flush cache");
        let _agent = net
            .r1
            .agent(&route(&format!("destinations: [198.51.100.0/24, '2001:db8:b::/64'], {THROUGH_R2}, mode: {mode}")));
        let wire = Capture::start(&net.r2, "eth0 -c 20 dst 2001:db8:f:2::1");
        net.assert_both_families_arrive();
        wire.until_packet(&[header, "192.0.2.2."]);
        wire.until_packet(&[header, "2001:db8:a::2."]);
        for (address, full_size) in [(B4, 1472), (B6, 1452)] {
            udp(&net.a, &net.b, address, full_size);
            assert_contains(&net.a.run(&format!("ip route get {address}")), &format!("mtu {mtu}"));
            tcp(&net.a, &net.b, address);
        }
    }
}

#[test]
fn bulk_tcp_alone_finds_a_narrow_link_in_the_core() {
    let net = Core::with_endpoints();
    net.r2.ip("link set eth1 mtu 1400");
    net.r3.ip("link set eth0 mtu 1400");
    let _agent = net.r1.agent(&route(&format!("destinations: [198.51.100.0/24, '2001:db8:b::/64'], {THROUGH_R2}")));
    for address in [B4, B6] {
        tcp(&net.a, &net.b, address);
        assert_contains(&net.a.run(&format!("ip route get {address}")), "mtu 1320");
    }
}

#[test]
fn inline_mode_carries_local_and_forwarded_traffic() {
    let net = Core::with_endpoints();
    // The header is still in the packet when it arrives.
    net.b.apply(&sids(""));
    let manifest =
        route("destinations: ['2001:db8:b::/64'], segments: ['2001:db8:f:2::1', '2001:db8:f:3::1'], mode: Inline");
    net.r1.apply(&manifest);
    let wire = Capture::start(&net.r2, "eth0 -c 1 dst 2001:db8:f:2::1");
    assert_eq!(udp(&net.a, &net.b, B6, 100), "2001:db8:a::2");
    wire.until_packet(&[
        "2001:db8:a::2 > 2001:db8:f:2::1",
        "segleft=2",
        "[0]2001:db8:b::2, [1]2001:db8:f:3::1, [2]2001:db8:f:2::1",
    ]);
    // Linux 6.12 drops what it would have to segment after inserting the header.
    net.r1.ip("link set eth1 gso_max_segs 1");
    net.a.ip("link set eth0 gso_max_segs 1");
    tcp(&net.r1, &net.b, B6);

    // A forwarded packet has no outer source to take the error, so the path must have room for the header.
    for (host, devices) in [(&net.r1, "eth1"), (&net.r2, "eth0 eth1"), (&net.r3, "eth0 eth1"), (&net.b, "eth0")] {
        host.ip(&devices.split(' ').map(|device| format!("link set {device} mtu 1600;")).collect::<String>());
    }
    udp(&net.a, &net.b, B6, 1452);
    tcp(&net.a, &net.b, B6);
}

#[test]
fn end_x_end_t_and_links_leave_by_the_other_link() {
    let net = Core::with_endpoints();
    net.r2.ip("route add 2001:db8:f:3::/64 via 2001:db8:32::3 table 100");
    net.r2.apply(&object(
        "SRv6Node",
        "r2",
        "sids: [{sid: '2001:db8:f:2::a', behavior: End.X, nextHop: '2001:db8:32::3'}, {sid: '2001:db8:f:2::b', behavior: End.T, table: 100}],
         links: [{device: eth2, neighbor: r3, sid: '2001:db8:f:2::c', nextHop: '2001:db8:32::3', capacity: 5G}]",
    ));
    let other_link = Capture::start(&net.r3, "eth2");
    for sid in ["2001:db8:f:2::a", "2001:db8:f:2::b", "2001:db8:f:2::c"] {
        net.steer(&format!("'{sid}', '2001:db8:f:3::d'"));
        net.assert_both_families_arrive();
        other_link.until_packet(&["> 2001:db8:f:3::d", "segleft=0", &format!("[1]{sid}")]);
    }
}

#[test]
fn each_decapsulating_behaviour_delivers_its_family() {
    let net = Core::with_endpoints();
    net.r3.ip("route add 198.51.100.0/24 dev eth1 table 100; route add 2001:db8:b::/64 dev eth1 table 100");
    net.r3.apply(&sids(
        "{sid: '2001:db8:f:3::a4', behavior: End.DX4, nextHop: 198.51.100.2}, {sid: '2001:db8:f:3::a6', behavior: End.DX6, nextHop: '2001:db8:b::2'},
         {sid: '2001:db8:f:3::b4', behavior: End.DT4, table: 100}, {sid: '2001:db8:f:3::b6', behavior: End.DT6, table: 100},
         {sid: '2001:db8:f:3::c4', behavior: End.DT4, table: 254}, {sid: '2001:db8:f:3::c6', behavior: End.DT6, table: 254}",
    ));
    for (sid, address) in [("a4", B4), ("a6", B6), ("b4", B4), ("b6", B6), ("c4", B4), ("c6", B6)] {
        net.steer(&format!("'2001:db8:f:2::1', '2001:db8:f:3::{sid}'"));
        udp(&net.a, &net.b, address, 100);
    }
}

#[test]
fn end_dx2_puts_the_frame_on_its_device() {
    let net = Core::with_endpoints();
    net.r3.apply(&sids("{sid: '2001:db8:f:3::d2', behavior: End.DX2, device: eth1}"));
    net.r1.set("ipv4/ip_forward", 1);
    net.r1.set("ipv6/conf/all/forwarding", 1);
    net.r1.ip("route add 2001:db8:b::/64 encap seg6 mode l2encap segs 2001:db8:f:2::1,2001:db8:f:3::d2 dev eth1");
    let frames = Capture::start(&net.b, "eth0 -e");
    net.a.try_run("ping -c 3 -i 0.2 -W 1 2001:db8:b::2");
    let sender = net.a.ip_json("link show eth0")[0]["address"].as_str().unwrap().to_owned();
    frames.until_packet(&[&format!("{sender} > "), "2001:db8:a::2 > 2001:db8:b::2", "echo request"]);
}

#[test]
fn end_b6_encaps_wraps_the_packet_again() {
    let net = Core::with_endpoints();
    net.r2.apply(&sids(
        "{sid: '2001:db8:f:2::b6', behavior: End.B6.Encaps, segments: ['2001:db8:f:3::1', '2001:db8:f:3::6']}",
    ));
    net.r3.apply(&sids(
        "{sid: '2001:db8:f:3::1', behavior: End}, {sid: '2001:db8:f:3::6', behavior: End.DT6, table: 254},
         {sid: '2001:db8:f:3::d', behavior: End.DT46, table: 254}",
    ));
    let wire = Capture::start(&net.r3, "eth0");
    net.steer("'2001:db8:f:2::b6', '2001:db8:f:3::d'");
    net.assert_both_families_arrive();
    wire.until_packet(&[
        "> 2001:db8:f:3::1: RT6",
        "[0]2001:db8:f:3::6, [1]2001:db8:f:3::1",
        "[0]2001:db8:f:3::d, [1]2001:db8:f:2::b6",
    ]);
}

#[test]
fn psp_removes_the_routing_header() {
    let net = Core::with_endpoints();
    net.r2.apply(&sids("{sid: '2001:db8:f:2::1', behavior: End, flavors: [PSP]}"));
    let wire = Capture::start(&net.r3, "eth0");
    net.steer("'2001:db8:f:2::1', '2001:db8:f:3::d'");
    net.assert_both_families_arrive();
    wire.until_packet(&["next-header IPIP (4)", "> 2001:db8:f:3::d"]);
}

#[test]
fn next_csid_shifts_the_address() {
    let net = Core::new();
    net.r2.apply(&sids(
        "{sid: '3fff:0:2::/48', behavior: End, flavors: [NextCSID]},
         {sid: '3fff:0:e::/48', behavior: End.X, nextHop: '2001:db8:32::3', flavors: [NextCSID]}",
    ));
    net.r3.apply(&sids("{sid: '3fff:0:3:d::', behavior: End.DT46, table: 254}"));
    for (carrier, device) in [("3fff:0:2:3:d::", "eth0"), ("3fff:0:e:3:d::", "eth2")] {
        let wire = Capture::start(&net.r3, device);
        net.r1.apply(&route(&format!(
            "destinations: [198.51.100.0/24, '2001:db8:b::/64'], segments: ['{carrier}'], mode: EncapReduced"
        )));
        net.assert_both_families_arrive();
        wire.until_packet(&["next-header IPIP (4)", "> 3fff:0:3:d::"]);
    }
}

#[test]
fn a_match_steers_only_its_traffic() {
    let net = Core::with_endpoints();
    net.r1.ip("route add 2001:db8:b::/64 via 2001:db8:12::2");
    net.r2.ip("route add 2001:db8:b::/64 via 2001:db8:32::3");
    let manifest =
        route(&format!("destinations: ['::/0'], match: {{protocol: TCP, destinationPorts: [5201]}}, {THROUGH_R2}"));
    let _agent = net.r1.agent(&manifest);
    let (steered, plain) =
        (Capture::start(&net.r3, "eth0 -c 1 dst 2001:db8:f:3::d"), Capture::start(&net.r3, "eth2 -c 1 tcp"));
    tcp_to_port(&net.a, &net.b, B6, 5201);
    tcp_to_port(&net.a, &net.b, B6, 5202);
    steered.until("2001:db8:b::2.5201");
    plain.until("2001:db8:b::2.5202");
    tcp_to_port(&net.r1, &net.b, B6, 5201);
}

#[test]
fn a_route_follows_the_way_to_its_first_segment() {
    let net = Core::with_endpoints();
    wire(&net.r1, "eth2 2001:db8:21::1/64", &net.r2, "eth3 2001:db8:21::2/64");
    let agent = net.r1.agent(&route(&format!("destinations: ['2001:db8:b::/64'], {THROUGH_R2}")));
    let device =
        || net.r1.ip_json("-6 route show proto 213").first().map(|route| route["dev"].to_string()).unwrap_or_default();
    assert_eq!(device(), r#""eth1""#);

    net.r1.ip("route add 2001:db8:f:2::/64 via 2001:db8:21::2 metric 20 proto 186");
    until_contains("eth2", device);
    udp(&net.a, &net.b, B6, 100);
    net.r1.ip("link set eth2 down");
    until_contains("eth1", device);
    udp(&net.a, &net.b, B6, 100);

    net.r1.ip("route del 2001:db8:f::/48");
    assert_contains(&agent.until_object("to-b", "NoRoute"), "no route to the first segment, 2001:db8:f:2::1");
    assert_eq!(device(), r#""eth1""#, "the traffic must not leak onto another route");
}

#[test]
fn a_route_that_would_swallow_its_own_packets_is_not_installed() {
    let host = Host::new("r1");
    wire(&host, "eth0 2001:db8:12::1/64", &host, "eth1");
    host.ip("route add default via 2001:db8:12::2");
    let output = host.try_apply(&route(&format!("destinations: ['2001:db8::/32'], {THROUGH_R2}"))).exits(1);
    assert_contains(&output, "packets would loop");
    assert_eq!(host.our_routes(), "");
}

#[test]
fn strict_reverse_path_filtering_drops_nothing_that_is_unwrapped() {
    let net = Core::with_endpoints();
    net.r3.set("ipv4/conf/all/rp_filter", 1);
    net.steer("'2001:db8:f:2::1', '2001:db8:f:3::d'");
    for behavior in ["End.DT46, table: 254", "End.DX4, nextHop: 198.51.100.2"] {
        net.r3.apply(&sids(&format!("{{sid: '2001:db8:f:3::d', behavior: {behavior}}}")));
        udp(&net.a, &net.b, B4, 100);
    }
}

#[test]
fn someone_elses_vrf_is_used_and_left_alone() {
    let net = Core::with_endpoints();
    net.r3.cleanup();
    net.r3.ip("link add red up type vrf table 100; link set eth1 master red; address replace 2001:db8:b::1/64 dev eth1 nodad;
        route add 192.0.2.0/24 via inet6 2001:db8:23::2 dev eth0 table 100; route add 2001:db8:a::/64 via 2001:db8:23::2 dev eth0 table 100");
    net.steer("'2001:db8:f:2::1', '2001:db8:f:3::d'");
    for target in ["vrf: red", "table: 100"] {
        net.r3.try_apply(&sids(&format!("{{sid: '2001:db8:f:3::d', behavior: End.DT46, {target}}}"))).exits(0);
        net.assert_both_families_arrive();
        assert_eq!(
            net.r3.ip_json("link show type vrf").iter().filter_map(|link| link["ifname"].as_str()).collect::<Vec<_>>(),
            ["red"]
        );
    }
    net.r3.cleanup();
    assert_contains(&net.r3.run("ip link show eth1"), "master red");
}

#[test]
fn the_tunnel_source_is_set_and_cleanup_leaves_nothing() {
    let net = Core::with_endpoints();
    let before = net.r1.snapshot();
    let node = object(
        "SRv6Node",
        "r1",
        "tunnelSource: '2001:db8:a::1', sids: [{sid: '2001:db8:f:1::d', behavior: End.DT46, table: 254}]",
    );
    let manifest = node + &route(&format!("destinations: ['2001:db8:b::/64'], {THROUGH_R2}"));
    net.r1.apply(&manifest);
    let wire = Capture::start(&net.r2, "eth0");
    udp(&net.a, &net.b, B6, 100);
    wire.until("2001:db8:a::1 > 2001:db8:f:2::1");

    net.r1.cleanup();
    assert_eq!(net.r1.snapshot(), before);
    assert_eq!(net.r1.run("ip sr tunsrc show").trim(), "tunsrc addr ::");
    net.r1.ip("sr tunsrc set 2001:db8:12::1");
    assert_contains(&net.r1.try_apply(&manifest).exits(1), "the tunnel source 2001:db8:12::1 is in the way");
    net.r1.cleanup();
    assert_contains(&net.r1.run("ip sr tunsrc show"), "2001:db8:12::1");
}

#[test]
fn a_field_that_the_kernel_ignores_is_not_ready() {
    let host = Host::new("r1");
    wire(&host, "eth0", &host, "eth1");
    let ran = host.try_apply(&sids("{sid: '2001:db8:f:1::e', behavior: End.X, nextHop: 'fe80::2', device: eth0}"));
    // Only Linux 6.17 and later can tie End.X to a device, which a link-local next hop needs.
    match host.our_routes().contains("oif eth0") {
        true => _ = ran.exits(0),
        false => assert_contains(&ran.exits(1), "it is too old"),
    }
}

#[test]
fn explain_names_the_segments_the_sid_and_their_objects() {
    let net = Core::new();
    let _agents = [
        net.r1.agent(&route(&format!("destinations: [198.51.100.0/24], {THROUGH_R2}"))),
        net.r2.agent(&sids("{sid: '2001:db8:f:2::1', behavior: End}")),
    ];
    for (router, packet, parts) in [
        (&net.r1, "192.0.2.2 198.51.100.2", ["2001:db8:f:2::1", "[SRv6Route/to-b]"]),
        (&net.r2, "2001:db8:12::1 2001:db8:f:2::1", ["End", "[SRv6Node/node]"]),
    ] {
        let explained = router.fibula(&format!("explain {packet}"), "").exits(0);
        parts.into_iter().for_each(|part| assert_contains(&explained, part));
    }
}

#[test]
fn each_flow_gets_a_flow_label_of_its_own_for_the_core_to_spread() {
    let net = Core::with_endpoints();
    net.steer("'2001:db8:f:2::1', '2001:db8:f:3::d'");
    let wire = Capture::start(&net.r2, "eth0 dst 2001:db8:f:2::1");
    for _ in 0..10 {
        udp(&net.a, &net.b, B4, 100);
    }
    udp(&net.a, &net.b, B4, 777);
    let seen = wire.until("length 777");
    let labels = HashSet::<&str>::from_iter(seen.split("flowlabel ").skip(1).filter_map(|rest| rest.split(',').next()));
    assert!(labels.len() >= 8, "{seen}");
}

#[test]
fn the_nodes_own_traffic_has_the_preferred_source() {
    let net = Core::with_endpoints();
    net.r1.ip("address add 192.0.2.9/24 dev eth0; address add 2001:db8:a::9/64 dev eth0 nodad");
    for (source, address) in [("192.0.2.9", B4), ("2001:db8:a::9", B6)] {
        let both = "destinations: [198.51.100.0/24, '2001:db8:b::/64']";
        net.r1.try_apply(&route(&format!("{both}, {THROUGH_R2}, preferredSource: '{source}'"))).exits(0);
        assert_eq!(udp(&net.r1, &net.b, address, 100), source);
        net.assert_both_families_arrive();
    }
    let unused = route(&format!("destinations: [198.51.100.0/24], {THROUGH_R2}, preferredSource: '2001:db8:a::9'"));
    assert_contains(&net.r1.try_apply(&unused).exits(2), "spec.preferredSource: no destination is of its family");
}

#[test]
fn the_way_to_the_first_segment_may_be_a_nexthop_object_that_no_route_spells_out() {
    let net = Core::with_endpoints();
    wire(&net.r1, "eth2 2001:db8:21::1/64", &net.r2, "eth3 2001:db8:21::2/64");
    net.r1.set("ipv4/nexthop_compat_mode", 0);
    net.r1.ip("nexthop add id 1 via 2001:db8:12::2 dev eth1; nexthop add id 2 via 2001:db8:21::2 dev eth2;
         nexthop add id 9 group 1; route add 2001:db8:f:2::/64 nhid 9 metric 20 proto isis");
    let agent = net.r1.agent(&route(&format!("destinations: [198.51.100.0/24, '2001:db8:b::/64'], {THROUGH_R2}")));
    net.assert_both_families_arrive();
    net.r1.ip("nexthop replace id 9 group 2");
    net.r1.until_routes_contain("dev eth2");
    assert_contains(&agent.ask("explain 192.0.2.2 198.51.100.2").exits(0), "sent on eth2");
    net.assert_both_families_arrive();
}
