//! Computed paths from files, where only capacities are known.

use serde_json::json;

use crate::lab::paths::*;
use crate::lab::*;

#[test]
fn a_path_is_computed_from_capacities_and_only_matching_traffic_takes_it() {
    let testbed = Testbed::new();
    let Testbed { routers, application, receiver, .. } = &testbed;
    // The wide path gets a smaller MTU, and its first link the device's own speed.
    routers[0].ip("link set to-p2 mtu 1400");
    let with =
        |path: &str| example().replace("bandwidth: 500k", path).replacen(r#"12::2", capacity: 5M"#, r#"12::2""#, 1);
    routers[1..].iter().for_each(|router| _ = router.try_apply(&example()).exits(0));
    let agent = routers[0].agent(&with("bandwidth: 2M"));
    let path = agent.until_path("backup", WIDE);
    assert_eq!(
        (&path["segments"], &path["measured"]),
        (&json!(["2001:db8:f:4::e5", "2001:db8:f:5::d"]), &json!(false))
    );
    assert_eq!(agent.status()["srv6"]["links"][0]["capacity"], 10_000_000_000_u64);
    assert_contains(&routers[0].our_routes(), "mtu 1400");
    assert_contains(
        &routers[0].fibula("show paths", "").exits(0),
        "from capacities alone; not usable: p1 -> p3 lacks the bandwidth on to-p3",
    );
    assert_contains(
        &routers[0].fibula("show topology", "").exits(0),
        r#""p2" -> "p4" [label="to-p4 5M: backup", style=bold];"#,
    );
    assert_contains(&routers[0].fibula("show topology -o mermaid", "").exits(0), r#"n1 ==>|"to-p4 5M: backup"| n3"#);

    for (sender, address, port, neighbor) in [
        (application, RECEIVER, 5201, "p2"),
        (application, "198.51.100.2", 5201, "p2"),
        (&routers[0], RECEIVER, 5201, "p2"),
        (application, RECEIVER, 5300, "p3"),
    ] {
        let before = testbed.sent_to(neighbor);
        Bulk::start(sender, receiver, address, port).until_another(60_000);
        assert!(testbed.sent_to(neighbor) > before + 60_000, "{} to {address} port {port}", sender.name);
    }

    agent.edit(&with("bandwidth: 2M, avoid: [p4]"));
    assert_eq!(agent.until_path("backup", SHORT)["segments"], json!(["2001:db8:f:5::d"]));
    assert_contains(&routers[0].fibula("show paths", "").stdout, "1M of 2M is missing on p1 -> p3");
    agent.edit(&with("avoid: [p3, p4]"));
    agent.until_object("backup", "NoPath");
    assert_contains(&routers[0].our_routes(), "segs 1 [ 2001:db8:f:5::d ]");

    agent.edit(&with("strict: true"));
    routers[0].until_routes_contain("segs 2 [ 2001:db8:f:3::e5 2001:db8:f:5::d ]");

    // This route covers its own first segment, which therefore needs a way past it that a restart must not drop.
    let covering = with("strict: true").replace("2001:db8:b::/64]", "'::/0']");
    agent.edit(&covering);
    until("it has the way past", || {
        routers[0].our_routes().lines().any(|route| route.contains("f:3::e5") && route.contains("metric 9 "))
    });
    routers[0].until_routes_lack("2001:db8:b::/64");
    drop(agent);
    assert_contains(&routers[0].try_apply(&covering).exits(0), "No changes.");
    let monitor = Monitor::start(&routers[0]);
    let agent = routers[0].agent(&covering);
    assert!(!monitor.heard().contains(&libc::RTM_DELROUTE));

    routers[2].ip("link set to-p1 down");
    assert_eq!(agent.until_path("backup", WIDE)["message"], "p1 -> p3 is down");
    routers[2].ip("link set to-p1 up");
    agent.until_path("backup", SHORT);
}
