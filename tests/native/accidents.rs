//! Slips that would remove everything.

use nix::sys::signal::Signal;

use crate::lab::*;
use crate::routes::route;

fn drop_route(last: u8, placement: &str) -> String {
    route(&format!("drop-{last}"), &format!("destinations: [198.51.100.{last}], type: Blackhole, {placement}"))
}

const EDGE: &str = "nodeSelector: {matchLabels: {role: edge}}";

#[test]
fn a_forgotten_label_removes_nothing_until_someone_insists() {
    let node = Host::new("node");
    let manifest = drop_route(1, EDGE) + &drop_route(2, "");
    let apply = |flags: &str| node.fibula(&format!("apply -f - {flags}"), &manifest);
    apply("--node-label role=edge,rack=a").exits(0);
    let whole = node.our_routes();
    for flags in ["", "--node-label rack=a"] {
        let output = apply(flags).exits(2);
        ["--node-label role=edge", "StaticRoute/drop-1 would be removed", "--force"]
            .into_iter()
            .for_each(|part| assert_contains(&output, part));
    }
    assert_contains(&node.fibula("plan -f -", &manifest).exits(0), "warning: this node last had");
    node.start_agent(&manifest, "").until_warning("this node last had");
    assert_eq!(node.our_routes(), whole);

    apply("--node-label role=edge").exits(0);
    apply("--force").exits(0);
    assert_lacks(&node.our_routes(), "198.51.100.1");
    apply("").exits(0);
}

#[test]
fn an_agents_flags_are_remembered_too_but_a_new_value_or_a_cleanup_is_no_accident() {
    let node = Host::new("node");
    let manifest = drop_route(1, EDGE) + &drop_route(2, "nodeName: node");
    node.start_agent(&manifest, "--node-label role=edge").until_ready();
    assert_contains(&node.try_apply(&manifest).exits(2), "--node-label role=edge");
    node.fibula("apply -f - --node-label role=core", &manifest).exits(0);
    let nameless = || node.feed(&format!("env -u NODE_NAME {FIBULA} apply -f - --node-label role=core"), &manifest);
    assert_contains(&nameless().exits(2), "--node-name node");
    node.cleanup();
    assert_eq!(std::fs::read_dir(node.folder.path().join("state")).unwrap().count(), 0);
    assert_contains(&nameless().exits(0), "none of the objects applies");
}

#[test]
fn an_agent_that_no_object_selects_says_so() {
    let node = Host::new("node");
    let agent = node.agent(&drop_route(1, EDGE));
    assert_contains(&node.fibula("status", "").exits(0), "note: none of the objects applies to the node node");
    until_contains("none of the objects applies", || agent.daemon.log());
}

#[test]
fn sighup_rereads_the_files_even_if_they_look_the_same() {
    let node = Host::new("node");
    let agent = node.start_agent(&(drop_route(1, "") + &drop_route(2, "metric: -1")), "");
    agent.until_object("drop-1", "Ready");
    agent.daemon.signal(Signal::SIGHUP);
    until("the fault is logged again", || agent.daemon.log().matches("objects.yaml:10").count() == 2);
    agent.until_object("drop-1", "Ready");
}

#[test]
fn the_empty_list_of_a_failed_kubectl_removes_nothing_until_someone_insists() {
    let node = Host::new("node");
    let failed = "---\napiVersion: v1\nitems: []\nkind: List\nmetadata:\n  resourceVersion: \"\"\n";
    let agent = node.agent(&(drop_route(1, "") + &drop_route(2, "")));
    let whole = node.our_routes();
    agent.edit(failed);
    agent.until_warning("what `kubectl get` prints when it fails");
    drop(agent);
    for manifest in [failed.to_owned(), drop_route(1, "") + failed] {
        assert_contains(&node.try_apply(&manifest).exits(2), "add --force");
    }
    assert_eq!(node.our_routes(), whole);
    node.fibula("apply -f - --force", failed).exits(0);
    assert_eq!(node.our_routes(), "");
}

#[test]
fn a_doubtful_value_is_installed_with_a_warning() {
    let (node, manifest) = (Host::new("node"), route("zero", "destinations: [0.0.0.0], type: Blackhole"));
    assert_contains(&node.try_apply(&manifest).exits(0), "0.0.0.0 alone is a host route");
    assert_contains(&node.agent(&manifest).daemon.log(), "0.0.0.0 alone is a host route");
}
