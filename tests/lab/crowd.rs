//! A crowded node: all that shares a real one with Fibula, from the real programs.

use serde_json::json;

use super::stock_bgp::Bird;
use super::*;

pub const POD: &str = "2001:db8:cafe::2";
/// A Service with that pod behind it.
pub const CLUSTER_IP: &str = "2001:db8:fffe::80";
const POD_NETWORKS: [&str; 2] = ["203.0.113.240/29", "2001:db8:cafe::/64"];
/// What FRR learns over OSPF.
const IGP_ROUTE: &str = "203.0.113.236";

/// Cilium's two, and two of the AWS VPC CNI's.
const EARLY_RULES: &str =
    "rule add pref 9 fwmark 0x200/0xf00 lookup 2004; rule add pref 10 fwmark 0xa00/0xf00 lookup 2005
    rule add pref 512 to 203.0.113.242 lookup main; rule add pref 1024 fwmark 0x80/0x80 lookup main
    route add local default dev lo table 2004";

pub struct Crowd<'a> {
    node: &'a Host,
    pub pod: Host,
    /// At the other end of the IGP's link, and of the VRFs'.
    neighbor: Host,
    _running: (Daemon, Daemon, Frr, Bird),
}

/// Every node has a pod at the same address, so one Service serves them all.
pub fn create_service(kubectl: Kubectl<'_>) {
    let service = json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": "web"},
        "spec": {"clusterIP": CLUSTER_IP, "ports": [{"port": OPEN_PORT}]}});
    let endpoints = json!({"apiVersion": "discovery.k8s.io/v1beta1", "kind": "EndpointSlice", "addressType": "IPv6",
        "metadata": {"name": "web", "labels": {"kubernetes.io/service-name": "web"}},
        "endpoints": [{"addresses": [POD]}], "ports": [{"port": OPEN_PORT}]});
    kubectl.apply(&format!("{service}\n{endpoints}"));
}

/// Makes `device` a VLAN on a bond of the veth `port`.
pub fn vlan_on_bond(device: &str, port: &str) -> String {
    format!(
        "link add bond-{device} up type bond mode active-backup; link set {port} down; link set {port} master bond-{device}
         link add {device} up link bond-{device} type vlan id 7"
    )
}

impl<'a> Crowd<'a> {
    /// The node must be on the cluster's control network. Outside a guest the kernel may lack bonds, VLANs and VRFs, so
    /// there it has none.
    pub fn around(node: &'a Host, uplink: &str) -> Self {
        let (pod, neighbor) = (Host::new("pod"), Host::new("neighbor"));
        let kube_proxy = start_kube_proxy(node);
        if is_in_own_guest() {
            wire(node, "igp-port", &neighbor, "igp-port");
            [node, &neighbor].into_iter().for_each(|host| _ = host.ip(&vlan_on_bond("igp", "igp-port")));
            add_vrfs(node, &neighbor);
        } else {
            wire(node, "igp", &neighbor, "igp");
        }
        let networkd = start_networkd(node);
        neighbor.ip(&format!("address add 203.0.113.234/30 dev igp; address add {IGP_ROUTE}/32 dev lo"));
        let bird = neighbor.bird(&format!(
            "protocol ospf v2 {{ area 0 {{ stubnet {IGP_ROUTE}/32; interface \"igp\" {{ type ptp; hello 1; dead 600; }}; }}; }}"
        ));
        let ospf = "interface igp\n ip ospf area 0\n ip ospf network point-to-point\n ip ospf hello-interval 1\n \
                    ip ospf dead-interval 600\nrouter ospf\n ospf router-id 203.0.113.233\n";
        let frr = Frr::start(node, "ospfd", ospf);
        node.ip(EARLY_RULES);
        node.start_firewall();
        node.attach_tc(uplink);
        node.attach_tcx(uplink, Verdict::Pass);
        let crowd = Self { node, pod, neighbor, _running: (kube_proxy, networkd, frr, bird) };
        crowd.cni("ADD", "web", &crowd.pod);
        crowd.assert_unharmed();
        crowd
    }

    fn cni(&self, command: &str, name: &str, pod: &Host) {
        let config = json!({"cniVersion": "1.0.0", "name": "pods", "type": "bridge", "bridge": "cni0", "isDefaultGateway": true,
            "ipMasq": true, "ipam": {"type": "host-local", "dataDir": self.node.folder.path().join("cni"),
            "ranges": POD_NETWORKS.map(|subnet| [json!({"subnet": subnet})])}});
        let variables =
            format!("CNI_COMMAND={command} CNI_CONTAINERID={name} CNI_NETNS={} CNI_IFNAME=eth0", pod.path());
        self.node
            .feed(&format!("env {variables} CNI_PATH=/usr/lib/cni /usr/lib/cni/bridge"), &config.to_string())
            .exits(0);
    }

    /// Another pod is there for as long as `work` takes.
    pub fn with_passing_pod(&self, work: impl FnOnce()) {
        let pod = Host::new("passing");
        self.cni("ADD", "passing", &pod);
        work();
        self.cni("DEL", "passing", &pod);
    }

    /// The Service, the IGP's route and both VRFs still work.
    #[track_caller]
    pub fn assert_unharmed(&self) {
        until_contains("--to-destination", || self.node.run("ip6tables-save -t nat"));
        self.pod.ping("2001:db8:cafe::1");
        self.node.ip("route replace 2001:db8:fffe::/112 dev cni0");
        Connection::open(self.node, &self.pod, CLUSTER_IP, OPEN_PORT);
        until_contains("proto ospf", || self.node.run(&format!("ip route show {IGP_ROUTE}")));
        self.node.ping(IGP_ROUTE);
        for vrf in ["green", "grey"].into_iter().filter(|_| is_in_own_guest()) {
            self.node.ping(&format!("-I {vrf} 203.0.113.226"));
        }
    }
}

fn start_kube_proxy(node: &Host) -> Daemon {
    // The conntrack flags keep it from changing the whole machine's limits.
    node.start(&format!(
        "{} --kubeconfig {} --hostname-override {} --proxy-mode iptables --bind-address 127.0.0.1
         --feature-gates IPv6DualStack=true --cluster-cidr {}
         --conntrack-max-per-core 0 --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0",
        program("kube-proxy"),
        Kubectl(node).config("admin").display(),
        node.name,
        POD_NETWORKS.join(",")
    ))
}

/// It gets a `/run` of its own, and a read-only `/sys`, from which it takes it that there is no udev to wait for.
fn start_networkd(node: &Host) -> Daemon {
    let script = node.folder.path().join("networkd");
    let commands = "set -e; mount -t tmpfs run /run; mount -t sysfs -o ro sys /sys; mkdir -p /run/systemd/network
        printf '[Match]\\nName=igp\\n[Network]\\nAddress=203.0.113.233/30\\nIPv6AcceptRA=no\\n' >/run/systemd/network/igp.network
        exec /lib/systemd/systemd-networkd";
    std::fs::write(&script, commands).unwrap();
    let networkd = node.start(&format!("unshare --mount sh {}", script.display()));
    until_contains("203.0.113.233", || node.run("ip address show igp"));
    networkd
}

fn add_vrfs(node: &Host, neighbor: &Host) {
    for (vrf, table) in [("green", 501), ("grey", 502)] {
        let port = format!("to-{vrf}");
        wire(node, &port, neighbor, &port);
        for (host, address) in [(node, 225), (neighbor, 226)] {
            host.ip(&format!(
                "link add {vrf} up type vrf table {table}; link set {port} master {vrf}; address add 203.0.113.{address}/30 dev {port}"
            ));
        }
    }
}
