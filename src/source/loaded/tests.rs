use super::*;
use crate::source::manifest::parse;

const SPEAKER: &str = "\
apiVersion: fibula.dev/v1alpha1
kind: BGPSpeaker
metadata: {name: edge}
spec:
  asn: 65001
  peers:
  - {name: a, asn: 65002, address: 192.0.2.1, passwordSecretRef: {name: bgp, key: password}}
";
const HEAD: &str = "apiVersion: v1\nkind: Secret\nmetadata: {name: bgp}\n";

fn load(first: &str, second: &str) -> Loaded {
    Loaded::default().with([("a", first), ("b", second)].into_iter().map(|(file, text)| (file, parse(text.as_bytes()))))
}

#[test]
fn kubectls_empty_list_is_told_from_a_written_one() {
    let cause = "b:1: this empty List is what `kubectl get` prints when it fails, as well as when it finds nothing";
    for printed in [
        "apiVersion: v1\nitems: []\nkind: List\nmetadata:\n  resourceVersion: \"\"\n",
        r#"{"apiVersion": "v1", "items": [], "kind": "List", "metadata": {"resourceVersion": ""}}"#,
    ] {
        for other in [SPEAKER, "# nothing"] {
            let loaded = load(other, printed);
            assert_eq!((loaded.unconfirmed_lists, loaded.faults), (vec![cause.to_owned()], vec![]));
        }
    }
    let full = format!("kind: List\nmetadata: {{resourceVersion: ''}}\nitems:\n- {}", SPEAKER.replace('\n', "\n  "));
    for sure in ["{apiVersion: v1, kind: List, items: []}", &full] {
        let loaded = load("# nothing", sure);
        assert_eq!((loaded.unconfirmed_lists, loaded.faults), (vec![], vec![]));
    }
}

#[test]
fn a_secrets_values_are_read_as_a_cluster_reads_them() {
    for (values, expected) in [
        ("data: {password: aHVudGVyMg==}", "hunter2"),
        ("data:\n  password: |\n    aHVudG\n    VyMg==\n", "hunter2"),
        ("stringData: {password: '007'}\ndata: {password: aHVudGVyMg==}", "007"),
    ] {
        let loaded = load(SPEAKER, &format!("{HEAD}{values}"));
        assert_eq!(loaded.secrets["bgp"]["password"].expose(), expected.as_bytes());
        assert_eq!((loaded.faults, loaded.missing_secrets), (vec![], vec![]));
    }
}

#[test]
fn a_broken_secret_is_a_fault_only_if_it_is_named_and_is_never_shown() {
    let good = format!("{HEAD}stringData: {{password: hunter2}}\n");
    let with = |values: &str| format!("{HEAD}{values}");
    for (text, expected) in [
        (with("data: {password: hunter2}"), "b:4: Secret/bgp: data.password: is not base64"),
        (
            with("stringData: {password: 31337}"),
            "b:4: Secret/bgp: stringData.password: YAML reads the value as a number",
        ),
        (
            with("stringData: {password: !hunter2 }"),
            "b:4: Secret/bgp: stringData.password: YAML reads the value as having",
        ),
        (with("stringData: {password:hunter2}"), "b:4: Secret/bgp: stringData: a key has no value"),
        (with("stringData:\n  password:hunter2"), "b:4: Secret/bgp: stringData: is not a map"),
        (with("stringdata: {password: hunter2}"), "b:4: Secret/bgp: unknown field: did you mean `stringData`?"),
        (good.replace("Secret", "secret"), "b:2: Secret/bgp: kind: write Secret"),
        (good.replace("name", "nmae"), "b:1: Secret: metadata.name: is missing, and BGPSpeaker/edge needs"),
        (format!("{good}---\n{good}"), "b:6: Secret/bgp is also defined at b:1"),
    ] {
        let faults = load(SPEAKER, &text).faults.join("\n");
        assert!(faults.starts_with(expected) && !faults.contains("hunter2") && !faults.contains("31337"), "{faults}");
        assert_eq!(
            load(&SPEAKER.replace(", passwordSecretRef: {name: bgp, key: password}", ""), &text).faults,
            [""; 0]
        );
    }
    for values in
        ["stringData:\n  a: b\n  password:hunter2\n  c: d", "stringData: {a: b,hunter2,hunter2}", "data: {a: *hunter2}"]
    {
        let faults = load(SPEAKER, &with(values)).faults.join("\n");
        assert!(faults.starts_with("b:") && !faults.contains("hunter2"), "{faults}");
    }
}

#[test]
fn references_are_checked_once_the_files_hold_a_secret() {
    let with_password_of = |bytes: usize| format!("{HEAD}stringData: {{password: {}}}", "x".repeat(bytes));
    assert_eq!(load(SPEAKER, "# none").missing_secrets, [""; 0]);
    assert_eq!(load(SPEAKER, &with_password_of(80)).missing_secrets, [""; 0]);
    for (text, expected) in [
        (HEAD.replace("bgp", "other"), r#"the files have no Secret "bgp": add it, or correct the name"#),
        (HEAD.to_owned(), r#"Secret/bgp has no key "password": add it, or correct the key"#),
        (format!("{HEAD}data: {{password: ''}}"), r#""password" is empty in Secret/bgp: give it a value"#),
        (with_password_of(81), r#""password" is longer than 80 bytes in Secret/bgp: shorten it"#),
    ] {
        let expected = format!("a:7: BGPSpeaker/edge: spec.peers[0].passwordSecretRef: {expected}");
        assert_eq!(load(SPEAKER, &text).missing_secrets, [expected]);
    }
}

#[test]
fn an_object_that_turns_invalid_keeps_its_secret() {
    let loaded = load(&SPEAKER.replace("SecretRef", "Ref"), &format!("{HEAD}stringData: {{password: hunter2}}"));
    assert_eq!((loaded.invalid.len(), loaded.secrets["bgp"]["password"].expose()), (1, &b"hunter2"[..]));
    let loaded = load(&SPEAKER.replace("65001", "none"), &format!("{HEAD}data: {{password: hunter2}}"));
    assert!(loaded.faults[0].contains("is not base64"));
}
