mod spellings;
mod unread;

use super::*;

const CLEAN: &str = "\
apiVersion: fibula.dev/v1alpha1
kind: StaticRoute
metadata:
  name: one
spec:
  destinations:
  - 192.0.2.0/24
  - 2001:db8::/32
  nextHops:
  - via: fe80::1
    device: eth0
";
const AS_JSON: &str = r#"{"apiVersion": "fibula.dev/v1alpha1", "kind": "StaticRoute", "metadata": {"name": "one"},
	"spec": {"destinations": ["192.0.2.0\/24", "2001:DB8:0::/32"], "nextHops": [{"via": "fe80::1", "device": "eth0"}]}}"#;

#[track_caller]
fn objects(bytes: impl AsRef<[u8]>) -> Vec<Object> {
    let manifest = parse(bytes.as_ref());
    assert_eq!(manifest.faults, []);
    manifest.objects
}

/// The first fault of either sort, as `line: message`.
#[track_caller]
fn fault(bytes: impl AsRef<[u8]>) -> String {
    let manifest = parse(bytes.as_ref());
    let objects = manifest.objects.iter().zip(&manifest.lines);
    let invalid = objects.filter_map(|(object, line)| Some(Message::new(*line, object.spec.as_ref().err()?)));
    let first = manifest.faults.iter().cloned().chain(invalid).next();
    first.map_or_else(|| "it was accepted".to_owned(), |first| with_line(&first))
}

fn with_line(message: &Message) -> String {
    format!("{}: {}", message.line.unwrap_or_default(), message.text)
}

/// Those about a file that has no fault.
#[track_caller]
fn warnings(text: &str) -> Vec<String> {
    assert_eq!(fault(text), "it was accepted");
    parse(text.as_bytes()).warnings.iter().map(with_line).collect()
}

/// An object whose spec is a flow map on line 4.
fn with_spec(kind: &str, spec: &str) -> String {
    format!("apiVersion: fibula.dev/v1alpha1\nkind: {kind}\nmetadata: {{name: one}}\nspec: {{{spec}}}\n")
}

fn route_with(fields: &str) -> String {
    with_spec("StaticRoute", &format!("destinations: [192.0.2.0/24], {fields}"))
}

/// Each text's first fault must start as given. It shows all that do not.
#[track_caller]
fn assert_faults<'a>(cases: impl IntoIterator<Item = (String, &'a str)>) {
    let found = cases.into_iter().map(|(text, expected)| (fault(&text), expected));
    let wrong = Vec::from_iter(found.filter(|(found, expected)| !found.starts_with(expected)));
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn manifests_as_people_save_them_read_like_clean_ones() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let windows = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let indented = CLEAN.replace('\n', "\n  ");
    let from_kubectl = CLEAN.replace(
        "  name: one\n",
        "  name: one\n  uid: abc\n  generation: 4\n  creationTimestamp: null\n  annotations: {a: b}\n",
    );
    let anchors = "apiVersion: fibula.dev/v1alpha1\nkind: StaticRoute\nmetadata: {name: one}\nstatus: {hop: &hop {device: eth0}}\n\
        spec: {destinations: [192.0.2.0/24, '2001:db8::/32'], nextHops: [{<<: *hop, via: 'fe80::1'}]}";
    let variants: [Vec<u8>; 18] = [
        windows.clone().into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.trim_end().into(),
        format!("---\n# only a comment\n---\n\n---\n{CLEAN}...\n---\n").into(),
        format!("\u{feff}a: b\n---\n\u{feff}{CLEAN}").into(),
        format!("{CLEAN}  nodeSelector: null\n  metric: ~\n").into(),
        format!("{from_kubectl}status:\n  conditions: []\n").into(),
        format!("apiVersion: v1\nkind: List\nitems:\n- {indented}").into(),
        format!("apiVersion: v1\nkind: Secret\n---\n- {{op: add}}\n---\napiVersion: other.example/v1\nkind: StaticRoute\n---\n{CLEAN}").into(),
        format!("apiVersion: v1\nkind: ConfigMap\ndata: {{1: !Ref x, a: .inf}}\n---\n{CLEAN}").into(),
        anchors.into(),
        AS_JSON.into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace("- via: fe80::1", "- <<: [{via: !!str 'fe80::1', device: eth7}, {via: 'fe80::2'}]").into(),
        format!(r#"{{"a": "\ud83d\ude00"}}{AS_JSON}[{{"op": "add"}}]"#).into(),
        format!("{{\"apiVersion\": \"v1\", \"kind\": \"Node\"}}\n{AS_JSON}").into(),
    ];
    let expected = objects(CLEAN);
    assert!(expected[0].spec.is_ok());
    for variant in variants {
        assert_eq!(objects(&variant), expected, "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn a_fault_names_its_line_and_the_likely_word() {
    for (right, wrong, expected) in [
        (
            "kind: StaticRoute",
            "kind: StaticRoutes",
            r#"14: kind: unknown kind "StaticRoutes": did you mean StaticRoute?"#,
        ),
        ("kind: StaticRoute", "kind: Bridge", r#"14: kind: unknown kind "Bridge": use one of StaticRoute, "#),
        ("fibula.dev/v1alpha1", "fibula.dev/v1", r#"13: apiVersion: "fibula.dev/v1" is not known"#),
        ("fibula.dev/v1alpha1", "fibula.io/v1alpha1", "13: apiVersion: "),
        ("apiVersion: fibula.dev/v1alpha1\n", "", "13: apiVersion: "),
        ("spec:", "specs:", "17: StaticRoute/one: specs: unknown field `specs`: did you mean `spec`?"),
        (
            "  name: one",
            "  name: one\n  label: {a: b}",
            "17: StaticRoute/one: metadata.label: unknown field `label`: did you mean `labels`?",
        ),
        ("name: one", "name: Not_Valid", "16: StaticRoute/Not_Valid: metadata.name: needs a string"),
        ("device:", "devcie:", "23: spec.nextHops[0].devcie: unknown field `devcie`: did you mean `device`?"),
        ("2001:db8::/32", "2001:db8::1/32", "20: spec.destinations[1]: "),
        ("    device: eth0\n", "", "22: spec.nextHops[0].device: "),
        ("    device: eth0", "    device: eth0\n    device: eth1", "24: duplicate"),
        ("    device: eth0", "\tdevice: eth0", "22: while scanning a plain scalar, found a tab"),
    ] {
        let found = fault(format!("{CLEAN}---\n{}", CLEAN.replace(right, wrong)));
        assert!(found.starts_with(expected), "{found}");
    }
    assert_eq!(fault(b"# one\n# caf\xe9\n"), "2: is not valid UTF-8: save the file as UTF-8");
}

#[test]
fn limits_are_refused_clearly() {
    let doubling: String = (1..40).map(|level| format!("a{level}: &a{level} [*a{0}, *a{0}]\n", level - 1)).collect();
    let chain: String = (1..70).map(|level| format!("a{level}: &a{level} [*a{}]\n", level - 1)).collect();
    let many_hops = format!("{CLEAN}{}", "  - device: eth1\n".repeat(64));
    for (text, expected) in [
        (format!("a0: &a0 [x]\n{doubling}"), "aliases"),
        (format!("a: &a {}\nb: [{}]", "x".repeat(1 << 20), "*a,".repeat(65)), "64 MiB from aliases"),
        (format!("a0: &a0 [x]\n{chain}"), "nested"),
        ("&a [*a]".to_owned(), "inside its own anchor"),
        (format!("{AS_JSON}{}{}", "[".repeat(65), "]".repeat(65)), "2: is too complex"),
        ("[".repeat(100_000), "nested"),
        ("- ".repeat(100_000), "nested"),
        (many_hops, "has 65 entries: the limit is 64"),
        ("#".repeat(syntax::MAX_BYTES + 1), "larger than 64 MiB"),
    ] {
        let found = fault(text);
        assert!(found.contains(expected), "{found}");
    }
}

#[test]
fn every_invalid_item_of_a_list_has_its_own_line() {
    let item = format!("- {}\n", CLEAN.replace("fe80::1", "nowhere").trim_end().replace('\n', "\n  "));
    let manifest = parse(format!("kind: List\nitems:\n{}", item.repeat(50)).as_bytes());
    assert_eq!(manifest.lines, Vec::from_iter((0..50).map(|at| 12 + 11 * at)));
}

#[test]
fn a_file_has_only_so_many_faults() {
    let faults = parse("---\nword\n".repeat(2000).as_bytes()).faults;
    assert_eq!(with_line(&faults[1000]), "2002: there is more from here on: mend the first 1000");
    assert_eq!(faults.len(), 1001);
}
