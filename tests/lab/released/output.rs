//! What a running build gives to other programs: JSON, metrics and exit codes.

use std::net::Ipv6Addr;

use serde_json::Value;

use super::network::Network;
use super::{Build, Interface};
use crate::lab::bgp::{BASIC_ATTRIBUTES, RawPeer, update};
use crate::lab::*;

pub const METRICS_ADDRESS: &str = "[::1]:9213";
/// The keys of these objects are data.
const MAPS: [&str; 2] = [".features", ".drops"];

impl Interface {
    /// Runs a command with `-o json`, and adds the type of each key.
    pub fn add_command(&mut self, host: &Host, program: &str, command: &str, input: &str) {
        let ran = host.feed(&format!("{program} {command} -o json"), input);
        // Runs that differ only in their arguments add up.
        let words = command.split(' ').take_while(|word| word.chars().all(|letter| letter.is_ascii_lowercase()));
        self.add_json(&format!("{} $", Vec::from_iter(words).join(" ")), &ran.json());
    }

    /// Adds the type of a value and of everything in it. `$` in a path is the whole output.
    pub fn add_json(&mut self, path: &str, value: &Value) {
        let json_type = match value {
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "number",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
            Value::Array(_) => "array",
            Value::Object(_) => "object",
        };
        self.add(path, "type", [json_type]);
        value.as_array().into_iter().flatten().for_each(|item| self.add_json(&format!("{path}[]"), item));
        for (key, field) in value.as_object().into_iter().flatten() {
            let key = if MAPS.iter().any(|map| path.ends_with(map)) { "*" } else { key };
            self.add_json(&format!("{path}.{key}"), field);
        }
    }

    /// Adds the type of each metric that has a sample, and the names of its labels.
    pub fn add_metrics(&mut self, host: &Host) {
        let page = host.http_get(METRICS_ADDRESS, "/metrics");
        for sample in page.lines().filter(|line| line.starts_with("fibula_")) {
            let (name, rest) = sample.split_once(['{', ' ']).unwrap();
            let heading = format!("# TYPE {} ", name.trim_end_matches("_total"));
            self.add(name, "type", page.lines().filter_map(|line| line.strip_prefix(&heading)));
            self.add(name, "includes", rest.split(',').filter_map(|label| Some(label.split_once('=')?.0)));
        }
    }
}

/// All that any kernel can show. A key that is left out when empty is seen only if something here brings it about.
pub fn describe(build: &Build) -> Interface {
    let (net, mut interface) = (Network::new(), Interface::default());
    describe_agent(&mut interface, build, &net);
    describe_single_runs(&mut interface, build, &net.relay);
    interface
}

fn describe_agent(interface: &mut Interface, build: &Build, net: &Network) {
    let more_peers = "{name: client, address: '2001:db8:c::2', asn: 65001, bfd: {}, import: {routes: ['::/0']}},
        {name: absent, address: '2001:db8:200::2', asn: 65001}";
    let manifest = Network::manifest(more_peers);
    let _server = build.start_agent(&net.server, &manifest, "");
    let relay =
        build.start_agent(&net.relay, &manifest, &format!("--metrics-address {METRICS_ADDRESS} --log-format json"));
    let _client = announce_route_with_med(&net.client);
    udp(&net.client, &net.server, Network::LEARNED_MAPPING, 8);
    // With no mapping for its source, this is dropped and counted.
    net.server.ip("address add 2001:db8:179::99/64 dev eth0");
    until_contains("Untranslatable", || {
        net.server.try_run("ping -c 1 -W 0.1 -I 2001:db8:179::99 2001:db8:64::192.0.2.2");
        relay.status()["translator"]["drops"].to_string()
    });
    relay.until_status("the absent peer has refused", |status| {
        let mut peers = status["bgp"]["peers"].as_array().into_iter().flatten();
        peers.any(|peer| peer["name"] == "absent" && peer["lastError"].is_string())
    });
    for (command, last_to_come) in [
        ("status", "learnedMappings"),
        ("show peers", "bfd"),
        ("show routes", "\"med\""),
        ("show ignored", "2001:db8:6::/48"),
    ] {
        until_contains(last_to_come, || relay.ask(&format!("{command} -o json")).stdout);
    }

    for command in [
        "status",
        "show mappings",
        "show peers",
        "show ignored",
        "show routes",
        "explain 192.0.2.2 203.0.113.1",
        "explain 2001:db8:200::2 2001:db8:64::127.0.0.1",
        "explain 2001:db8:179::99 2001:db8:64::192.0.2.2",
    ] {
        interface.add_command(&net.relay, &build.program, command, "");
    }
    interface.add_metrics(&net.relay);
    interface.add_json("log $", &relay.daemon.log().lines().next().unwrap().parse().unwrap());
    for command in ["status", "show peers", "show peers -o dot", "show topology -o graphviz", "cleanup"] {
        interface.add(&format!("{command}, with an agent whose peer is down"), "exits", relay.ask(command).code);
    }
}

/// Fibula's own speaker never sets a MED.
fn announce_route_with_med(host: &Host) -> RawPeer {
    let next_hop = "2001:db8:c::2".parse::<Ipv6Addr>().unwrap().octets();
    let reach = [&[0x80, 14, 28, 0, 2, 1, 16][..], &next_hop, &[0, 48, 0x20, 1, 0x0d, 0xb8, 0, 7]].concat();
    let med = [0x80, 4, 4, 0, 0, 0, 5];
    let peer = RawPeer::establish(host, 3, 1);
    peer.send(&update(&[&reach[..], &BASIC_ATTRIBUTES, &med].concat()));
    peer
}

fn describe_single_runs(interface: &mut Interface, build: &Build, host: &Host) {
    let route =
        |name: &str, fields: &str| object("StaticRoute", name, &format!("destinations: [198.51.100.0/24], {fields}"));
    let (valid, invalid) = (route("first", "type: Blackhole"), route("first", "type: Misspelt"));
    let conflicting = route("first", "type: Prohibit") + &route("second", "type: Blackhole");
    let translator = object("Translator", "border", "prefix: '2001:db8:64::/96'");

    for (name, manifest) in [("valid", &valid), ("conflicting", &conflicting), ("invalid", &invalid)] {
        for command in ["validate", "plan", "plan --exit-code", "apply"] {
            let ran = host.feed(&format!("{} {command} -f -", build.program), manifest);
            interface.add(&format!("{command}, with {name} objects"), "exits", ran.code);
        }
    }
    for command in ["status", "show peers", "explain --label 100", "doctor", "cleanup", "--version", "--misspelt"] {
        let ran = host.try_run(&format!("{} {command}", build.program));
        interface.add(&format!("{command}, with no agent"), "exits", ran.code);
    }

    // The second replaces what the first added.
    for manifest in [valid + &translator, conflicting] {
        for command in ["validate -f -", "plan -f -", "apply -f -"] {
            interface.add_command(host, &build.program, command, &manifest);
        }
    }
    ["doctor", "cleanup"].into_iter().for_each(|command| interface.add_command(host, &build.program, command, ""));
}
