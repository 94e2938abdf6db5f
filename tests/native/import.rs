//! Moving in from Tayga and from routes that were made by hand.

use crate::lab::*;

#[test]
fn the_manuals_switch_over_from_tayga_keeps_every_address_and_loses_nothing() {
    let net = Relay::new();
    let folder = net.relay.folder.path();
    std::fs::write(folder.join("tayga.conf"), doc_block("text tayga")).unwrap();
    net.server.ip("address add 2001:db8:200::15/64 dev eth0 nodad preferred_lft 0");
    net.relay.forward();
    net.relay.run(&format!("tayga --config {}/tayga.conf --mktun", folder.display()));
    net.relay.ip("link set nat64 up; route add 192.0.2.0/24 dev nat64; route add 2001:db8:64::/96 dev nat64");
    let tayga = net.relay.start(&format!("tayga --config {}/tayga.conf --nodetach", folder.display()));
    let traffic = || {
        let hops = net.client.run(&format!("traceroute -n -q 1 {}", Relay::SERVER));
        assert_contains(&hops, "192.0.2.254");
        net.client.ping("192.0.2.21");
        [
            udp(&net.client, &net.server, Relay::SERVER, 3000),
            tcp(&net.client, &net.server, "192.0.2.21"),
            tcp(&net.server, &net.client, Relay::CLIENT),
        ]
    };
    net.client.ping(Relay::SERVER);
    let with_tayga = traffic();
    let (connection, flow) = (
        Connection::open(&net.client, &net.server, Relay::SERVER, 0),
        Flow::start(&net.client, &net.server, Relay::SERVER),
    );

    let transcript = doc_block("console import");
    let imported = net.relay.feed(
        "bash",
        &format!("cd {}; {FIBULA} import tayga tayga.conf 2>&1 >objects.yaml; cat objects.yaml", folder.display()),
    );
    assert_eq!(
        imported.exits(0),
        String::from_iter(transcript.lines().filter(|line| !line.starts_with('$')).map(|line| format!("{line}\n")))
    );
    let agent = net.relay.agent_with(&format!("-f {}/objects.yaml", folder.display()));
    agent.until_ready();
    connection.exchange();
    net.relay.feed("sh -e", &doc_block("sh switch-over")).exits(0);
    drop(tayga);
    connection.exchange();
    flow.assert_lost_nothing();
    assert_eq!(traffic(), with_tayga);
}

#[test]
fn a_dynamic_pool_becomes_nat64() {
    let net = Relay::new();
    let imported = net.relay.fibula("import tayga -", "prefix 2001:db8:64::/96\ndynamic-pool 192.168.255.0/24\n");
    assert_contains(&imported.stderr, "standard input:2: dynamic-pool becomes nat64");
    net.relay.apply(&imported.stdout);
    assert_eq!(tcp(&net.server, &net.client, Relay::CLIENT), "198.51.100.1");
}

#[test]
fn imported_routes_and_rules_route_every_packet_as_the_hand_made_ones_did() {
    let (node, far) = (Host::new("node"), Host::new("far"));
    wire(&node, "a 192.0.2.1/29 2001:db8:a::1/64", &far, "a 192.0.2.2/29 2001:db8:a::2/64");
    wire(&node, "b 192.0.2.9/29 2001:db8:b::1/64", &far, "b 192.0.2.10/29");
    node.forward();
    node.set("ipv4/conf/all/rp_filter", 0);
    node.ip("route add default via 192.0.2.2; route add default via 192.0.2.10 metric 200 proto static
        route add 198.51.100.0/26 via 192.0.2.10 src 192.0.2.1 mtu 1400 advmss 1300; route add 198.51.100.64/26 via inet6 fe80::2 dev b
        route add 198.51.100.128/26 via 203.0.113.250 dev b onlink; route add prohibit 198.51.100.192/26
        route add 2001:db8:1::/48 nexthop via 2001:db8:a::2 weight 3 nexthop via 2001:db8:b::2; route add blackhole 2001:db8:2::/48
        route add 2001:db8:3::/48 from 2001:db8:4::/48 via 2001:db8:a::2; route add 203.0.113.240/29 via 192.0.2.2 proto bird
        route add default via 192.0.2.10 table 7; route add throw 203.0.113.0/28 table 7; route add 203.0.113.16/28 dev a table 7
        rule add pref 100 from 203.0.113.64/26 lookup 7; rule add pref 90 fwmark 0x10/0xf0 to 203.0.113.128/26 lookup 7
        rule add pref 80 ipproto tcp dport 25 prohibit; rule add pref 110 to 203.0.113.200 lookup 7
        route add default via 192.0.2.10 table 8; rule add pref 70 oif b lookup 8; rule add pref 60 to 203.0.113.33 prohibit");
    let destinations = [1, 65, 129, 193].map(|last| format!("198.51.100.{last}"));
    let destinations = destinations.into_iter().chain([1, 17, 33, 129, 200].map(|last| format!("203.0.113.{last}")));
    let kinds = ["", "from 203.0.113.65 iif a", "mark 0x13", "ipproto tcp dport 25", "oif b"];
    let lookups = Vec::from_iter(destinations.flat_map(|to| kinds.map(|kind| format!("{to} {kind}"))));
    let answers = || {
        let answer = |lookup: &String| {
            let ran = node.try_run(&format!("ip -json route get {lookup}"));
            let found: serde_json::Value = serde_json::from_str(&ran.stdout).unwrap_or_default();
            let parts = ["gateway", "via", "dev", "prefsrc"].map(|key| found[0][key].to_string());
            format!("{lookup}: {} {} {}", parts.join(" "), found[0]["metrics"][0]["mtu"], ran.stderr)
        };
        Vec::from_iter(lookups.iter().map(answer))
    };
    let before = answers();

    let imported = node.fibula("import kernel", "");
    insta::assert_snapshot!("kernel_warnings", imported.stderr);
    node.fibula("validate -f -", &imported.stdout).exits(0);
    node.ip("route flush table all proto boot; route flush proto static");
    node.ip("rule del pref 80; rule del pref 90; rule del pref 100; rule del pref 110");
    node.apply(&imported.stdout);
    assert_eq!(answers(), before);
    assert_contains(&node.our_routes(), "weight 3");
    assert_lacks(&node.fibula("import kernel", "").exits(0), "kind:");
}

#[test]
fn a_hand_made_route_is_handed_over_in_place() {
    let net = Relay::new();
    let agent = net.relay.start_agent(&net.relay.fibula("import kernel", "").exits(0), "");
    agent.until_object("relay-203-0-113-0-24", "Conflict");
    let flow = Flow::start(&net.relay, &net.client, "203.0.113.2");
    net.relay.feed("sh -e", &doc_block("sh hand-over")).exits(0);
    agent.until_object("relay-203-0-113-0-24", "Ready");
    flow.assert_lost_nothing();
}
