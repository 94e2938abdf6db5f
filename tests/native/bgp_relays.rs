//! A relay draws only the traffic that it can translate. Its first link leads to a switch, and its second to servers.

use crate::lab::bgp::*;
use crate::lab::*;

const PREFIX: &str = "2001:db8:64::/96";

fn relay(more_peers: &str) -> String {
    let speaker = Uplinks::speaker("announce: {translator: true}", &["import: {}"]);
    speaker.replace("peers: [", &format!("peers: [{more_peers}")) + &translator()
}

#[test]
fn a_mapping_is_withdrawn_with_the_way_to_its_server_and_the_prefix_with_the_last() {
    let net = Uplinks::new();
    let bird = net.bird(0, "", "");
    let mapping = |last: u8, ipv6: &str| {
        object("ExplicitAddressMapping", &format!("m{last}"), &format!("ipv4: 198.51.100.{last}, ipv6: '{ipv6}'"))
    };
    let agent = net.node.start_agent(&(relay("") + &mapping(1, "2001:db8:b::1") + &mapping(2, "2001:db8:f::1")), "");
    let until_announced = |wanted: [bool; 3]| {
        for (prefix, is_wanted) in ["198.51.100.1/32", "198.51.100.2/32", PREFIX].into_iter().zip(wanted) {
            bird.until_path(prefix, if is_wanted { "64501" } else { "none" });
        }
    };
    until_announced([true, false, true]);
    assert_contains(&agent.until_object("speaker", "NotAnnounced"), "no working route to 2001:db8:f::1");
    net.node.ip("route add 2001:db8:f::/48 via 2001:db8:b::1 metric 5000");
    until_announced([true; 3]);
    net.switches[1].ip("route add 2001:db8:64::/96 via 2001:db8:b::2");
    tcp(&net.switches[0], &net.switches[1], "198.51.100.2");
    net.node.ip("route add blackhole 2001:db8:b::1");
    until_announced([false, true, true]);
    net.node.ip("route del blackhole 2001:db8:b::1");
    net.switches[1].ip("link set node down");
    until_announced([false; 3]);
    net.switches[1].ip("link set node up");
    until_announced([true; 3]);
    agent.until_ready();
}

#[test]
fn it_waits_only_for_its_reflector_and_withdraws_without_one() {
    let (net, fabric) = (Uplinks::new(), Fabric::new());
    fabric.connect(&net.node, 1);
    let (bird, reflector) = (net.bird(0, "", ""), fabric.host("reflector", 2));
    let absent = format!("{{name: absent, address: 192.0.2.5, asn: 64500, import: {ANY}}}");
    let manifest =
        relay(&format!("{absent}, {},", peer(2, IMPORT))).replace("200ms}", "200ms, hold: 10m, restart: 10m}");
    let agent = net.node.start_agent(&manifest, "");
    for _ in 0..2 {
        agent.until_status("the switch is there", |status| status["bgp"]["established"] == 1);
        bird.until_path(PREFIX, "none");
        agent.until_status("it says both", |status| {
            status
                .to_string()
                .contains("translator is not announced, and the session with absent (192.0.2.5) is not up, nor with one other peer")
        });
        // It has no graceful restart capability, and sends no End-of-RIB.
        let session = RawPeer::establish(&reflector, 2, 1);
        let path = [0x40, 1, 1, 0, 0x40, 2, 6, 2, 1, 0, 0, 0xfd, 0xe9];
        session.send(&update(&[&reach([203, 0, 113, 200].into(), address(2).parse().unwrap())[..], &path].concat()));
        bird.until_path("203.0.113.200/32", "64501");
        bird.until_path(PREFIX, "64501");
    }
}

#[test]
fn a_new_translator_resets_no_session() {
    let net = Uplinks::new();
    let _bird = net.bird(0, "", "");
    let agent = net.node.agent(&Uplinks::speaker("", &[""]));
    net.until_ways("a");
    let flow = Flow::start(&net.node, &net.switches[0], "203.0.113.1");
    agent.edit(&(Uplinks::speaker("", &[""]) + &translator()));
    agent.until_object("border", "Ready");
    flow.assert_lost_nothing();
    assert_lacks(&agent.daemon.log(), "is down: we closed it");
}
