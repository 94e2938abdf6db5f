//! Running a translator: restarts, floods, limits, and finding out why a packet was dropped.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::lab::*;

fn mapping(last: u8) -> String {
    object(
        "ExplicitAddressMapping",
        &format!("extra-{last}"),
        &format!("ipv4: 192.0.2.{last}, ipv6: '2001:db8:200::{last}'"),
    )
}

fn program_id(relay: &Host) -> serde_json::Value {
    relay.try_run("tc -j filter show dev fibula-siit egress").json()[1]["options"]["prog"]["id"]
        .as_u64()
        .unwrap()
        .into()
}

#[test]
fn ordinary_traffic_loses_nothing_across_a_restart_a_kill_or_an_upgrade() {
    let net = Relay::new();
    let manifest = Relay::manifest("") + &(10..200).map(mapping).collect::<String>();
    let mut agent = net.relay.agent(&manifest);
    let flows =
        [Flow::start(&net.client, &net.server, Relay::SERVER), Flow::start(&net.server, &net.client, Relay::CLIENT)];
    let first = program_id(&net.relay);

    agent.daemon.stop();
    flows.iter().for_each(Flow::until_more_arrive);
    net.relay.agent(&manifest).daemon.kill();
    flows.iter().for_each(Flow::until_more_arrive);
    assert_eq!(program_id(&net.relay), first, "the same program is taken over as it is");

    // Other maps cannot be taken over, just like another release's. Nor can any without CAP_SYS_ADMIN.
    net.relay.start_agent(&manifest, "--max-mappings 5000").until_ready();
    let second = program_id(&net.relay);
    let confined = format!(
        "setpriv --bounding-set -all,+net_admin,+bpf {FIBULA} agent -f {} --max-mappings 5000",
        agent.file.display()
    );
    let confined = Agent::running(&net.relay, net.relay.start(&confined));
    confined.until_ready();
    assert!(first != second && second != program_id(&net.relay));
    udp(&net.client, &net.server, Relay::SERVER, 3000);
    flows.into_iter().for_each(Flow::assert_lost_nothing);
}

#[test]
fn a_flood_on_the_slow_path_holds_up_neither_the_fast_path_nor_the_reconciler() {
    let net = Relay::new();
    let agent = net.relay.agent(&Relay::manifest(""));
    let flow = Flow::start(&net.client, &net.server, Relay::SERVER);
    let (socket, is_over) = (net.v6.enter(|| UdpSocket::bind("[::]:0").unwrap()), AtomicBool::new(false));
    std::thread::scope(|scope| {
        // Its source has no mapping, so every packet goes to the agent.
        scope.spawn(|| {
            let started = std::time::Instant::now();
            while !is_over.load(Ordering::Relaxed) && started.elapsed() < TIMEOUT {
                _ = socket.send_to(&[0; 20_000], (Relay::CLIENT, 9));
            }
        });
        agent.until_status("the slow path overflows", |status| {
            status["translator"]["drops"]["SlowPathFull"].as_u64() > Some(1000)
        });
        agent.edit(&(Relay::manifest("") + &mapping(9)));
        agent.until_object("extra-9", "Ready");
        net.relay.ip("route del 192.0.2.9");
        net.relay.until_routes_contain("192.0.2.9");
        flow.until_more_arrive();
        is_over.store(true, Ordering::Relaxed);
    });
    flow.assert_lost_nothing();
    assert!(agent.status()["translator"]["errorsRateLimited"].as_u64() > Some(0));
}

#[test]
fn past_its_capacity_new_mappings_fail_and_the_old_go_on() {
    let net = Relay::new();
    let agent = net.relay.start_agent(&(Relay::manifest("") + &mapping(7)), "--max-mappings 2");
    agent.until_ready();
    agent.edit(&(Relay::manifest("") + &mapping(7) + &mapping(5)));
    assert_contains(&agent.until_object("extra-5", "TableFull"), "full at 2 mappings");
    agent.until_object("web", "Ready");
    tcp(&net.client, &net.server, Relay::SERVER);
    agent.edit(&(Relay::manifest("") + &mapping(5)));
    agent.until_ready();
}

#[test]
fn an_almost_empty_table_takes_almost_no_memory() {
    let relay = Host::new("relay");
    let agent = relay.agent(&Relay::manifest(""));
    let descriptors = std::fs::read_dir(format!("/proc/{}/fdinfo", agent.daemon.pid()))
        .unwrap()
        .filter_map(|entry| std::fs::read_to_string(entry.ok()?.path()).ok());
    let bytes =
        |info: &str| info.lines().find_map(|line| line.strip_prefix("memlock:")?.trim().parse::<u64>().ok()).unwrap();
    // What each processor has for itself does not depend on the table.
    let is_shared_map = |info: &String| info.contains("map_type") && !info.contains("map_type:\t6\n");
    let maps: Vec<u64> = descriptors.filter(is_shared_map).map(|info| bytes(&info)).collect();
    assert!(maps.len() >= 4 && maps.iter().sum::<u64>() < 64 << 10, "{maps:?}");
}

#[test]
fn drops_are_counted_by_reason_and_explained() {
    let net = Relay::new();
    let agent = net.relay.agent(&Relay::manifest("capture: [192.0.2.128/25]"));
    net.client.ping(Relay::SERVER);
    let stranger = net.v6.enter(|| UdpSocket::bind("[::]:0").unwrap());
    stranger.connect((Relay::CLIENT, 9)).unwrap();
    stranger.set_read_timeout(Some(TIMEOUT)).unwrap();
    stranger.send(b"hello").unwrap();
    assert_eq!(
        stranger.recv(&mut [0]).unwrap_err().raw_os_error(),
        Some(libc::EACCES),
        "it is told that this is prohibited"
    );
    // Captured but not mapped, so its IPv6 form is routed straight back in.
    net.client.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap().send_to(b"hello", "192.0.2.200:9").unwrap());
    agent.until_status("both are counted", |status| {
        status["translator"]["drops"] == json!({"UntranslatableSource": 1, "Loop": 1})
    });
    assert_contains(&net.relay.fibula("status", "").exits(0), "UntranslatableSource  1");

    let explain = |packet: &str| net.relay.fibula(&format!("explain {packet}"), "").exits(0);
    assert_eq!(
        explain("203.0.113.2 192.0.2.1"),
        "route 192.0.2.1/32 metric 10 dev fibula-siit  [ExplicitAddressMapping/web]
source      203.0.113.2 -> 2001:db8:64::cb00:7102, by the prefix 2001:db8:64::/96
destination 192.0.2.1 -> 2001:db8:200::1, by ExplicitAddressMapping/web (192.0.2.1 = 2001:db8:200::1)
translated and sent on eth1\n"
    );
    assert_contains(
        &explain("2001:db8:1::2 2001:db8:64::cb00:7102"),
        "2001:db8:1::2 cannot be translated: it is outside the prefix and no mapping covers it",
    );
    assert_contains(&explain("203.0.113.2 192.0.2.200"), "routed back into the translator");
    assert_contains(&explain("203.0.113.2 192.0.2.2"), "no route steers 192.0.2.2 into the translator");
    let hairpin = net.relay.fibula("explain 2001:db8:200::1 2001:db8:64::192.0.2.1 -o json", "").json();
    assert_eq!(
        (&hairpin["hairpinned"], &hairpin["source"]["translated"]),
        (&json!(true), &json!("2001:db8:64::c000:201"))
    );
    net.relay.fibula("explain 203.0.113.2 2001:db8::1", "").exits(2);

    let mappings = net.relay.fibula("show mappings -o json", "").json();
    assert_eq!(mappings, json!([{"ipv4": "192.0.2.1", "ipv6": "2001:db8:200::1", "source": "static", "name": "web"}]));
}

#[test]
fn every_part_of_the_translator_is_repaired() {
    let net = Relay::new();
    let agent = net.relay.agent(&Relay::manifest(""));
    let whole = net.relay.snapshot();
    for damage in [
        "tc filter del dev fibula-siit egress",
        "tc qdisc del dev fibula-siit clsact",
        "ip link set fibula-siit down",
        "ip link set fibula-siit mtu 1000",
        "ip address flush dev fibula-siit",
        "ip link del fibula-siit",
        "sysctl -w net.ipv4.ip_forward=0",
        "sysctl -w net.ipv6.conf.all.forwarding=0",
    ] {
        net.relay.run(damage);
        udp(&net.client, &net.server, Relay::SERVER, 3000);
        agent.until_ready();
        eventually(&format!("`{damage}` is undone"), || {
            Some(net.relay.snapshot()).filter(|now| *now == whole).ok_or_else(|| net.relay.snapshot())
        });
    }
}

#[test]
fn a_mapping_is_in_conflict_for_as_long_as_the_node_has_its_address() {
    let net = Relay::new();
    let agent = net.relay.agent(&Relay::manifest(""));
    for _ in 0..2 {
        net.relay.ip("address add 192.0.2.1/32 dev lo");
        assert_contains(&agent.until_object("web", "Conflict"), "is an address of this node");
        net.relay.ip("address del 192.0.2.1/32 dev lo");
        agent.until_ready();
    }
}

#[test]
fn a_relay_with_no_route_to_a_server_says_so() {
    let net = Relay::new();
    let agent = net.relay.agent(&Relay::manifest(""));
    assert_lacks(&agent.ask("status").exits(0), "no route");
    net.relay.ip("route del 2001:db8:200::/48");
    assert_contains(
        &agent.ask("status").exits(0),
        "no route to 2001:db8:200::1, so packets for ExplicitAddressMapping/web",
    );
}
