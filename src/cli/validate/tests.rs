use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Instant;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::{conflicts, nodes};
use crate::agent::Report;
use crate::api::{Labels, Node, Object};
use crate::intent::IdealHost;
use crate::plan::{Delta, SelectedObjects};
use crate::source::manifest;
use crate::support::property;

fn parse(objects: impl IntoIterator<Item = (&'static str, String, String)>) -> Vec<Object> {
    let document = |(at, (kind, labels, spec))| {
        let metadata = format!("{{name: o{at:02}, labels: {{{labels}}}}}");
        format!("---\n{{apiVersion: fibula.dev/v1alpha1, kind: {kind}, metadata: {metadata}, spec: {{{spec}}}}}\n")
    };
    let text: String = objects.into_iter().enumerate().map(document).collect();
    let manifest = manifest::parse(text.as_bytes());
    assert_eq!(manifest.faults, []);
    assert_eq!(manifest.objects.iter().find_map(|object| object.spec.as_ref().err()), None, "{text}");
    manifest.objects
}

/// What an agent would report on each likely node.
fn simulate(objects: &[Object], given: Node) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for node in nodes::likely_nodes(&Vec::from_iter(objects), given) {
        let (mut selected, mut delta, place) = (SelectedObjects::default(), Delta::default(), nodes::describe(&node));
        selected.set_node(node);
        for object in objects {
            selected.put(object.clone());
        }
        selected.update(&mut IdealHost, &mut delta);
        delta.additions(Instant::now());
        for object in Report::new(&selected, &delta, |_| None).objects {
            if let (Some("Conflict"), Some(message)) = (object.reason.as_deref(), object.message) {
                found.insert(format!("{}/{}: Conflict on {place}: {message}", object.kind, object.name));
            }
        }
    }
    found
}

/// Each choice picks one of a few values, so that objects often collide.
fn object_from(choices: [Index; 12]) -> (&'static str, String, String) {
    let mut choices = choices.into_iter();
    let mut pick = |values: &[&'static str]| *choices.next().unwrap().get(values);
    let selectors = [
        "{}",
        "{matchLabels: {rack: a}}",
        "{matchLabels: {rack: b, row: c}}",
        "{matchExpressions: [{key: rack, operator: In, values: [b, a]}]}",
        "{matchExpressions: [{key: rack, operator: NotIn, values: [a]}]}",
        "{matchExpressions: [{key: row, operator: Exists}]}",
    ];
    let (node, last) = (pick(&["n1", "n2", "n3"]), pick(&["1", "2", "3"]));
    let place = match pick(&["all", "name", "name", "selector", "selector"]) {
        "name" => format!("nodeName: {node}"),
        "selector" => format!("nodeSelector: {}", pick(&selectors)),
        _ => String::new(),
    };
    let (ipv4, ipv6) = (format!("192.0.2.{last}"), format!("2001:db8::{}", pick(&["1", "2", "3"])));
    let kinds = ["StaticRoute", "Translator", "ExplicitAddressMapping", "StaticLSP", "UnidirectionalLink", "SRv6Node"];
    let kind = pick(&[&kinds[..], &kinds[..3], &["BGPSpeaker"]].concat());
    let spec = match kind {
        "StaticRoute" => {
            let option = pick(&["metric: 10", "metric: 10", "metric: 20", "match: {mark: 1}"]);
            format!("destinations: [{}], type: Blackhole, {option}, {place}", [ipv4, ipv6][pick(&["", "6"]).len()])
        }
        "Translator" => format!(
            "prefix: '2001:db8:64::/96', role: {}, capture: [{ipv4}], mappingSelector: {}, {place}",
            pick(&["BorderRelay", "EdgeRelay"]),
            pick(&selectors)
        ),
        "ExplicitAddressMapping" => format!("ipv4: {ipv4}, ipv6: '{ipv6}'"),
        "StaticLSP" => format!("hops: [{{nodeName: {node}, inLabel: 10{last}}}, {{nodeName: n4, inLabel: 2{last}}}]"),
        "UnidirectionalLink" => format!(
            "dynamic: {{addressPool: 198.51.100.128/25}}, receivers: {{device: {}, {}}},
             feeds: [{{nodeName: n1, device: {}, address: 198.51.100.1/24, tunnelAddress: {ipv4}}}]",
            pick(&["sat0", "sat1"]),
            place.replace("n1", "n2"),
            pick(&["sat0", "sat1"])
        ),
        "SRv6Node" => format!("tunnelSource: '2001:db8:1::{last}', sids: [{{sid: '{ipv6}', behavior: End}}], {place}"),
        _ => format!("asn: 65001, {place}"),
    };
    (kind, pick(&["", "rack: a", "rack: b, row: c"]).to_owned(), spec)
}

#[test]
fn the_conflicts_are_those_that_agents_would_report() {
    let (objects, valid) = (vec(any::<[Index; 12]>().prop_map(object_from), 2..8), Cell::new(0));
    property::check(1000, (objects, select(&["n1", "other"]), any::<bool>()), |(objects, name, has_label)| {
        let (objects, labels) = (parse(objects), has_label.then(|| ("rack".to_owned(), "a".to_owned())));
        let given = Node { name: name.to_owned(), labels: Labels::from_iter(labels), ..Node::default() };
        let (found, reported) = (conflicts::find(&objects, given.clone()), simulate(&objects, given));
        let context = format!("{found:#?}\n{reported:#?}");
        assert_eq!(found.is_empty(), reported.is_empty(), "{context}");
        // An object that loses a reservation on one node is left out on the others, and may hide a conflict until it is mended.
        let loser = |line: &str| line.split(": ").take(2).collect::<String>();
        let losers = BTreeSet::from_iter(reported.iter().map(|line| loser(line)));
        assert!(found.iter().all(|line| losers.contains(&loser(line))), "{context}");
        assert!(reported.len() != 1 || objects.len() > 3 || found.iter().eq(&reported), "{context}");
        valid.update(|valid| valid + usize::from(found.is_empty()));
    });
    assert!((200..800).contains(&valid.get()), "{valid:?} of the sets are valid");
}

#[test]
fn an_object_lists_ten_of_its_conflicts() {
    let route =
        |place: String| ("StaticRoute", String::new(), format!("destinations: [192.0.2.1], type: Blackhole, {place}"));
    let places = (10..40).map(|node| format!("nodeName: n{node}")).chain([String::new()]);
    let expected = (0..10).map(|at| {
        let advice = "which comes first: change or delete one of them";
        format!("StaticRoute/o30: Conflict on n1{at}: route 192.0.2.1/32 metric 10 is also claimed by StaticRoute/o0{at}, {advice}")
    });
    assert_eq!(conflicts::find(&parse(places.map(route)), Node::default()), Vec::from_iter(expected));
}
