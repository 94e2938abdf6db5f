//! How the time and memory of reading files grow with the files.

use std::net::Ipv4Addr;
use std::time::Instant;

use crate::lab::*;
use crate::routes::installed;
use crate::{at_most, figure, median, memory, within};

const MAPPINGS: u32 = 180_000;
const TRANSLATOR: &str = "prefix: '2001:db8:64::/96'";

fn repeat(count: u32, text: impl Fn(u32) -> String) -> String {
    (0..count).map(text).collect()
}

fn ipv4(number: u32) -> Ipv4Addr {
    Ipv4Addr::from(0x0a00_0000 + number)
}

fn ipv6(number: u32) -> String {
    format!("2001:db8:1::{:x}:{:x}", number >> 16, number & 0xffff)
}

fn route(name: &str, destinations: &str, placement: &str) -> String {
    object("StaticRoute", name, &format!("destinations: [{destinations}], type: Blackhole, {placement}"))
}

fn mapping(number: u32) -> String {
    object(
        "ExplicitAddressMapping",
        &format!("m{number}"),
        &format!("ipv4: {}, ipv6: '{}'", ipv4(number), ipv6(number)),
    )
}

fn mapping_in_json(number: u32) -> String {
    let spec = serde_json::json!({"ipv4": ipv4(number), "ipv6": ipv6(number)});
    let head = r#""apiVersion":"fibula.dev/v1alpha1","kind":"ExplicitAddressMapping""#;
    format!(r#"{{{head},"metadata":{{"name":"m{number}"}},"spec":{spec}}}"#)
}

fn mappings_as_documents() -> String {
    object("Translator", "t", TRANSLATOR) + &repeat(MAPPINGS, mapping)
}

fn mappings_as_list() -> String {
    let item = |document: String| document.replacen("---\n", "- ", 1).trim_end().replace('\n', "\n  ") + "\n";
    let items = item(object("Translator", "t", TRANSLATOR)) + &repeat(MAPPINGS, |number| item(mapping(number)));
    format!("apiVersion: v1\nitems:\n{items}kind: List\n")
}

/// The seconds of processor time, and the peak MiB.
fn validate(text: &str, exit_code: i32) -> (f64, f64) {
    let host = Host::new("any");
    let path = host.folder.path().join("input.yaml");
    std::fs::write(&path, text).unwrap();
    let timed = format!("TIMEFORMAT='%3U %3S'; time /usr/bin/time --format %M {FIBULA} validate -f {}", path.display());
    let output = host.feed("bash", &timed).exits(exit_code);
    let figures = Vec::from_iter(output.split_whitespace().rev().take(3).map(|word| word.parse::<f64>().unwrap()));
    (figures[0] + figures[1], figures[2] / 1024.0)
}

/// Each layout gives the objects that one more node adds.
fn growth_with_nodes() {
    fn named(node: u32) -> String {
        route(&format!("r{node}"), "0.0.0.0/0", &format!("nodeName: n{node}"))
    }
    fn selected(node: u32) -> String {
        route(
            &format!("r{node}"),
            "0.0.0.0/0",
            &format!("nodeSelector: {{matchLabels: {{role: edge, host: n{node}}}}}"),
        )
    }
    fn with_global(node: u32) -> String {
        named(node) + &route(&format!("g{node}"), &ipv4(node).to_string(), "")
    }
    fn in_conflict(node: u32) -> String {
        named(node) + &route(&format!("z{node}"), "0.0.0.0/0", "")
    }
    fn translating(node: u32) -> String {
        object("Translator", &format!("t{node}"), &format!("nodeName: n{node}, {TRANSLATOR}"))
            + &repeat(10, |number| mapping(10 * node + number))
    }
    fn with_own_mappings(node: u32) -> String {
        let spec = format!("nodeName: n{node}, {TRANSLATOR}, mappingSelector: {{matchLabels: {{site: s{node}}}}}");
        let own = |number| mapping(number).replace("name: m", &format!("labels: {{site: s{node}}}, name: s{node}-"));
        object("Translator", &format!("t{node}"), &spec) + &repeat(10, own)
    }
    for (name, layout, exit_code) in [
        ("a default route each, by name", named as fn(u32) -> String, 0),
        ("the same by selectors", selected, 0),
        ("and as many routes for every node", with_global, 0),
        ("the same, all in conflict", in_conflict, 1),
        ("a Translator each, and 10 mappings for all", translating, 0),
        ("a Translator each, with 10 of its own", with_own_mappings, 0),
    ] {
        let [few, many] =
            [500, 5000].map(|nodes| median((0..5).map(|_| validate(&repeat(nodes, layout), exit_code).0)));
        figure(&format!("5,000 nodes, {name}"), many, "s");
        at_most("  over 500 nodes", many / few, "", 15.0);
    }
}

fn growth_with_size() {
    let measure = |name: &str, text: String, exit_code: i32| {
        let (size, (seconds, peak)) = (text.len() as f64 / f64::from(1 << 20), validate(&text, exit_code));
        at_most(&format!("{name}: {size:.0} MiB, {seconds:.1} s, peak over size"), peak / size, "", 20.0);
    };
    let beside_route = |other: String| other + "\n" + &route("one", "192.0.2.1", "");
    let million = repeat(1_000_000, |number| format!("{},", ipv4(number)));
    let in_json = Vec::from_iter((0..MAPPINGS).map(mapping_in_json));
    measure("180,000 mappings", mappings_as_documents(), 0);
    measure("as one List", mappings_as_list(), 0);
    measure("as one List in JSON", format!(r#"{{"items":[{}],"kind":"List"}}"#, in_json.join(",")), 0);
    measure("as JSON values in a row", in_json.concat(), 0);
    measure("a million destinations", route("a", &million, ""), 0);
    measure("twice, in conflict", route("a", &million, "") + &route("b", &million, ""), 1);
    let ports =
        format!("match: {{protocol: TCP, sourcePorts: [{0}], uids: [{0}]}}", repeat(16, |at| format!("{},", at + 1)));
    measure("256 rules each", repeat(30_000, |at| route(&format!("r{at}"), &ipv4(at).to_string(), &ports)), 0);
    measure("tiny maps", beside_route(format!("x: [{}]", "{a},".repeat(2_500_000))), 0);
    measure("tiny documents", beside_route("---\na: b\n".repeat(1_000_000)), 0);
    measure("anchors and aliases", beside_route(format!("x: [{}]", "&a a,*a,".repeat(1_900_000))), 0);
    let shared = repeat(100_000, |number| format!("{},", ipv4(number)));
    let item = |table: u32| {
        let spec = format!("{{destinations: *all, type: Blackhole, table: {}}}", 1000 + table);
        format!(
            "- {{apiVersion: fibula.dev/v1alpha1, kind: StaticRoute, metadata: {{name: t{table}}}, spec: {spec}}}\n"
        )
    };
    measure("one list aliased 19 times", format!("kind: List\nall: &all [{shared}]\nitems:\n{}", repeat(19, item)), 0);
    let config_map = |number| format!("---\napiVersion: v1\nkind: ConfigMap\nmetadata: {{name: c{number}}}\n");
    measure("other tools' objects", beside_route(repeat(300_000, config_map)), 0);
    measure("Secrets", beside_route(repeat(200_000, |number| secret(&format!("s{number}"), "a"))), 0);
    measure("180,000 invalid items", mappings_as_list().replace("ipv6:", "ipv7:"), 2);
    measure("a fault in every two bytes", format!("kind: List\nitems: [{}]", "a,".repeat(5_000_000)), 2);
    let values =
        format!("nodeSelector: {{matchExpressions: [{{key: a, operator: In, values: [{}]}}]}}", "a,".repeat(5_000_000));
    measure("a selector of one-letter values", route("a", "192.0.2.1", &values), 0);
}

fn agent_with_mappings() {
    for (name, text) in [("documents", mappings_as_documents()), ("one List", mappings_as_list())] {
        let (node, started) = (Host::new("relay"), Instant::now());
        let agent = node.start_agent(&text, "");
        within(60, || installed(&node) >= MAPPINGS).expect("the mappings were not installed");
        at_most(&format!("an agent installs 180,000 mappings from {name}"), started.elapsed().as_secs_f64(), "s", 4.0);
        at_most("  its peak memory", memory(agent.daemon.pid(), "VmHWM"), "MiB", 150.0);
    }
}

pub fn run() {
    growth_with_nodes();
    growth_with_size();
    agent_with_mappings();
}
