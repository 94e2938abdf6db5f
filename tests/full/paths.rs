//! The published experiment on bandwidth-aware paths, with real agents on a real API server.

use serde_json::json;

use crate::lab::paths::*;
use crate::lab::*;

#[test]
fn a_route_leaves_a_full_path_stays_put_and_comes_back() {
    in_own_guest(|| (Cluster::for_guest(&ROUTERS), String::new()), |(_, cluster)| &cluster.host, |_| in_the_guest());
}

fn in_the_guest() {
    let (switch, testbed) = (Host::guest_switch(), Testbed::new());
    let (kubectl, Testbed { routers, application, other, receiver, .. }) = (Kubectl(&switch), &testbed);
    let [mut ingress, _p2, mut p3, _p4, _p5] = testbed.join_cluster(&switch, "--heartbeat 4s");

    // It fills the short path by itself, beside a little else, and that is no reason to leave.
    let monitor = Monitor::start(&routers[0]);
    let little = testbed.load("100k");
    let own = Bulk::start(application, receiver, RECEIVER, 5201);
    own.until_another(800_000);
    assert_eq!(ingress.until_path("backup", SHORT)["reason"], "Placed");
    drop(little);

    let others = [5301, 5302, 5303].map(|port| Bulk::start(other, receiver, RECEIVER, port));
    let moved = ingress.until_path("backup", WIDE);
    assert_eq!(moved["reason"], "Congestion");
    let [application_rate, other_rates @ ..] = Bulk::rates([&own, &others[0], &others[1], &others[2]], 60);
    let other_rate: f64 = other_rates.iter().sum();
    assert!(
        application_rate + other_rate > 1.5 && other_rate > 0.7,
        "they shared 1 Mbit/s, and now have {application_rate} and {other_rate}"
    );
    let one_move = [[libc::RTM_NEWROUTE; 5].as_slice(), &[libc::RTM_DELROUTE]].concat();
    assert_eq!(
        monitor.heard(),
        one_move,
        "a new exception, both steps in each family, the old exception, and nothing since"
    );

    let status =
        kubectl.until("srv6route/backup", "has moved", |route| route["status"]["paths"][0]["reason"] == "Congestion");
    assert_eq!(status["status"]["paths"][0]["segments"], json!(["2001:db8:f:4::e5", "2001:db8:f:5::d"]));
    until_contains("the path is now p1 -> p2 -> p4 -> p5, because", || kubectl.run("get events --namespace default"));

    ingress.daemon.kill();
    ingress = routers[0].cluster_agent("--heartbeat 4s");
    ingress.until_object("backup", "Ready");
    assert_eq!(ingress.until_path("backup", WIDE)["changedAt"], moved["changedAt"]);
    monitor.assert_silent();

    drop((others, own));
    assert_eq!(ingress.until_path("backup", SHORT)["reason"], "ShorterPath");

    // The first route sends nothing now, but has booked half of p3's link.
    let rival = |bandwidth: &str| {
        object(
            "SRv6Route",
            "rival",
            &format!("nodeName: p3, destinations: ['2001:db8:b::/80'], path: {{to: p5, bandwidth: {bandwidth}}}"),
        )
    };
    kubectl.apply(&rival("700k"));
    p3.until_path("rival", "p3,p1,p2,p4,p5");
    kubectl.apply(&rival("3M").replace("3M}", "3M, avoid: [p2]}"));
    let starved = kubectl.until("srv6route/rival", "lacks bandwidth", |route| {
        route["status"]["conditions"][3]["reason"] == "NotEnoughBandwidth"
    });
    assert_contains(&starved["status"]["conditions"][3]["message"].to_string(), "of 3M is missing on p3 -> p5");
    ingress.until_path("backup", WIDE);
    kubectl.run("delete srv6route/rival");
    until("the rival has gone", || !routers[0].fibula("show topology", "").exits(0).contains("rival"));
    // An edit is followed at once, however long the route has learned to wait.
    kubectl.apply(&example().replace("500k}", "400k}"));
    ingress.until_path("backup", SHORT);

    routers[4].ip("link set to-p3 down");
    assert_eq!(ingress.until_path("backup", WIDE)["message"], "p3 -> p5 is down");
    routers[4].ip("link set to-p3 up; address replace 2001:db8:35::5/64 dev to-p3");
    Bulk::start(application, receiver, RECEIVER, 5201).until_another(100_000);
    ingress.until_path("backup", SHORT);

    p3.daemon.kill();
    assert_eq!(ingress.until_path("backup", WIDE)["message"], "p3 -> p5 is no longer reported");
}
