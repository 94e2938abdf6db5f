//! IPv4 addresses for Services.

use serde_json::{Value, json};

use crate::docs::run_script;
use crate::lab::crowd::*;
use crate::lab::*;

fn service(name: &str, annotations: &str, spec: &str) -> String {
    let (namespace, name) = name.split_once('/').unwrap();
    format!(
        "---\n{{apiVersion: v1, kind: Service, metadata: {{namespace: {namespace}, name: {name}, annotations: {{{annotations}}}}}, spec: {{ports: [{{port: 80}}], {spec}}}}}\n"
    )
}

const PUBLIC: &str = "fibula.dev/ipv4-pool: public";

#[track_caller]
fn until_mapped(kubectl: Kubectl<'_>, name: &str, ipv6: &str) -> String {
    let found = kubectl.until(&format!("eam -l fibula.dev/service-name={name}"), "is the one", |list| {
        list["items"].as_array().unwrap().len() == 1
            && list["items"][0]["spec"]["ipv6"].as_str().unwrap().starts_with(ipv6)
    });
    found["items"][0]["spec"]["ipv4"].as_str().unwrap().to_owned()
}

#[track_caller]
fn until_event(kubectl: Kubectl<'_>, name: &str, reason: &str) {
    let selector = format!("involvedObject.kind=Service,involvedObject.name={name},reason={reason}");
    kubectl.until(&format!("events -A --field-selector {selector}"), "are there", |list| list["items"][0].is_object());
}

fn serve_page(host: &Host, text: &str) -> Daemon {
    std::fs::write(host.folder.path().join("index.html"), text).unwrap();
    host.start(&format!("busybox httpd -f -p {OPEN_PORT} -h {}", host.folder.path().display()))
}

#[test]
fn an_ipv4_client_and_an_ipv6_pod_fetch_each_others_pages() {
    let (cluster, net) = (Cluster::start(), Relay::new());
    let kubectl = cluster.kubectl();
    cluster.allow_services();
    cluster.add(&net.relay, "role: cluster-border");
    create_service(kubectl);
    let crowd = Crowd::around(&net.relay, "eth0");
    net.relay.insert_forward_rules("tcp dport 80 accept");
    let _router = net.route_ipv4_by_bgp();
    let _running = (cluster.services_controller(), net.relay.cluster_agent(""));
    let pages = (serve_page(&crowd.pod, "from the pod"), serve_page(&net.client, "from IPv4"));

    run_script(&cluster.host, &doc_block("sh services"));
    // No controller manager runs here.
    kubectl.apply(
        &json!({"apiVersion": "discovery.k8s.io/v1beta1", "kind": "EndpointSlice", "addressType": "IPv6",
        "metadata": {"name": "shop", "labels": {"kubernetes.io/service-name": "shop"}},
        "endpoints": [{"addresses": [POD]}], "ports": [{"port": OPEN_PORT}]})
        .to_string(),
    );
    let address = until_mapped(kubectl, "shop", "2001:db8:fffe::");
    assert_contains(&doc_block("text services"), &format!(" {address} "));
    until_contains("from the pod", || {
        net.client.try_run(&format!("timeout 2 busybox wget -qO- http://{address}/")).stdout
    });
    let page = crowd.pod.run(&format!("timeout 60 busybox wget -qO- http://[{}]:{OPEN_PORT}/", Relay::CLIENT));
    assert_eq!(page, "from IPv4");
    drop(pages);
    crowd.assert_unharmed();

    kubectl.run("delete service shop");
    until("the route is withdrawn", || net.v4.ip(&format!("route show {address}")).is_empty());
}

#[test]
fn an_address_follows_its_service_and_outlasts_leaders_failed_lists_and_a_restore() {
    let cluster = Cluster::start();
    let (kubectl, mut controller) = (cluster.kubectl(), cluster.controller());
    let until_pool = |what: &str, holds: &dyn Fn(&Value) -> bool| {
        kubectl.until("ipv4pool/public", what, |pool| holds(&pool["status"]))
    };
    let until_reason = |reason: &str| until_pool(reason, &|status| status["conditions"][0]["reason"] == reason);
    kubectl.run("create namespace shop");
    let web = service("shop/web", PUBLIC, "type: LoadBalancer, clusterIP: '2001:db8:fffe::10'");
    let taken = object("ExplicitAddressMapping", "static", "ipv4: 192.0.2.0/31, ipv6: '2001:db8:1::/127'");
    kubectl.apply(&(object("IPv4Pool", "public", "addresses: [192.0.2.0/30], reuseAfter: 1h") + &taken + &web));
    until_reason("NotEnabled");
    controller.stop();
    cluster.allow_services();
    controller = cluster.services_controller();
    let address = until_mapped(kubectl, "web", "2001:db8:fffe::10");
    until_event(kubectl, "web", "IPv4Assigned");

    let mut balanced = kubectl.until("-n shop service/web", "is there", |_| true);
    balanced["status"] = json!({"loadBalancer": {"ingress": [{"ip": "203.0.113.1"}, {"ip": "2001:db8:1b::1"}]}});
    kubectl.try_run("replace --raw /api/v1/namespaces/shop/services/web/status -f -", &balanced.to_string()).exits(0);
    assert_eq!(until_mapped(kubectl, "web", "2001:db8:1b::1"), address);
    kubectl.run("delete eam -l fibula.dev/service-name=web");
    assert_eq!(until_mapped(kubectl, "web", "2001:db8:1b::1"), address);

    controller.stop();
    kubectl
        .try_run(
            "patch clusterrole fibula-controller --type json --patch-file /dev/stdin",
            r#"[{"op": "replace", "path": "/rules/3/resources", "value": ["namespaces"]}]"#,
        )
        .exits(0);
    controller = cluster.services_controller();
    assert_contains(&until_reason("Unknown").to_string(), "cannot follow Service objects");
    assert_eq!(until_mapped(kubectl, "web", "2001:db8:1b::1"), address);
    cluster.allow_services();
    until_reason("Ready");

    // As in a restore that brings the Services last.
    kubectl.run("-n shop delete service web");
    until_pool("rests it", &|status| status["addresses"] == json!({"total": 4, "used": 2, "resting": 1, "free": 1}));
    controller.stop();
    let _controller = cluster.services_controller();
    kubectl.apply(&(service("shop/other", PUBLIC, "") + &service("shop/third", PUBLIC, "")));
    until_reason("PoolFull");
    until_event(kubectl, "third", "PoolFull");
    kubectl.apply(&web);
    assert_eq!(until_mapped(kubectl, "web", "2001:db8:fffe::10"), address);

    kubectl.apply(&object("IPv4Pool", "public", "addresses: [192.0.2.0/30], reuseAfter: 1s"));
    until_pool("has the edit", &|status| status["observedGeneration"] == 2);
    kubectl.run("-n shop annotate service web fibula.dev/ipv4-pool-");
    assert_eq!(until_mapped(kubectl, "third", "2001:db8:fffe::"), address);
    assert!(!cluster.writes().iter().any(|resource| resource.starts_with("services")));
}

#[test]
fn each_refusal_is_an_event_and_in_the_pools_status_and_dns_follows() {
    let cluster = Cluster::start_with(
        "--feature-gates IPv6DualStack=true --service-cluster-ip-range 2001:db8:fffe::/112,198.51.100.0/24",
    );
    let kubectl = cluster.kubectl();
    cluster.allow_services();
    let _controller = cluster.services_controller();
    kubectl.apply("{apiVersion: v1, kind: Namespace, metadata: {name: shop, labels: {team: web}}}");
    kubectl.apply(&object("BGPSpeaker", "edge", "asn: 64501, peers: [{name: up, address: 192.0.2.9, asn: 64500}]"));
    let pinned = |address: &str| format!("{PUBLIC}, fibula.dev/ipv4-address: {address}");
    let named = pinned("192.0.2.7")
        + ", external-dns.alpha.kubernetes.io/hostname: 'a.example.com., b.example.com', external-dns.alpha.kubernetes.io/ttl: 1m";
    kubectl.apply(
        &(object("IPv4Pool", "public", "addresses: [192.0.2.0/28], namespaceSelector: {matchLabels: {team: web}}")
            + &service(
                "shop/web",
                &named,
                "type: LoadBalancer, ipFamilyPolicy: RequireDualStack, ipFamilies: [IPv4, IPv6]",
            )),
    );
    assert_eq!(until_mapped(kubectl, "web", "2001:db8:fffe::"), "192.0.2.7");
    let refused = [
        ("default/outsider", PUBLIC, "", "NamespaceNotAllowed"),
        ("shop/guarded", PUBLIC, "type: LoadBalancer, loadBalancerSourceRanges: ['2001:db8::/32']", "SourceRanges"),
        ("shop/headless", PUBLIC, "clusterIP: None", "NoIPv6Address"),
        ("shop/legacy", PUBLIC, "ipFamilies: [IPv4]", "NoIPv6Address"),
        ("shop/lost", "fibula.dev/ipv4-pool: pubic", "", "UnknownPool"),
        ("shop/open", PUBLIC, "type: LoadBalancer, loadBalancerSourceRanges: [203.0.113.0/24]", "SourceRanges"),
        ("shop/peer", &pinned("192.0.2.9"), "", "AddressTaken"),
        ("shop/second", &pinned("192.0.2.7"), "", "AddressTaken"),
        ("shop/typo", &pinned("192.0.2"), "", "InvalidAddress"),
    ];
    kubectl.apply(&String::from_iter(refused.map(|(name, annotations, spec, _)| service(name, annotations, spec))));
    let pool =
        kubectl.until("ipv4pool/public", "has them all", |pool| pool["status"]["refusedServices"] == refused.len());
    for (listed, (name, _, _, reason)) in pool["status"]["refusals"].as_array().unwrap().iter().zip(refused) {
        assert_eq!([&listed["service"], &listed["reason"]], [name, reason]);
        until_event(kubectl, name.split_once('/').unwrap().1, reason);
    }

    let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
    kubectl.apply(&json!({"apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition",
        "metadata": {"name": "dnsendpoints.externaldns.k8s.io", "annotations": {"api-approved.kubernetes.io": "unapproved, a test"}},
        "spec": {"group": "externaldns.k8s.io", "scope": "Namespaced", "names": {"kind": "DNSEndpoint", "plural": "dnsendpoints"},
            "versions": [{"name": "v1alpha1", "served": true, "storage": true, "schema": schema}]}}).to_string());
    let mut balanced = kubectl.until("-n shop service/web", "is there", |_| true);
    balanced["status"] = json!({"loadBalancer": {"ingress": [{"ip": "2001:db8:1b::1"}]}});
    kubectl.try_run("replace --raw /api/v1/namespaces/shop/services/web/status -f -", &balanced.to_string()).exits(0);
    let record = |name: &str, kind: &str, target: &str| json!({"dnsName": name, "recordType": kind, "targets": [target], "recordTTL": 60});
    let records = ["a.example.com", "b.example.com"]
        .map(|name| [record(name, "A", "192.0.2.7"), record(name, "AAAA", "2001:db8:1b::1")]);
    kubectl.until("-n shop dnsendpoints/web-ipv4", "has both", |found| {
        found["spec"]["endpoints"] == json!(records.concat())
    });

    kubectl.run("-n shop annotate service web external-dns.alpha.kubernetes.io/cloudflare-proxied=true");
    until_event(kubectl, "web", "DNSNotPublished");
    until("the record has gone", || kubectl.run("get dnsendpoints -A -o name").is_empty());
    kubectl.run(r#"-n shop patch service web -p {"spec":{"externalTrafficPolicy":"Local"}}"#);
    until_event(kubectl, "web", "LocalTrafficPolicy");

    kubectl.run("label namespace shop team-");
    until_event(kubectl, "web", "IPv4Released");
    until("all is taken back", || kubectl.run("get eam -o name").is_empty());
}
