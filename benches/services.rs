//! From a Service to its IPv4 address.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use crate::lab::*;
use crate::{at_most, cpu_seconds, figure, median, memory, percentile, within};

fn service(name: &str, annotations: &str) -> String {
    format!(
        "---\n{{apiVersion: v1, kind: Service, metadata: {{name: {name}, annotations: {{{annotations}}}}}, spec: {{ports: [{{port: 7}}]}}}}\n"
    )
}

pub fn run() {
    first_answer();
    let [few, many] = [500, 5000].map(all_at_once);
    at_most("5,000 Services over 500: time", many[0] / few[0], "", 15.0);
    at_most("5,000 Services over 500: the controller's processor time", many[1] / few[1], "", 15.0);
}

/// The server has every ClusterIP itself, so that kube-proxy's time is not counted.
fn first_answer() {
    let (cluster, net) = (Cluster::start(), Relay::new());
    cluster.allow_services();
    cluster.add(&net.relay, "role: cluster-border");
    net.relay.ip("route add 2001:db8:fffe::/112 via 2001:db8:1::2");
    net.v6.ip("route add local 2001:db8:fffe::/112 dev lo");
    let _router = net.route_ipv4_by_bgp();
    let _running = (cluster.services_controller(), net.relay.cluster_agent(""));
    cluster.kubectl().apply(&read("examples/ipv4-services/cluster.yaml"));
    cluster.kubectl().run("wait --for=condition=Ready --timeout=60s bgp/cluster-border ipv4pool/public");
    let times = Vec::from_iter((1..16).map(|last| {
        let address = format!("192.0.2.{last}");
        let client = net.client.enter(|| UdpSocket::bind("0.0.0.0:0").unwrap());
        client.connect((address.as_str(), 7)).and(client.set_read_timeout(Some(Duration::from_millis(5)))).unwrap();
        let manifest = service(
            &format!("web-{last}"),
            &format!("fibula.dev/ipv4-pool: public, fibula.dev/ipv4-address: {address}"),
        );
        let started = Instant::now();
        cluster.kubectl().try_run("create --validate=false -f -", &manifest).exits(0);
        // Only the server says that the port is closed.
        let is_answered = || {
            client
                .send(&[0])
                .and_then(|_| client.recv(&mut [0]))
                .is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused)
        };
        within(60, is_answered).unwrap();
        started.elapsed().as_secs_f64()
    }));
    figure("from kubectl's start to the first answer, median of 15", median(times.clone()), "s");
    at_most("the worst of those", percentile(times, 1.0), "s", 1.0);
}

/// Returns how long the controller takes from its start until every Service has its mapping, and its processor time until
/// each of those has its status too.
fn all_at_once(count: usize) -> [f64; 2] {
    let cluster = Cluster::start();
    let kubectl = cluster.kubectl();
    cluster.allow_services();
    let services = (0..count).map(|number| service(&format!("web-{number}"), "fibula.dev/ipv4-pool: public"));
    let pool = object("IPv4Pool", "public", "addresses: [198.18.0.0/19]");
    kubectl.try_run("create --validate=false -f -", &(pool + &String::from_iter(services))).exits(0);
    let controller = cluster.services_controller();
    let is_done = || {
        // Reading a long log too often would take a core from the API server.
        std::thread::sleep(Duration::from_millis(count as u64 / 20));
        controller.log().matches(" leads to ").count() == count
    };
    let time = within(600, is_done).unwrap();
    figure(&format!("{count} Services: until all have mappings"), time, "s");

    let writes = || cluster.writes().iter().filter(|resource| *resource != "leases").count();
    let writes_in = |seconds: u64| {
        let before = writes();
        std::thread::sleep(Duration::from_secs(seconds));
        writes() - before
    };
    // Each mapping has still to get its status.
    while writes_in(6) > 0 {}
    let before = cpu_seconds(controller.pid());
    at_most("writes in 30 s when idle", writes_in(30) as f64, "", 0.0);
    figure("the controller's share of a core then", (cpu_seconds(controller.pid()) - before) / 0.3, "%");
    figure("its memory", memory(controller.pid(), "VmRSS"), "MiB");
    [time, before]
}
