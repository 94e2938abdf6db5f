//! What people type, and the spelling that they are shown.

use super::*;

#[test]
fn a_key_with_no_value_is_refused() {
    let cases = [
        ("nodeName:other", "4: spec.nodeName:other: has no value: write `nodeName: other`"),
        ("nodeName: ", "4: spec.nodeName: has no value: give it one"),
        ("nodeName: &name ", "4: spec.nodeName: has no value: give it one"),
        ("nodeName", "4: spec.nodeName: has no value: give it one"),
        ("2001:db8::/32", "4: spec.2001:db8::/32: has no value: give it one"),
        ("nextHops: [{via:192.0.2.1}]", "4: spec.nextHops[0].via:192.0.2.1: has no value: write `via: 192.0.2.1`"),
        ("nextHops: [~]", "4: spec.nextHops[0]: is an entry with no value"),
        ("nodeNmae: null", "4: spec.nodeNmae: unknown field `nodeNmae`: did you mean `nodeName`?"),
    ];
    assert_faults(cases.map(|(fields, expected)| (route_with(fields), expected)));
    let labels = [
        ("{role:edge}", "4: spec.nodeSelector.matchLabels.role:edge: has no value: write `role: edge`"),
        ("{role=edge}", "4: spec.nodeSelector.matchLabels.role=edge: has no value: write `role: edge`"),
        ("{rack=1}", r#"4: spec.nodeSelector.matchLabels.rack=1: has no value: write `rack: "1"`"#),
        ("{role!=edge}", "4: spec.nodeSelector.matchLabels.role!=edge: has no value: give it one"),
        ("role=edge", "4: spec.nodeSelector.matchLabels: is text and not a map: write `role: edge`"),
    ];
    assert_faults(
        labels.map(|(labels, expected)| (route_with(&format!("nodeSelector: {{matchLabels: {labels}}}")), expected)),
    );
    let blocks = [
        ("  match:\n    mark: 1\n    sources:\n    # - 192.0.2.1\n", "14: spec.match.sources: has no value"),
        ("  nodeSelector:\n  metric: 5\n", "12: spec.nodeSelector: has no value"),
        ("  -\n", "12: spec.nextHops[1]: is an entry with no value"),
        ("  nodeName:other\n  metric: 5\n", "12: simple key expected ':': write `nodeName: other`"),
    ];
    assert_faults(blocks.map(|(lines, expected)| (format!("{CLEAN}{lines}"), expected)));
}

#[test]
fn nothing_widens_a_match_or_a_selector() {
    let cases = [
        ("match: {mark: 1, sources: []}", "4: spec.match.sources: is an empty list"),
        ("vrf: null", "4: spec.vrf: is null"),
        ("match: {mark: 1, protocol: ~}", "4: spec.match.protocol: is null"),
        ("match: {sources: [! 192.0.2.0/24]}", "4: spec.match.sources[0]: YAML reads ! as the start of a tag"),
        ("nodeSelector: {matchLabels: null}", "4: spec.nodeSelector.matchLabels: is null"),
        ("nodeSelector: {matchLabels: {role: ~}}", "4: spec.nodeSelector.matchLabels.role: is null"),
        ("nodeSelector: []", "4: spec.nodeSelector: invalid type: list, expected a map"),
    ];
    assert_faults(cases.map(|(fields, expected)| (route_with(fields), expected)));
    let labelled = |labels: &str| CLEAN.replace("  name: one\n", &format!("  name: one\n  labels:\n    {labels}\n"));
    assert_faults([
        (labelled("a: b\n    example.com/site: ~"), "7: StaticRoute/one: metadata.labels.example.com/site: is null"),
        (labelled("{site:a}"), "6: StaticRoute/one: metadata.labels.site:a: has no value: write `site: a`"),
    ]);
}

#[test]
fn what_is_accepted_but_doubtful_has_a_warning() {
    assert_eq!(
        warnings(&format!("{CLEAN}    weight: ~\n")),
        [
            "12: StaticRoute/one: spec.nextHops[0].weight: is null, which counts as absent: give it a value, or remove the key"
        ]
    );
    let labelled =
        |labels: &str| warnings(&route_with(&format!("type: Blackhole, nodeSelector: {{matchLabels: {labels}}}")));
    assert_eq!(labelled("{example.com/role: edge-1, spare: ''}"), [""; 0]);
    assert!(labelled("{role: edge core}")[0].contains("matchLabels.role: no label in a cluster can be like this"));
    assert!(labelled("{on: call}")[0].ends_with(r#"kubectl does not read this key as text: write "on""#));
    let host = |field: &str, zero: &str| {
        format!("4: {field}: {zero} alone is a host route, to that one address: write {zero}/0 for every address")
    };
    assert_eq!(
        warnings(&with_spec("StaticRoute", "type: Blackhole, destinations: [0.0.0.0, '::', 0.0.0.0/32]")),
        [host("StaticRoute/one: spec.destinations[0]", "0.0.0.0"), host("StaticRoute/one: spec.destinations[1]", "::")]
    );
    assert_eq!(
        warnings(&with_spec(
            "BGPSpeaker",
            "asn: 1, peers: [{name: a, asn: 1, address: '::1', import: {routes: ['::']}}]"
        )),
        [host("BGPSpeaker/one: spec.peers[0].import.routes[0]", "::")]
    );
    assert_eq!(warnings(&route_with("type: Blackhole, nodeName: 0.0.0.0, nextHops: []")), [""; 0]);
    assert_eq!(
        warnings(&with_spec("SRv6Node", "inDevices: []")),
        [
            "4: SRv6Node/one: spec.inDevices: is an empty list, which means all and not none: add an entry, or remove the key"
        ]
    );
}

#[test]
fn a_value_of_the_wrong_type_is_shown_in_the_right_one() {
    let routes = [
        ("metric: '100'", r#"4: spec.metric: "100" is a string: write 100 with no quotes"#),
        ("metric: 010", "4: spec.metric: 010 has a leading zero, which kubectl may read as octal: write 10"),
        ("metric: 1.10", "4: spec.metric: invalid type: 1.10, expected a whole number from 0 to 4294967295"),
        ("metric: -1", "4: spec.metric: invalid value: integer `-1`, expected a whole number from 0"),
        ("table: main", r#"4: spec.table: "main" is not a number: write 254"#),
        ("match: {sourcePorts: [080]}", "4: spec.match.sourcePorts[0]: 080 has a leading zero"),
        ("nodeName: no", r#"4: spec.nodeName: YAML reads no as a boolean: write "no""#),
        ("nodeName: 007", r#"4: spec.nodeName: YAML reads 007 as a number: write "007""#),
        ("nextHops: [{device: 1.10}]", r#"4: spec.nextHops[0].device: YAML reads 1.10 as a number: write "1.10""#),
        (
            "nodeSelector: {matchLabels: {version: 1.10}}",
            r#"4: spec.nodeSelector.matchLabels.version: YAML reads 1.10 as a number: write "1.10""#,
        ),
    ];
    assert_faults(routes.map(|(fields, expected)| (route_with(fields), expected)));
    let speakers = [
        ("asn: 1.10", "4: spec.asn: 1.10 is not a plain AS number: write 65546"),
        ("asn: '1.1'", "4: spec.asn: 1.1 is not a plain AS number: write 65537"),
        ("asn: AS65001", "4: spec.asn: AS65001 is not a plain AS number: write 65001"),
        (
            "confederation: {members: [1.0]}",
            "4: spec.confederation.members[0]: 1.0 is not a plain AS number: write 65536",
        ),
        ("gracefulRestart: 'true'", r#"4: spec.gracefulRestart: "true" is a string: write true with no quotes"#),
        (
            "peers: [{import: {routes: [192.0.2.0 255.255.255.0]}}]",
            r#"4: spec.peers[0].import.routes[0]: "192.0.2.0 255.255.255.0" has a mask in place of a length: write 192.0.2.0/24"#,
        ),
    ];
    assert_faults(speakers.map(|(fields, expected)| (with_spec("BGPSpeaker", fields), expected)));
    let named = CLEAN.replace("name: one", "name: 100");
    assert_faults([(named, r#"4: StaticRoute/100: metadata.name: YAML reads 100 as a number: write "100""#)]);
}

#[test]
fn an_address_that_ends_in_two_colons_is_shown_in_quotes() {
    for (text, line) in [
        (CLEAN.replace("2001:db8::/32", "2001:db8::"), "8: "),
        (CLEAN.replace("fe80::1", "2001:db8::"), "10: "),
        (format!("{CLEAN}  preferredSource: 2001:db8:: # ours"), "12: "),
        (route_with("nextHops: [{via: 2001:db8::}]"), "4: "),
        (route_with("nextHops: [{via: 2001:db8::, device: eth0}]"), "4: "),
        (route_with("nextHops: [{via:2001:db8::}]"), "4: "),
        (with_spec("SRv6Route", "segments: [2001:db8::, 2001:db8::1]"), "4: "),
        (with_spec("SRv6Route", "segments: [2001:db8::1, 2001:db8::]"), "4: "),
    ] {
        let found = fault(&text);
        assert!(found.starts_with(line) && found.contains(r#" "2001:db8::""#), "{text}{found}");
    }
}

#[test]
fn a_character_that_cannot_be_seen_is_named() {
    for (text, line, advice) in [
        (CLEAN.replace("kind: ", "kind:\u{a0}"), "2: ", "type a plain space"),
        (CLEAN.replace("  name", "\tname"), "4: ", "indent with spaces"),
        (format!("```yaml\n{CLEAN}```\n"), "1: ", "remove this line of Markdown"),
    ] {
        let found = fault(&text);
        assert!(found.starts_with(line) && found.ends_with(advice), "{found}");
    }
}
