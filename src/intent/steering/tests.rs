use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::{Value as Json, json};

use super::*;
use crate::api::{Kind, Labels};
use crate::kernel::model::Packet;
use crate::support::property;

fn route(name: &str, traffic: &Json, mut spec: Json) -> Object {
    spec["match"] = traffic.clone();
    if spec.get("type").is_none() {
        spec["nextHops"] = json!([{"device": "eth0"}]);
    }
    let object = Object::new(Kind::StaticRoute, name, Labels::new(), spec);
    assert_eq!(object.spec.as_ref().err(), None);
    object
}

fn default_route(name: &str, traffic: &Json) -> Object {
    route(name, traffic, json!({"destinations": ["0.0.0.0/0"]}))
}

fn with_metric(mut spec: Json, metric: u32) -> Json {
    spec["metric"] = metric.into();
    spec
}

fn table_of(object: &Object) -> u32 {
    table(identity(Steered::of(object, "").unwrap().traffic))
}

fn tables(objects: &[Object]) -> MatchTables {
    let mut tables = MatchTables::default();
    tables.update(objects.iter(), "");
    tables
}

fn rules(objects: &[Object]) -> Vec<Rule> {
    let tables = tables(objects);
    let each = objects.iter().flat_map(|object| tables.get(table_of(object)).unwrap().rules().cloned());
    Vec::from_iter(each.collect::<BTreeSet<_>>())
}

/// Tables and priorities stay in the kernel across upgrades.
#[test]
fn a_match_on_its_own_always_gets_the_same_table_and_priority() {
    for ports in [json!([80, 443]), json!(["443", 80, 80])] {
        let rules = rules(&[default_route("web", &json!({"protocol": "TCP", "destinationPorts": ports}))]);
        assert_eq!(Vec::from_iter(rules.iter().map(|rule| (rule.table, rule.priority))), [(1_504_611_216, 25_216); 2]);
    }
    let marked = [json!({"mark": 16}), json!({"mark": 16, "markMask": u32::MAX})];
    assert_eq!(table_of(&default_route("a", &marked[0])), table_of(&default_route("b", &marked[1])));
}

#[test]
fn lists_multiply_within_a_family() {
    let traffic =
        json!({"sources": ["192.0.2.1", "192.0.2.2", "2001:db8::1"], "protocol": "UDP", "destinationPorts": [1, 2, 3]});
    let rules = rules(&[route("both", &traffic, json!({"destinations": ["0.0.0.0/0", "::/0"]}))]);
    assert_eq!(Family::BOTH.map(|family| rules.iter().filter(|rule| rule.family == family).count()), [6, 3]);
}

/// From the first to the last. The packet below fits them all.
fn matches_in_order() -> Vec<Object> {
    let all = [
        json!({"priority": 0, "protocol": "TCP"}),
        json!({"priority": 7, "protocol": "TCP", "mark": 17}),
        json!({"priority": 7, "protocol": "TCP"}),
        json!({"priority": 5000, "sources": ["0.0.0.0/0"]}),
        json!({"priority": u32::MAX, "sources": ["192.0.2.1"]}),
        json!({"protocol": "TCP", "destinationPorts": [80], "mark": 17}),
        json!({"protocol": "TCP", "sources": ["192.0.2.0/24"]}),
        json!({"protocol": "TCP", "destinationPorts": [80]}),
        json!({"protocol": "TCP", "destinationPorts": [80, 443]}),
        json!({"protocol": "TCP", "destinationPorts": ["80-90"]}),
        json!({"protocol": "TCP", "destinationPorts": ["80-91"]}),
        json!({"sources": ["192.0.2.1"]}),
        json!({"sources": ["192.0.2.1", "2001:db8::1"]}),
        json!({"sources": ["192.0.2.1", "198.51.100.0/25"]}),
        json!({"sources": ["192.0.2.1", "198.51.100.0/24"]}),
        json!({"sources": ["192.0.2.0/25"]}),
        json!({"sources": ["192.0.2.0/24"]}),
        json!({"mark": 17}),
        json!({"mark": 16, "markMask": 240}),
        json!({"inputDevice": "eth0"}),
        json!({"protocol": "TCP"}),
        json!({"sources": ["0.0.0.0/0"]}),
    ];
    all.iter().enumerate().map(|(at, traffic)| default_route(&format!("match-{at}"), traffic)).collect()
}

/// The table that the kernel would try first. A tie has no winner.
fn first_table(rules: &[Rule]) -> Option<u32> {
    let packet = Packet {
        source: Some([192, 0, 2, 1].into()),
        protocol: Some(6),
        destination_port: Some(80),
        mark: Some(17),
        input_device: "eth0".parse().ok(),
        ..Packet::to([203, 0, 113, 1].into())
    };
    let fitting = || rules.iter().filter(|rule| rule.matches(&packet));
    let first = fitting().min_by_key(|rule| rule.priority)?;
    fitting().all(|other| other.table == first.table || other.priority > first.priority).then_some(first.table)
}

#[test]
fn priority_wins_then_more_fields_then_the_narrower_match() {
    let all = matches_in_order();
    for (at, winner) in all.iter().enumerate() {
        assert_eq!(first_table(&rules(&all[at..])), Some(table_of(winner)), "{}", winner.id);
    }
}

#[test]
fn the_order_holds_at_every_step_while_rules_move() {
    let all = matches_in_order();
    let subset = || vec(any::<bool>(), all.len());
    property::check(200, (0..all.len(), subset(), subset()), |(first, old, new)| {
        let (winner, others) = all[first..].split_first().unwrap();
        let [old, new] = [old, new].map(|subset| {
            let chosen = others.iter().zip(subset).filter_map(|(other, is_chosen)| is_chosen.then_some(other));
            rules(&Vec::from_iter(chosen.chain([winner]).cloned()))
        });
        let mut kernel = old.clone();
        for added in new.iter().filter(|rule| !old.contains(rule)) {
            kernel.push(added.clone());
            assert_eq!(first_table(&kernel), Some(table_of(winner)));
        }
        for removed in old.iter().rev().filter(|rule| !new.contains(rule)) {
            kernel.retain(|rule| rule != removed);
            assert_eq!(first_table(&kernel), Some(table_of(winner)));
        }
    });
}

#[test]
fn a_match_is_shadowed_only_if_earlier_ones_take_all_of_its_packets() {
    let sources = |list: &[&str]| json!({"sources": list});
    let first = json!({"priority": 1, "sources": ["192.0.2.0/24"]});
    let to = |list: &[&str]| json!({"destinations": list});
    let with_hole = json!({"destinations": ["0.0.0.0/0"], "except": ["203.0.113.0/24"]});
    let everywhere = || to(&["0.0.0.0/0"]);
    for (earlier, its_spec, later, own_spec, is_shadowed) in [
        (first.clone(), everywhere(), sources(&["192.0.2.1"]), everywhere(), true),
        (first.clone(), to(&["0.0.0.0/1", "128.0.0.0/1"]), sources(&["192.0.2.1"]), everywhere(), true),
        (first.clone(), to(&["0.0.0.0/1"]), sources(&["192.0.2.1"]), everywhere(), false),
        (first.clone(), everywhere(), sources(&["192.0.2.1", "192.0.3.1"]), everywhere(), false),
        (first.clone(), everywhere(), json!({"protocol": "TCP"}), everywhere(), false),
        (first.clone(), with_hole.clone(), sources(&["192.0.2.1"]), everywhere(), false),
        (first.clone(), with_hole.clone(), sources(&["192.0.2.1"]), with_hole, true),
        (first.clone(), everywhere(), sources(&["192.0.2.1"]), to(&["198.51.100.0/25"]), false),
        (first, everywhere(), sources(&["192.0.2.1"]), to(&["203.0.113.0/25"]), true),
        (sources(&["192.0.2.0/25", "192.0.2.128/25"]), everywhere(), sources(&["192.0.2.0/24"]), everywhere(), true),
        (sources(&["192.0.2.0/25", "192.0.2.128/26"]), everywhere(), sources(&["192.0.2.0/24"]), everywhere(), false),
        (json!({"priority": 1, "mark": 16, "markMask": 240}), everywhere(), json!({"mark": 17}), everywhere(), true),
        (json!({"mark": 16}), everywhere(), json!({"mark": 16, "markMask": 240}), everywhere(), false),
    ] {
        let objects = [route("earlier", &earlier, its_spec), route("later", &later, own_spec)];
        let (tables, connected) = (tables(&objects), ["198.51.100.0/24".parse().unwrap()]);
        let destinations = Steered::of(&objects[1], "").unwrap().destinations;
        let winner = tables.get(table_of(&objects[1])).unwrap().shadowed_by(destinations, &connected);
        assert_eq!(winner, is_shadowed.then_some(&objects[0].id), "{objects:#?}");
    }
}

#[test]
fn a_connected_subnet_is_left_alone_unless_an_object_asks_for_it() {
    let (marked, lan) = (json!({"mark": 1}), json!({"sources": ["198.51.100.0/25"]}));
    let forward = |prefix: &str| json!({"destinations": [prefix]});
    let drop = |prefix: &str| json!({"destinations": [prefix], "type": "Prohibit"});
    for (traffic, specs, is_left_alone) in [
        (&marked, vec![forward("0.0.0.0/0")], true),
        (&marked, vec![forward("128.0.0.0/1")], true),
        (&marked, vec![forward("0.0.0.0/0"), with_metric(drop("0.0.0.0/0"), 20)], true),
        (&marked, vec![with_metric(forward("0.0.0.0/0"), 20), drop("0.0.0.0/0")], false),
        (&marked, vec![drop("0.0.0.0/0")], false),
        (&marked, vec![forward("0.0.0.0/0"), drop("198.51.100.0/24")], false),
        (&marked, vec![forward("198.51.100.0/24")], false),
        (&lan, vec![forward("198.51.100.0/24")], true),
        (&lan, vec![forward("198.51.100.0/25")], false),
    ] {
        let objects = Vec::from_iter(specs.into_iter().map(|spec| route("any", traffic, spec)));
        let leaves_it = tables(&objects)
            .get(table_of(&objects[0]))
            .unwrap()
            .contents
            .leaves_alone("198.51.100.0/25".parse().unwrap());
        assert_eq!(leaves_it, is_left_alone, "{objects:#?}");
    }
}

#[test]
fn an_exception_takes_nothing_from_another_object_but_its_own_backups() {
    let (traffic, hole) = (json!({"mark": 1}), "203.0.113.0/25");
    let excepting = route("own", &traffic, json!({"destinations": ["203.0.0.0/16"], "except": [hole]}));
    let overrides = Exception::WouldOverride(default_route("other", &traffic).id);
    for (other, expected) in [
        (json!({"destinations": ["198.51.100.0/24"]}), Exception::Applies),
        (json!({"destinations": ["203.0.0.0/16"], "metric": 20}), Exception::Applies),
        (json!({"destinations": ["0.0.0.0/0"], "except": [hole]}), Exception::Applies),
        (json!({"destinations": ["203.0.113.0/24"], "type": "Prohibit"}), Exception::Needless),
        (json!({"destinations": ["203.0.0.0/16"], "metric": 5}), overrides.clone()),
        (json!({"destinations": ["0.0.0.0/0"], "type": "Prohibit"}), overrides),
    ] {
        let tables = tables(&[excepting.clone(), route("other", &traffic, other.clone())]);
        let found = tables.get(table_of(&excepting)).unwrap().contents.exception(hole.parse().unwrap());
        assert_eq!(found, Some(&expected), "{other}");
    }
}
