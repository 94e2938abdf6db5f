//! Taking over SRv6, MPLS and one-way links from the released agent, and the output that only they give.

use std::process::Command;

use super::node::Node;
use crate::lab::released::output::METRICS_ADDRESS;
use crate::lab::released::{Build, Interface};
use crate::lab::satellite::{Satellite, dynamic_feeds, dynamic_receiver};
use crate::lab::*;

const SRV6_ROUTERS: [&str; 3] = ["r1", "r2", "r3"];

#[test]
fn srv6_mpls_and_one_way_links_are_taken_over() {
    let control_plane = || (Cluster::for_guest(&SRV6_ROUTERS), String::new());
    in_own_guest(control_plane, |(_, cluster)| &cluster.host, |_| in_the_guest());
}

fn in_the_guest() {
    let (switch, mut outputs) = (Host::guest_switch(), Outputs::default());
    srv6(&switch, &mut outputs);
    mpls(&mut outputs);
    static_link();
    dynamic_link(&mut outputs);
    outputs.released.assert_equals("full-kernel");
    outputs.current.assert_keeps("full-kernel");
}

#[derive(Default)]
struct Outputs {
    released: Interface,
    current: Interface,
}

impl Outputs {
    fn add(&mut self, agent: &Agent<'_>, commands: &[&str]) {
        let interface = if agent.program == FIBULA { &mut self.current } else { &mut self.released };
        commands.iter().for_each(|command| interface.add_command(agent.host, &agent.program, command, ""));
        interface.add_metrics(agent.host);
    }
}

/// Builds the network of one of the release's examples, and returns its manifest.
fn example(name: &str) -> String {
    let examples = Build::released().source + "/examples";
    let script = format!("set -e; source {examples}/demo/networks.sh; network_{name}");
    run(Command::new("bash").args(["-c", &script]), "").exits(0);
    std::fs::read_to_string(format!("{examples}/{name}.yaml")).unwrap()
}

/// Where an agent gets its objects.
#[derive(Clone, Copy)]
enum Source<'a> {
    Cluster,
    Manifest(&'a str),
}

impl Source<'_> {
    fn start_agent<'a>(self, build: &Build, host: &'a Host) -> Agent<'a> {
        let flags = format!("--metrics-address {METRICS_ADDRESS}");
        match self {
            Self::Cluster => host.cluster_agent_of(&build.program, &flags),
            Self::Manifest(manifest) => build.start_agent(host, manifest, &flags),
        }
    }

    /// Stops the released agent, and starts this build's.
    fn upgrade(self, agent: &mut Agent<'_>) {
        agent.daemon.stop();
        *agent = self.start_agent(&Build::current(), agent.host);
        agent.until_ready();
    }
}

/// Upgrades each host in turn under traffic, and cleans up. `look` sees each agent before and after.
fn take_over(hosts: &[Host], source: Source<'_>, flows: impl FnOnce() -> Vec<Flow>, mut look: impl FnMut(&Agent<'_>)) {
    let nodes = Vec::from_iter(hosts.iter().map(Node::new));
    let mut agents = Vec::from_iter(hosts.iter().map(|host| source.start_agent(&Build::released(), host)));
    agents.iter().for_each(Agent::until_ready);
    nodes.iter().for_each(|node| assert_eq!(node.state_files().len(), 1, "{} has no journal", node.host.name));
    let flows = flows();
    for agent in &mut agents {
        look(agent);
        source.upgrade(agent);
        look(agent);
    }
    flows.into_iter().for_each(Flow::assert_lost_nothing);
    drop(agents);
    nodes.iter().for_each(Node::assert_cleans_up);
}

/// IPv4 one way and IPv6 the other, between the sites of an example.
fn flows_between(sites: [&str; 2]) -> Vec<Flow> {
    let [a, b] = sites.map(Host::named);
    vec![Flow::start(&a, &b, "198.51.100.2"), Flow::start(&b, &a, "2001:db8:a::2")]
}

/// The example, with tunnel sources, links, and a computed path for the flow from site A.
fn srv6_example() -> String {
    let mut manifest = example("srv6");
    for (from, to) in [(1, 2), (2, 3)] {
        let (node, subnet) = (format!("  nodeName: r{from}\n  sids:"), format!("2001:db8:{from}{to}"));
        let link = format!("device: eth1, neighbor: r{to}, sid: '2001:db8:f:{from}::e', nextHop: '{subnet}::{to}'");
        let fields = format!("  tunnelSource: '{subnet}::{from}'\n  links: [{{{link}, capacity: 1G}}]\n");
        manifest = manifest.replace(&node, &(fields + &node));
    }
    let route = "nodeName: r1, destinations: [198.51.100.0/24], match: {protocol: UDP}, path: {to: r3, bandwidth: 1M}";
    manifest + &object("SRv6Route", "computed", route)
}

/// Only in a cluster is a computed path measured, and stored in the FibulaNode.
fn srv6(switch: &Host, outputs: &mut Outputs) {
    let kubectl = Kubectl(switch);
    kubectl.apply(&srv6_example());
    let routers = SRV6_ROUTERS.map(Host::named);
    routers.iter().zip(2..).for_each(|(router, number)| router.join(switch, number));
    let mut placed_at = Vec::new();
    let look = |agent: &Agent<'_>| {
        if agent.host.name == "r1" {
            until_contains(r#""rate""#, || agent.ask("show paths -o json").stdout);
            until("every link is known", || !agent.ask("show topology -o json").exits(0).contains("fault"));
            let time = agent.status()["srv6"]["paths"][0]["changedAt"].as_str().unwrap().to_owned();
            kubectl
                .until("fibulanode/r1", "has the path", |node| node["status"]["srv6"]["paths"][0]["changedAt"] == time);
            placed_at.push(time);
            outputs.add(agent, &["status", "show paths", "show topology"]);
        }
    };
    take_over(&routers, Source::Cluster, || flows_between(["site-a", "site-b"]), look);
    assert_eq!(placed_at[0], placed_at[1], "the path was computed again, and not read from the FibulaNode");
}

fn mpls(outputs: &mut Outputs) {
    let manifest = example("mpls");
    let look = |agent: &Agent<'_>| {
        if agent.host.name == "core" {
            outputs.add(agent, &["show lsps", "explain --label 100 --input-device eth0"]);
        }
    };
    let routers = ["edge-a", "core", "edge-b"].map(Host::named);
    take_over(&routers, Source::Manifest(&manifest), || flows_between(["host-a", "host-b"]), look);
}

fn static_link() {
    let manifest = example("one-way-link");
    let hosts @ [feed, ship] = &["uplink", "ship-1"].map(Host::named);
    let flows = || vec![Flow::start(ship, feed, "198.51.100.1"), Flow::start(feed, ship, "198.51.100.2")];
    take_over(hosts, Source::Manifest(&manifest), flows, |_| {});
}

fn dynamic_link(outputs: &mut Outputs) {
    let net = Satellite::new();
    let nodes = [&net.feeds[0], &net.ships[0]].map(Node::new);
    // A feed has three intervals to restart in. The receiver starts first, so that it hears the first HELLO.
    let manifests =
        [dynamic_feeds("GRE", 1, "").replace("helloInterval: 1s", "helloInterval: 120s"), dynamic_receiver("")];
    let [of_feed, of_receiver] = manifests.each_ref().map(|manifest| Source::Manifest(manifest));
    let mut receiver = of_receiver.start_agent(&Build::released(), &net.ships[0]);
    receiver.until_object("satellite", "NoLease");
    let mut feed = of_feed.start_agent(&Build::released(), &net.feeds[0]);
    receiver.until_ready();
    let address = receiver.host.until_link_address();
    let flows =
        [Flow::start(receiver.host, feed.host, "198.51.100.1"), Flow::start(feed.host, receiver.host, &address)];
    nodes.iter().for_each(|node| assert_contains(&node.state_files().join(" "), "-leases.json"));
    [&feed, &receiver].into_iter().for_each(|agent| outputs.add(agent, &["status", "show leases"]));

    // With the other end frozen, a lease can come only from the file.
    let upgrade_alone = |source: Source<'_>, agent: &mut Agent<'_>, other: &Agent<'_>| {
        other.daemon.freeze();
        source.upgrade(agent);
        assert_eq!(agent.show("leases")[0]["address"], address);
        other.daemon.thaw();
    };
    upgrade_alone(of_feed, &mut feed, &receiver);
    upgrade_alone(of_receiver, &mut receiver, &feed);
    [&feed, &receiver].into_iter().for_each(|agent| outputs.add(agent, &["status", "show leases"]));
    flows.into_iter().for_each(Flow::assert_lost_nothing);

    drop((feed, receiver));
    nodes.iter().for_each(Node::assert_cleans_up);
}
