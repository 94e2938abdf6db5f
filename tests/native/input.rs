//! Nothing in a file is dropped in silence.

use std::fs;

use serde_json::json;

use crate::lab::*;
use crate::routes::route;

const DROP: &str = "destinations: [198.51.100.0/24], type: Blackhole";
const FROM_FAILED_KUBECTL: &str = "apiVersion: v1\nitems: []\nkind: List\nmetadata:\n  resourceVersion: \"\"\n";

#[test]
fn the_manuals_example_prints_what_it_shows() {
    let (host, page) = (Host::new("any"), read("docs/files.md"));
    let mut blocks = page.split("```text\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    fs::write(host.folder.path().join("routes.yaml"), blocks.next().unwrap()).unwrap();
    let script = format!("cd {}; {FIBULA} validate -f routes.yaml", host.folder.path().display());
    assert_eq!(host.feed("sh", &script).exits(2), blocks.next().unwrap());
}

#[test]
fn an_object_that_cannot_be_read_keeps_its_routes() {
    let node = Host::new("node");
    let (kept, other) = (route("kept", DROP), route("other", "destinations: [203.0.113.0/24], type: Blackhole"));
    node.apply(&(kept.clone() + &other));
    let monitor = Monitor::start(&node);
    let in_json = &documents(&other)[0];
    for (broken, expected) in [
        (json!([in_json]).to_string(), "inside something else"),
        (json!({"kind": "list", "items": [in_json]}).to_string(), "did you mean List?"),
        (json!({"spec": in_json["spec"]}).to_string(), "kind: is missing"),
        (other.replace("type:", "nodeName:other, type:"), "write `nodeName: other`"),
    ] {
        assert_contains(&node.try_apply(&format!("{kept}---\n{broken}")).exits(2), expected);
    }
    monitor.assert_silent();
}

#[test]
fn warnings_leave_the_files_valid() {
    let host = Host::new("any");
    let folder = host.folder.path().join("config");
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("a.yaml"), route("drop", &format!("{DROP}, metric: null"))).unwrap();
    fs::write(folder.join("b.yaml"), FROM_FAILED_KUBECTL).unwrap();
    fs::write(folder.join("c.yaml.txt"), route("skipped", DROP)).unwrap();
    let command = format!("validate -f {}", folder.display());
    let (text, report) = (host.fibula(&command, ""), host.fibula(&format!("{command} -o json"), "").json());
    text.exits(0);
    assert_eq!(text.stdout, "1 object is valid.\n");
    assert_eq!((&report["valid"], &report["errors"]), (&json!(true), &json!([])));
    let expected =
        ["b.yaml:1: this empty List", "c.yaml.txt: is skipped", "a.yaml:5: StaticRoute/drop: spec.metric: is null"];
    for (at, warning) in expected.into_iter().enumerate() {
        assert_contains(&text.stderr, &format!("fibula: warning: {}/{warning}", folder.display()));
        assert_contains(report["warnings"][at].as_str().unwrap(), warning);
    }
}

#[test]
fn validate_checks_references_to_secrets() {
    let host = Host::new("any");
    let peer = "{name: a, asn: 2, address: 192.0.2.1, passwordSecretRef: {name: bgp, key: key}}";
    let speaker = object("BGPSpeaker", "edge", &format!("asn: 1, peers: [{peer}]"));
    let validate = |secrets: String| host.fibula("validate -f -", &(speaker.clone() + &secrets));
    validate(String::new()).exits(0);
    validate(secret("bgp", "word") + &secret("foreign", "1234")).exits(0);
    assert_contains(&validate(secret("bpg", "word")).exits(1), r#"the files have no Secret "bgp""#);
    assert_contains(&validate(secret("bgp", "1234")).exits(2), "standard input:10: Secret/bgp: stringData.key: ");
}

#[test]
fn the_projects_own_files_have_no_warning() {
    let host = Host::new("any");
    let folders =
        ["examples/bgp", "examples/gitops", "manifests", "crds"].map(|path| format!("-f {}", repository(path)));
    let report = host.fibula(&format!("validate -o json {}", folders.join(" ")), "").json();
    assert_eq!((&report["errors"], &report["warnings"]), (&json!([]), &json!([])));
}
