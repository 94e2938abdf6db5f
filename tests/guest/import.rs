//! Moving in from SRv6 and MPLS that were set up by hand.

use crate::lab::*;

#[test]
fn imported_tunnels_carry_what_the_hand_made_ones_did() {
    let [client, ingress, transit, egress, server] =
        ["client", "ingress", "transit", "egress", "server"].map(Host::new);
    wire(&client, "eth0 192.0.2.2/24 2001:db8:a::2/64", &ingress, "edge 192.0.2.1/24 2001:db8:a::1/64");
    wire(&ingress, "core 2001:db8:1::1/64", &transit, "west 2001:db8:1::2/64");
    wire(&transit, "east 2001:db8:2::1/64", &egress, "core 2001:db8:2::2/64");
    wire(&egress, "edge 198.51.100.1/24 2001:db8:b::1/64", &server, "eth0 198.51.100.2/24 2001:db8:b::2/64");
    client.ip("route add default via 192.0.2.1; route add default via 2001:db8:a::1");
    server.ip("route add default via 198.51.100.1; route add default via 2001:db8:b::1");
    ingress.run("modprobe -a mpls_router mpls_iptunnel");
    for (router, input) in [(&ingress, "core"), (&transit, "east"), (&egress, "core")] {
        router.forward();
        router.run(&format!("sysctl -w net.mpls.platform_labels=1000 net.mpls.conf.{input}.input=1"));
        for device in
            router.ip_json("link").iter().filter_map(|link| link["ifname"].as_str()).filter(|name| *name != "lo")
        {
            router.ip(&format!("link set {device} mtu {}", if device == "edge" { 1500 } else { 1600 }));
        }
    }
    // SRv6 one way, and MPLS back.
    ingress.ip("route add 2001:db8:f::/48 via 2001:db8:1::2; sr tunsrc set 2001:db8:1::1
        route add 198.51.100.0/24 encap seg6 mode encap segs 2001:db8:f:1::1,2001:db8:f:2::4 dev core
        route add 2001:db8:b::/64 encap seg6 mode encap.red segs 2001:db8:f:1::1,2001:db8:f:2::6 dev core");
    transit.ip("route add 2001:db8:f:1::1 encap seg6local action End.X nh6 2001:db8:2::2 dev east");
    egress.ip("route add 2001:db8:f:2::4 encap seg6local action End.DX4 nh4 198.51.100.2 dev edge
        route add 2001:db8:f:2::6 encap seg6local action End.DT6 table main dev edge
        route add 192.0.2.0/24 encap mpls 100 via inet6 2001:db8:2::1; route add 2001:db8:a::/64 encap mpls 100 via 2001:db8:2::1");
    transit.run("ip -M route add 100 as 200 via inet6 2001:db8:1::1");
    ingress.run("ip -M route add 200 dev lo");
    let traffic = || ["198.51.100.2", "2001:db8:b::2"].map(|address| tcp(&client, &server, address));
    let by_hand = traffic();

    for router in [&ingress, &transit, &egress] {
        let imported = router.fibula("import kernel", "");
        assert_eq!(imported.stderr, "");
        router.ip("route flush proto boot; sr tunsrc set ::");
        router.run("ip -6 route flush proto boot");
        router.run("ip -M route flush proto boot");
        router.apply(&imported.exits(0));
    }
    assert_eq!(traffic(), by_hand);
    assert_contains(&ingress.ip("sr tunsrc show"), "2001:db8:1::1");
}
