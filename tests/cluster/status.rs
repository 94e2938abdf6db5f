use serde_json::{Value, json};

use crate::lab::*;

pub fn blackhole(name: &str, fields: &str) -> String {
    object("StaticRoute", name, &format!("type: Blackhole, {fields}"))
}

fn conditions(status: &Value) -> Vec<String> {
    status["conditions"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|condition| condition["status"] == "True")
        .map(|condition| condition["type"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn statuses_follow_edits_labels_and_deletions() {
    let cluster = Cluster::start();
    let (kubectl, _controller) = (cluster.kubectl(), cluster.controller());
    let (one, two) = (cluster.node("one", "rack: a"), cluster.node("two", "rack: b"));
    let _first = one.cluster_agent("");
    let racked = |rack: &str, prefix: &str| {
        blackhole("racked", &format!("destinations: [{prefix}], nodeSelector: {{matchLabels: {{rack: {rack}}}}}"))
    };

    kubectl.apply(&racked("z", "198.51.100.0/24"));
    assert_eq!(conditions(&kubectl.until_status("sroute/racked", "NoNodesSelected", "0/0")), ["Reconciling"]);
    kubectl.apply(&racked("a", "198.51.100.0/24"));
    kubectl.run("wait --for=condition=Ready sroute/racked");
    assert_contains(&one.our_routes(), "198.51.100.0/24");
    let status = kubectl.until_status("sroute/racked", "Ready", "1/1");
    assert_eq!(
        (conditions(&status), &status["nodes"]["selected"], &status["nodes"]["ready"]),
        (vec!["Ready".to_owned()], &json!(1), &json!(1))
    );

    kubectl.run("label --overwrite node two rack=a");
    assert_eq!(kubectl.until_status("sroute/racked", "NoAgent", "1/2")["failures"][0]["node"], "two");
    let _second = two.cluster_agent("");
    kubectl.until_status("sroute/racked", "Ready", "2/2");

    kubectl.apply(&racked("a", "203.0.113.0/24"));
    kubectl.run("wait --for=condition=Ready sroute/racked");
    assert_eq!(two.run("ip route").trim(), "blackhole 203.0.113.0/24 proto 213 metric 10");
    kubectl.run("label node one rack-");
    one.until_routes_lack("203.0.113.0/24");
    kubectl.until_status("sroute/racked", "Ready", "1/1");

    let table = kubectl.run("get fibula");
    assert_contains(
        &table.split_whitespace().collect::<Vec<_>>().join(" "),
        "staticroute.fibula.dev/racked 203.0.113.0/24 True 1/1 Ready",
    );
    let report = kubectl.until("fibulanode/two", "exists", |_| true);
    let node = kubectl.until("node/two", "exists", |_| true);
    assert_eq!(report["metadata"]["ownerReferences"][0]["uid"], node["metadata"]["uid"]);
    assert_contains(&kubectl.run("get fibula -o yaml"), "kind: FibulaNode");
    one.fibula("validate -f -", &kubectl.run("get fibula -o yaml")).exits(0);

    kubectl.run("delete sroute/racked");
    two.until_routes_lack("203.0.113.0/24");
}

#[test]
fn failures_say_what_to_do() {
    let cluster = Cluster::start();
    let (kubectl, _controller) = (cluster.kubectl(), cluster.controller());
    let node = cluster.node("one", "");
    let _agent = node.cluster_agent("");

    kubectl.apply(&object(
        "StaticRoute",
        "refused",
        "destinations: [203.0.113.0/24], nextHops: [{via: 192.0.2.77, device: control}]",
    ));
    let status = kubectl.until_status("sroute/refused", "KernelError", "0/1");
    assert_eq!(conditions(&status), ["Stalled"]);
    assert_contains(status["failures"][0]["message"].as_str().unwrap(), "Nexthop has invalid gateway");
    node.ip("address add 192.0.2.1/24 dev control");
    kubectl.until_status("sroute/refused", "Ready", "1/1");

    kubectl.apply(&blackhole("older", "destinations: [198.51.100.0/24]"));
    let created = |name: &str| {
        kubectl.until(&format!("sroute/{name}"), "exists", |_| true)["metadata"]["creationTimestamp"].clone()
    };
    // Ages are whole seconds.
    until("the newer object is newer", || {
        kubectl.run("delete --ignore-not-found sroute/a-newer");
        kubectl.apply(&blackhole("a-newer", "destinations: [198.51.100.0/24]"));
        created("a-newer") != created("older")
    });
    assert_contains(&kubectl.until_status("sroute/a-newer", "Conflict", "0/1").to_string(), "StaticRoute/older");
    kubectl.run("delete sroute/older");
    kubectl.until_status("sroute/a-newer", "Ready", "1/1");

    kubectl.apply(&object("StaticLSP", "typo", "hops: [{nodeName: none, inLabel: 100}]"));
    kubectl.until_status("lsp/typo", "NodeNotFound", "0/1");

    let web = object("ExplicitAddressMapping", "web", "ipv4: 192.0.2.200, ipv6: '2001:db8:200::1'");
    kubectl.apply(&web);
    assert_contains(&kubectl.until_status("eam/web", "NoNodesSelected", "0/0").to_string(), "no Translator");
    kubectl.apply(&object("Translator", "border", "prefix: '2001:db8:64::/96'"));
    kubectl.until_status("eam/web", "Ready", "1/1");
    assert_eq!(kubectl.until_status("translator/border", "Ready", "1/1")["mappings"]["static"], 1);
}

#[test]
fn a_feed_with_no_free_address_says_so() {
    let cluster = Cluster::start();
    let (kubectl, feed) = (cluster.kubectl(), cluster.node("feed", ""));
    wire(&feed, "sat0", &feed, "eth0 192.0.2.5/30");
    let (_controller, _agent) = (cluster.controller(), feed.cluster_agent(""));
    let link = "feeds: [{nodeName: feed, device: sat0, address: 198.51.100.1/24, tunnelAddress: 192.0.2.5}], receivers: {device: sat0},
        dynamic: {addressPool: 198.51.100.128, keySecretRef: {name: link, key: key}}";
    kubectl.apply(&(object("UnidirectionalLink", "satellite", link) + &secret("link", satellite::KEY)));
    kubectl.until("udl/satellite", "has a feed", |link| link["status"]["ends"][0]["freeAddresses"] == 1);
    let socket = feed.enter(|| std::net::UdpSocket::bind("192.0.2.5:0").unwrap());
    assert_eq!(satellite::lease(&socket, 7).to_string(), "198.51.100.128");
    let status = &kubectl.until("udl/satellite", "has a lease", |link| link["status"]["leases"] == 1)["status"];
    assert_eq!(
        [&status["conditions"][3]["reason"], &status["ends"][0]["receivers"][0]["type"]],
        ["PoolEmpty", "assigned"]
    );
}
