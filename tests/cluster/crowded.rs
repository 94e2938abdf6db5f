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
    cluster.kubectl().apply(
        &(Relay::manifest("") + &mapping("pod", "192.0.2.2", POD) + &mapping("service", "192.0.2.3", CLUSTER_IP)),
    );
    let agent = net.relay.cluster_agent("");
    agent.until_object("service", "Ready");
    crowd.with_passing_pod(|| {
        assert_eq!(tcp_to_port(&net.client, &net.server, Relay::SERVER, OPEN_PORT), Relay::CLIENT);
        assert_eq!(tcp_to_port(&crowd.pod, &net.client, Relay::CLIENT, OPEN_PORT), "192.0.2.2");
        tcp_to_port(&net.client, &crowd.pod, "192.0.2.3", OPEN_PORT);
    });
    assert_firewalled(&net.client, &crowd.pod, "192.0.2.2");
    crowd.assert_unharmed();
}
