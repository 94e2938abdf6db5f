//! `examples/rack`, with FRR as its switches.

use crate::lab::*;

const NODES: [(&str, &str, &str); 5] = [
    ("border", "border", "192.0.2.9"),
    ("relay-1", "rack-relay", "2001:db8:f::1"),
    ("relay-2", "rack-relay", "2001:db8:f::2"),
    ("web-1", "rack-server", "2001:db8:5::1"),
    ("web-2", "rack-server", "2001:db8:5::2"),
];

fn boot(switch: &Host, number: u8) -> Frr {
    switch.forward();
    Frr::start(switch, "bgpd", &read("examples/rack/switch.conf").replace("192.0.2.1", &format!("192.0.2.{number}")))
}

fn start(node: &Host) -> Agent<'_> {
    let (_, role, _) = NODES.iter().find(|(name, ..)| *name == node.name).unwrap();
    node.agent_with(&format!("-f {} --node-label role={role}", repository("examples/rack/rack.yaml")))
}

#[track_caller]
fn until_paths(host: &Host, prefix: &str, wanted: usize) {
    eventually(&format!("{} has {wanted} paths to {prefix}", host.name), || {
        let routes = host.run(&format!("ip -{} route show {prefix}", if prefix.contains(':') { 6 } else { 4 }));
        if routes.matches("via ").count() == wanted { Ok(()) } else { Err(routes) }
    });
}

#[test]
fn traffic_survives_a_cut_link_a_switchs_reboot_a_drain_and_a_rolling_restart() {
    let (switches, nodes) = (["tor-a", "tor-b"].map(Host::new), NODES.map(|(name, ..)| Host::new(name)));
    for ((node, (.., address)), port) in nodes.iter().zip(NODES).zip(1..) {
        node.ip(&format!("address add {address} dev lo"));
        switches
            .iter()
            .zip(0..)
            .for_each(|(switch, at)| wire(node, &format!("eth{at}"), switch, &format!("swp{port}")));
    }
    let ([border, relay, _, web_1, web_2], client) = (&nodes, Host::new("client"));
    wire(border, "lan 203.0.113.1/24", &client, "eth0 203.0.113.2/24");
    client.ip("route add default via 203.0.113.1");
    border.forward();
    let (first_switch, _second_switch) = (boot(&switches[0], 1), boot(&switches[1], 2));
    let mut agents = nodes.each_ref().map(start);
    let until_whole = |agents: &[Agent<'_>]| {
        for agent in agents {
            agent.until_status("BFD is up, and all is ready", |status| {
                let peers = status["bgp"]["peers"].as_array().cloned().unwrap_or_default();
                status["ready"] == true && peers.iter().filter(|peer| peer["bfd"] == "Up").count() == 2
            });
        }
        for switch in &switches {
            ["198.51.100.1", "198.51.100.2", "2001:db8:64::/96"]
                .iter()
                .for_each(|prefix| until_paths(switch, prefix, 2));
        }
        until_paths(border, "198.51.100.1", 2);
        until_paths(relay, "2001:db8:5::1", 2);
        until_paths(web_1, "2001:db8:64::/96", 2);
    };
    let reach_both = || {
        for (server, address) in [(web_1, "198.51.100.1"), (web_2, "198.51.100.2")] {
            // Each has another port, and so may take another path.
            (0..8).for_each(|_| _ = udp(&client, server, address, 1400));
        }
    };
    until_whole(&agents);
    reach_both();
    let connection = Connection::open(&client, web_1, "198.51.100.1", 0);
    relay.assert_transcript(&doc_block("console rack"));

    switches[0].ip("link set swp2 down");
    until_paths(relay, "2001:db8:5::1", 1);
    connection.exchange();
    reach_both();
    switches[0].ip("link set swp2 up");
    until_whole(&agents);

    drop(first_switch);
    let ports =
        |state: &str| switches[0].ip(&String::from_iter((1..=5).map(|port| format!("link set swp{port} {state};"))));
    ports("down");
    until_paths(border, "198.51.100.1", 1);
    ports("up");
    connection.exchange();
    reach_both();
    until_paths(border, "198.51.100.1", 1);
    let _first_switch = boot(&switches[0], 1);
    until_whole(&agents);

    let flows = [(web_1, "198.51.100.1"), (web_2, "198.51.100.2")]
        .map(|(server, address)| Flow::start(&client, server, address));
    for relay in &nodes[1..=2] {
        relay.fibula("drain", "").exits(0);
        switches.iter().for_each(|switch| until_paths(switch, "198.51.100.1", 1));
        connection.exchange();
        relay.fibula("undrain", "").exits(0);
        until_whole(&agents);
    }
    for (at, node) in nodes.iter().enumerate() {
        agents[at].daemon.stop();
        agents[at] = start(node);
        until_whole(&agents);
    }
    connection.exchange();
    flows.into_iter().for_each(Flow::assert_lost_nothing);
}
