//! The translator on a node with kube-proxy and a CNI.

use crate::lab::crowd::*;
use crate::lab::*;

#[test]
fn pods_and_services_are_mapped_on_a_crowded_node() {
    let (cluster, net) = (Cluster::start(), Relay::new());
    create_service(cluster.kubectl());
    cluster.add(&net.relay, "");
    let crowd = Crowd::around(&net.relay, "eth0");
    let mapping = |name: &str, ipv4: &str, ipv6: &str| {
        object("ExplicitAddressMapping", name, &format!("ipv4: {ipv4}, ipv6: '{ipv6}'"))
    };
    let mappings = mapping("pod", "192.0.2.2", POD) + &mapping("service", "192.0.2.3", CLUSTER_IP);
    cluster.kubectl().apply(&(Relay::manifest("") + &mappings));
    let agent = net.relay.cluster_agent("");
    agent.until_object("service", "Ready");
    crowd.with_passing_pod(|| {
        assert_eq!(tcp_to_port(&net.client, &net.server, Relay::SERVER, OPEN_PORT), Relay::CLIENT);
        assert_eq!(tcp_to_port(&crowd.pod, &net.client, Relay::CLIENT, OPEN_PORT), "192.0.2.2");
        tcp_to_port(&net.client, &crowd.pod, "192.0.2.3", OPEN_PORT);
    });
    assert_firewalled(&net.client, &crowd.pod, "192.0.2.2");

    net.act_like_cards();
    net.relay.insert_forward_rules(&doc_block("nft fast-path"));
    let _controller = cluster.controller();
    cluster.kubectl().apply(&Relay::manifest("fastPath: {devices: [eth0, eth1, cni0]}"));
    let modes = "get translator border -o jsonpath={.status.fastPath[*].mode}";
    until_contains("TC XDP XDP", || cluster.kubectl().run(modes));
    net.until_taken_by("XDP", &agent, 100);
    assert_eq!(tcp_to_port(&crowd.pod, &net.client, Relay::CLIENT, OPEN_PORT), "192.0.2.2");
    // The pod's answers to both connections then look alike.
    net.client.feed("tee /proc/sys/net/ipv4/ip_local_port_range", "40000 40000").exits(0);
    for address in ["192.0.2.2", "192.0.2.3"] {
        tcp_to_port(&net.client, &crowd.pod, address, OPEN_PORT);
    }
    crowd.assert_unharmed();
}
