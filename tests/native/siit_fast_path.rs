//! Translating packets as they arrive, and answering ARP for them.

use std::net::UdpSocket;

use crate::lab::*;

const MODES: [&str; 2] = ["TC", "XDP"];

fn network() -> Relay {
    let net = Relay::new();
    net.act_like_cards();
    net
}

fn manifest(mode: &str) -> String {
    Relay::manifest(&format!("fastPath: {{devices: [eth0, eth1], mode: {mode}}}"))
}

fn until_mode(agent: &Agent<'_>, device: &str, mode: &str, reason: &str) {
    agent.until_status(&format!("{device} has {mode}, because {reason}"), |status| {
        let is_it = |row: &serde_json::Value| {
            row["device"] == device && row["mode"] == mode && row["reason"].as_str().unwrap().contains(reason)
        };
        status["fastPath"].as_array().is_some_and(|rows| rows.iter().any(is_it))
    });
}

#[test]
fn packets_cross_as_one_hop_and_the_rest_goes_the_usual_way() {
    for mode in MODES {
        let net = network();
        let before = net.relay.snapshot();
        let agent = net.relay.agent(&manifest(mode));
        net.until_taken_by(mode, &agent, 100);
        net.until_taken_by(mode, &agent, 1452);
        assert_eq!(tcp(&net.client, &net.server, Relay::SERVER), Relay::CLIENT);
        assert_contains(&net.client.ping(Relay::SERVER), "ttl=61");
        assert_contains(&net.server.ping(Relay::CLIENT), "ttl=61");
        for size in [0, 1232, 1233, 1472, 4000] {
            net.client.ping(&format!("-W 0.2 -M dont -s {size} {}", Relay::SERVER));
            udp(&net.client, &net.server, Relay::SERVER, size);
        }
        assert_contains(&net.client.try_run("ping -c 1 -t 2 192.0.2.1").exits(1), "From 198.51.100.1");
        assert_contains(&net.client.ip("route get 192.0.2.1"), "mtu 1480");
        // The relay's own IPv6 side is delivered to it.
        agent.edit(
            &(manifest(mode) + &object("ExplicitAddressMapping", "own", "ipv4: 192.0.2.2, ipv6: '2001:db8:1::1'")),
        );
        udp(&net.client, &net.relay, "192.0.2.2", 100);
        drop(agent);
        net.relay.cleanup();
        assert_eq!(net.relay.snapshot(), before);
        assert_lacks(&net.relay.ip("link"), "xdp");
    }
}

#[test]
fn it_takes_only_what_the_routes_would_steer_into_the_translator() {
    for mode in MODES {
        let (net, native) = (network(), Host::new("native"));
        wire(&net.relay, "eth2 198.51.100.129/32", &native, "eth0 192.0.2.1/32");
        native.ip("route add default via 198.51.100.129 dev eth0 onlink");
        let agent = net.relay.agent(&manifest(mode));
        net.until_taken_by(mode, &agent, 100);
        net.relay.ip("route add 192.0.2.1 dev eth2 table 7; rule add iif eth0 ipproto tcp table 7");
        assert_eq!(tcp(&net.client, &native, Relay::SERVER), "203.0.113.2");
        net.until_taken_by(mode, &agent, 100);
    }
}

#[test]
fn a_stateful_firewall_is_warned_of_until_it_has_the_manuals_rules() {
    let net = network();
    net.relay.start_firewall();
    let agent = net.relay.agent(&manifest("TC").replace(", eth1]", "]"));
    let is_warned_of = |status: &serde_json::Value| status.to_string().contains("conntrack misses most");
    agent.until_status("it warns", is_warned_of);
    for command in ["explain 203.0.113.2 192.0.2.1", "doctor"] {
        assert_contains(&agent.ask(command).stdout, "conntrack misses most");
    }
    net.relay.insert_forward_rules(&doc_block("nft fast-path"));
    agent.until_status("it is content", |status| !is_warned_of(status));
    tcp(&net.client, &net.server, Relay::SERVER);
}

#[test]
fn a_routes_own_mtu_holds_whether_or_not_it_is_locked() {
    for mode in MODES {
        let net = network();
        let agent = net.relay.agent(&manifest(mode));
        let assert_mtu = |mtu: usize| {
            net.client.ip("route flush cache");
            net.until_taken_by(mode, &agent, 100);
            let too_big = net.client.try_run("ping -c 1 -M do -s 1400 192.0.2.1").exits(1);
            assert_contains(&too_big, &format!("mtu = {}", mtu - 20));
        };
        let until_unlimited =
            || agent.until_status("it has no limit", |status| !status.to_string().contains("no lock"));
        net.relay.ip("route add 2001:db8:200::1 via 2001:db8:1::2 mtu 1320");
        until_mode(&agent, "eth0", mode, "IPv6 packets over 1320 bytes go the usual way");
        assert_mtu(1320);
        net.relay.ip("route replace 2001:db8:200::1 via 2001:db8:1::2 mtu lock 1300");
        until_unlimited();
        assert_mtu(1300);

        net.relay.ip("route del 2001:db8:200::1");
        let narrow = "destinations: ['2001:db8:200::1/128'], nextHops: [{via: '2001:db8:1::2'}], mtu: 1340";
        agent.edit(&(manifest(mode) + &object("StaticRoute", "narrow", narrow)));
        until_mode(&agent, "eth0", mode, "over 1340 bytes");
        assert_mtu(1340);
        agent.edit(&manifest(mode));
        until_unlimited();

        net.relay.ip("route add 203.0.113.2 via 198.51.100.2 mtu 1330");
        until_mode(&agent, "eth1", mode, "IPv4 packets over 1330 bytes");
        net.until_taken_by(mode, &agent, 100);
        assert_contains(
            &net.server.try_run(&format!("ping -c 1 -M do -s 1400 {}", Relay::CLIENT)).exits(1),
            "mtu=1350",
        );
    }
}

#[test]
fn a_server_is_reached_both_by_its_own_mapping_and_by_one_that_needs_nat() {
    for mode in MODES {
        let net = network();
        net.relay.nft(
            "table ip6 services { chain in { type nat hook prerouting priority dstnat;
             ip6 daddr 2001:db8:200:ffff::80 dnat to 2001:db8:200::1; }; }",
        );
        let service = object("ExplicitAddressMapping", "service", "ipv4: 192.0.2.80, ipv6: '2001:db8:200:ffff::80'");
        let agent = net.relay.agent(&(manifest(mode) + &service));
        until_mode(&agent, "eth0", mode, "The node has NAT");
        net.until_taken_by(mode, &agent, 100);
        assert_eq!(tcp(&net.client, &net.server, "192.0.2.80"), Relay::CLIENT);
        tcp(&net.server, &net.server, "2001:db8:64::192.0.2.80");
    }
}

#[test]
fn checksums_that_a_veths_peer_left_unfinished_are_kept_out_of_xdp() {
    let net = network();
    net.v4.run("ethtool -K eth1 tx on");
    net.v6.run("ethtool -K eth0 tx on");
    // These two finish them, so that a wrong one would be noticed.
    net.v4.run("ethtool -K eth0 tx off");
    net.v6.run("ethtool -K eth1 tx off");
    let agent = net.relay.agent(&manifest("XDP"));
    net.until_taken_by("TC", &agent, 4);
    net.until_taken_by("TC", &agent, 500);
    tcp(&net.client, &net.server, Relay::SERVER);
}

#[test]
fn no_packet_is_lost_across_restarts_replacements_and_changes_of_mode() {
    let net = network();
    // Linux stops a device's queues for a moment when it gets its first filter hooks.
    net.relay.feed("tc -batch -", "qdisc add dev eth0 clsact\nqdisc add dev eth1 clsact\n").exits(0);
    let mut agent = net.relay.agent(&Relay::manifest(""));
    let flows =
        [Flow::start(&net.client, &net.server, Relay::SERVER), Flow::start(&net.server, &net.client, Relay::CLIENT)];
    // Each of these needs a program that the run before had no use for.
    for mode in MODES {
        agent.daemon.kill();
        agent = net.relay.agent(&manifest(mode));
        net.until_taken_by(mode, &agent, 100);
    }
    let programs = || net.relay.ip_json("link show eth0")[0]["xdp"]["prog"]["id"].as_u64().unwrap();
    let first = programs();
    agent.daemon.kill();
    flows.iter().for_each(Flow::until_more_arrive);
    assert_contains(&net.relay.fibula("plan -f -", &manifest("XDP")).exits(0), "No changes");
    agent = net.relay.agent(&manifest("XDP"));
    assert_eq!(programs(), first);
    agent.daemon.kill();

    let confined = format!("{CAPABILITIES} {FIBULA} agent -f {}", agent.file.display());
    let mut confined = Agent::running(&net.relay, net.relay.start(&confined));
    confined.until_ready();
    assert_ne!(programs(), first);
    net.until_taken_by("XDP", &confined, 100);
    flows.into_iter().for_each(Flow::assert_lost_nothing);
    confined.daemon.kill();
    net.relay.run(&format!("{CAPABILITIES} {FIBULA} cleanup"));
    assert_lacks(&net.relay.ip("link"), "xdp");
    assert_eq!(net.relay.run("tc filter show dev eth0 ingress"), "");
}

#[test]
fn another_programs_xdp_is_left_alone_and_ours_is_repaired() {
    let net = network();
    net.relay.attach_xdp("eth0");
    let theirs = net.relay.ip_json("link show eth0")[0]["xdp"].clone();
    let agent = net.relay.agent(&manifest("Auto"));
    until_mode(&agent, "eth0", "TC", "another program holds");
    until_mode(&agent, "eth1", "XDP", "its driver has XDP");
    net.until_taken_by("TC", &agent, 100);
    agent.edit(&manifest("XDP"));
    assert_contains(&agent.until_object("border", "Mismatch"), "eth0 has only tc");
    assert_eq!(net.relay.ip_json("link show eth0")[0]["xdp"], theirs);

    net.relay.ip("link set eth0 xdp off");
    for damage in ["true", "ip link set eth1 xdp off", "tc qdisc del dev eth0 clsact", "ip link del fibula-siit"] {
        net.relay.run(damage);
        agent.until_ready();
        net.until_taken_by("XDP", &agent, 100);
    }
    assert_contains(&agent.ask("explain 203.0.113.2 192.0.2.1").exits(0), "the fast path on eth0 takes it");
    assert_contains(&agent.ask("status").exits(0), "of which in XDP");
}

#[test]
fn an_egress_that_takes_no_xdp_frames_gets_its_packets_from_tc() {
    let net = network();
    net.v6.run("ethtool -K eth0 gro off");
    let agent = net.relay.agent(&manifest("Auto"));
    until_mode(&agent, "eth1", "XDP", "cannot send XDP frames");
    tcp(&net.client, &net.server, Relay::SERVER);
    assert_eq!(agent.status()["translator"]["xdp"]["toIPv6"], 0);
    net.v6.run("ethtool -K eth0 gro on");
    net.until_taken_by("XDP", &agent, 100);
}

#[test]
fn jumbo_frames_cross_and_devices_may_come_and_go() {
    let net = network();
    net.relay.ip("link set eth1 down; link set eth1 name away");
    let agent = net.relay.agent(&manifest("Auto"));
    until_mode(&agent, "eth1", "Off", "no such device");
    net.relay.ip("link set away name eth1; link set eth1 up; address add 2001:db8:1::1/64 dev eth1 nodad");
    net.relay.ip("route add 2001:db8:200::/48 via 2001:db8:1::2");
    for host in [&net.client, &net.v4, &net.relay, &net.v6, &net.server] {
        host.feed("ip -force -batch -", "link set eth0 mtu 9000\nlink set eth1 mtu 9000\n");
    }
    net.until_taken_by("XDP", &agent, 8900);
    net.relay.ip("link set eth0 down; link set eth0 name renamed");
    until("it has left the device", || !net.relay.ip("link show renamed").contains("xdp"));
}

#[test]
fn flows_share_equal_paths_and_a_neighbours_new_address_is_noticed() {
    for mode in MODES {
        let net = network();
        wire(&net.relay, "eth2 2001:db8:2::1/64", &net.v6, "eth2 2001:db8:2::2/64");
        net.v6.run("ethtool -K eth2 tx off gro on");
        net.relay.ip("route replace 2001:db8:200::/48 nexthop via 2001:db8:1::2 nexthop via 2001:db8:2::2");
        for (setting, value) in [
            ("fib_multipath_hash_policy", 1),
            ("neigh/eth1/base_reachable_time_ms", 300),
            ("neigh/eth1/delay_first_probe_time", 0),
            ("neigh/eth1/retrans_time_ms", 50),
        ] {
            net.relay.set(&format!("ipv6/{setting}"), value);
        }
        let agent = net.relay.agent(&manifest(mode).replace("eth1]", "eth1, eth2]"));
        let arrivals = ["eth0", "eth2"].map(|device| Capture::start(&net.v6, &format!("{device} -Q in udp")));
        net.until_taken_by(mode, &agent, 100);
        arrivals.iter().for_each(|capture| _ = capture.until("UDP"));

        // Nothing but translated packets goes to this neighbour, and it does not say that it has changed.
        net.relay.ip("route replace 2001:db8:200::/48 via 2001:db8:1::2");
        net.v6.ip("link set eth0 address 02:00:00:00:00:66");
        net.v6.ip(&format!(
            "neighbour replace 2001:db8:1::1 dev eth0 lladdr {}",
            net.relay.ip_json("link show eth1")[0]["address"].as_str().unwrap()
        ));
        udp(&net.client, &net.server, Relay::SERVER, 100);
    }
}

#[test]
fn a_large_table_is_followed_as_it_grows_and_changes() {
    let net = network();
    let agent = net.relay.agent(&manifest("TC").replace("200::1", "200::2"));
    let mapping = |number: u32| {
        let spec = format!("ipv4: 198.18.{}.{}, ipv6: '2001:db8:300::{number:x}'", number >> 8, number & 0xff);
        object("ExplicitAddressMapping", &format!("server-{number}"), &spec)
    };
    agent.edit(&(manifest("TC") + &String::from_iter((0..1100).map(mapping))));
    agent.until_status("it has them all", |status| status["mappings"]["static"] == 1101 && status["ready"] == true);
    net.until_taken_by("TC", &agent, 100);
    agent.edit(&manifest("TC").replace("192.0.2.1", "192.0.2.9"));
    net.relay.until_routes_lack("192.0.2.1 ");
    until("the old address has gone", || udp(&net.server, &net.client, Relay::CLIENT, 10) == "192.0.2.9");
}

#[test]
fn the_manuals_relay_answers_arp_for_mappings_in_its_subnet_and_for_nothing_else() {
    let net = network();
    net.v4.ip("route add 198.51.100.128/25 dev eth1");
    let manifest = doc_block("yaml fast-path");
    let agent = net.relay.agent(&manifest);
    let socket = net.v4.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    socket.send_to(&[0], "198.51.100.81:9").unwrap();
    drop(agent);
    assert_eq!(udp(&net.client, &net.server, "198.51.100.80", 100), Relay::CLIENT);
    until_contains("FAILED", || net.v4.ip("neighbour show 198.51.100.81"));

    let agent = net.relay.agent(&manifest);
    let devices = doc_block("text fast-path");
    assert_contains(&agent.ask("status").exits(0), &devices);
    agent.edit(&manifest.replace("proxyARP: [eth0]", "proxyARP: [eth9]"));
    assert_contains(&agent.until_object("border", "DeviceNotFound"), "spec.proxyARP cannot answer on eth9");
}

#[test]
fn a_next_hop_is_checked_with_no_packet_going_the_usual_way() {
    let net = network();
    let agent = net.relay.agent(&manifest("XDP"));
    net.until_taken_by("XDP", &agent, 100);
    let usual = || net.relay.ip_json("-statistics link show fibula-siit")[0]["stats64"]["rx"]["packets"].clone();
    let before = usual();
    for (family, device, address) in [("ipv4", "eth0", "198.51.100.2"), ("ipv6", "eth1", "2001:db8:1::2")] {
        net.relay.set(&format!("{family}/neigh/{device}/delay_first_probe_time"), 1);
        net.relay.ip(&format!("neighbour change {address} dev {device} nud stale"));
        until_contains("REACHABLE", || {
            udp(&net.client, &net.server, Relay::SERVER, 100);
            net.relay.ip(&format!("neighbour show {address}"))
        });
    }
    assert_eq!(usual(), before);
}
