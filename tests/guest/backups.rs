//! Tunnels give way to their backups as plain routes do.

use crate::lab::*;

#[test]
fn an_lsp_and_an_srv6_route_give_way_while_their_link_has_no_carrier() {
    let (node, far) = (Host::new("node"), Host::new("far"));
    wire(&node, "eth0 192.0.2.1/25 2001:db8:a::1/64", &far, "eth0 192.0.2.2/25 2001:db8:a::2/64");
    wire(&node, "eth1 192.0.2.129/25", &far, "eth1 192.0.2.130/25");
    far.ip("address add 198.51.100.1/32 dev lo; address add 203.0.113.1/32 dev lo");
    let lsp = "destinations: [198.51.100.0/24], hops: [{nodeName: node, outLabels: [100], via: 192.0.2.2}]";
    let backup = "destinations: [198.51.100.0/24, 203.0.113.0/24], metric: 20, nextHops: [{via: 192.0.2.130}]";
    let agent = node.agent(
        &(object("StaticLSP", "lsp", lsp)
            + &object("SRv6Route", "srv6", "destinations: [203.0.113.0/24], segments: ['2001:db8:a::2']")
            + &object("StaticRoute", "backup", backup)),
    );
    far.ip("link set eth0 down");
    for address in ["198.51.100.1", "203.0.113.1"] {
        assert_eq!(udp(&node, &far, address, 100), "192.0.2.129");
    }
    far.ip("link set eth0 up");
    agent.until_ready();
    assert_contains(&node.run("ip route get 198.51.100.1"), "encap mpls");
    assert_contains(&node.run("ip route get 203.0.113.1"), "srv6 Encap segments");
}
