//! The network that most translator tests use.

use super::stock_bgp::Bird;
use super::traffic::udp_echoes;
use super::{Agent, Host, eventually, object, wire};

/// `client` (IPv4) – `v4` – `relay` – `v6` – `server` (IPv6). The server is 192.0.2.1 to the client,
/// and the client, 203.0.113.2, is 2001:db8:64::cb00:7102 to the server.
pub struct Relay {
    pub client: Host,
    pub v4: Host,
    pub relay: Host,
    pub v6: Host,
    pub server: Host,
}

impl Relay {
    pub const SERVER: &str = "192.0.2.1";
    pub const CLIENT: &str = "2001:db8:64::cb00:7102";

    pub fn new() -> Self {
        let [client, v4, relay, v6, server] = ["client", "v4", "relay", "v6", "server"].map(Host::new);
        wire(&client, "eth0 203.0.113.2/24", &v4, "eth0 203.0.113.1/24");
        wire(&v4, "eth1 198.51.100.2/24", &relay, "eth0 198.51.100.1/24");
        wire(&relay, "eth1 2001:db8:1::1/64", &v6, "eth0 2001:db8:1::2/64");
        wire(&v6, "eth1 2001:db8:200::ffff/64", &server, "eth0 2001:db8:200::1/64");
        client.ip("route add default via 203.0.113.1");
        v4.ip("route add default via 198.51.100.1");
        relay.ip("route add 203.0.113.0/24 via 198.51.100.2; route add 2001:db8:200::/48 via 2001:db8:1::2");
        v6.ip("route add default via 2001:db8:1::1");
        server.ip("route add default via 2001:db8:200::ffff");
        v4.forward();
        v6.forward();
        Self { client, v4, relay, v6, server }
    }

    /// `v4` then sends the relay only what that announces from AS 64501.
    pub fn route_ipv4_by_bgp(&self) -> Bird {
        self.v4.ip("route del default");
        self.v4.bird(&format!(
            "{} protocol bgp {{ local as 64500; neighbor 198.51.100.1 as 64501; {} ipv4 {{ import all; export none; }}; }}",
            Bird::KERNEL,
            Bird::EAGER
        ))
    }

    /// The far ends of the relay's links then finish checksums, and take XDP frames.
    pub fn act_like_cards(&self) {
        for (host, device) in [(&self.v4, "eth1"), (&self.v6, "eth0")] {
            host.run(&format!("ethtool -K {device} tx off gro on"));
        }
    }

    /// The Translator, with any further fields, and the server's mapping.
    pub fn manifest(fields: &str) -> String {
        object("Translator", "border", &format!("prefix: '2001:db8:64::/96', icmpSource: 192.0.2.254, {fields}"))
            + &object("ExplicitAddressMapping", "web", "ipv4: 192.0.2.1, ipv6: '2001:db8:200::1'")
    }

    /// Sends datagrams until a hundred more have crossed each way on this hook.
    #[track_caller]
    pub fn until_taken_by(&self, hook: &str, agent: &Agent<'_>, length: usize) {
        let taken =
            || ["toIPv6", "toIPv4"].map(|way| agent.status()["translator"][hook.to_lowercase()][way].as_u64().unwrap());
        let before = taken();
        eventually(&format!("{hook} takes packets"), || {
            (0..20).for_each(|_| _ = udp_echoes(&self.client, &self.server, Relay::SERVER, length, 3));
            let now = taken();
            (now[0] > before[0] + 100 && now[1] > before[1] + 100)
                .then_some(())
                .ok_or_else(|| agent.status().to_string())
        });
    }
}
