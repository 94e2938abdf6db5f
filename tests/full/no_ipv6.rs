//! A host that was booted with IPv6 turned off.

use crate::lab::*;

#[test]
fn an_ipv4_lsp_carries_packets() {
    in_guest_booted_with("ipv6.disable=1", |node| {
        node.ip("link add eth7 up type veth peer eth8; link set eth8 up; address add 192.0.2.1/24 dev eth7;
             neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev eth7");
        let hops = "hops: [{nodeName: node, outLabels: [100], via: 192.0.2.2}]";
        node.apply(&object("StaticLSP", "path", &format!("destinations: [203.0.113.1], {hops}")));
        let wire = Capture::start(&node, "eth8 mpls");
        node.try_run("ping -c 3 -i 0.2 -W 1 203.0.113.1");
        wire.until_packet(&["MPLS (label 100", "192.0.2.1 > 203.0.113.1"]);
        node.cleanup();
    });
}
