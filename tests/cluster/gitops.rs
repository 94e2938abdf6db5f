//! What Flux and Argo CD rely on.

use serde_json::{Value, json};

use crate::lab::*;
use crate::status::blackhole;

fn as_lua(value: &Value) -> String {
    match value {
        Value::Object(fields) => format!(
            "{{{}}}",
            String::from_iter(fields.iter().map(|(key, field)| format!("[{key:?}]={},", as_lua(field))))
        ),
        Value::Array(entries) => format!("{{{}}}", String::from_iter(entries.iter().map(|entry| as_lua(entry) + ","))),
        Value::Null => "nil".to_owned(),
        other => other.to_string(),
    }
}

/// What the examples' checks make of an object: Argo CD's in real Lua, and Flux's in real CEL.
fn health(host: &Host, object: &Value) -> [String; 2] {
    let argo = &documents(&read("examples/gitops/argocd.yaml"))[0];
    let script = &documents(argo["data"]["resource.customizations"].as_str().unwrap())[0]["fibula.dev/*"]["health.lua"];
    let lua = format!("obj = {}\nio.write((function()\n{}\nend)().status)", as_lua(object), script.as_str().unwrap());

    let flux = &documents(&read("examples/gitops/flux.yaml"))[0]["spec"]["healthCheckExprs"][0];
    let python = format!(
        "import celpy, json; checks, object = json.loads({:?}); cel = celpy.Environment()\n\
         holds = lambda name: cel.program(cel.compile(checks[name])).evaluate(celpy.json_to_cel(object))\n\
         print(next(filter(holds, ['inProgress', 'failed', 'current']), 'inProgress'), end='')",
        json!([flux, object]).to_string()
    );
    [
        host.feed("lua5.1 -", &lua).exits(0),
        host.feed(&format!("env PYTHONPATH={} python3 -", cache("python")), &python).exits(0),
    ]
}

#[test]
fn health_checks_and_events_follow_an_object() {
    let cluster = Cluster::start();
    let (kubectl, node) = (cluster.kubectl(), cluster.node("node", ""));
    let health = || health(&node, &kubectl.until("staticroute/drop", "exists", |_| true));
    let events = || kubectl.run("get events --namespace default --field-selector involvedObject.name=drop");
    kubectl.apply(&blackhole("drop", "destinations: [198.51.100.0/24]"));
    assert_eq!(health(), ["Progressing", "inProgress"]);

    let agent = node.cluster_agent("");
    agent.until_ready();
    let _controller = cluster.controller();
    kubectl.until_status("staticroute/drop", "Ready", "1/1");
    assert_eq!(health(), ["Healthy", "current"]);

    node.ip("route add blackhole 198.51.100.0/24 metric 1");
    kubectl.until_status("staticroute/drop", "Shadowed", "0/1");
    assert_eq!(health(), ["Degraded", "failed"]);
    let told = until_contains("Warning   Shadowed", events);
    assert_eq!(told.matches("Shadowed").count(), 1, "{told}");
    assert_contains(&kubectl.run("get fibula"), "False   0/1     Shadowed");
}

#[test]
fn a_folder_applies_in_any_order_and_twice_and_no_spec_is_written() {
    let cluster = Cluster::start();
    let (kubectl, net) = (cluster.kubectl(), Relay::new());
    net.relay.join(&cluster.host, 9);
    kubectl.add_nodes(&["relay"], "");
    let (_controller, _agent) = (cluster.controller(), net.relay.cluster_agent(""));
    // Each object here comes before the one that it needs.
    let route = |name: &str, spec: &str| object("StaticRoute", name, spec);
    let objects = [
        route("far", "destinations: ['2001:db8:9::/48'], nextHops: [{via: '2001:db8:8::1'}]"),
        route("near", "destinations: ['2001:db8:8::/64'], nextHops: [{device: eth1}]"),
        object("ExplicitAddressMapping", "web", "ipv4: 192.0.2.1, ipv6: '2001:db8:200::1'"),
        object("Translator", "border", "prefix: '2001:db8:64::/96'"),
    ];
    objects.iter().for_each(|object| kubectl.apply(object));
    for name in ["staticroute/far", "staticroute/near", "eam/web", "translator/border"] {
        kubectl.until_status(name, "Ready", "1/1");
    }
    udp(&net.client, &net.server, Relay::SERVER, 100);

    let monitor = Monitor::start(&net.relay);
    let again = kubectl.try_run("apply --validate=false -f -", &objects.concat()).exits(0);
    assert_eq!(again.matches("unchanged").count(), objects.len(), "{again}");
    monitor.assert_silent();
    let is_ours_to_write =
        |resource: &String| resource.ends_with("/status") || ["leases", "fibulanodes"].contains(&resource.as_str());
    assert!(cluster.writes().iter().all(is_ours_to_write), "{:?}", cluster.writes());
}
