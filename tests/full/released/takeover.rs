//! This build takes over from the released agent with no packet lost, and then removes all that either made.

use super::node::Node;
use crate::lab::emergency::{self, Internet};
use crate::lab::released::network::Network;
use crate::lab::released::{Build, Interface};
use crate::lab::*;

/// Every server has these addresses, so a packet that takes the wrong route is lost to its flow.
const SERVICE: [&str; 2] = ["203.0.113.1", "2001:db8:5::1"];

/// Wires a host to the router's device `eth<number>`, on 192.0.2.(16 × number)/28 and 2001:db8:a:<number>::/64.
fn neighbour(router: &Host, number: u8) -> Host {
    let host = Host::new(&format!("host-{number}"));
    let ipv4 = |last: u8| format!("192.0.2.{}", 16 * number + last);
    let end = |last: u8| format!("eth{number} {}/28 2001:db8:a:{number}::{last}/64", ipv4(last));
    wire(router, &end(1), &host, &end(2));
    host.ip(&format!("route add default via {}; route add default via 2001:db8:a:{number}::1", ipv4(1)));
    host
}

#[test]
fn overlapping_matches_keep_steering_their_traffic() {
    let router = Host::new("router");
    router.forward();
    let clients = [0, 1, 2, 4].map(|number| neighbour(&router, number));
    let servers = [8, 9, 10, 11].map(|number| neighbour(&router, number));
    for (server, address) in servers.iter().flat_map(|server| SERVICE.map(|address| (server, address))) {
        server.ip(&format!("address add {address} dev lo"));
    }
    let route = |name: &str, server: u8, fields: &str| {
        let way =
            format!("destinations: [203.0.113.0/24, '2001:db8:5::/48'], nextHops: [{{via: '2001:db8:a:{server}::2'}}]");
        object("StaticRoute", name, &format!("{way}, {fields}"))
    };
    let (first_two, first_three) = ("[192.0.2.0/27, '2001:db8:a::/63']", "[192.0.2.0/26, '2001:db8:a::/62']");
    let manifest = [
        route("three-fields", 8, &format!("match: {{sources: {first_two}, protocol: UDP, inputDevice: eth0}}")),
        route("two-fields", 9, &format!("match: {{sources: {first_two}, protocol: UDP}}")),
        // The order of equals is arbitrary, so these two lead the same way.
        route("one-field", 10, &format!("match: {{sources: {first_three}}}")),
        route("another-field", 10, "match: {inputDevice: eth2}"),
        route("no-match", 11, ""),
    ]
    .concat();
    let node = Node::new(&router);
    let mut agent = Build::released().start_agent(&router, &manifest, "");
    agent.until_ready();
    let pairs = clients.iter().zip(&servers);
    let flows = Vec::from_iter(pairs.flat_map(|(client, server)| SERVICE.map(|to| Flow::start(client, server, to))));

    agent.restart();
    flows.into_iter().for_each(Flow::assert_lost_nothing);

    // Rules may have moved. If so, none of the old ones is left.
    let taken_over = router.snapshot();
    drop(agent);
    node.assert_cleans_up();
    router.apply(&manifest);
    assert_eq!(taken_over, router.snapshot());
}

#[test]
fn the_translator_and_what_bgp_learned_outlast_the_agent_at_each_end() {
    let (net, manifest) = (Network::new(), Network::manifest(""));
    let nodes = [&net.relay, &net.server].map(Node::new);
    let with_extra = manifest.clone() + &Network::advertised("extra", "203.0.113.3", "2001:db8:179::3");
    let with_extra = with_extra.replace("prefixes: [", "prefixes: [203.0.113.64/26, ");
    let [mut relay, mut server] =
        [&net.relay, &net.server].map(|host| Build::released().start_agent(host, &with_extra, ""));
    let extras = ["203.0.113.3", "203.0.113.64/26"];
    extras.into_iter().for_each(|extra| net.relay.until_routes_contain(extra));
    let flows = net.flows();

    // Only an agent that knows the release's marks removes what was withdrawn while none ran.
    relay.daemon.stop();
    server.edit(&manifest);
    until("the server has the edit", || !server.status()["objects"].to_string().contains("extra"));
    let relay = net.relay.agent(&manifest);
    extras.into_iter().for_each(|extra| net.relay.until_routes_lack(extra));
    flows.iter().for_each(Flow::until_more_arrive);

    server.restart();
    relay.until_ready();
    relay.until_route("203.0.113.128/25", "state", "Installed");
    relay.until_mappings(&["203.0.113.1=2001:db8:200::2", "203.0.113.2=2001:db8:179::2"]);
    flows.into_iter().for_each(Flow::assert_lost_nothing);

    drop((relay, server));
    nodes.iter().for_each(Node::assert_cleans_up);
}

#[test]
fn cleanup_needs_no_agent_of_this_build_to_have_run() {
    let net = Network::new();
    let nodes = [&net.relay, &net.server].map(Node::new);
    let agents = nodes.each_ref().map(|node| Build::released().start_agent(node.host, &Network::manifest(""), ""));
    net.flows().into_iter().for_each(Flow::assert_lost_nothing);
    drop(agents);
    nodes.iter().for_each(Node::assert_cleans_up);
}

#[test]
fn a_site_gets_help_from_a_provider_of_the_other_build_before_and_after_its_upgrade() {
    let (net, manifest) = (Internet::new(false), emergency::manifest(false));
    let node = Node::new(net.router("site"));
    let lose_upstream = |site: &Agent<'_>, provider: &Build| {
        let near = provider.start_agent(net.router("near"), &manifest, "--node-label role=provider");
        near.until_ready();
        until_contains(emergency::WORLD[1], || near.host.our_routes());
        site.until_exchange("Standby", "");
        net.set_link("site-border", false);
        let mut report = Interface::default();
        report.add_json("status $.exchange", &site.until_exchange("Peered", ""));
        net.assert_connected();
        net.set_link("site-border", true);
        site.until_exchange("Standby", "");
        net.assert_connected();
        report
    };
    let mut site = Build::released().start_agent(node.host, &manifest, "");
    lose_upstream(&site, &Build::current()).assert_equals("emergency");

    // A restart during an emergency interrupts it, as the manual says, so this one comes between two.
    let flows = emergency::SERVER.map(|address| Flow::start(&net.office, net.router("as300"), address));
    site.restart();
    site.until_exchange("Standby", "");
    flows.into_iter().for_each(Flow::assert_lost_nothing);

    // The released agent need not understand what this build left.
    net.router("near").cleanup();
    lose_upstream(&site, &Build::released()).assert_keeps("emergency");
    drop(site);
    node.assert_cleans_up();
}
