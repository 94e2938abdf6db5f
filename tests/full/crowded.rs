//! Every example's traffic, through a crowded node and to it.

use std::process::Command;

use crate::lab::crowd::*;
use crate::lab::*;

struct Control {
    switch: Host,
    nodes: std::cell::Cell<u16>,
}

impl Control {
    fn crowd<'a>(&self, node: &'a Host, uplink: &str) -> Crowd<'a> {
        node.join(&self.switch, self.nodes.replace(self.nodes.get() + 1));
        Crowd::around(node, uplink)
    }
}

fn in_guest_with_cluster(inside: impl FnOnce(Control)) {
    let outside = || {
        let (controller, cluster) = Cluster::for_guest(&["any"]);
        create_service(cluster.kubectl());
        ((controller, cluster), String::new())
    };
    in_own_guest(
        outside,
        |(_, cluster)| &cluster.host,
        |_| inside(Control { switch: Host::guest_switch(), nodes: 2.into() }),
    );
}

/// The demo's network, but with each Ethernet link a VLAN on a bond.
fn build_network<const N: usize>(example: &str, hosts: [&str; N]) -> [Host; N] {
    let script = format!(
        r#"set -e; source {}; eval "plain_$(declare -f wire)"
        tag() {{ tr ';' '\n' <<<"{}" | ip -n "$1" -batch -; }}
        wire() {{ if [ "$2" = sat0 ]; then plain_wire "$@"; else plain_wire "$1" "port-$2" "$3" "port-$4"; tag "$1" "$2"; tag "$3" "$4"; fi; }}
        network_{example}"#,
        repository("examples/demo/networks.sh"),
        vlan_on_bond("$2", "port-$2")
    );
    run(Command::new("bash").args(["-c", &script]), "").exits(0);
    hosts.map(Host::named)
}

fn agents<'a>(example: &str, flags: &str, nodes: &[&'a Host]) -> Vec<Agent<'a>> {
    let agents =
        Vec::from_iter(nodes.iter().map(|node| node.start_agent(&read(&format!("examples/{example}.yaml")), flags)));
    agents.iter().for_each(Agent::until_ready);
    agents
}

/// TCP both ways along each flow, while a pod comes and goes. The firewall must have its say on the first.
#[track_caller]
fn assert_flows(crowd: &Crowd<'_>, flows: &[(&Host, &Host, &str)]) {
    crowd.with_passing_pod(|| {
        flows.iter().for_each(|(client, server, address)| _ = tcp_to_port(client, server, address, OPEN_PORT))
    });
    assert_firewalled(flows[0].0, flows[0].1, flows[0].2);
    crowd.assert_unharmed();
}

fn assert_cleanup_is_harmless(agents: Vec<Agent<'_>>, crowd: &Crowd<'_>) {
    for mut agent in agents {
        agent.daemon.stop();
        agent.host.cleanup();
    }
    crowd.assert_unharmed();
}

#[test]
fn static_routes_and_siit() {
    in_guest_with_cluster(|control| {
        let [worker, storage] = &build_network("static-routes", ["worker", "storage"]);
        let crowd = control.crowd(worker, "eth1");
        let running = agents("static-routes", "--node-label rack=a", &[worker]);
        assert_flows(
            &crowd,
            &[
                (storage, worker, "192.0.2.1"),
                (worker, storage, "2001:db8:5::1"),
                (&crowd.pod, storage, "2001:db8:5::1"),
            ],
        );
        assert_cleanup_is_harmless(running, &crowd);
        drop(crowd);

        let [client, relay, server] = &build_network("siit", ["ipv4-client", "relay", "ipv6-server"]);
        let crowd = control.crowd(relay, "eth0");
        let to_node = object("ExplicitAddressMapping", "node", "ipv4: 192.0.2.9, ipv6: '2001:db8:200::ffff'");
        let agent = relay.start_agent(&(read("examples/siit.yaml") + &to_node), "--node-label role=border-relay");
        agent.until_ready();
        assert_flows(
            &crowd,
            &[(client, server, "192.0.2.1"), (server, client, Relay::CLIENT), (client, relay, "192.0.2.9")],
        );
        assert_cleanup_is_harmless(vec![agent], &crowd);
    });
}

#[test]
fn srv6_and_mpls() {
    in_guest_with_cluster(|control| {
        let [a, r1, r2, r3, b] = &build_network("srv6", ["site-a", "r1", "r2", "r3", "site-b"]);
        let (crowd, transit) = (control.crowd(r1, "eth1"), control.crowd(r2, "eth0"));
        let running = agents("srv6", "", &[r1, r2, r3]);
        let through = [(a, b, "198.51.100.2"), (a, b, "2001:db8:b::2"), (b, a, "192.0.2.2"), (b, a, "2001:db8:a::2")];
        assert_flows(&crowd, &[&through[..], &[(b, r1, "192.0.2.1"), (b, r1, "2001:db8:a::1")]].concat());
        assert_cleanup_is_harmless(running, &crowd);
        transit.assert_unharmed();
        drop((crowd, transit));

        let [a, edge_a, core, edge_b, b] = &build_network("mpls", ["host-a", "edge-a", "core", "edge-b", "host-b"]);
        let crowd = control.crowd(edge_b, "eth0");
        let running = agents("mpls", "", &[edge_a, core, edge_b]);
        let through = [(a, b, "198.51.100.2"), (a, b, "2001:db8:b::2"), (b, a, "192.0.2.2"), (b, a, "2001:db8:a::2")];
        assert_flows(&crowd, &[&[(a, edge_b, "198.51.100.1"), (a, edge_b, "2001:db8:b::1")], &through[..]].concat());
        assert_cleanup_is_harmless(running, &crowd);
    });
}

#[test]
fn both_vpns() {
    in_guest_with_cluster(|control| {
        let net = vpn::Vpn::new();
        let crowd = control.crowd(&net.edges[0], "eth0");
        for transport in ["srv6", "mpls"] {
            let running = net.agents(&vpn::example(transport));
            let flows = [&net.blue, &net.red].map(|[a, b]| [(a, b, vpn::SITE_B[0]), (b, a, vpn::SITE_A[1])]);
            assert_flows(&crowd, flows.as_flattened());
            net.blue[1].ping(&vpn::gateway(vpn::SITE_A[0]));
            assert_cleanup_is_harmless(running.into(), &crowd);
        }
        net.assert_nothing_leaked();
    });
}

#[test]
fn both_one_way_links() {
    in_guest_with_cluster(|control| {
        let [feed, ship] = &build_network("one-way-link", ["uplink", "ship-1"]);
        let (crowd, on_ship) = (control.crowd(feed, "eth0"), control.crowd(ship, "eth0"));
        let running = agents("one-way-link", "", &[feed, ship]);
        // The ship's CNI gives its pod the ship's address.
        assert_flows(
            &crowd,
            &[(ship, feed, "198.51.100.1"), (feed, ship, "198.51.100.2"), (&on_ship.pod, feed, "198.51.100.1")],
        );
        assert_cleanup_is_harmless(running, &crowd);

        let dynamic = read("examples/dynamic-link/link.yaml") + &secret("satellite", "orbit");
        let running = [
            feed.start_agent(&dynamic, "--node-name uplink-1"),
            ship.start_agent(&dynamic, "--node-label site=remote"),
        ];
        running.iter().for_each(Agent::until_ready);
        assert_flows(&on_ship, &[(ship, feed, "198.51.100.1"), (&on_ship.pod, feed, "198.51.100.1")]);
        assert_cleanup_is_harmless(running.into(), &crowd);
    });
}

#[test]
fn the_exchange_and_computed_paths() {
    in_guest_with_cluster(|control| {
        let net = exchange::Exchange::new();
        let (crowd, [a, b, _]) = (control.crowd(&net.edges[1], "eth1"), &net.customers);
        a.run("modprobe -a mpls_router mpls_iptunnel");
        let _third = net.start_third_member();
        let running = net.agents(&exchange::example());
        a.ping(exchange::B4);
        a.ping(exchange::B6);
        assert_flows(&crowd, &[(a, b, exchange::B4), (b, a, "2001:db8:a::2"), (a, &net.edges[1], "203.0.113.65")]);
        assert_cleanup_is_harmless(running.into(), &crowd);
        drop(crowd);

        let net = paths::Testbed::new();
        let crowd = control.crowd(&net.routers[0], "to-p3");
        let running = agents("paths/bandwidth", "", &Vec::from_iter(&net.routers));
        assert_flows(
            &crowd,
            &[(&net.application, &net.receiver, paths::RECEIVER), (&net.routers[0], &net.receiver, paths::RECEIVER)],
        );
        assert_cleanup_is_harmless(running, &crowd);
    });
}

/// These need nothing of a guest, and their timers would not survive one.
#[test]
fn two_uplinks_bgp_mappings_and_an_emergency() {
    let cluster = Cluster::start();
    create_service(cluster.kubectl());
    let crowd_around = |node, uplink| {
        cluster.add(node, "");
        Crowd::around(node, uplink)
    };

    let site = two_uplinks::Site::new();
    let crowd = crowd_around(&site.router, "fibre");
    let running = agents("two-uplinks/router", "", &[&site.router]);
    let outward = [&site.office, &site.guests, &crowd.pod].map(|client| (client, &site.server, two_uplinks::SERVER));
    assert_flows(&crowd, &[&outward[..], &[(&site.guests, &site.router, "198.51.100.129")]].concat());
    assert_cleanup_is_harmless(running, &crowd);

    let (fabric, client) = (bgp::Fabric::new(), Host::new("client"));
    let nodes = [
        ("web-1", "2001:db8:1::10", "web"),
        ("rr1", "2001:db8::1", "reflector"),
        ("relay-1", "2001:db8:2::10", "bgp-relay"),
    ];
    let hosts = [0, 1, 2].map(|at| fabric.host(nodes[at].0, at as u8 + 1));
    let [web, _, relay] = &hosts;
    let _service = web.enter(|| std::net::TcpListener::bind("[::]:443").unwrap());
    for (host, (_, address, _)) in hosts.iter().zip(nodes) {
        host.ip(&format!("address flush dev fabric scope global; address add {address}/32 dev fabric"));
    }
    wire(&client, "eth0 192.0.2.2/24", relay, "eth0 192.0.2.1/24");
    client.ip("route add default via 192.0.2.1");
    web.ip("route add 2001:db8:64::/96 via 2001:db8:2::10");
    let crowd = crowd_around(relay, "fabric");
    let start = |(host, (_, _, role)): (_, (_, _, &str))| {
        Host::start_agent(host, &read("examples/bgp/mappings.yaml"), &format!("--node-label role={role}"))
    };
    let running = Vec::from_iter(hosts.iter().zip(nodes).map(start));
    running[2].until_mappings(&["198.51.100.80=2001:db8:1::10"]);
    assert_flows(&crowd, &[(&client, web, "198.51.100.80"), (web, &client, "2001:db8:64::192.0.2.2")]);
    assert_cleanup_is_harmless(running, &crowd);

    let net = emergency::Internet::new(false);
    let (crowd, provider) = (crowd_around(net.router("site"), "eth9"), crowd_around(net.router("near"), "eth9"));
    let running = net.agents(&emergency::manifest(false));
    net.set_link("site-border", false);
    running[0].until_exchange("Peered", "AS 100 Chosen");
    net.assert_connected();
    let (office, world) = (&net.office, net.router("as300"));
    assert_flows(&crowd, &emergency::SERVER.map(|server| (office, world, server)));
    assert_cleanup_is_harmless(running.into(), &provider);
}
