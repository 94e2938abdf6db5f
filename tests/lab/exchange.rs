//! The network of `examples/exchange`.

use super::bgp::METRICS;
use super::stock_bgp::Bird;
use super::{Agent, Host, read, wire};

pub const B4: &str = "203.0.113.66";
pub const B6: &str = "2001:db8:b::2";
pub const C4: &str = "203.0.113.130";

pub struct Exchange {
    pub cores: [Host; 2],
    pub edges: [Host; 3],
    pub customers: [Host; 3],
}

impl Exchange {
    pub fn new() -> Self {
        let cores = ["core-1", "core-2"].map(Host::new);
        let (edges, customers) = (["edge-a", "edge-b", "edge-c"].map(Host::new), ["a", "b", "c"].map(Host::new));
        for (near, near_device, far, far_device, number) in [
            (&edges[0], "eth1", &cores[0], "a1", 1),
            (&edges[0], "eth2", &cores[0], "a2", 17),
            (&edges[1], "eth1", &cores[1], "b", 5),
            (&edges[2], "eth1", &cores[1], "c", 9),
            (&cores[0], "trunk", &cores[1], "trunk", 13),
        ] {
            let far_end = format!("{far_device} 198.51.100.{}/30", number + 1);
            wire(near, &format!("{near_device} 198.51.100.{number}/30"), far, &far_end);
        }
        cores.iter().for_each(|core| core.set("ipv6/conf/all/disable_ipv6", 1));
        for ((edge, customer), at) in edges.iter().zip(&customers).zip(0..) {
            let end = |host: u8| format!("eth0 203.0.113.{}/26 2001:db8:{}::{host}/64", 64 * at + host, customer.name);
            wire(edge, &end(1), customer, &end(2));
            edge.ip(&format!("address add 192.0.2.{} dev lo", at + 1));
            customer.ip(&format!(
                "route add default via 203.0.113.{}; route add default via 2001:db8:{}::1",
                64 * at + 1,
                customer.name
            ));
        }
        Self { cores, edges, customers }
    }

    /// On the way from `a` to `b`.
    pub fn agents(&self, manifest: &str) -> [Agent<'_>; 4] {
        let agents = [&self.edges[0], &self.cores[0], &self.cores[1], &self.edges[1]]
            .map(|host| host.start_agent(manifest, METRICS));
        agents.iter().for_each(Agent::until_ready);
        agents
    }

    pub fn start_third_member(&self) -> Bird {
        let edge = &self.edges[2];
        edge.forward();
        for (setting, value) in [("platform_labels", 1000), ("conf/eth1/input", 1), ("ip_ttl_propagate", 0)] {
            edge.set(&format!("mpls/{setting}"), value);
        }
        edge.run("ip -M route add 913 dev lo");
        edge.ip("route add 192.0.2.1 encap mpls 231 via 198.51.100.10");
        edge.bird(&format!(
            "protocol kernel {{ learn; ipv4 {{ import all; export where source = RTS_BGP; }}; }}
             protocol static {{ ipv4; route 203.0.113.128/26 unreachable; }}
             protocol bgp {{ local 192.0.2.3 as 64503; neighbor 192.0.2.1 as 64501; multihop 1; {}
             ipv4 {{ import all; export where source = RTS_STATIC; }}; }}",
            Bird::EAGER
        ))
    }
}

pub fn example() -> String {
    read("examples/exchange/exchange.yaml").replace("  peers:", "  timers: {connectRetry: 1s}\n  peers:")
}
