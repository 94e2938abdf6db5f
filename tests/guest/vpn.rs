//! Tenants with the same addresses, over SRv6 and over MPLS.

use std::net::UdpSocket;

use crate::lab::vpn::*;
use crate::lab::*;

fn tenants_stay_apart_and_survive_their_vrf(transport: &str) {
    let net = Vpn::new();
    let before = net.edges[1].snapshot();
    let mut agents = net.agents(&example(transport));
    net.assert_carries(&net.blue);
    net.assert_carries(&net.red);
    assert_contains(&net.blue[0].try_run("ping -c 1 -W 5 203.0.113.2").stdout, "Unreachable");
    for (from, to) in SITE_A.into_iter().zip(SITE_B) {
        for source in [from.to_owned(), gateway(from)] {
            assert_contains(
                &agents[0].ask(&format!("explain {source} {to} --input-device red")).exits(0),
                "sent on eth0",
            );
        }
    }

    // With no agent to help, what still arrives for the missing VRF goes nowhere.
    agents[1].daemon.freeze();
    net.edges[1].ip("link del blue; link set to-blue down");
    for address in SITE_B {
        net.blue[0].enter(|| UdpSocket::bind("[::]:0").unwrap().send_to(b"lost", (address, 9)).unwrap());
    }
    net.assert_carries(&net.red);
    agents[1].daemon.thaw();
    agents[1].until_object("blue-to-a", "DeviceNotFound");
    agents[1].until_object("red-to-a", "Ready");
    net.edges[1].ip("link set to-blue up");
    net.make_vrf(1, "blue");
    agents[1].until_ready();
    net.assert_carries(&net.blue);
    net.assert_nothing_leaked();

    agents[1].daemon.stop();
    net.edges[1].cleanup();
    let without_blue =
        |snapshot: &str| Vec::from_iter(snapshot.lines().filter(|line| !line.contains("blue")).map(str::to_owned));
    assert_eq!(without_blue(&net.edges[1].snapshot()), without_blue(&before));
}

#[test]
fn over_srv6_tenants_stay_apart_and_survive_their_vrf() {
    tenants_stay_apart_and_survive_their_vrf("srv6");
}

#[test]
fn over_mpls_tenants_stay_apart_and_survive_their_vrf() {
    tenants_stay_apart_and_survive_their_vrf("mpls");
}

#[test]
fn a_tenant_hears_of_a_narrow_link_in_the_core_and_nobody_else_does() {
    let net = Vpn::new();
    net.core.ip("link set eth1 mtu 1400");
    let _agents = net.agents(&example("srv6").replace("\n  vrf: red\n", "\n  table: 200\n"));
    for [a, b] in [&net.blue, &net.red] {
        for address in SITE_B {
            Connection::open(a, b, address, 0).exchange_one_way();
            assert_contains(&a.run(&format!("ip route get {address}")), "mtu 1336");
        }
    }
    net.assert_nothing_leaked();
}

#[test]
fn a_sid_with_a_table_leaves_room_for_the_hosts_own_vrf() {
    let net = Vpn::new();
    net.edges[1].ip("link del red; link set to-red down");
    let by_table = example("srv6").replace("vrf: red", "table: 200");
    let agents = net.agents(&by_table);
    for address in SITE_B {
        net.red[0].enter(|| UdpSocket::bind("[::]:0").unwrap().send_to(b"lost", (address, 9)).unwrap());
    }
    net.edges[1].ip("link set to-red up");
    net.make_vrf(1, "red");
    until("it has moved into the host's VRF", || !net.edges[1].run("ip link").contains("fib-vrf"));
    agents[1].until_ready();
    net.assert_carries(&net.red);
    net.assert_nothing_leaked();
}

#[test]
fn a_label_may_lead_straight_to_a_tenants_router() {
    let net = Vpn::new();
    let to_router = example("mpls").replace("pe-2, inLabel: 1002,", "pe-2, via: 198.51.100.2, inLabel: 1002,");
    let agents = net.agents(&to_router);
    net.assert_carries(&net.red);
    agents[1].edit(&to_router.replace("via: 198.51.100.2", "via: 203.0.113.6"));
    agents[1].until_object("red-to-b", "NoRoute");
    net.assert_carries(&net.red);
}

#[test]
fn a_tenant_whose_default_route_is_the_tunnel_cannot_address_its_first_segment() {
    let net = Vpn::new();
    let _agents = net.agents(&example("srv6").replace("[198.51.100.0/24, 2001:db8:b::/64]", "[0.0.0.0/0, '::/0']"));
    net.assert_carries(&net.red);
    assert_contains(&net.red[0].try_run("ping -c 1 -W 5 2001:db8:f:2::e").stdout, "nreachable");
}

fn a_tenant_is_translated_once(transport: &str) {
    let net = Vpn::new();
    let _agents = net.agents(&example(transport));
    net.edges[1].nft(
        "table inet services { chain prerouting { type nat hook prerouting priority dstnat
            ip daddr 198.51.100.8 dnat to 198.51.100.2; ip6 daddr 2001:db8:b::8 dnat to 2001:db8:b::2; }; }",
    );
    let [a, b] = &net.red;
    for service in ["198.51.100.8", "2001:db8:b::8"] {
        udp(a, b, service, 4000);
        tcp(a, b, service);
    }
    net.edges[0].nft(
        "table inet out { chain postrouting { type nat hook postrouting priority srcnat
            ip saddr 192.0.2.0/24 snat to 192.0.2.77; ip6 saddr 2001:db8:a::/64 snat to 2001:db8:a::77; }; }",
    );
    assert_eq!(SITE_B.map(|address| udp(a, b, address, 4000)), ["192.0.2.77", "2001:db8:a::77"]);
}

#[test]
fn over_srv6_a_tenant_is_translated_once() {
    a_tenant_is_translated_once("srv6");
}

#[test]
fn over_mpls_a_tenant_is_translated_once() {
    a_tenant_is_translated_once("mpls");
}
