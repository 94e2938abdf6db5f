//! The network of `examples/l3vpn`.

use super::{Agent, Connection, Host, assert_lacks, read, udp, wire};

pub const SITE_A: [&str; 2] = ["192.0.2.2", "2001:db8:a::2"];
pub const SITE_B: [&str; 2] = ["198.51.100.2", "2001:db8:b::2"];
const TENANTS: [(&str, u32); 2] = [("blue", 100), ("red", 200)];

pub struct Vpn {
    pub edges: [Host; 2],
    pub core: Host,
    /// Each tenant's hosts at the two sites.
    pub blue: [Host; 2],
    pub red: [Host; 2],
    /// Each edge's default route leads here, and nothing of a tenant's must ever arrive.
    pub outside: Host,
}

impl Vpn {
    pub fn new() -> Self {
        let (edges, core, outside) = (["pe-1", "pe-2"].map(Host::new), Host::new("core"), Host::new("outside"));
        wire(&edges[0], "eth0 2001:db8:12::1/64", &core, "eth0 2001:db8:12::2/64");
        wire(&edges[1], "eth0 2001:db8:23::3/64", &core, "eth1 2001:db8:23::2/64");
        core.ip("route add 2001:db8:f:1::/64 via 2001:db8:12::1; route add 2001:db8:f:2::/64 via 2001:db8:23::3");
        core.forward();
        let net = Self {
            edges,
            core,
            outside,
            blue: ["blue-a", "blue-b"].map(Host::new),
            red: ["red-a", "red-b"].map(Host::new),
        };
        for (at, (edge, via)) in net.edges.iter().zip(["2001:db8:12::2", "2001:db8:23::2"]).enumerate() {
            let far_end = format!("eth{at} 203.0.113.{}/30 2001:db8:e:{at}::2/64", 4 * at + 2);
            wire(edge, &format!("internet 203.0.113.{}/30 2001:db8:e:{at}::1/64", 4 * at + 1), &net.outside, &far_end);
            edge.ip(&format!(
                "route add 2001:db8:f::/48 via {via}; route add 2001:db8:10::/42 via {via}
                 route add default via 203.0.113.{}; route add default via 2001:db8:e:{at}::2",
                4 * at + 2
            ));
            let [ipv4, ipv6] = [SITE_A, SITE_B][at];
            for ((tenant, _), host) in TENANTS.into_iter().zip([&net.blue[at], &net.red[at]]) {
                wire(edge, &format!("to-{tenant}"), host, &format!("eth0 {ipv4}/24 {ipv6}/64"));
                host.ip(&format!("route add default via {}; route add default via {}", gateway(ipv4), gateway(ipv6)));
                net.make_vrf(at, tenant);
            }
        }
        // The provider happens to use the tenants' addresses too.
        net.outside.ip(&SITE_A
            .iter()
            .chain(&SITE_B)
            .map(|address| format!("address add {address} dev lo;"))
            .collect::<String>());
        net
    }

    pub fn make_vrf(&self, edge: usize, tenant: &str) {
        let (_, table) = TENANTS.into_iter().find(|(name, _)| *name == tenant).unwrap();
        let [ipv4, ipv6] = [SITE_A, SITE_B][edge].map(gateway);
        self.edges[edge].ip(&format!(
            "link add {tenant} up type vrf table {table}; link set to-{tenant} master {tenant}
             address replace {ipv4}/24 dev to-{tenant}; address replace {ipv6}/64 dev to-{tenant} nodad"
        ));
    }

    pub fn agents(&self, manifest: &str) -> [Agent<'_>; 2] {
        self.core.try_apply(manifest).exits(0);
        let agents = self.edges.each_ref().map(|edge| edge.start_agent(manifest, "--node-label role=edge"));
        agents.iter().for_each(Agent::until_ready);
        agents
    }

    /// Each tenant's server listens only in its own namespace, so reaching it shows whose it is.
    pub fn assert_carries(&self, [a, b]: &[Host; 2]) {
        for (far, near) in SITE_B.into_iter().zip(SITE_A) {
            assert_eq!(udp(a, b, far, 3000), near);
            Connection::open(a, b, far, 5201).exchange();
        }
    }

    pub fn assert_nothing_leaked(&self) {
        let counters = self.outside.run("nstat -as");
        for counter in
            ["IcmpInMsgs", "Icmp6InPktTooBigs", "Icmp6InDestUnreachs", "UdpNoPorts", "Udp6NoPorts", "TcpInSegs"]
        {
            assert_lacks(&counters, counter);
        }
    }
}

pub fn gateway(host: &str) -> String {
    host.strip_suffix('2').unwrap().to_owned() + "1"
}

pub fn example(transport: &str) -> String {
    read(&format!("examples/l3vpn/{transport}.yaml"))
}
