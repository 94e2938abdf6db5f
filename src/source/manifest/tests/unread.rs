//! What is skipped as another tool's, and what must not be.

use super::*;

#[test]
fn an_object_that_would_not_be_read_is_refused() {
    let indented = CLEAN.replace('\n', "\n  ");
    let inside = "this StaticRoute is inside something else, where it is not read";
    for (text, line) in [
        (format!("[{AS_JSON}]"), 1),
        (format!("{AS_JSON}\n[[{AS_JSON}]]"), 3),
        (format!("- {indented}"), 1),
        (format!("routes:\n  {indented}"), 2),
        (format!("items:\n- {indented}"), 2),
        (format!("kind: List\nitems: []\nitem:\n- {indented}"), 4),
        (format!("{CLEAN}status:\n  {indented}"), 12),
    ] {
        let found = fault(&text);
        assert!(found.starts_with(&format!("{line}: ")) && found.contains(inside), "{text}\n{found}");
    }
}

/// The release took all of these, and read them right.
#[test]
fn a_template_in_another_tools_object_and_odd_but_clear_spellings_are_accepted() {
    let template = format!("apiVersion: kyverno.io/v1\nkind: Policy\ngenerate:\n  {}", CLEAN.replace('\n', "\n  "));
    assert!(warnings(&template)[0].starts_with("4: this StaticRoute is inside something else"));
    assert_eq!(objects(CLEAN.replace("/24", "/024")), objects(CLEAN));
    assert_eq!(objects(CLEAN.replace("eth0", "100")), objects(CLEAN.replace("eth0", "'100'")));
}

#[test]
fn a_broken_document_is_not_taken_for_another_tools() {
    let fragment = "kind: is missing, but these are Fibula's fields";
    for (rest, line) in
        [("  metric: 5", 13), ("  - via: fe80::2", 13), ("- 192.0.2.1", 13), ("metadata: {name: a}", 13)]
    {
        assert_faults([(format!("{CLEAN}---\n{rest}\n"), format!("{line}: {fragment}").as_str())]);
    }
    assert_faults([
        (CLEAN.replace("apiVersion: fibula.dev/v1alpha1\nkind: StaticRoute\n", ""), &*format!("1: {fragment}")),
        (CLEAN.replace("apiVersion", "apiversion").replace("kind", "Kind"), &format!("1: {fragment}")),
        (CLEAN.replace("fibula.dev", "fibula.io").replace("StaticRoute", "Route"), "1: apiVersion: "),
        (
            format!("apiVersion: v1\nkind: list\nitems: [{}]", AS_JSON.replace('\t', " ")),
            r#"2: kind: unknown kind "list": did you mean List?"#,
        ),
        ("kind: List\nitems:\n# - a\n".to_owned(), "2: items: is missing"),
        ("kind: List\nitems:\n- null\n".to_owned(), "3: kind: is missing"),
        ("kind: List\nitems: []\nmetadata: {continue: abc}".to_owned(), "3: metadata.continue: this is one page"),
        ("{apiVersion: v1, kind: Status, status: Failure}".to_owned(), "1: kind: this is an error from the API server"),
        ("404".to_owned(), "1: kind: is missing"),
        ("a: {{ .Values.a }}".to_owned(), "1: a key must be text"),
        (format!("{CLEAN}{CLEAN}"), "12: duplicate mapping key `apiVersion`: put a line of --- between two objects"),
    ]);
}

#[test]
fn json_values_in_a_row_are_checked_like_one_alone() {
    let repeated = AS_JSON.replace(r#""device""#, r#""via": "fe80::2", "device""#);
    assert_faults([
        (format!("{AS_JSON}\n{repeated}"), "4: duplicate mapping key `via`"),
        (format!("{AS_JSON}\n\n{}", AS_JSON.replace("eth0", "eth/0")), "5: spec.nextHops[0].device: "),
        (format!("{AS_JSON}\n{}", &AS_JSON[..40]), "3: is not valid JSON: EOF"),
    ]);
}

#[test]
fn other_tools_documents_pass_in_silence() {
    for other in [
        "resources: [a.yaml]\nnamespace: fibula",
        "apiVersion: kustomize.config.k8s.io/v1beta1\nkind: Kustomization\n\
         patches: [{target: {group: fibula.dev, kind: StaticRoute}, path: a.yaml}]",
        "- {op: replace, path: /spec/destinations, value: [192.0.2.0/24]}",
        &format!("- {{op: add, path: /items/-, value: {AS_JSON}}}"),
        "apiVersion: v1\nkind: Event\ninvolvedObject: {apiVersion: fibula.dev/v1alpha1, kind: StaticRoute, name: a}",
        "apiVersion: fibula.dev/v1alpha1\nkind: FibulaNode\nmetadata: {name: a}\nspec: {}",
        "apiVersion: v1\nkind: PodList\nitems: []",
        "image: {tag: }\nnodeSelector: {}",
    ] {
        assert_eq!(warnings(&format!("{other}\n---\n{CLEAN}")), [""; 0], "{other}");
    }
    let from_kubectl = CLEAN.replace("  name: one\n", "  name: one\n  creationTimestamp: null\n  annotations:\n");
    assert_eq!(warnings(&format!("{from_kubectl}status:\n  conditions: null\n")), [""; 0]);
}

#[test]
fn a_doubtful_skip_has_a_warning() {
    for nothing in ["null", "[]", "{}"] {
        assert_eq!(
            warnings(nothing),
            ["1: this document holds nothing: check the program that wrote it, or remove it"]
        );
    }
    let found = warnings(&CLEAN.replace("fibula.dev", "network.example.com"));
    assert!(found[0].starts_with("1: apiVersion: this StaticRoute is skipped as another tool's"), "{found:?}");
}
