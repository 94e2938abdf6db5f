//! The translator and routes beside a firewall, other programs' rules, and forwarding turned off.

use crate::lab::*;

const KUBE_PROXY: &str =
    "table inet kube { chain forward { type filter hook forward priority 0; ct state invalid drop; }; }";
const MASQUERADE: &str = "table ip6 cni { chain out { type nat hook postrouting priority 100
    ip6 saddr 2001:db8:200::/64 masquerade; }; }";

#[test]
fn asymmetric_relays_work_where_invalid_packets_are_dropped() {
    let (net, outward) = (Relay::new(), Host::new("outward"));
    wire(&net.v4, "eth2 192.0.2.130/25", &outward, "eth0 192.0.2.129/25");
    wire(&net.v6, "eth2 2001:db8:2::2/64", &outward, "eth1 2001:db8:2::1/64");
    outward.ip("route add 203.0.113.0/24 via 192.0.2.130; route add 2001:db8:200::/48 via 2001:db8:2::2");
    net.v6.ip("route replace default via 2001:db8:2::1");
    let agents = [&net.relay, &outward].map(|relay| relay.agent(&Relay::manifest("")));
    assert_eq!(outward.run("nft list tables"), "", "a node with no firewall needs no rule");
    for Agent { host, .. } in &agents {
        host.nft(KUBE_PROXY);
        until_contains("notrack", || host.run("nft list ruleset"));
    }
    assert_eq!(tcp(&net.client, &net.server, Relay::SERVER), Relay::CLIENT);
    net.client.ping(Relay::SERVER);

    for Agent { host, .. } in &agents {
        host.start_firewall();
        host.insert_forward_rules(&doc_block("nft asymmetric"));
    }
    tcp_to_port(&net.client, &net.server, Relay::SERVER, OPEN_PORT);
    assert_firewalled(&net.client, &net.server, Relay::SERVER);
}

#[test]
fn a_mapped_pod_keeps_its_address_and_the_others_may_share_the_nodes() {
    let (net, other_pod) = (Relay::new(), Host::new("other"));
    wire(&net.v6, "eth2 2001:db8:200::fffe/128", &other_pod, "eth0 2001:db8:200::2/64");
    net.v6.ip("route add 2001:db8:200::2 dev eth2");
    other_pod.ip("route add default via 2001:db8:200::fffe");
    net.relay.nft(MASQUERADE);
    net.relay.apply(&Relay::manifest(""));
    assert_eq!(tcp(&net.server, &net.client, Relay::CLIENT), Relay::SERVER);

    let node = object("ExplicitAddressMapping", "node", "ipv4: 192.0.2.9, ipv6: '2001:db8:1::1'");
    let agent = net.relay.agent(&Relay::manifest(""));
    agent.edit(&(Relay::manifest("") + &node));
    agent.until_object("node", "Ready");
    assert_eq!(udp(&other_pod, &net.client, Relay::CLIENT, 100), "192.0.2.9");
    assert_eq!(tcp(&net.server, &net.client, Relay::CLIENT), Relay::SERVER);
}

#[test]
fn our_table_is_repaired_and_removed_and_survives_being_saved() {
    let net = Relay::new();
    let firewall = format!("{KUBE_PROXY}\n{MASQUERADE}");
    net.relay.nft(&firewall);
    let theirs = net.relay.run("nft list ruleset");
    let mut agent = net.relay.agent(&Relay::manifest(""));
    let ours = || net.relay.try_run("nft list table inet fibula").stdout;
    let whole = ours();
    assert_contains(&whole, "snat ip6 to ip6 saddr");
    for damage in [
        &format!("flush ruleset\n{firewall}"),
        "flush chain inet fibula forward",
        "insert rule inet fibula forward drop",
        "add chain inet fibula forward { policy drop; }",
        "add table inet fibula { flags dormant; }",
    ] {
        net.relay.nft(damage);
        eventually(damage, || (ours() == whole).then_some(()).ok_or_else(ours));
    }
    agent.daemon.stop();
    net.relay.nft(&format!("flush ruleset\n{}", net.relay.run("nft list ruleset")));
    assert_lacks(&net.relay.try_apply(&Relay::manifest("")).exits(0), "nftables");
    net.relay.cleanup();
    assert_eq!(net.relay.run("nft list ruleset"), theirs);
}

#[test]
fn a_firewall_that_may_drop_is_a_warning_until_it_names_fibula() {
    let net = Relay::new();
    let agent = net.relay.agent(&Relay::manifest(""));
    let said = || ["status", "doctor", "explain 203.0.113.2 192.0.2.1"].map(|command| agent.ask(command).exits(0));
    for closing in ["policy drop;", "counter reject;"] {
        net.relay.nft(&format!(
            "table ip6 filter {{ chain FORWARD {{ type filter hook forward priority 0; {closing} }}; }}"
        ));
        agent.until_status("it warns", |status| status["advisories"].is_array());
        said().iter().for_each(|text| assert_contains(text, "the firewall's chain `ip6 filter FORWARD` drops"));
        net.relay.nft("insert rule ip6 filter FORWARD iifname fibula-siit accept; insert rule ip6 filter FORWARD oifname fibula-siit accept");
        agent.until_status("it is content", |status| status["advisories"].is_null());
        said().iter().for_each(|text| assert_lacks(text, "firewall's chain"));
        tcp(&net.client, &net.server, Relay::SERVER);
        net.relay.nft("delete table ip6 filter");
    }
}

#[test]
fn the_translator_opens_no_hole() {
    let net = Relay::new();
    net.relay.start_firewall();
    net.relay.apply(&Relay::manifest(""));
    assert_firewalled(&net.client, &net.server, Relay::SERVER);
    assert_firewalled(&net.server, &net.client, Relay::CLIENT);
}

#[test]
fn an_earlier_rule_shadows_a_route_only_while_it_takes_the_traffic() {
    let (node, far) = (Host::new("node"), Host::new("far"));
    wire(&node, "eth0 192.0.2.2/24", &far, "eth0 192.0.2.1/24");
    wire(&node, "eth1 198.51.100.2/24", &far, "eth1 198.51.100.1/24");
    node.ip("route add default via 192.0.2.1; route add default via 192.0.2.1 table 52");
    let route =
        |name: &str, fields: &str| object("StaticRoute", name, &format!("nextHops: [{{via: 198.51.100.1}}], {fields}"));
    let steered = route("steered", "destinations: [0.0.0.0/0], match: {sources: [192.0.2.2]}");
    let agent = node.agent(&(steered + &route("plain", "destinations: [203.0.113.0/24]")));
    for (rule, shadows_steered, shadows_plain) in [
        ("pref 1024 not to 192.0.2.0/24 lookup main", true, false),
        ("pref 5270 lookup 52", true, true),
        ("pref 30000 lookup 52", false, true),
        ("pref 100 from 192.0.2.0/24 prohibit", true, false),
        ("pref 100 to 203.0.113.0/25 lookup 52", false, false),
        ("pref 9 fwmark 0x200/0xf00 lookup 52", false, false),
        ("pref 100 lookup 53", false, false),
        ("pref 100 lookup 52 suppress_prefixlength 0", false, false),
    ] {
        node.ip(&format!("rule add {rule}"));
        for (name, is_shadowed) in [("steered", shadows_steered), ("plain", shadows_plain)] {
            let message = agent.until_object(name, if is_shadowed { "Shadowed" } else { "Ready" });
            assert_eq!(message.contains(&rule[..6]), is_shadowed, "{rule}: {message}");
        }
        node.ip(&format!("rule del {rule}"));
    }
    node.ip("rule add pref 5270 lookup 53; route add default via 192.0.2.1 table 53 metric 900");
    agent.until_object("plain", "Shadowed");
    node.ip("route flush table 53");
    agent.until_ready();
}

#[test]
fn a_rule_may_shadow_one_mapping() {
    let net = Relay::new();
    let agent = net.relay.agent(&Relay::manifest(""));
    net.relay.ip("rule add pref 5270 to 192.0.2.0/25 lookup 52");
    agent.until_ready();
    net.relay.ip("route add default via 198.51.100.2 table 52");
    assert_contains(&agent.until_object("web", "Shadowed"), "takes the traffic to 192.0.2.1/32");
    net.relay.ip("rule del pref 5270");
    agent.until_ready();
}

#[test]
fn forwarding_is_turned_on_for_a_named_device_and_reported_for_others() {
    let net = Relay::new();
    let agent = net.relay.agent(&Relay::manifest(""));
    net.relay.set("ipv4/conf/fibula-siit/forwarding", 0);
    net.relay.set("ipv4/conf/eth0/forwarding", 0);
    assert_contains(&agent.until_object("border", "Mismatch"), "net.ipv4.conf.eth0.forwarding=1");
    assert_contains(&agent.ask("explain 203.0.113.2 192.0.2.1").exits(0), "eth0.forwarding is 0");
    assert_contains(&agent.ask("doctor").exits(0), "IPv4 that arrives on eth0 is not");
    net.relay.ip("address add 192.0.2.129/25 dev eth1");
    agent.until_ready();
    assert_contains(&agent.ask("status").exits(0), "warning: IPv4 that arrives on eth0 is not forwarded");

    let from_eth0 =
        object("StaticRoute", "drop", "destinations: [192.0.2.200], type: Blackhole, match: {inputDevice: eth0}");
    agent.edit(&(Relay::manifest("") + &from_eth0));
    net.client.ping(Relay::SERVER);
    agent.edit(&Relay::manifest(""));
    until("the setting is as it was", || net.relay.get("ipv4/conf/eth0/forwarding") == 0);
}

#[test]
fn a_program_ahead_of_the_translator_is_a_warning() {
    let net = Relay::new();
    let agent = net.relay.agent(&Relay::manifest(""));
    net.relay.attach_tcx("fibula-siit", Verdict::Pass);
    agent.until_status("it warns", |status| status["advisories"].to_string().contains("egress of fibula-siit"));
    net.client.ping(Relay::SERVER);
}

#[test]
fn doctor_says_what_a_container_hides() {
    let said = Host::new("node").run(&format!("env FIBULA_PROC_SYS=/proc/sys {FIBULA} doctor"));
    assert_eq!(said.matches("the host's files cannot be seen from a container").count(), 2, "{said}");
}
