//! A rolling upgrade from the release, against a real API server.

use serde_json::Value;

use super::node::Node;
use crate::lab::released::network::Network;
use crate::lab::released::output::METRICS_ADDRESS;
use crate::lab::released::{Build, Interface};
use crate::lab::*;

fn blackhole(name: &str, destination: &str) -> String {
    object("StaticRoute", name, &format!("type: Blackhole, destinations: ['{destination}']"))
}

fn released_cluster() -> Cluster {
    let cluster = Cluster::start_bare();
    cluster.install(&Build::released().source);
    cluster
}

fn start_controller(cluster: &Cluster, build: &Build) -> Daemon {
    cluster.controller_of(&build.program, &format!("--lease-duration 6s --metrics-address {METRICS_ADDRESS}"))
}

/// Edits a route that is on both nodes, and waits until it and everything else is ready.
#[track_caller]
fn edit(cluster: &Cluster, net: &Network, destination: &str) {
    cluster.kubectl().apply(&blackhole("everywhere", destination));
    cluster.kubectl().until_status("sroute/everywhere", "Ready", "2/2");
    [&net.relay, &net.server].into_iter().for_each(|node| assert_contains(&node.our_routes(), destination));
    cluster.kubectl().run("wait --for=condition=Ready --timeout=90s fibula --all");
}

/// The controller must have written a status by now.
fn controller_metrics(cluster: &Cluster) -> Interface {
    let mut interface = Interface::default();
    interface.add_metrics(&cluster.host);
    interface
}

fn objects(cluster: &Cluster, resource: &str) -> Vec<Value> {
    cluster.kubectl().try_run(&format!("get {resource} -o json"), "").json()["items"].as_array().unwrap().clone()
}

/// Whether `whole` has every key and value of `part`.
fn contains(whole: &Value, part: &Value) -> bool {
    match (whole, part) {
        (_, Value::Object(fields)) => fields.iter().all(|(key, field)| contains(&whole[key], field)),
        (Value::Array(all), Value::Array(items)) => {
            all.len() == items.len() && all.iter().zip(items).all(|(whole, part)| contains(whole, part))
        }
        _ => whole == part,
    }
}

#[test]
fn the_crds_the_controller_and_then_each_agent_are_upgraded_under_traffic() {
    let (released, current) = (Build::released(), Build::current());
    let (cluster, net) = (released_cluster(), Network::new());
    [&net.relay, &net.server].into_iter().for_each(|host| cluster.add(host, ""));
    let nodes = [&net.relay, &net.server].map(Node::new);
    let mut controller = start_controller(&cluster, &released);
    let mut agents = nodes.each_ref().map(|node| node.host.cluster_agent_of(&released.program, ""));
    cluster.kubectl().apply(&Network::manifest(""));
    edit(&cluster, &net, "198.51.100.1");
    controller_metrics(&cluster).assert_equals("controller");
    let flows = net.flows();

    cluster.install(&current.source);
    edit(&cluster, &net, "198.51.100.2");

    controller.stop();
    let _controller = start_controller(&cluster, &current);
    edit(&cluster, &net, "198.51.100.3");
    controller_metrics(&cluster).assert_keeps("controller");
    // These come from what the released agents report.
    cluster.kubectl().until("bgpspeaker/relay", "has its session", |speaker| speaker["status"]["established"] == 1);
    cluster.kubectl().until("translator/border", "has learned", |found| found["status"]["mappings"]["learned"] == 1);
    for report in objects(&cluster, "fibulanodes") {
        let opened: fibula::api::FibulaNodeStatus = serde_json::from_value(report["status"].clone()).unwrap();
        assert!(contains(&serde_json::json!(opened), &report["status"]), "{opened:?} lacks part of {report}");
    }

    for (agent, destination) in agents.iter_mut().zip(["198.51.100.4", "198.51.100.5"]) {
        agent.daemon.stop();
        *agent = agent.host.cluster_agent("");
        agent.until_ready();
        edit(&cluster, &net, destination);
    }
    flows.into_iter().for_each(Flow::assert_lost_nothing);

    drop(agents);
    nodes.iter().for_each(Node::assert_cleans_up);
}

#[test]
fn the_released_examples_stay_valid_and_whole_under_the_new_crds() {
    let (cluster, examples) = (released_cluster(), Build::released().source + "/examples");
    let kubectl = cluster.kubectl();
    for folder in [".", "bgp", "dynamic-link", "emergency", "exchange", "paths"] {
        kubectl.run(&format!("apply --validate=false -f {examples}/{folder}"));
    }
    let stored = objects(&cluster, "fibula");
    cluster.install(&Build::current().source);

    // The server drops the fields that a CRD lacks as it reads, and checks the rest as it writes.
    let read = objects(&cluster, "fibula");
    assert!(contains(&Value::from(read.clone()), &Value::from(stored.clone())), "{read:#?} lacks part of {stored:#?}");
    kubectl.run("label fibula --all upgraded=true");
    for object in stored {
        cluster.host.fibula("validate -f -", &object.to_string()).exits(0);
    }
}

#[test]
fn a_generation_that_the_release_rolled_back_is_not_tried_again() {
    let (released, cluster) = (Build::released(), released_cluster());
    let (kubectl, host) = (cluster.kubectl(), cluster.node("one", ""));
    let node = Node::new(&host);
    let mut controller = start_controller(&cluster, &released);
    let mut agent = host.cluster_agent_of(&released.program, "");
    kubectl.apply(&blackhole("guard", "203.0.113.0/24"));
    kubectl.until_status("sroute/guard", "Ready", "1/1");
    kubectl.apply(&blackhole("guard", Cluster::ADDRESS));
    kubectl.until_status("sroute/guard", "RolledBack", "0/1");

    // Another try would drop these packets.
    let flow = Flow::start(&host, &cluster.host, Cluster::ADDRESS);
    cluster.install(&Build::current().source);
    controller.stop();
    let _controller = start_controller(&cluster, &Build::current());
    agent.daemon.stop();
    let agent = host.cluster_agent("");
    agent.until_object("guard", "RolledBack");
    // Once this is ready, the new agent has reported and the new controller has read it.
    kubectl.apply(&blackhole("later", "198.51.100.0/24"));
    kubectl.until_status("sroute/later", "Ready", "1/1");
    kubectl.until_status("sroute/guard", "RolledBack", "0/1");
    assert_contains(&host.our_routes(), "203.0.113.0/24");

    kubectl.apply(&blackhole("guard", "192.0.2.0/24"));
    kubectl.until_status("sroute/guard", "Ready", "1/1");
    host.until_routes_lack("203.0.113.0/24");
    flow.assert_lost_nothing();
    drop(agent);
    node.assert_cleans_up();
}
