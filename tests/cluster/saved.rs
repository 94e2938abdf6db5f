//! Starting with the API server away.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::faults::numbered;
use crate::lab::*;

#[test]
fn saved_objects_survive_a_reboot_and_a_damaged_file_removes_nothing() {
    let cluster = Cluster::start();
    let (kubectl, router) = (cluster.kubectl(), Router::new(&cluster, "one"));
    let (node, folder) = (&router.node, router.node.folder.path());
    let file = folder.join("saved/objects-one-213.json");
    let until_saved = |wanted: &str| until_contains(wanted, || fs::read_to_string(&file).unwrap_or_default());
    let mut agent = node.cluster_agent("");
    let speaker =
        "asn: 64501, peers: [{name: all, range: 192.0.2.0/24, asn: 64500, passwordSecretRef: {name: bgp, key: key}}]";
    let elsewhere =
        object("StaticRoute", "elsewhere", "nodeName: other, destinations: [198.51.100.99], type: Blackhole");
    kubectl
        .apply(&(Router::route("") + &elsewhere + &secret("bgp", "sesame") + &object("BGPSpeaker", "edge", speaker)));
    let older = until_saved("passwordSecretRef");
    assert_lacks(&older, "elsewhere");
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    kubectl.apply(&numbered(1));
    let whole = until_saved("198.51.100.1");
    let is_on_disk = !node.run(&format!("stat --file-system {}", folder.display())).contains("tmpfs");
    assert_eq!(node.run(&format!("find {} -name *secrets*", folder.display())).is_empty(), is_on_disk);

    // A reboot empties the kernel and the state folder.
    cluster.api_server.freeze();
    agent.daemon.kill();
    node.ip("route flush proto 213");
    _ = fs::remove_dir_all(folder.join("state"));
    agent = node.cluster_agent("");
    agent.until_warning("those that the last run saved are in force");
    assert_contains(&agent.until_object("edge", "Verifying"), "the Secret bgp has not been read yet");
    let flow = router.flow();

    // This one is refused at once, so the agent does not wait for it.
    cluster.api_server.thaw();
    cluster.host.nft("table inet outage { chain input { type filter hook input priority 0; iif control meta l4proto tcp reject; }; }");
    let monitor = Monitor::start(node);
    let changed_digit = whole.replace("203.0.113.0/24", "203.0.112.0/24");
    let newer_format = whole.replace(r#""format":1"#, r#""format":2"#);
    for damaged in ["", &whole[..whole.len() / 2], r#"{"format":1}"#, &changed_digit, &newer_format] {
        agent.daemon.kill();
        fs::write(&file, damaged).unwrap();
        agent = node.cluster_agent("");
        agent.until_warning(&format!("cannot read {}", file.display()));
        agent.until_warning("the API server does not answer");
        agent.until_warning("nothing is changed");
    }
    agent.daemon.kill();
    fs::write(&file, older).unwrap();
    agent = node.cluster_agent("");
    agent.until_object("service", "Ready");
    monitor.assert_silent();

    kubectl.run("delete sroute/drop-1");
    cluster.end_silence();
    agent.until_ready();
    node.until_routes_lack("198.51.100.1");
    flow.assert_lost_nothing();

    agent.daemon.stop();
    node.cleanup();
    assert!(!file.exists());
    let unable = node.cluster_agent("--saved-dir /proc/nowhere");
    unable.until_status("it says so", |status| status["advisories"].to_string().contains("cannot save the objects"));
    unable.until_ready();
}
