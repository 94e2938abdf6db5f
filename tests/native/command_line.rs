use std::fs;

use crate::lab::*;
use crate::routes::{route, two_uplinks};

const DROP: &str = "destinations: [198.51.100.0/24], type: Blackhole";

#[test]
fn the_examples_are_valid_together_for_anyone() {
    let host = Host::new("any");
    let (copy, manifests) = (host.folder.path().join("fibula"), fs::read_dir(repository("examples")).unwrap());
    fs::copy(FIBULA, &copy).unwrap();
    host.run(&format!("chmod a+rx {}", host.folder.path().display()));
    let all: String = manifests
        .filter_map(|entry| fs::read_to_string(entry.unwrap().path()).ok())
        .map(|text| format!("---\n{text}"))
        .collect();
    // Another test's child may hold the new copy open for a moment, and then it cannot be run.
    until_contains("objects are valid", || {
        host.feed(&format!("setpriv --reuid 65534 --clear-groups {} validate -f -", copy.display()), &all).stdout
    });
}

#[test]
fn bad_input_names_the_place_and_the_remedy_and_changes_nothing() {
    let (node, _far) = two_uplinks();
    node.apply(&route("kept", DROP));
    let monitor = Monitor::start(&node);
    for (kind, spec, expected) in BAD_OBJECTS.iter().map(|bad| (bad.kind, bad.spec, bad.from_files)) {
        let output = node
            .try_apply(
                &(route("new", "destinations: ['2001:db8:9::/48'], type: Blackhole") + &object(kind, "bad", spec)),
            )
            .exits(2);
        assert_contains(&output, &format!("standard input:10: {kind}/bad: {expected}"));
    }
    monitor.assert_silent();
}

#[test]
fn names_and_labels_choose_the_objects() {
    let node = Host::new("node");
    let drop = |name: &str, last: u8, placement: &str| {
        route(name, &format!("destinations: [198.51.100.{last}], type: Blackhole, {placement}"))
    };
    let manifest = drop("everywhere", 1, "")
        + &drop("named", 2, "nodeName: node")
        + &drop("labelled", 3, "nodeSelector: {matchLabels: {rack: a}}");
    for (flags, expected) in
        [("", "1 2"), ("--node-name other", "1"), ("--node-name other --node-label row=1,rack=a", "1 3")]
    {
        node.fibula(&format!("apply -f - {flags}"), &manifest).exits(0);
        let installed: Vec<_> = node
            .ip_json("route show proto 213")
            .iter()
            .map(|route| route["dst"].as_str().unwrap()[11..].to_owned())
            .collect();
        assert_eq!(installed.join(" "), expected, "{flags}");
    }
}

#[test]
fn validate_finds_conflicts_only_where_objects_meet() {
    let host = Host::new("any");
    let pair = |first: &str, second: &str| {
        route("first", &format!("{DROP}, {first}")) + &route("second", &format!("{DROP}, {second}"))
    };
    let rack = "nodeSelector: {matchLabels: {rack: a}}";
    host.fibula("validate -f -", &pair("nodeName: a", "nodeName: b")).exits(0);
    assert_contains(
        &host.fibula("validate -f -", &pair("", rack)).exits(1),
        "StaticRoute/second: Conflict on nodes labelled rack=a",
    );
    host.fibula("validate -f - --node-name a --node-label rack=a", &pair("nodeName: a", rack)).exits(1);

    let lsp = |name: &str| object("StaticLSP", name, "hops: [{nodeName: core, inLabel: 100}]");
    let report = host.fibula("validate -f - -o json", &(lsp("one") + &lsp("two"))).json();
    assert_contains(report["errors"][0].as_str().unwrap(), "label 100 is also claimed by StaticLSP/one");
}

#[test]
fn a_namespace_has_one_writer_and_namespaces_do_not_collide() {
    let (first, second) = (Host::new("first"), Host::new("second"));
    assert_contains(&first.fibula("status", "").exits(1), "no agent is running");
    let (agent, other) = (first.agent(&route("drop", DROP)), second.agent(&route("drop", DROP)));
    assert_eq!([&agent.status()["node"], &other.status()["node"]], ["first", "second"]);
    for command in ["apply -f -", "cleanup", "agent -f -"] {
        assert_contains(
            &first.fibula(command, NOTHING).exits(2),
            &format!("another fibula (process {}, user 0)", agent.daemon.pid()),
        );
    }
    first.fibula("plan -f - --exit-code", &route("drop", DROP)).exits(0);
}

#[test]
fn a_route_protocol_owns_only_its_own_routes() {
    let node = Host::new("node");
    node.apply(&route("drop", DROP));
    node.fibula("apply -f - --route-protocol 214", &route("other", "destinations: [203.0.113.0/24], type: Blackhole"))
        .exits(0);
    node.cleanup();
    assert_eq!(node.run("ip route").trim(), "blackhole 203.0.113.0/24 proto 214 metric 10");
    assert_contains(
        &node.fibula("cleanup --route-protocol 4", "").exits(2),
        "belongs to the kernel, to hand-made routes or to a routing daemon",
    );
}

#[test]
fn apply_says_what_needs_an_agent_and_the_agent_says_what_it_lacks() {
    let node = Host::new("node");
    assert_contains(&node.try_apply(&Relay::manifest("")).exits(0), "needs a running agent");
    assert_contains(
        &node.feed(&format!("env KUBECONFIG=/nonexistent {FIBULA} agent"), "").exits(2),
        "cannot find a cluster",
    );
}

#[test]
fn a_plan_is_coloured_only_when_asked_or_on_a_terminal() {
    let (node, manifest) = (Host::new("node"), route("drop", DROP));
    assert_contains(&node.fibula("plan -f - --color always", &manifest).exits(0), "\x1b[32m+ route 198.51.100.0/24");
    assert_lacks(&node.fibula("plan -f -", &manifest).exits(0), "\x1b");
}

#[test]
fn text_from_objects_and_devices_cannot_reach_a_terminal_or_a_label() {
    let node = Host::new("node");
    node.ip("link add \x1b[31m up type veth peer eth1; link set eth1 up; address add 192.0.2.1/24 dev \x1b[31m");
    let manifest = route("odd", "destinations: [198.51.100.0/24], nextHops: [{via: 192.0.2.2}]");
    let hostile = route("bad", &format!(r#"{DROP}, "\e[2J\n\u009b\u202e\"": 1"#));
    let agent = node.start_agent(&manifest, "--metrics-address [::1]:9213");
    agent.until_ready();
    agent.edit(&(manifest.clone() + &hostile));
    agent.until_object("bad", "Invalid");
    let log = until_contains("StaticRoute/bad is not ready", || agent.daemon.log());
    assert!(log.lines().all(|line| line.starts_with("20")), "a line was forged:\n{log}");
    let commands = ["status", "status -o json", "explain 192.0.2.1 198.51.100.1", "plan -f -", "validate -f -"];
    let outputs = commands.map(|command| node.fibula(command, &hostile)).map(|ran| ran.stdout + &ran.stderr);
    for output in outputs.iter().chain([&log, &node.http_get("[::1]:9213", "/metrics")]) {
        ["\x1b", "\u{9b}", "\u{202e}"].into_iter().for_each(|escape| assert_lacks(output, escape));
    }
}

#[test]
fn completions_complete() {
    let script = format!(
        "source <({FIBULA} completions bash); COMP_WORDS=(fibula doc); COMP_CWORD=1; _fibula fibula doc fibula; echo $COMPREPLY"
    );
    assert_eq!(Host::new("any").feed("bash", &script).exits(0), "doctor\n");
}

#[test]
fn doctor_names_what_is_wrong_and_changes_nothing() {
    let node = Host::new("node");
    node.set("ipv4/conf/all/rp_filter", 1);
    let monitor = Monitor::start(&node);
    let report = node.fibula("doctor -o json", "").json();
    let check = |name: &str| report["checks"].as_array().unwrap().iter().find(|check| check["check"] == name).unwrap();
    assert_eq!(
        [&check("tun")["result"], &check("bpf")["result"], &check("rp_filter")["result"]],
        ["ok", "ok", "warning"]
    );
    let powerless = node.try_run(&format!("setpriv --bounding-set -net_admin {FIBULA} doctor")).exits(1);
    assert_contains(&powerless, "it is needed for every change to the kernel");
    monitor.assert_silent();

    let has_mpls = node.try_run("ip route add 192.0.2.0/24 encap mpls 100 dev lo").code == Some(0);
    assert_eq!(check("mpls")["result"] == "ok", has_mpls);
}

#[test]
fn output_that_cannot_be_written_is_an_error_but_a_closed_pipe_is_not() {
    let (node, manifest) = (Host::new("node"), route("drop", DROP));
    std::fs::write(node.folder.path().join("objects"), manifest).unwrap();
    let files = format!("-f {}/objects", node.folder.path().display());
    let with_files = ["validate", "plan -o json", "apply"].map(|command| format!("{command} {files}"));
    for command in ["crds", "--help", "--version", "completions bash"].map(str::to_owned).into_iter().chain(with_files)
    {
        let output = node.feed("bash", &format!("{FIBULA} {command} >/dev/full")).exits(1);
        assert_contains(&output, "cannot write the output: No space left on device");
    }
    assert_contains(&node.our_routes(), "198.51.100.0/24");
    node.feed("bash", &format!("set -o pipefail; {FIBULA} crds | true")).exits(0);
}

#[test]
fn a_plan_with_nothing_to_do_fails_while_an_object_cannot_become_ready() {
    let node = Host::new("node");
    let manifest = route("drop", DROP) + &object("BGPSpeaker", "edge", "asn: 64500");
    node.try_apply(&manifest).exits(1);
    let plan = |manifest: &str| node.fibula("plan -f - --exit-code", manifest);
    plan(&manifest).exits(0);
    assert_contains(&plan(&(manifest.clone() + &route("twin", DROP))).exits(1), "Conflict");
    let lost = route("lost", "destinations: [203.0.113.0/24], nextHops: [{device: none}]");
    assert_contains(&plan(&(manifest.clone() + &lost)).exits(1), "DeviceNotFound");
    node.ip("route replace prohibit 198.51.100.0/24 metric 10");
    assert_contains(&plan(&manifest).exits(1), "No changes.");
}
