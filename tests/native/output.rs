//! What the commands print, whole. The expected text is in `snapshots/`.

use insta::assert_snapshot;

use crate::backups::backup;
use crate::lab::*;
use crate::routes::{BOTH, route, two_uplinks};

const DROP: &str = "destinations: [198.51.100.0/24], type: Blackhole";

/// Runs each command with the manifest as its standard input, and gives what a terminal would show.
fn transcript(node: &Host, commands: &[&str], manifest: &str) -> String {
    let run = |command: &&str| {
        let ran = node.fibula(command, manifest);
        format!("$ fibula {command}\n{}{}[exit {}]\n\n", ran.stderr, ran.stdout, ran.code.unwrap())
    };
    commands.iter().map(run).collect::<String>().replace(node.folder.path().to_str().unwrap(), "…")
}

#[test]
fn help() {
    assert_snapshot!(transcript(&Host::new("any"), &["--help", "apply --help", "show --help"], ""));
}

#[test]
fn a_relay_from_validate_to_cleanup() {
    let commands = [
        "validate -f -",
        "plan -f -",
        "apply -f -",
        "status -f -",
        "show mappings -f -",
        "explain -f - 203.0.113.2 192.0.2.1",
        "explain -f - 203.0.113.2 192.0.2.99",
        "show peers -f -",
        "cleanup",
    ];
    assert_snapshot!(transcript(&Relay::new().relay, &commands, &Relay::manifest("")));
}

#[test]
fn a_relay_with_an_agent() {
    let net = Relay::new();
    let _agent = net.relay.agent(&Relay::manifest(""));
    let commands = [
        "status",
        "status -o json",
        "show mappings",
        "show peers",
        "show ignored",
        "show leases",
        "show paths",
        "confirm",
    ];
    assert_snapshot!(transcript(&net.relay, &commands, ""));
}

#[test]
fn bad_objects() {
    let host = Host::new("any");
    let errors = BAD_OBJECTS.iter().map(|bad| host.fibula("validate -f -", &object(bad.kind, "bad", bad.spec)).stderr);
    assert_snapshot!(errors.collect::<String>());
}

#[test]
fn status_from_files() {
    let (node, _far) = two_uplinks();
    let manifest = backup("");
    let status = |manifest: &str| transcript(&node, &["status -f -"], manifest);
    assert_snapshot!("status_before_apply", status(&manifest));
    assert_eq!(node.our_routes(), "");
    node.apply(&manifest);
    assert_snapshot!("status_with_and_without_the_object", status(&manifest) + &status(NOTHING));
    node.ip("route add 198.51.100.0/24 via 192.0.2.2 metric 5");
    assert_snapshot!("status_when_shadowed", status(&manifest));
}

#[test]
fn show_routes() {
    let (node, far) = two_uplinks();
    let primary = route("primary", &format!("{BOTH}, nextHops: [{{via: '2001:db8:a::2'}}]"));
    let lost = route("lost", "destinations: [198.51.100.0/25], nextHops: [{device: none}]");
    let agent = node.start_agent(&(primary + &backup("") + &lost), "");
    agent.until_object("backup", "Ready");
    assert_snapshot!(transcript(&node, &["show routes 198.51.100.1"], ""));
    far.ip("link set eth0 down");
    agent.until_object("primary", "DeviceDown");
    assert_snapshot!("show_routes_after_carrier_loss", transcript(&node, &["show routes 2001:db8:5::1 -o json"], ""));
}

#[test]
fn explain() {
    let (node, _far) = two_uplinks();
    let web = "destinations: [198.51.100.0/24], nextHops: [{via: 192.0.2.2}], match: {protocol: TCP, destinationPorts: [443]}";
    let _agent = node.agent(&(route("drop", DROP) + &route("web", web)));
    let commands = [
        "explain 192.0.2.1 198.51.100.7",
        "explain 192.0.2.1 198.51.100.7 --protocol tcp --destination-port 443",
        "explain 192.0.2.1 192.0.2.2",
        "explain 192.0.2.2 192.0.2.1",
        "explain 192.0.2.2 198.51.100.7",
        "explain 2001:db8:77::1 2001:db8:77::2 --input-device lo",
    ];
    assert_snapshot!(transcript(&node, &commands, ""));
}

#[test]
fn a_plan_changes_nothing() {
    let (node, _far) = two_uplinks();
    node.apply(&(route("edited", DROP) + &route("deleted", "destinations: [203.0.113.0/24], type: Blackhole")));
    let manifest =
        route("edited", "destinations: [198.51.100.0/24], nextHops: [{via: 192.0.2.2, device: eth0, onLink: true}]")
            + &route("added", "destinations: ['2001:db8:9::/48'], type: Prohibit");
    let monitor = Monitor::start(&node);
    assert_snapshot!(transcript(&node, &["plan -f -", "plan -f - --exit-code", "plan -f - -o json"], &manifest));
    node.fibula("plan -f - --exit-code", &Relay::manifest("")).exits(1);
    monitor.assert_silent();
    node.apply(&manifest);
    node.fibula("plan -f - --exit-code", &manifest).exits(0);
}
