//! Static routes for tenants that have the same addresses.

use crate::lab::*;

/// `edge` has the VRFs `blue` (table 100) and `red` (200), and the main table. Each has 192.0.2.0/24 and
/// 2001:db8:a::/64, on `to-blue`, `to-red` and `to-core`.
pub struct Tenants {
    pub edge: Host,
    pub blue: Host,
    pub red: Host,
    pub core: Host,
}

impl Tenants {
    pub fn new() -> Self {
        let [edge, blue, red, core] = ["edge", "blue", "red", "core"].map(Host::new);
        edge.ip("link add blue up type vrf table 100; link add red up type vrf table 200");
        for far in [&blue, &red, &core] {
            let device = format!("to-{}", far.name);
            wire(&edge, &device, far, "eth0 192.0.2.2/24 2001:db8:a::2/64 203.0.113.1/32 2001:db8:5::1/128");
            if far.name != "core" {
                edge.ip(&format!("link set {device} master {}", far.name));
            }
            edge.ip(&format!("address add 192.0.2.1/24 dev {device}; address add 2001:db8:a::1/64 dev {device}"));
        }
        Self { edge, blue, red, core }
    }
}

fn routes(tenant: &str, place: &str) -> String {
    let route = |name: &str, destination: &str, via: &str| {
        let spec = format!("destinations: ['{destination}'], nextHops: [{{via: '{via}'}}], {place}");
        object("StaticRoute", &format!("{tenant}-{name}"), &spec)
    };
    route("four", "0.0.0.0/0", "192.0.2.2") + &route("six", "::/0", "2001:db8:a::2")
}

fn pings_received(host: &Host) -> [String; 2] {
    ["IcmpInEchos", "Icmp6InEchos"].map(|counter| host.run(&format!("nstat -asz {counter}")))
}

#[test]
fn each_tenants_packets_reach_its_own_gateway_and_no_other() {
    let net = Tenants::new();
    let all = routes("blue", "vrf: blue") + &routes("red", "table: 200") + &routes("core", "");
    let agent = net.edge.agent(&all);
    for (flag, receiver) in [("-I blue", &net.blue), ("-I red", &net.red), ("", &net.core)] {
        let others = || {
            Vec::from_iter(
                [&net.blue, &net.red, &net.core]
                    .into_iter()
                    .filter(|host| host.name != receiver.name)
                    .map(pings_received),
            )
        };
        let before = others();
        net.edge.ping(&format!("{flag} 203.0.113.1"));
        net.edge.ping(&format!("{flag} 2001:db8:5::1"));
        assert_eq!(others(), before);
    }

    net.edge.ip("link set to-red down; link del to-blue");
    agent.until_object("red-four", "DeviceDown");
    agent.until_object("red-six", "DeviceDown");
    assert_contains(&agent.until_object("blue-four", "NoRoute"), "no subnet of blue");
    assert_lacks(&net.edge.our_routes(), "table");
}

#[test]
fn a_vrf_may_come_late_and_a_misspelt_one_removes_nothing() {
    let net = Tenants::new();
    let manifest =
        |vrf: &str| object("StaticRoute", "drop", &format!("destinations: [0.0.0.0/0], type: Unreachable, vrf: {vrf}"));
    let agent = net.edge.agent(&manifest("blue"));
    for (vrf, reason) in [("to-blue", "Mismatch"), ("green", "DeviceNotFound")] {
        agent.edit(&manifest(vrf));
        agent.until_object("drop", reason);
        assert_contains(&net.edge.our_routes(), "table 100");
    }
    net.edge.ip("link add green up type vrf table 300");
    net.edge.until_routes_contain("table 300");
    net.edge.until_routes_lack("table 100");
}

#[test]
fn each_tenants_gateway_is_checked_on_its_own() {
    let net = Tenants::new();
    let checked = |tenant: &str, destination: &str, check: &str| {
        let spec = format!("destinations: [{destination}], vrf: {tenant}, nextHops: [{{via: 192.0.2.2, {check}}}]");
        object("StaticRoute", &format!("{tenant}-{}", &check[..3]), &spec)
    };
    let both = |tenant: &str| {
        checked(tenant, "203.0.113.0/24", "bfd: {multiplier: 30}") + &checked(tenant, "198.51.100.0/24", "probe: {}")
    };
    let _bird = net.blue.bird("protocol bfd { interface \"*\" { multiplier 90; }; neighbor 192.0.2.1 dev \"eth0\"; }");
    net.red.set("ipv4/icmp_echo_ignore_all", 1);
    let agent = net.edge.start_agent(&(both("blue") + &both("red")), "");
    for (name, reason) in
        [("blue-bfd", "Ready"), ("blue-pro", "Ready"), ("red-bfd", "NextHopDown"), ("red-pro", "NextHopDown")]
    {
        agent.until_object(name, reason);
    }
}

#[test]
fn a_speaker_in_a_vrf_peers_and_installs_only_there() {
    let net = Tenants::new();
    let speaker = |asn: u32, address: &str, fields: &str| {
        let peer = format!(
            "{{name: other, address: {address}, anyExternalAS: true, bfd: {{interval: 2s}}, import: {}}}",
            bgp::ANY
        );
        let peer = peer.replace("import", &format!("export: {}, import", bgp::ANY));
        object(
            "BGPSpeaker",
            "speaker",
            &format!("asn: {asn}, timers: {{connectRetry: 1s, hold: 90s}}, peers: [{peer}], {fields}"),
        )
    };
    let _tenant = net
        .red
        .start_agent(&speaker(64500, "192.0.2.1", "announce: {prefixes: [203.0.113.0/24, '2001:db8:5::/48']}"), "");
    let agent = net.edge.start_agent(&speaker(64501, "192.0.2.2", "kernel: {vrf: green}"), "");
    agent.until_object("speaker", "DeviceNotFound");
    agent.edit(&speaker(64501, "192.0.2.2", "kernel: {vrf: red}"));
    for address in ["203.0.113.1", "2001:db8:5::1"] {
        until_contains("dev to-red", || net.edge.try_run(&format!("ip route get {address} vrf red")).stdout);
        net.edge.ping(&format!("-I red {address}"));
    }
    agent.until_status("BFD is up", |status| status["bgp"]["peers"][0]["bfd"] == "Up");
    assert_eq!(net.edge.our_routes().lines().filter(|route| !route.contains("table 200")).count(), 0);
}
