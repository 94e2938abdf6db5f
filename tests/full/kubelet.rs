//! The chart and the image as shipped, on a real kubelet.

use crate::lab::kubelet::{ControlPlane, KubeNode};
use crate::lab::*;

/// The node has no CNI and no kube-proxy.
const LAB_VALUES: &str = "apiServer.host=2001:db8:ffff::1,controller.hostNetwork=true,controller.replicas=1,controller.tolerations[0].operator=Exists";

/// `near` reaches `far` through the node in four ways.
struct Network {
    near: Host,
    far: Host,
}

/// By the translator, SRv6, MPLS and the one-way link.
const DESTINATIONS: [&str; 4] = ["192.0.2.129", "2001:db8:5::1", "192.0.2.130", "198.51.100.2"];

fn objects() -> String {
    let link = "feeds: [{nodeName: router, device: sat0, address: 198.51.100.1/24, tunnelAddress: 192.0.2.1, mac: '02:00:00:00:00:01'}],
        receivers: {device: sat0, static: [{RECEIVER address: 198.51.100.2, mac: '02:00:00:00:00:02'}]}";
    [
        object("Translator", "border", "prefix: '2001:db8:64::/96'"),
        object("ExplicitAddressMapping", "web", "ipv4: 192.0.2.129, ipv6: '2001:db8:1::2'"),
        object(
            "SRv6Route",
            "segments",
            "nodeName: router, destinations: ['2001:db8:5::1'], segments: ['2001:db8:1::d6']",
        ),
        object(
            "StaticLSP",
            "labels",
            "destinations: [192.0.2.130], hops: [{nodeName: router, outLabels: [100], via: 192.0.2.2}]",
        ),
        object("UnidirectionalLink", "satellite", link),
    ]
    .concat()
}

impl Network {
    fn around(node: &Host) -> Self {
        let [near, far] = ["near", "far"].map(Host::new);
        wire(&near, "eth0 203.0.113.2/24 2001:db8:a::2/64", node, "near 203.0.113.1/24 2001:db8:a::1/64");
        wire(node, "far 192.0.2.1/25 2001:db8:1::1/64", &far, "eth0 192.0.2.2/25 2001:db8:1::2/64");
        wire(node, "sat0", &far, "sat0");
        node.ip("link set sat0 address 02:00:00:00:00:01; route add 2001:db8:1::d6 via 2001:db8:1::2");
        near.ip("route add default via 203.0.113.1; route add default via 2001:db8:a::1");
        far.ip("link set sat0 address 02:00:00:00:00:02; address add 192.0.2.130/32 dev lo; address add 2001:db8:5::1/128 dev lo
            route add default via 2001:db8:1::1; route add 2001:db8:1::d6 encap seg6local action End.DT6 table 255 dev eth0");
        // Its IPv4 answers all go back through the one-way link's tunnel.
        far.apply(
            &[
                objects().split("---").last().unwrap().replace("RECEIVER", "nodeName: far,"),
                object("StaticLSP", "labels", "hops: [{nodeName: far, inLabel: 100, inDevices: [eth0]}]"),
                object("StaticRoute", "back", "destinations: [203.0.113.0/24], nextHops: [{via: 198.51.100.1}]"),
            ]
            .concat(),
        );
        Self { near, far }
    }

    fn flows(&self) -> [Flow; 4] {
        DESTINATIONS.map(|address| Flow::start(&self.near, &self.far, address))
    }
}

fn apply_objects(node: &KubeNode) {
    node.outside(&format!("kubectl apply -f - <<'END'\n{}END", objects().replace("RECEIVER", "")));
    node.outside("kubectl wait --timeout 90s --for=condition=Ready translator,eam,srv6route,lsp,udl --all");
}

/// This kubelet can take minutes to report that a stopped pod is gone.
fn until_no_pods(node: &KubeNode) {
    until("both pods have stopped", || node.host.try_run("pgrep -x fibula").code == Some(1));
    node.outside("kubectl delete pods --all --force --grace-period 0 --ignore-not-found");
}

#[test]
fn the_chart_installs_upgrades_and_uninstalls() {
    let outside = || {
        let plane = ControlPlane::start(&format!("'{LAB_VALUES}'"));
        let image = plane.pause_image();
        (plane, image)
    };
    in_own_guest(outside, |plane| &plane.cluster.host, in_the_guest);
}

fn in_the_guest(pause_image: &str) {
    let node = KubeNode::start("router", pause_image);
    let net = Network::around(&node.host);
    let clean = node.host.snapshot();
    node.outside(&format!("REPOSITORY=fibula; {}", doc_block("sh helm-install")));
    assert_contains(&node.outside("kubectl get node router"), "NotReady");
    apply_objects(&node);
    DESTINATIONS.into_iter().for_each(|address| _ = udp(&net.near, &net.far, address, 1000));
    // The translator's device has carrier only while an agent runs.
    let routes = || node.host.our_routes().replace(" linkdown", "");
    let installed = routes();

    let agent = || node.outside("kubectl get pods --selector app.kubernetes.io/component=agent -o name");
    let (old_agent, flows) = (agent(), net.flows());
    node.outside(
        "next=$(mktemp -d); cp -r charts/fibula $next; sed -i 's/- udl$/- renamed/' $next/fibula/files/crds.yaml
         helm upgrade fibula $next/fibula --namespace fibula-system --reuse-values --set logFormat=json --wait; rm -r $next",
    );
    node.outside("kubectl rollout status --timeout 200s daemonset/fibula-agent");
    assert_ne!(agent(), old_agent);
    assert_contains(
        &node.outside("kubectl get crd unidirectionallinks.fibula.dev -o jsonpath={.spec.names}"),
        "renamed",
    );

    // With its rights gone, and then with the agent gone, the node forwards as before.
    node.outside("kubectl delete clusterrolebinding fibula-agent");
    // Rights are checked only when a watch opens, so this makes it open them again.
    node.host.try_run("ss -K dport = :6443");
    until_contains("those last seen stay in force", || node.host.fibula("status", "").stdout);
    node.outside("helm uninstall fibula --namespace fibula-system");
    until_no_pods(&node);
    flows.into_iter().for_each(Flow::assert_lost_nothing);
    assert_eq!(routes(), installed);

    // The CRDs and the objects have outlived the chart. Deleting the CRDs under a running agent removes everything.
    node.outside(&format!("REPOSITORY=fibula; {}", doc_block("sh helm-install")));
    node.outside("kubectl get translator border; kubectl delete -f crds");
    eventually("the kernel is clean", || {
        Some(node.host.snapshot()).filter(|now| *now == clean).ok_or_else(|| node.host.snapshot())
    });

    node.outside("helm upgrade fibula charts/fibula --namespace fibula-system --reuse-values --wait");
    apply_objects(&node);
    assert_eq!(routes(), installed);
    node.outside(&doc_block("sh helm-uninstall"));
    assert_eq!(node.host.snapshot(), clean);
    assert_eq!(std::fs::read_dir("/run/fibula").unwrap().count(), 0);
    assert_lacks(&node.outside("kubectl get crd,clusterrole,daemonset -o name"), "fibula");
}
