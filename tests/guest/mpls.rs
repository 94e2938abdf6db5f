use crate::lab::*;

const B4: &str = "198.51.100.2";
const B6: &str = "2001:db8:b::2";

/// `a` – `edge-a` – `core` – `edge-b` – `b`. The core has no routes.
struct Backbone {
    a: Host,
    edge_a: Host,
    core: Host,
    edge_b: Host,
    b: Host,
}

impl Backbone {
    fn new() -> Self {
        let [a, edge_a, core, edge_b, b] = ["a", "edge-a", "core", "edge-b", "b"].map(Host::new);
        wire(&a, "eth0 192.0.2.2/24 2001:db8:a::2/64", &edge_a, "eth0 192.0.2.1/24 2001:db8:a::1/64");
        wire(&edge_a, "eth1 203.0.113.1/30 2001:db8:1::1/64", &core, "eth0 203.0.113.2/30 2001:db8:1::2/64");
        wire(&core, "eth1 203.0.113.5/30 2001:db8:2::1/64", &edge_b, "eth0 203.0.113.6/30 2001:db8:2::2/64");
        wire(&edge_b, "eth1 198.51.100.1/24 2001:db8:b::1/64", &b, "eth0 198.51.100.2/24 2001:db8:b::2/64");
        a.ip("route add default via 192.0.2.1; route add default via 2001:db8:a::1");
        b.ip("route add default via 198.51.100.1; route add default via 2001:db8:b::1");
        Self { a, edge_a, core, edge_b, b }
    }

    /// Installs a path from `a` to `b`, and one back with penultimate-hop popping.
    fn apply(&self, there: &str) {
        let manifest = object("StaticLSP", "there", &format!("destinations: [198.51.100.0/24, '2001:db8:b::/64'], {there}"))
            + &object(
                "StaticLSP",
                "back",
                "destinations: [192.0.2.0/24, '2001:db8:a::/64'], hops: [{nodeName: edge-b, outLabels: [900], via: 203.0.113.5},
                 {nodeName: core, inLabel: 900, inDevices: [eth1], via: 203.0.113.1}]",
            );
        [&self.edge_a, &self.core, &self.edge_b].into_iter().for_each(|router| router.apply(&manifest));
    }

    fn assert_carries_everything(&self) {
        for (address, full_size) in [(B4, 1472), (B6, 1452)] {
            udp(&self.a, &self.b, address, full_size);
            tcp(&self.a, &self.b, address);
        }
    }
}

const SWAP: &str = "hops: [{nodeName: edge-a, outLabels: [100], via: 203.0.113.2},
    {nodeName: core, inLabel: 100, inDevices: [eth0], outLabels: [200], via: 203.0.113.6}, {nodeName: edge-b, inLabel: 200, inDevices: [eth0]}]";

#[test]
fn push_swap_and_both_pops_carry_both_families() {
    let net = Backbone::new();
    let before = net.edge_b.snapshot();
    net.apply(SWAP);
    let (first, second) = (Capture::start(&net.core, "eth0 -c 40"), Capture::start(&net.core, "eth1 -c 40"));
    for (address, source) in [(B4, "192.0.2.2"), (B6, "2001:db8:a::2")] {
        assert_eq!(udp(&net.a, &net.b, address, 100), source);
        first.until_packet(&["MPLS (label 100, tc 0, [S], ttl 63)", &format!("> {address}.")]);
        second.until_packet(&["MPLS (label 200, tc 0, [S], ttl 62)", &format!("> {address}.")]);
        second.until_packet(&["MPLS (label 900", &format!("> {source}.")]);
    }
    assert_lacks(&first.until("> 2001:db8:a::2."), "label 900");
    net.assert_carries_everything();
    assert_eq!(net.core.get("ipv4/ip_forward"), 0);

    net.edge_b.cleanup();
    assert_eq!(net.edge_b.snapshot(), before);
}

#[test]
fn stacks_that_grow_on_the_way_still_fit_full_size_packets() {
    let net = Backbone::new();
    net.apply(
        "hops: [{nodeName: edge-a, outLabels: [100, 500], via: '2001:db8:1::2'},
         {nodeName: core, inLabel: 100, outLabels: [200, 1048574], via: '2001:db8:2::2'},
         {nodeName: edge-b, inLabel: 200}, {nodeName: edge-b, inLabel: 1048574}, {nodeName: edge-b, inLabel: 500}]",
    );
    let wire = Capture::start(&net.core, "eth1 -c 10 mpls");
    udp(&net.a, &net.b, B4, 100);
    wire.until_packet(&[
        "MPLS (label 200, tc 0, ttl 62)",
        "(label 1048574, tc 0, ttl 62)",
        "(label 500, tc 0, [S], ttl 63)",
    ]);
    net.assert_carries_everything();
}

#[test]
fn ttl_propagation_is_on_or_off_at_both_ends() {
    let net = Backbone::new();
    let (labelled, arrivals) = (Capture::start(&net.core, "eth1 mpls"), Capture::start(&net.b, "eth0 udp"));
    // Each round sends a different length, to tell its packets from the other's.
    for (propagates, length, label_ttl, ttl) in [(true, 101, 62, 60), (false, 102, 254, 61)] {
        net.apply(&format!("propagateTTL: {propagates}, {SWAP}"));
        for (address, field) in [(B4, "ttl"), (B6, "hlim")] {
            udp(&net.a, &net.b, address, length);
            let packet = [format!("> {address}."), format!("length {length}")];
            labelled.until_packet(&[&format!("[S], ttl {label_ttl})"), &packet[0], &packet[1]]);
            arrivals.until_packet(&[&format!("{field} {ttl},"), &packet[0], &packet[1]]);
        }
    }
    net.edge_a.ping("-t 1 -I 192.0.2.1 198.51.100.1");
}

#[test]
fn strict_reverse_path_filtering_does_not_drop_popped_packets() {
    let net = Backbone::new();
    net.edge_b.set("ipv4/conf/all/rp_filter", 1);
    net.apply(SWAP);
    udp(&net.a, &net.b, B4, 100);
    assert_eq!(net.edge_b.get("ipv4/conf/all/rp_filter"), 1);
}

#[test]
fn a_match_steers_only_its_traffic() {
    let net = Backbone::new();
    net.apply(&format!("match: {{protocol: UDP}}, {SWAP}"));
    udp(&net.a, &net.b, B4, 100);
    assert_contains(&net.a.try_run("ping -c 1 -W 5 198.51.100.2").stdout, "Net Unreachable");
}

fn pop(name: &str, label: u32) -> String {
    object(
        "StaticLSP",
        name,
        &format!("hops: [{{nodeName: core, inLabel: {label}, inDevices: [eth0], via: 203.0.113.6}}]"),
    )
}

fn lone_core() -> Host {
    let core = Host::new("core");
    wire(&core, "eth0 203.0.113.5/30", &core, "eth1");
    core
}

#[test]
fn a_label_has_one_owner() {
    let core = lone_core();
    let output = core.try_apply(&(pop("second", 100) + &pop("first", 100))).exits(1);
    assert_contains(&output, "label 100 is also claimed by StaticLSP/first");

    core.run("ip -M route add 101 via inet 203.0.113.6");
    assert_contains(
        &core.try_apply(&pop("first", 101)).exits(1),
        "label 101 via 203.0.113.6 dev eth0 of protocol 3 is in the way",
    );
    core.cleanup();
    assert_eq!(core.ip_json("-M route").len(), 1);
    assert_eq!(core.get("mpls/conf/eth0/input"), 1, "the other label still needs it");
}

#[test]
fn the_label_table_is_only_ever_raised() {
    let core = lone_core();
    core.apply(&pop("low", 100));
    core.set("mpls/platform_labels", 100_000);
    core.run("ip -M route add 99999 via inet 203.0.113.6");
    core.apply(&pop("low", 5000));
    core.cleanup();
    assert_eq!(core.get("mpls/platform_labels"), 100_000);
    assert_contains(&core.run("ip -M route"), "99999");
}

#[test]
fn labels_and_their_sysctls_are_repaired() {
    let core = lone_core();
    let _agent = core.agent(&pop("path", 2000));
    for damage in
        ["ip -M route del 2000", "ip -M route replace 2000 dev lo proto 213", "sysctl -w net.mpls.platform_labels=100"]
    {
        core.run(damage);
        until_contains("2000 via inet 203.0.113.6", || core.run("ip -M route"));
    }
    core.set("mpls/conf/eth0/input", 0);
    until("input is on again", || core.get("mpls/conf/eth0/input") == 1);
}

#[test]
fn by_default_pods_cannot_inject_labels_and_their_veths_are_left_alone() {
    let (net, pod) = (Backbone::new(), Host::new("pod"));
    wire(&net.core, "routed 203.0.113.129/32", &pod, "eth0");
    wire(&net.core, "bridged", &pod, "eth1");
    net.core.ip("link add cni0 up type bridge; link set bridged master cni0; address add 203.0.113.193/26 dev cni0");
    // A new bridge's state is unknown for up to a second, and its change would look like a write.
    until_contains("state UP", || net.core.ip("link show cni0"));
    net.apply(&SWAP.replace("inDevices: [eth0], ", ""));
    net.assert_carries_everything();
    for device in ["routed", "bridged", "cni0"] {
        assert_eq!(net.core.get(&format!("mpls/conf/{device}/input")), 0, "{device}");
        // As the CNI's bandwidth plugin does.
        net.core.run(&format!("tc qdisc add dev {device} ingress"));
    }
    assert_contains(
        &pod.try_apply(&object("StaticLSP", "path", "hops: [{nodeName: pod, inLabel: 100}]")).exits(1),
        "set inDevices",
    );
}

#[test]
fn a_bond_takes_labels_whatever_its_members_are_set_to() {
    let net = Backbone::new();
    net.core.ip("link add bond0 up type bond mode active-backup; address flush dev eth0; link set eth0 down;
         link set eth0 master bond0; address add 203.0.113.2/30 dev bond0");
    let on_bond = SWAP.replace("100, inDevices: [eth0]", "100, inDevices: [bond0]");
    net.apply(&on_bond);
    net.core.set("mpls/conf/eth0/input", 1);
    net.apply(&on_bond);
    net.assert_carries_everything();
    let on_member = object("StaticLSP", "path", "hops: [{nodeName: core, inLabel: 100, inDevices: [eth0]}]");
    assert_contains(&net.core.try_apply(&on_member).exits(1), "eth0 is a port of bond0");
}

#[test]
fn sysctls_are_restored_on_a_device_that_was_renamed() {
    for has_agent in [true, false] {
        let core = lone_core();
        let manifest =
            object("StaticLSP", "path", "hops: [{nodeName: core, inLabel: 100}]") + &object("SRv6Node", "core", "");
        core.apply(&manifest);
        let agent = has_agent.then(|| core.agent(&manifest));
        core.ip("link set eth0 down; link set eth0 name wan0; link set wan0 up");
        if let Some(mut agent) = agent {
            agent.until_ready();
            agent.daemon.stop();
        }
        // Another device takes the old name, with a setting that is not Fibula's.
        core.ip("link add eth0 up type dummy");
        core.set("ipv6/conf/eth0/seg6_enabled", 1);
        core.cleanup();
        let settings = ["mpls/conf/wan0/input", "ipv6/conf/wan0/seg6_enabled", "ipv6/conf/eth0/seg6_enabled"];
        assert_eq!(settings.map(|setting| core.get(setting)), [0, 0, 1]);
        assert_eq!(std::fs::read_dir(core.folder.path().join("state")).unwrap().count(), 0, "the journal is not empty");
    }
}
