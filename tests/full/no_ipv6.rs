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

#[test]
fn bgp_and_bfd_bring_a_route() {
    in_guest_booted_with("ipv6.disable=1", |node| {
        // Not `Host::new`, which has settings for IPv6.
        node.ip("netns add far; link add eth7 up type veth peer eth7 netns far; address add 192.0.2.1/24 dev eth7");
        let far = Host::named("far");
        far.ip("link set lo up; link set eth7 up; address add 192.0.2.2/24 dev eth7; address add 203.0.113.1 dev lo");
        let speaker = |fields: &str, peer: &str| {
            let peer = format!("{{name: other, asn: 64501, bfd: {{interval: 2s}}, {peer}}}");
            object(
                "BGPSpeaker",
                "speaker",
                &format!("asn: 64501, timers: {{connectRetry: 1s, hold: 90s}}, peers: [{peer}], {fields}"),
            )
        };
        let agent = node.agent(&speaker("", "range: 192.0.2.0/24, import: {routes: [0.0.0.0/0]}"));
        let _far = far.agent(&speaker(
            "announce: {prefixes: [203.0.113.0/24]}",
            "address: 192.0.2.1, export: {routes: [0.0.0.0/0]}",
        ));
        node.until_routes_contain("203.0.113.0/24");
        node.ping("203.0.113.1");
        agent.until_status("BFD is up", |status| status["bgp"]["peers"][0]["bfd"] == "Up");
    });
}
