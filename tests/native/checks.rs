//! Next hops that fail with their carrier up: `probe` and `bfd`.

use std::net::UdpSocket;

use crate::backups::{backup, until_leaves_by};
use crate::lab::stock_bgp::Bird;
use crate::lab::*;
use crate::routes::{BOTH, route, two_uplinks};

/// Ten pings, so that a busy machine cannot fake a failure.
const QUICK: &str = "interval: 50ms, failures: 10";
const BIRD_TIMERS: &str = "interface \"*\" { interval 100 ms; multiplier 10; };";
const BFD: &str = "bfd: {interval: 100ms, multiplier: 10}";

fn primary(hop: &str) -> String {
    route("primary", &format!("{BOTH}, nextHops: [{{{hop}}}]"))
}

fn drop_arrivals(host: &Host, condition: &str) {
    let rules =
        format!("table inet fault {{ chain in {{ type filter hook prerouting priority 0; {condition} drop; }}; }}");
    host.feed("nft -f -", &rules).exits(0);
}

fn mend(host: &Host) {
    host.run("nft delete table inet fault");
}

#[test]
fn a_probe_goes_through_its_hop_whatever_the_routes_and_filters_say() {
    for (hop, target) in [
        ("via: '2001:db8:a::2'", ""),
        ("via: 'fe80::2', device: eth0", ""),
        ("via: 'fe80::2', device: eth0", "address: 198.51.100.1,"),
        ("via: '2001:db8:a::2'", "address: '2001:db8:5::1',"),
    ] {
        let (node, far) = two_uplinks();
        node.set("ipv4/conf/all/rp_filter", 1);
        // Like a real router, it asks for our MAC address from its own address on the link.
        far.set("ipv4/conf/all/arp_announce", 2);
        drop_arrivals(&node, "icmpv6 type echo-reply");
        let agent = node.agent(&(primary(&format!("{hop}, probe: {{{target} {QUICK}}}")) + &backup("")));
        until_leaves_by(&node, "eth0");
        drop_arrivals(&far, "iif eth0");
        assert_contains(&agent.until_object("primary", "NextHopDown"), "on eth0 fails, so that hop is dead");
        until_leaves_by(&node, "eth1");
        tcp(&node, &far, "198.51.100.1");
        mend(&far);
        agent.until_ready();
        until_leaves_by(&node, "eth0");
    }
}

#[test]
fn a_restart_changes_nothing_whether_the_hop_is_alive_or_dead() {
    let (node, far) = two_uplinks();
    let manifest = primary(&format!("via: '2001:db8:a::2', probe: {{{QUICK}}}")) + &backup("");
    let mut agent = node.agent(&manifest);
    let monitor = Monitor::start(&node);
    agent.restart();
    monitor.assert_silent();

    drop_arrivals(&far, "iif eth0");
    agent.until_object("primary", "NextHopDown");
    let monitor = Monitor::start(&node);
    agent.daemon.kill();
    node.start_agent(&manifest, "").until_object("primary", "NextHopDown");
    monitor.assert_silent();
    assert_contains(&node.try_apply(&manifest).exits(0), "only an agent runs probes and BFD");
}

#[test]
fn two_gateways_on_one_link_are_told_apart_and_a_new_mac_address_is_learned() {
    let (node, far) = two_uplinks();
    far.ip("address add 192.0.2.3/25 dev eth0");
    node.set("ipv4/neigh/eth0/base_reachable_time_ms", 200);
    node.set("ipv4/neigh/eth0/delay_first_probe_time", 0);
    node.set("ipv4/neigh/eth0/retrans_time_ms", 100);
    node.ip("neighbour add 192.0.2.4 lladdr 02:00:00:00:00:04 dev eth0");
    let hops = [2, 3, 4].map(|last| format!("{{via: 192.0.2.{last}, probe: {{address: 198.51.100.1, {QUICK}}}}}"));
    let agent =
        node.start_agent(&route("far", &format!("destinations: [0.0.0.0/0], nextHops: [{}]", hops.join(","))), "");
    assert_contains(&agent.until_object("far", "NextHopDown"), "through 192.0.2.4");
    assert_eq!(node.our_routes().matches("nexthop").count(), 2);
    assert_contains(&node.ip("neighbour show 192.0.2.4"), "PERMANENT");

    far.ip("address del 192.0.2.3/25 dev eth0; link set eth0 address 02:00:00:00:00:02");
    node.until_routes_contain("default via 192.0.2.2 dev eth0 metric 10 ");
    assert_contains(&node.ip("neighbour show 192.0.2.2"), "02:00:00:00:00:02");
}

#[test]
fn a_check_that_cannot_run_is_reported_and_the_hop_is_used() {
    let (node, _far) = two_uplinks();
    let taken = node.enter(|| UdpSocket::bind("[::]:3784").unwrap());
    let probed = route("probed", "destinations: [203.0.113.0/24], nextHops: [{via: 192.0.2.2, probe: {}}]");
    let file = node.folder.path().join("objects.yaml");
    std::fs::write(&file, primary("via: '2001:db8:a::2', bfd: {}") + &backup("") + &probed).unwrap();
    let daemon = node.start(&format!("setpriv --bounding-set -net_raw {FIBULA} agent -f {}", file.display()));
    let mut agent = Agent::running(&node, daemon);
    assert_contains(&agent.until_object("probed", "PortUnavailable"), "grant CAP_NET_RAW");
    assert_contains(&agent.until_object("primary", "PortUnavailable"), "only one program on a node can run BFD");
    until_leaves_by(&node, "eth0");
    drop(taken);
    std::fs::write(
        &file,
        primary("via: '2001:db8:a::2', bfd: {multiplier: 4}") + &backup("") + &probed.replace("probed", "again"),
    )
    .unwrap();
    agent.until_object("again", "PortUnavailable");
    drop(node.enter(|| UdpSocket::bind("[::]:3784")).expect("the port is left to the program that had it"));
    agent.daemon.stop();
    agent = node.agent_with(&format!("-f {}", file.display()));
    agent.until_object("primary", "NextHopDown");
    until_leaves_by(&node, "eth1");
}

#[test]
fn bfd_with_bird_moves_the_route_on_silence_but_not_on_a_restart() {
    for (hop, neighbor) in [
        ("via: '2001:db8:a::2'", "2001:db8:a::1 dev \"eth0\""),
        ("via: 'fe80::2', device: eth0", "fe80::1 dev \"eth0\" local fe80::2"),
    ] {
        let (node, far) = two_uplinks();
        node.ip("address flush dev eth0 scope link; address add fe80::1/64 dev eth0");
        let _bird = far.bird(&format!("protocol bfd {{ {BIRD_TIMERS} neighbor {neighbor}; }}"));
        let mut agent = node.agent(&(primary(&format!("{hop}, {BFD}")) + &backup("")));
        let monitor = Monitor::start(&node);
        agent.restart();
        monitor.assert_silent();

        drop_arrivals(&far, "iif eth0");
        assert_contains(&agent.until_object("primary", "NextHopDown"), "BFD with");
        until_leaves_by(&node, "eth1");
        mend(&far);
        agent.until_ready();
        until_leaves_by(&node, "eth0");
    }
}

#[test]
fn a_peer_that_turns_bfd_off_keeps_the_route() {
    let (node, far) = two_uplinks();
    let agent = node.start_agent(&(primary(&format!("via: '2001:db8:a::2', {BFD}")) + &backup("")), "");
    let mut other = far
        .agent(&route("back", &format!("destinations: [203.0.113.0/24], nextHops: [{{via: '2001:db8:a::1', {BFD}}}]")));
    agent.until_ready();
    other.daemon.stop();
    assert_contains(&agent.until_object("primary", "PeerDown"), "turned off by the peer");
    until_leaves_by(&node, "eth0");
}

#[test]
fn routes_and_a_bgp_peer_share_one_session_until_the_last_has_gone() {
    let (node, far) = two_uplinks();
    let bird = far.bird(&format!(
        "protocol bfd {{ {BIRD_TIMERS} neighbor 192.0.2.1 dev \"eth0\"; }}
         protocol bgp {{ local as 64500; neighbor 192.0.2.1 as 64501; {} ipv4 {{ import none; export none; }}; }}",
        Bird::EAGER
    ));
    let speaker = object(
        "BGPSpeaker",
        "node",
        &format!("asn: 64501, peers: [{{name: far, address: 192.0.2.2, asn: 64500, {BFD}}}]"),
    );
    let via = |name: &str, last: u8| {
        route(name, &format!("destinations: [203.0.113.{last}], nextHops: [{{via: 192.0.2.2, {BFD}}}]"))
    };
    let agent = node.agent(&(speaker + &via("one", 1) + &via("two", 2)));
    until("BGP has the session too", || agent.show("peers")[0]["bfd"] == "Up");
    agent.edit(&via("one", 1));
    node.until_routes_lack("203.0.113.2");
    agent.until_ready();
    drop(bird);
    agent.until_object("one", "NextHopDown");
    agent.edit(NOTHING);
    until("the port is free", || node.enter(|| UdpSocket::bind("[::]:3784").is_ok()));
}

#[test]
fn two_gateways_with_one_address_have_a_bfd_session_each() {
    let [node, first, second] = ["node", "first", "second"].map(Host::new);
    let mut birds = [(&first, "eth0"), (&second, "eth1")].map(|(gateway, device)| {
        wire(&node, &format!("{device} 192.0.2.2/24"), gateway, "eth0 192.0.2.1/24");
        gateway.bird(&format!("protocol bfd {{ {BIRD_TIMERS} neighbor 192.0.2.2 dev \"eth0\"; }}"))
    });
    let by = |device: &str, metric: u8| {
        let hop = format!("{{via: 192.0.2.1, device: {device}, {BFD}}}");
        route(device, &format!("destinations: [0.0.0.0/0], metric: {metric}, nextHops: [{hop}]"))
    };
    let agent = node.agent(&(by("eth0", 10) + &by("eth1", 20)));
    birds[0].daemon.kill();
    agent.until_object("eth0", "NextHopDown");
    agent.until_object("eth1", "Ready");
    assert_contains(&node.run("ip route get 203.0.113.1"), "dev eth1");
}

#[test]
fn a_probe_comes_from_the_gateways_subnet_or_from_the_preferred_source() {
    let (node, far) = (Host::new("node"), Host::new("far"));
    wire(&node, "eth0 203.0.113.200/29 192.0.2.2/30", &far, "eth0 192.0.2.1/30 198.51.100.1/32");
    let manifest = |source: &str| {
        let hop = format!("{{via: 192.0.2.1, probe: {{address: 198.51.100.1, {QUICK}}}}}");
        route("far", &format!("destinations: [0.0.0.0/0], nextHops: [{hop}], {source}"))
    };
    let agent = node.agent(&manifest(""));
    agent.edit(&manifest("preferredSource: 203.0.113.200"));
    assert_contains(&agent.until_object("far", "NextHopDown"), "answers pings from 203.0.113.200");
}

#[test]
fn nothing_leaks_while_a_new_check_has_no_result() {
    let (node, _far) = two_uplinks();
    node.ip("route add default via 192.0.2.130; route add default via 2001:db8:b::2");
    let agent = node.start_agent(&primary("via: '2001:db8:a::9', probe: {interval: 1m}"), "");
    agent.until_object("primary", "Verifying");
    until_leaves_by(&node, "eth0");
}

#[test]
fn a_probe_and_a_speaker_that_could_not_start_are_tried_again() {
    let probed = route("probed", "destinations: [198.51.100.0/24], nextHops: [{via: 192.0.2.2, probe: {}}]");
    let speaker = object("BGPSpeaker", "speaker", "asn: 64500, peers: []");
    for (manifest, name, failure) in [(probed, "probed", "cannot send probes"), (speaker, "speaker", "cannot start")] {
        let (node, _far) = two_uplinks();
        let agent = node.start_agent(NOTHING, "--metrics-address 127.0.0.1:9213");
        agent.until_ready();
        until("the last query has ended", || !node.run("ss -xH").contains("@fibula"));
        // Idle connections take all descriptors but one, which is enough to read a file but not to start a task.
        let open = || std::fs::read_dir(format!("/proc/{}/fd", agent.daemon.pid())).unwrap().count();
        let limit = open() + 21;
        node.run(&format!("prlimit --pid {} --nofile={limit}", agent.daemon.pid()));
        let idle = node.enter(|| [(); 20].map(|()| std::net::TcpStream::connect("127.0.0.1:9213").unwrap()));
        until("they are accepted", || open() == limit - 1);
        agent.edit(&manifest);
        until_contains(&format!("{name} is not ready: {failure}"), || agent.daemon.log());
        drop(idle);
        agent.until_ready();
    }
}
