//! Graceful restart, with traffic running.
//!
//! ```text
//! server (1) ─ lower (2) ─ reflector (3) ─ upper (4) ─ relay (5)
//!                                              └────── border (6) ─ client
//! ```
//!
//! `lower` and `upper` are the peers under test. The border's route to the mapping, and the mapping itself, last only
//! as long as they keep what a restarting neighbour told them.

use std::any::Any;

use crate::lab::bgp::*;
use crate::lab::stock_bgp::{Bird, Stock};
use crate::lab::*;

const ALL: &str = "{mappings: [0.0.0.0/0], routes: [203.0.113.0/24]}";
const GRACEFUL: &str = "gracefulRestart: true, timers: {connectRetry: 500ms}";
const MARKER: &str = "203.0.113.2";

fn both_ways(number: u8, bfd: &str) -> String {
    peer(number, &format!("routeReflectorClient: true, import: {ALL}, export: {ALL}, {bfd}"))
}

/// A reflector that helps its neighbours restart. None is one of ours.
fn start_helper(stock: Option<Stock>, host: &Host, number: u8, neighbors: &[u8], bfd: &str) -> Box<dyn Any> {
    let each = |line: &dyn Fn(String) -> String| String::from_iter(neighbors.iter().map(|other| line(address(*other))));
    match stock {
        None => {
            let peers = Vec::from_iter(neighbors.iter().map(|other| both_ways(*other, bfd)));
            Box::new(host.start_agent(&speaker(number, GRACEFUL, &peers), "").daemon)
        }
        Some(Stock::Bird) => {
            let (timers, option) = if bfd.is_empty() { ("", "") } else { ("protocol bfd {}", "bfd graceful;") };
            let channel = "{ import all; export all; next hop keep; }";
            let sessions = each(&|other| {
                let own = address(number);
                format!(
                    "protocol bgp {{ local {own} as 65001; neighbor {other} as 65001; direct; rr client; {} {option} ipv4 {channel}; ipv6 {channel}; }}",
                    Bird::EAGER
                )
            });
            Box::new(host.bird(&format!("{timers} {sessions}")))
        }
        Some(Stock::Frr) => {
            let with_bfd =
                |other: &str| if bfd.is_empty() { String::new() } else { format!(" neighbor {other} bfd\n") };
            let sessions = each(&|other| {
                format!(" neighbor {other} remote-as 65001\n neighbor {other} timers connect 1\n{}", with_bfd(&other))
            });
            let clients =
                each(&|other| format!("  neighbor {other} activate\n  neighbor {other} route-reflector-client\n"));
            let families = format!(" address-family ipv4 unicast\n{clients} address-family ipv6 unicast\n{clients}");
            Box::new(Frr::start(
                host,
                "bgpd",
                &format!("router bgp 65001\n bgp router-id 192.0.2.{number}\n{sessions}{families}"),
            ))
        }
        Some(Stock::GoBgp) => {
            let family = |name: &str| {
                format!(
                    "[[neighbors.afi-safis]]\nconfig.afi-safi-name = '{name}-unicast'\nmp-graceful-restart.config.enabled = true\n"
                )
            };
            let sessions = each(&|other| {
                format!(
                    "[[neighbors]]\nconfig = {{ neighbor-address = '{other}', peer-as = 65001 }}\ngraceful-restart.config.enabled = true
                     route-reflector.config.route-reflector-client = true\n{}{}",
                    family("ipv4"),
                    family("ipv6")
                )
            });
            let config = format!("[global.config]\nas = 65001\nrouter-id = '192.0.2.{number}'\n{sessions}");
            Box::new(Stock::GoBgp.start_with(host, &config).daemon)
        }
    }
}

/// Each step stops some of the server (0), the reflector (1) and the relay (2) in one way, and starts them again.
fn check_restarts(stock: Option<Stock>, bfd: &str, steps: &[(&[usize], &str)]) {
    let (fabric, client) = (Fabric::new(), Host::new("client"));
    let hosts = [1, 2, 3, 4, 5, 6].map(|number| fabric.host(&format!("host-{number}"), number));
    let [server, lower, reflector, upper, relay, border] = &hosts;
    wire(&client, "eth0 192.0.2.130/25", border, "eth0 192.0.2.129/25");
    client.ip("route add default via 192.0.2.129");
    relay.ip("route add 192.0.2.128/25 via 198.51.100.6");
    server.ip(&format!("route add 2001:db8:64::/96 via {}", address(5)));
    border.forward();
    let _helpers = [start_helper(stock, lower, 2, &[1, 3], bfd), start_helper(stock, upper, 4, &[3, 5, 6], bfd)];
    let anycast = "{routes: [203.0.113.0/24]}";
    let _border = border.start_agent(&speaker(6, "", &[peer(4, &format!("import: {anycast}, {bfd}"))]), "");
    let relays_peer = peer(4, &format!("{IMPORT}, export: {anycast}, nextHops: [198.51.100.5], {bfd}"));
    let manifests = [
        speaker(1, GRACEFUL, &[peer(2, &format!("{EXPORT}, {bfd}"))]) + &advertise("203.0.113.1", &address(1), ""),
        speaker(3, GRACEFUL, &[2, 4].map(|number| both_ways(number, bfd))),
        speaker(5, &format!("{GRACEFUL}, announce: {{translator: true}}"), &[relays_peer]) + &translator(),
    ];
    let ours = [server, reflector, relay];
    let mut agents = [0, 1, 2].map(|at| ours[at].start_agent(&manifests[at], ""));

    for ((which, how), round) in steps.iter().zip(5000..) {
        agents[0].edit(&(manifests[0].clone() + &advertise(MARKER, &address(7), "")));
        border.until_routes_contain(MARKER);
        for agent in &agents {
            agent.until_status("its sessions and their BFD are up", |status| {
                let peers = status["bgp"]["peers"].as_array().cloned().unwrap_or_default();
                status["ready"] == true && peers.iter().all(|peer| bfd.is_empty() || peer["bfd"] == "Up")
            });
        }
        println!("{how} {which:?}, with {bfd:?}");
        let flow = Flow::start(&client, server, "203.0.113.1");
        for at in *which {
            if *how == "kill" { agents[*at].daemon.kill() } else { _ = agents[*at].daemon.stop() }
        }
        // Only End-of-RIB can tell the peers that this has gone.
        agents[0].edit(&manifests[0]);
        // The relay cannot take over maps of another size, so it replaces its program as an upgrade does.
        let flags = if *how == "upgrade" { format!("--max-mappings {round}") } else { String::new() };
        flow.until_more_arrive();
        which.iter().rev().for_each(|at| agents[*at] = ours[*at].start_agent(&manifests[*at], &flags));
        border.until_routes_lack(MARKER);
        flow.assert_lost_nothing();
    }
}

fn check_every_restart(stock: Option<Stock>, bfd: &str) {
    let roles: [&[usize]; 3] = [&[0], &[1], &[2]];
    let steps = roles.into_iter().flat_map(|role| ["stop", "kill", "upgrade"].map(|how| (role, how)));
    check_restarts(stock, bfd, &Vec::from_iter(steps));
}

const BFD: &str = "bfd: {}";

#[test]
fn every_restart_beside_ourselves() {
    ["", BFD].into_iter().for_each(|bfd| check_every_restart(None, bfd));
}

#[test]
fn every_restart_beside_bird() {
    ["", BFD].into_iter().for_each(|bfd| check_every_restart(Some(Stock::Bird), bfd));
}

#[test]
fn every_restart_beside_frr() {
    ["", BFD].into_iter().for_each(|bfd| check_every_restart(Some(Stock::Frr), bfd));
}

/// GoBGP has no BFD.
#[test]
fn every_restart_beside_gobgp() {
    check_every_restart(Some(Stock::GoBgp), "");
}

#[test]
fn all_roles_can_restart_at_once() {
    check_restarts(None, BFD, &[(&[0, 1, 2], "upgrade")]);
}

fn graceful_server(number: u8, preference: u32, fields: &str) -> String {
    speaker(number, GRACEFUL, &[peer(3, &format!("{EXPORT}, {fields}"))])
        + &advertise("203.0.113.1", &address(number), &format!("localPreference: {preference}"))
}

#[test]
fn a_standby_gets_nothing_from_a_restart_of_the_reflector_and_the_relay_together() {
    let fabric = Fabric::new();
    let [primary, standby, middle, relay] = [1, 2, 3, 4].map(|number| fabric.host(&format!("host-{number}"), number));
    let client = |number: u8, policy: &str| peer(number, &format!("routeReflectorClient: true, {policy}"));
    let timers = "gracefulRestart: true, timers: {connectRetry: 200ms, hold: 90s}";
    let reflecting = speaker(3, timers, &[client(1, IMPORT), client(2, IMPORT), client(4, EXPORT)]);
    let relaying = speaker(4, timers, &[peer(3, IMPORT)]) + &translator();
    let servers =
        [primary.start_agent(&graceful_server(1, 200, ""), ""), standby.start_agent(&graceful_server(2, 100, ""), "")];
    let mut agents = [middle.start_agent(&reflecting, ""), relay.agent(&relaying)];
    agents[1].until_mappings(&["203.0.113.1=2001:db8:179::1"]);

    servers[0].daemon.freeze();
    agents.iter_mut().for_each(|agent| agent.daemon.kill());
    agents = [middle.start_agent(&reflecting, ""), relay.start_agent(&relaying, "")];
    agents[0].until_peer(2, "received", "1");
    agents[1].until_peer(3, "state", "Established");
    assert_eq!(agents[0].show("advertised")[0]["state"], "Deferred");
    assert_eq!(agents[1].show("mappings")[0]["ipv6"], address(1));
    servers[0].daemon.thaw();
    agents[1].until_peer(3, "received", "1");
    assert_eq!(agents[1].show("mappings")[0]["ipv6"], address(1));
}

#[test]
fn a_restarting_server_keeps_its_mapping_until_its_machine_falls_silent() {
    let fabric = Fabric::new();
    let [primary, standby, relay] = [1, 2, 3].map(|number| fabric.host(&format!("host-{number}"), number));
    let agent =
        relay.agent(&(speaker(3, "timers: {restart: 10m}", &[clients(&format!("{IMPORT}, {BFD}"))]) + &translator()));
    let pings = Capture::start(&primary, "fabric icmp6 and ip6[40] == 129");
    let long_restart = graceful_server(1, 200, BFD).replace("500ms", "500ms, restart: 10m");
    let (mut server, _standby) = (primary.agent(&long_restart), standby.agent(&graceful_server(2, 100, BFD)));
    agent.until_peer(1, "bfd", "Up");
    pings.until("echo reply");
    server.daemon.kill();
    until("far more than BFD's time has passed", || pings.until("").matches("echo reply").count() > 12);
    agent.until_mappings(&["203.0.113.1=2001:db8:179::1"]);
    fabric.silence(1);
    agent.until_mappings(&["203.0.113.1=2001:db8:179::2"]);
}

#[test]
fn the_restart_and_forwarding_bits_tell_the_truth() {
    let fabric = Fabric::new();
    let (relay, other) = (fabric.host("relay", 1), fabric.host("other", 2));
    let manifest = speaker(1, GRACEFUL, &[peer(2, IMPORT)]) + &translator();
    let bits = || {
        let open = RawPeer::connect(&other, 1).until_message(1);
        let at = open.windows(2).position(|header| header == [64, 10]).unwrap();
        [open[at + 2], open[at + 7]].map(|flags| flags & 0x80 != 0)
    };
    let run = |expected: [bool; 2]| {
        let _agent = relay.start_agent(&manifest, "");
        assert_eq!(bits(), expected);
    };
    run([true, false]);
    run([true, true]);
    relay.cleanup();
    run([true, false]);

    let agent = relay.agent(&translator());
    agent.edit(&manifest);
    assert_eq!(bits(), [false, false], "a new speaker succeeds nobody");
}
