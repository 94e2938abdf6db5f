//! The published one-way link experiment, under unmodified BIRD.

use crate::lab::satellite::*;
use crate::lab::*;

fn experiment(protocol: &str, encapsulation: &str, impairment: Option<&str>) {
    let routed = Routed::new(protocol);
    let (net, office) = (&routed.net, &routed.office);
    impairment.into_iter().for_each(|netem| _ = net.medium.run(&format!("tc qdisc add dev port3 root netem {netem}")));
    // Each router then answers traceroute from the address that the probe came in by.
    [&net.feeds[0], &net.ships[0], &net.internet]
        .into_iter()
        .for_each(|router| router.set("ipv4/icmp_errors_use_inbound_ifaddr", 1));
    let _agents = routed.agents(encapsulation);
    let back_over_the_return_network =
        || Routed::until_way(&net.lan, &["203.0.113.1", "192.0.2.14", "192.0.2.5"], Routed::OFFICE);
    let out_over_the_link =
        || Routed::until_way(office, &["203.0.113.33", &net.ships[0].until_link_address()], Routed::LAN);

    out_over_the_link();
    back_over_the_return_network();
    udp(office, &net.lan, Routed::LAN, 1472);
    until_contains("dev sat0", || net.ships[1].try_run("ip route get 192.0.2.5").stdout);
    udp(&routed.cabin, office, Routed::OFFICE, 1472);

    net.cut(1);
    Routed::until_way(office, &["203.0.113.33", "192.0.2.6", "192.0.2.13"], Routed::LAN);
    back_over_the_return_network();
    udp(office, &routed.cabin, Routed::CABIN, 100);

    net.mend(1);
    out_over_the_link();
    back_over_the_return_network();
}

#[test]
fn ospf_and_rip_follow_the_link_over_gre() {
    in_plain_guest(|| {
        experiment("OSPF", "GRE", Some("delay 250ms loss 2%"));
        experiment("RIP", "GRE", None);
    });
}

#[test]
fn ospf_and_rip_follow_the_link_over_ipip() {
    in_plain_guest(|| {
        experiment("OSPF", "IPIP", None);
        experiment("RIP", "IPIP", Some("delay 250ms loss 2%"));
    });
}
