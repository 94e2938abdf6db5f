//! What crosses a session, with which attributes, and what status says of the rest.

use serde_json::json;

use crate::lab::bgp::*;
use crate::lab::stock_bgp::Bird;
use crate::lab::*;

const OWN: &str = "announce: {prefixes: [198.51.100.0/24, '2001:db8:5::/48']}";

#[track_caller]
fn until_ignored(agent: &Agent<'_>, expected: &[&str]) {
    eventually(&format!("it ignores {expected:?}"), || {
        let found = Vec::from_iter(
            agent.show("ignored").iter().map(|row| format!("{} {}", row["prefix"], row["reason"]).replace('"', "")),
        );
        if found == expected { Ok(()) } else { Err(format!("{found:?}")) }
    });
}

#[test]
fn the_manuals_speaker_sends_its_attributes_and_the_links_own_next_hops() {
    let net = Uplinks::new();
    net.node.ip("address add 198.51.100.1 dev lo; address add 2001:db8:5::1 dev lo");
    let birds = [0, 1].map(|at| net.bird(at, "", ""));
    let agent = net.node.agent(&doc_block("yaml backup"));
    for address in ["198.51.100.1", "2001:db8:5::1"] {
        udp(&net.switches[1], &net.node, address, 100);
    }
    birds[0].until_path("198.51.100.0/24", "64501");
    birds[1].until_path("198.51.100.0/24", "64501 64501 64501");
    for wanted in ["med: 50", "(64501,100)", "(64501, 1, 2)", "next_hop: 2001:db8:b::2"] {
        birds[1].until_route("2001:db8:5::/48", wanted);
    }
    net.until_ways("a");
    until("it has both offers", || agent.show("routes 203.0.113.1").len() == 2);
    net.node.assert_transcript(&doc_block("console backup"));
    assert_contains(&agent.ask("show advertised c").exits(1), "no peer named \"c\"");
}

#[test]
fn filters_and_checks_on_the_path_are_listed_and_counted_as_they_are_now() {
    let net = Uplinks::new();
    let route = |last: u8, edit: &str| format!("route 198.51.100.{last}/32 unreachable {{ {edit} }};");
    let routes = [
        route(1, "bgp_path.prepend(64501);"),
        route(2, "bgp_path.prepend(64496); bgp_community.add((64500, 1));"),
        route(3, "bgp_path.prepend(64496); bgp_community.add((64500, 1)); bgp_community.add((64500, 666));"),
        route(4, "bgp_path.prepend(64497); bgp_community.add((64500, 1));"),
    ];
    let bird = net.bird(0, &routes.concat(), "");
    let agent = net.node.agent(&Uplinks::speaker("", &[""]));
    until_ignored(&agent, &["198.51.100.1/32 OwnAS"]);
    assert_eq!(agent.show("routes 198.51.100.3")[0]["communities"], json!(["64500:1", "64500:666"]));
    agent.edit(&Uplinks::speaker("", &["allowOwnAS: 1"]));
    agent.until_route("198.51.100.1/32", "state", "Installed");

    let narrow = "import: {routes: [0.0.0.0/0], communities: ['64500:1'], rejectCommunities: ['64500:666'], originASNs: [64496]}";
    agent.edit(&Uplinks::speaker("", &[narrow]));
    until("one route is left", || agent.show("routes").len() == 1);
    agent.until_route("198.51.100.2/32", "state", "Installed");
    let many: String = (0..=255).map(|last| route(last, "")).collect();
    for (routes, ignored) in [(many.as_str(), 258), ("", 2), (&many, 258)] {
        bird.reconfigure(&Uplinks::bird_config(0, routes, ""));
        agent.until_status("the count is of now", |status| status["bgp"]["peers"][0]["ignored"] == ignored);
    }

    agent.edit(&Uplinks::speaker("", &[""]));
    bird.reconfigure(
        &Uplinks::bird_config(0, "", "bgp_path.prepend(64497);").replace("graceful", "rs client; graceful"),
    );
    until_ignored(&agent, &["2001:db8:f::/48 FirstAS", "203.0.113.0/25 FirstAS"]);
    agent.edit(&Uplinks::speaker("", &["enforceFirstAS: false"]));
    net.until_ways("a");
}

#[test]
fn a_switch_that_drains_is_avoided_and_its_last_words_are_shown() {
    let net = Uplinks::new();
    let birds = [0, 1].map(|at| net.bird(at, "route 198.51.100.0/24 unreachable;", ""));
    let agent = net.node.agent(&Uplinks::speaker(OWN, &["localPreference: 200", ""]));
    net.until_ways("a");
    agent.until_route("198.51.100.0/24", "state", "Announced");
    assert_lacks(&net.node.our_routes(), "198.51.100.0/24");
    birds[0].reconfigure(&Uplinks::bird_config(0, "", "bgp_community.add((65535, 0));"));
    net.until_ways("b");
    birds[0].ask("disable node \"new line card\"");
    until_contains("shut down by its operator (6/2): \"new line card\"", || agent.until_object("speaker", "PeerDown"));
}

#[test]
fn a_prefix_that_no_peer_can_use_and_bfd_that_never_comes_up_are_not_ready() {
    let net = Uplinks::new();
    let bird = net.bird(0, "", "");
    let agent = net.node.start_agent(&Uplinks::speaker(OWN, &["export: {routes: [0.0.0.0/0]}"]), METRICS);
    let until_says = |wanted: &str| until_contains(wanted, || agent.until_object("speaker", "NotAnnounced"));
    until_says("no peer can use 2001:db8:5::/48, because no peer's export allows it");
    agent.edit(&Uplinks::speaker(OWN, &[""]));
    agent.until_ready();
    net.node.ip("address del 2001:db8:a::2/64 dev to-a");
    bird.until_route("2001:db8:5::/48", "via fe80::");
    net.node.set("ipv6/conf/to-a/disable_ipv6", 1);
    until_says("no IPv6 address on the link to a");
    let ipv4_only = format!(
        "protocol bgp node {{ local as 64500; neighbor 192.0.2.2 as 64501; {} ipv4 {{ import all; export none; }}; }}",
        Bird::EAGER
    );
    bird.reconfigure(&ipv4_only);
    until_says("a has not enabled IPv6 unicast");

    agent.edit(&Uplinks::speaker("", &["bfd: {}"]));
    assert_contains(&agent.until_object("speaker", "BFDDown"), "BFD with a (192.0.2.1) is not up");
    assert_contains(&net.node.http_get("127.0.0.1:9477", "/metrics"), "fibula_bgp_peer_bfd_down{peer=\"a\"} 1");
    Capture::start(&net.switches[0], "node udp port 3784").until("tos 0xc0");
}

#[test]
fn one_object_gives_each_node_its_own_as_and_peers() {
    let net = Uplinks::new();
    let birds = [0, 1].map(|at| net.bird(at, "", ""));
    let in_rack = |rack: &str| {
        format!("anyExternalAS: true, nodeSelector: {{matchLabels: {{rack: {rack}}}}}, timers: {{hold: 30s}}")
    };
    let manifest = Uplinks::speaker("asnLabel: example.com/asn", &[&in_rack("a"), &in_rack("b")])
        .replace("asn: 64501", "asn: 64999");
    let agent = net.node.start_agent(&manifest, "--node-label rack=b --node-label example.com/asn=64501");
    agent.until_ready();
    net.until_ways("b");
    assert_eq!(agent.show("peers").len(), 1);
    assert_contains(&birds[1].ask("show protocols all node"), "/30");
    drop(agent);
    let agent = net.node.start_agent(&manifest, "--node-label rack=b --node-label example.com/asn=none");
    assert_contains(&agent.until_object("speaker", "Mismatch"), "example.com/asn is \"none\"");
    drop(agent);
    let announcing = manifest.replace("asnLabel", "announce: {prefixes: [198.51.100.0/24]}, asnLabel");
    let agent = net.node.start_agent(&announcing, "--node-label rack=c");
    assert_contains(&agent.until_object("speaker", "NotAnnounced"), "this node has no peers");
}

#[test]
fn a_peer_that_could_never_work_is_refused_with_the_remedy() {
    let host = Host::new("node");
    for (fields, peer, wanted) in [
        (
            "",
            "import: {routes: ['::/0'], communities: ['1:2'], rejectCommunities: ['1:2']}",
            "rejectCommunities: 1:2 is in communities too",
        ),
        ("listenAddresses: ['2001:db8::1'],", "", "range: nobody in it can call"),
        ("timers: {hold: 30s},", "timers: {keepalive: 30s}", "shorter than hold, which is 30s"),
    ] {
        let spec = format!("asn: 1, {fields} peers: [{{name: a, asn: 2, range: 192.0.2.0/24, {peer}}}]");
        assert_contains(&host.fibula("validate -f -", &object("BGPSpeaker", "speaker", &spec)).exits(2), wanted);
    }
}

#[test]
fn what_is_only_for_our_as_stays_in_it_and_router_ids_may_repeat_outside() {
    let fabric = Fabric::new();
    let [node, inside, outside] = [1, 2, 3].map(|number| fabric.host(&format!("host-{number}"), number));
    let both_ways = format!("import: {ANY}, export: {ANY}");
    let _agent =
        node.start_agent(&speaker(1, "", &[peer(2, &both_ways), peer(3, &both_ways).replace("65001", "65003")]), "");
    let (inside, outside) = (RawPeer::establish(&inside, 9, 1), RawPeer::connect(&outside, 1));
    let mut greeting = open([192, 0, 2, 9].into(), 0);
    greeting.iter_mut().filter(|byte| **byte == 0xe9).for_each(|byte| *byte = 0xeb);
    outside.send(&[greeting, keepalive()].concat());
    let route = |from: u8, rest: &[u8]| {
        let next_hop = address(from).parse::<std::net::Ipv6Addr>().unwrap().octets();
        update(&[&[0x80, 14, 28, 0, 2, 1, 16][..], &next_hop, &[0, 48, 0x20, 1, 0x0d, 0xb8, 0, from], rest].concat())
    };
    let until_route =
        |peer: &RawPeer| std::iter::repeat_with(|| peer.until_message(2)).find(|body| body.len() > 20).unwrap();
    let (target, bandwidth) = ([0, 2, 0xfd, 0xe9, 0, 0, 0, 1], [0x40, 4, 0xfd, 0xe9, 0x4c, 0xee, 0x6b, 0x28]);
    inside.send(&route(2, &[&BASIC_ATTRIBUTES[..], &[0xc0, 16, 16], &bandwidth, &target].concat()));
    assert!(until_route(&outside).ends_with(&[&[0xc0, 16, 8][..], &target].concat()));
    outside.send(&route(3, &[0x40, 1, 1, 0, 0x40, 2, 6, 2, 1, 0, 0, 0xfd, 0xeb]));
    assert!(until_route(&inside).windows(7).any(|prefix| prefix == [48, 0x20, 1, 0x0d, 0xb8, 0, 3]));
}
