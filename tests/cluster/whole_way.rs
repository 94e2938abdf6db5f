//! `kubectl apply` to packets and back, for all four systems, with the agents on a stock kernel.

use std::process::Command;

use crate::lab::*;

const NODES: [&str; 10] = ["worker", "relay", "r1", "r2", "r3", "edge-a", "core", "edge-b", "uplink", "ship-1"];

#[test]
fn kubectl_apply_moves_packets_and_kubectl_delete_leaves_a_clean_kernel() {
    let control_plane = || {
        let (controller, cluster) = Cluster::for_guest(&NODES);
        cluster.kubectl().run("label node worker rack=a");
        cluster.kubectl().run("label node relay role=border-relay");
        ((controller, cluster), String::new())
    };
    in_own_guest(control_plane, |(_, cluster)| &cluster.host, |_| in_the_guest());
}

fn in_the_guest() {
    let switch = Host::guest_switch();
    let networks = "network_static-routes; network_siit; network_srv6; network_mpls; network_one-way-link";
    let script = format!("set -e; source {}; {networks}", repository("examples/demo/networks.sh"));
    run(Command::new("bash").args(["-c", &script]), "").exits(0);
    let kubectl = Kubectl(&switch);

    let nodes = NODES.map(Host::named);
    nodes.iter().zip(2..).for_each(|(node, number)| node.join(&switch, number));
    let before: Vec<_> = nodes.iter().map(Host::snapshot).collect();
    let _agents: Vec<_> = nodes.iter().map(|node| node.cluster_agent("")).collect();

    kubectl.run(&format!("apply --validate=false -f {}", repository("examples")));
    kubectl.run("wait --for=condition=Ready --timeout=200s fibula --all");
    assert_contains(&Host::named("r1").our_routes(), "encap bpf");
    let flows = [
        ("worker", "storage", "198.51.100.1"),
        ("worker", "storage", "2001:db8:5::1"),
        ("ipv4-client", "ipv6-server", "192.0.2.1"),
        ("site-a", "site-b", "198.51.100.2"),
        ("site-a", "site-b", "2001:db8:b::2"),
        ("host-a", "host-b", "198.51.100.2"),
        ("host-a", "host-b", "2001:db8:b::2"),
        ("ship-1", "uplink", "198.51.100.1"),
    ];
    for (client, server, address) in flows {
        let (client, server) = (Host::named(client), Host::named(server));
        client.ping(address);
        tcp(&client, &server, address);
    }

    kubectl.run(&format!("delete -f {}", repository("examples")));
    for (node, before) in nodes.iter().zip(before) {
        eventually(&format!("{} is as it was:\n{before}", node.name), || {
            Some(node.snapshot()).filter(|now| *now == before).ok_or_else(|| node.snapshot())
        });
    }
}
