//! `apply --revert-after` and `confirm`.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::lab::*;
use crate::routes::{BOTH, route, two_uplinks};

fn working() -> String {
    route("far", &format!("{BOTH}, nextHops: [{{via: '2001:db8:a::2'}}]"))
}

fn cutting() -> String {
    route("far", &format!("{BOTH}, type: Blackhole"))
        + &route("new", "destinations: [0.0.0.0/0], match: {mark: 1}, nextHops: [{via: 192.0.2.2}]")
}

/// The process that waits, from what `apply` printed.
fn waiting_process(output: &str) -> Pid {
    Pid::from_raw(output.split("`kill ").nth(1).unwrap().split('`').next().unwrap().parse().unwrap())
}

#[track_caller]
fn until_undone(node: &Host, before: &str) {
    until_contains("no agent is running in", || node.fibula("status", "").stderr);
    assert_eq!(node.snapshot(), before);
    assert_contains(&node.fibula("confirm", "").exits(1), "nothing waits to be confirmed");
}

#[test]
fn a_confirmed_change_stays_and_the_next_apply_can_follow_at_once() {
    let (node, far) = two_uplinks();
    let output = node.fibula("apply -f - --revert-after 1h", &working()).exits(0);
    assert_contains(&output, "run `fibula confirm` within 3600 s");
    tcp(&node, &far, "198.51.100.1");
    assert_contains(&node.fibula("status", "").exits(1), "a change is undone in 35");
    for command in ["apply -f -", "apply -f - --revert-after 1h", "cleanup"] {
        assert_contains(&node.fibula(command, NOTHING).exits(2), "run `fibula confirm`");
    }
    node.fibula("confirm", "").exits(0);
    assert_contains(&node.try_apply(&working()).exits(0), "No changes.");
}

#[test]
fn the_change_is_undone_although_its_session_hangs_and_nobody_reads_its_output() {
    let (node, far) = two_uplinks();
    node.apply(&working());
    let (before, folder) = (node.snapshot(), node.folder.path().display());
    // More output than a pipe holds, as on a terminal whose connection has just been cut.
    let many = Vec::from_iter((0..2000).map(|number| format!("2001:db8:7:{number:x}::/64")));
    let manifest = cutting() + &route("many", &format!("destinations: {many:?}, type: Blackhole"));
    std::fs::write(format!("{folder}/objects"), manifest).unwrap();
    let script = format!("{FIBULA} apply -f {folder}/objects -o json --revert-after 3s | sleep 1000");
    std::fs::write(format!("{folder}/session"), script).unwrap();
    let monitor = Monitor::start(&node);
    let first_write = monitor.time_new_route();
    let session = node.start(&format!("setsid bash {folder}/session"));
    first_write.join().unwrap();
    let group = Pid::from_raw(-(session.pid() as i32));
    kill(group, Signal::SIGSTOP).unwrap();
    until_undone(&node, &before);
    kill(group, Signal::SIGKILL).unwrap();
    tcp(&node, &far, "2001:db8:5::1");
}

#[test]
fn a_hangup_changes_nothing_and_a_kill_undoes_it_at_once_with_the_nodes_labels() {
    let (node, _far) = two_uplinks();
    let labelled = working().replace("spec: {", "spec: {nodeSelector: {matchLabels: {role: edge}}, ");
    node.fibula("apply -f - --node-label role=edge", &labelled).exits(0);
    let before = node.snapshot();
    let process = waiting_process(&node.fibula("apply -f - --revert-after 1h", &cutting()).exits(0));
    kill(process, Signal::SIGHUP).unwrap();
    assert_contains(&node.fibula("status", "").stderr, "a change is undone in");
    kill(process, Signal::SIGTERM).unwrap();
    until_undone(&node, &before);
    assert_contains(&node.try_apply(&labelled).exits(2), "--node-label role=edge");
}

#[test]
fn a_translator_that_was_removed_or_added_is_undone_whole() {
    let net = Relay::new();
    let bare = net.relay.snapshot();
    net.relay.fibula("apply -f - --revert-after 100ms", &Relay::manifest("")).exits(0);
    until_undone(&net.relay, &bare);

    net.relay.apply(&Relay::manifest(""));
    let installed = net.relay.our_routes();
    net.relay.fibula("apply -f - --revert-after 100ms", NOTHING).exits(0);
    until_contains("no agent is running in", || net.relay.fibula("status", "").stderr);
    assert_eq!(net.relay.our_routes(), installed);
    tcp(&net.client, &net.server, Relay::SERVER);
}

#[test]
fn the_manuals_example_is_what_happens() {
    two_uplinks().0.assert_transcript(&doc_block("console revert"));
}
