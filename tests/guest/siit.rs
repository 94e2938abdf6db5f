//! The translator on a stock kernel. `tests/native` tests it in depth.

use crate::lab::*;

#[test]
fn the_program_loads_and_translates() {
    let net = Relay::new();
    let agent = net.relay.agent(&Relay::manifest(""));
    net.client.ping(Relay::SERVER);
    assert_eq!(tcp(&net.client, &net.server, Relay::SERVER), Relay::CLIENT);
    assert_eq!(udp(&net.client, &net.server, Relay::SERVER, 4000), Relay::CLIENT);
    let translator = &agent.status()["translator"];
    assert!(
        translator["fastPath"]["toIPv6"].as_u64() > Some(10) && translator["fastPath"]["toIPv4"].as_u64() > Some(10),
        "{translator}"
    );
}

#[test]
fn the_fast_path_works_on_a_bond_and_on_a_vlan_with_the_charts_capabilities() {
    let net = Relay::new();
    net.relay
        .ip("link set eth0 down; address flush dev eth0; link add bond0 up type bond mode active-backup miimon 100");
    net.relay.ip(
        "link set eth0 master bond0; address add 198.51.100.1/24 dev bond0; route add 203.0.113.0/24 via 198.51.100.2",
    );
    net.act_like_cards();
    let (file, manifest) = (net.relay.folder.path().join("objects.yaml"), |fields: &str| {
        Relay::manifest(&format!("fastPath: {{{fields}}}"))
    });
    std::fs::write(&file, manifest("devices: [bond0, eth1], mode: XDP")).unwrap();
    let agent =
        Agent::running(&net.relay, net.relay.start(&format!("{CAPABILITIES} {FIBULA} agent -f {}", file.display())));
    agent.until_ready();
    net.until_taken_by("XDP", &agent, 100);

    for (host, device, own) in [(&net.relay, "eth1", 1), (&net.v6, "eth0", 2)] {
        host.ip(&format!(
            "link add link {device} name tagged up type vlan id 7; address add 2001:db8:7::{own}/64 dev tagged nodad"
        ));
    }
    net.relay.ip("route replace 2001:db8:200::/48 via 2001:db8:7::2");
    net.v6.ip("route replace default via 2001:db8:7::1");
    std::fs::write(&file, manifest("devices: [bond0, eth1, tagged]")).unwrap();
    agent.until_status("the VLAN has it", |status| status["ready"] == true && status["fastPath"][2]["mode"] == "TC");
    assert_contains(&agent.status()["fastPath"][1].to_string(), "it carries VLANs");
    net.until_taken_by("TC", &agent, 100);

    // Only the kernel can fragment these, and finish the checksums that the client left to its card.
    net.v4.run("ethtool -K eth1 tx on");
    net.v6.run("ethtool -K eth1 tx off");
    net.client.set("ipv4/ip_no_pmtu_disc", 1);
    udp(&net.client, &net.server, Relay::SERVER, 1400);
    tcp(&net.client, &net.server, Relay::SERVER);
    assert_eq!(agent.status()["translator"]["slowPath"]["toIPv6"], 0);
}

#[test]
fn the_fast_path_leaves_a_route_that_wraps_its_packets_to_the_kernel() {
    let net = Relay::new();
    net.act_like_cards();
    let agent = net.relay.agent(&Relay::manifest("fastPath: {devices: [eth0, eth1], mode: XDP}"));
    let capture = Capture::start(&net.v6, "eth0 -Q in");
    net.v6.run("modprobe -a mpls_router mpls_iptunnel");
    net.v6.run("sysctl -w net.mpls.platform_labels=200 net.mpls.conf.eth0.input=1 net.ipv6.conf.eth0.seg6_enabled=1");
    net.v6.run("ip -family mpls route add 100 via inet6 2001:db8:200::1");
    net.v6.ip("route add 2001:db8:200:5::1 encap seg6local action End.DT6 table main dev eth1");
    for (wrapping, seen) in [("mpls 100", "MPLS (label 100"), ("seg6 mode encap segs 2001:db8:200:5::1", "RT6")] {
        net.relay.ip(&format!("route replace 2001:db8:200::1 encap {wrapping} via 2001:db8:1::2"));
        (0..20).for_each(|_| _ = udp(&net.client, &net.server, Relay::SERVER, 100));
        capture.until(seen);
    }
    let counts = &agent.status()["translator"];
    assert_eq!([&counts["xdp"]["toIPv6"], &counts["tc"]["toIPv6"]], [0, 0]);
    assert!(counts["xdp"]["toIPv4"].as_u64() > Some(20), "{counts}");
}

#[test]
fn nat64_works_with_the_charts_capabilities() {
    let net = Relay::new();
    let file = net.relay.folder.path().join("objects.yaml");
    std::fs::write(&file, Relay::manifest("nat64: {sources: ['2001:db8::/32']}")).unwrap();
    let daemon = net.relay.start(&format!("{CAPABILITIES} {FIBULA} agent -f {}", file.display()));
    let agent = Agent::running(&net.relay, daemon);
    agent.until_ready();
    assert_eq!(tcp(&net.v6, &net.client, Relay::CLIENT), "198.51.100.1");
    assert_eq!(tcp(&net.server, &net.client, Relay::CLIENT), Relay::SERVER);
}
