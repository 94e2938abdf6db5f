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
    net.v4.run("ethtool -K eth1 tx off gro on");
    net.v6.run("ethtool -K eth0 tx off gro on");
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
