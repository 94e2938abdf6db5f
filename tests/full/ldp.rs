//! Fibula's labels beside those of FRR's ldpd.

use crate::lab::*;

fn start_ldp(router: &Host, number: u8) -> Frr {
    let config = format!(
        "mpls ldp\n router-id 192.0.2.{number}\n discovery hello interval 1\n address-family ipv4\n  \
         discovery transport-address 192.0.2.{number}\n  interface eth0\n  interface eth1\n"
    );
    Frr::start(router, "ldpd", &config)
}

#[test]
fn both_switch_labels_on_one_node_and_neither_touches_the_others() {
    in_plain_guest(|| {
        let routers = ["left", "core", "right"].map(Host::new);
        let [left, core, right] = &routers;
        left.run("modprobe -a mpls_router mpls_iptunnel");
        wire(left, "eth0 198.51.100.1/30", core, "eth0 198.51.100.2/30");
        wire(core, "eth1 198.51.100.5/30", right, "eth0 198.51.100.6/30");
        left.ip("route add 192.0.2.2 via 198.51.100.2; route add 192.0.2.3 via 198.51.100.2");
        core.ip("route add 192.0.2.1 via 198.51.100.1; route add 192.0.2.3 via 198.51.100.6");
        right.ip(
            "route add default via 198.51.100.5; route add 192.0.2.2 via 198.51.100.5; address add 203.0.113.3 dev lo",
        );
        core.forward();
        routers.iter().for_each(|router| router.set("mpls/platform_labels", 1000));
        // Linux stops a device's queues for a moment when this comes or goes.
        [left, core].into_iter().for_each(|router| _ = router.run("tc qdisc add dev eth0 clsact"));
        core.set("mpls/conf/eth0/input", 1);
        let _daemons = Vec::from_iter(routers.iter().zip(1..).map(|(router, number)| {
            router.ip(&format!("address add 192.0.2.{number} dev lo"));
            start_ldp(router, number)
        }));
        let theirs = eventually("LDP has a label for the far router", || {
            let labels = core.ip_json("-M route");
            let found = labels.iter().find(|route| route["dev"] == "eth1");
            found.map(|route| route["dst"].as_str().unwrap().to_owned()).ok_or(format!("{labels:?}"))
        });
        left.ip(&format!("route replace 192.0.2.3 encap mpls {theirs} via 198.51.100.2"));

        let path = |label: &str| {
            let hops = format!(
                "{{nodeName: left, outLabels: [{label}], via: 198.51.100.2}}, {{nodeName: core, inLabel: {label}, inDevices: [eth0], via: 198.51.100.6}}"
            );
            object("StaticLSP", "ours", &format!("destinations: [203.0.113.3], hops: [{hops}]"))
        };
        assert_contains(&core.try_apply(&path(&theirs)).exits(1), "is in the way");
        let flow = Flow::start(left, right, "192.0.2.3");
        [left, core].into_iter().for_each(|router| _ = router.try_apply(&path("100000")).exits(0));
        udp(left, right, "203.0.113.3", 100);
        core.cleanup();
        flow.assert_lost_nothing();
        let labels = core.run("ip -M route");
        assert_contains(&labels, &format!("{theirs} via inet 198.51.100.6"));
        assert_lacks(&labels, "100000");
    });
}
