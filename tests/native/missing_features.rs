use std::fs;

use crate::lab::*;

#[test]
fn a_missing_feature_names_its_option_and_stops_nothing_else() {
    let lacking_kernel = |_: &str| {
        fs::write("/proc/sys/kernel/modprobe", "/bin/false").unwrap();
        let host = Host::new("edge-a");
        Host::new("helper").run("modprobe veth");
        wire(&host, "sat0 203.0.113.1/30 2001:db8::1/64", &host, "eth1 192.0.2.1/24");
        let feed = "{nodeName: edge-a, device: sat0, address: 198.51.100.1/24, tunnelAddress: 192.0.2.1, mac: '02:00:00:00:00:01'}";
        let manifest = object(
            "StaticLSP",
            "path",
            "destinations: [192.0.2.128/25], hops: [{nodeName: edge-a, outLabels: [100], via: 203.0.113.2}]",
        ) + &object(
            "UnidirectionalLink",
            "link",
            &format!("feeds: [{feed}], receivers: {{device: sat0}}"),
        ) + &object("SRv6Node", "sids", "sids: [{sid: '2001:db8:f::1', behavior: End}]")
            + &object("StaticRoute", "plain", "destinations: ['2001:db8:5::/48'], nextHops: [{via: '2001:db8::2'}]");
        host.ip("link set sat0 address 02:00:00:00:00:01");
        let agent = host.start_agent(&manifest, "");
        assert_contains(&agent.until_object("path", "Unsupported"), "CONFIG_MPLS_ROUTING");
        assert_contains(&agent.until_object("link", "Unsupported"), "CONFIG_NET_IPIP");
        assert_contains(&agent.until_object("sids", "Unsupported"), "CONFIG_DUMMY");
        agent.until_object("plain", "Ready");
        assert_contains(&host.our_routes(), "2001:db8:5::/48");
        assert_eq!(agent.status()["features"]["CONFIG_NET_IPIP"], false);

        host.run("modprobe -a mpls_iptunnel ipip dummy sch_ingress cls_flower act_mirred act_vlan act_gact");
        agent.until_ready();
    };
    in_own_guest(|| (Host::new("outside"), String::new()), |host| host, lacking_kernel);
}

#[test]
fn srv6_is_ready_exactly_when_this_kernel_has_it() {
    let host = Host::new("r1");
    wire(&host, "eth0 2001:db8::1/64", &host, "eth1");
    let has_srv6 =
        host.try_run("ip route add 2001:db8:1::/64 encap seg6 mode encap segs 2001:db8::2 dev eth0").code == Some(0);
    let ran =
        host.try_apply(&object("SRv6Route", "steered", "destinations: [192.0.2.0/24], segments: ['2001:db8::2']"));
    assert_eq!(ran.exits(i32::from(!has_srv6)).contains("CONFIG_IPV6_SEG6_LWTUNNEL"), !has_srv6);
}
