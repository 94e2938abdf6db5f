//! A relay with static and learned routes and mappings, whose objects work from files and in a cluster.

use crate::lab::*;

/// ```text
///                     ┌── server   a BGP peer, which announces a mapping and two routes
/// client ── relay ────┤
///                     └── web      has a static mapping
/// ```
pub struct Network {
    pub client: Host,
    pub relay: Host,
    pub server: Host,
    pub web: Host,
}

impl Network {
    pub const STATIC_MAPPING: &str = "203.0.113.1";
    pub const LEARNED_MAPPING: &str = "203.0.113.2";
    pub const LEARNED_ROUTES: [&str; 2] = ["203.0.113.129", "2001:db8:5::1"];

    pub fn new() -> Self {
        let [client, relay, server, web] = ["client", "relay", "server", "web"].map(Host::new);
        wire(&client, "eth0 192.0.2.2/24 2001:db8:c::2/64", &relay, "eth0 192.0.2.1/24 2001:db8:c::1/64");
        wire(&relay, "eth1 2001:db8:179::1/64", &server, "eth0 2001:db8:179::2/64");
        wire(&relay, "eth2 2001:db8:200::1/64", &web, "eth0 2001:db8:200::2/64");
        client.ip("route add default via 192.0.2.1; route add default via 2001:db8:c::1");
        web.ip("route add default via 2001:db8:200::1");
        server.ip(&Self::LEARNED_ROUTES.map(|address| format!("address add {address} dev lo")).join(";"));
        Self { client, relay, server, web }
    }

    /// `more_peers` are the relay's.
    pub fn manifest(more_peers: &str) -> String {
        let speaker = |node: &str, fields: &str| {
            let common =
                "asn: 65001, mappingPrefix: '2001:db8:64::/96', gracefulRestart: true, timers: {connectRetry: 200ms}";
            object("BGPSpeaker", node, &format!("nodeName: {node}, {common}, {fields}"))
        };
        let relay = format!(
            "routerID: 192.0.2.1, peers: [{{name: server, address: '2001:db8:179::2', asn: 65001,
             import: {{routes: [203.0.113.0/24, '2001:db8:5::/48'], mappings: [203.0.113.0/24]}}}}, {more_peers}]"
        );
        // The relay ignores the last of these prefixes.
        let server =
            "routerID: 192.0.2.2, announce: {prefixes: [203.0.113.128/25, '2001:db8:5::/48', '2001:db8:6::/48']},
            peers: [{name: relay, address: '2001:db8:179::1', asn: 65001,
            export: {routes: [0.0.0.0/0, '::/0'], mappings: [0.0.0.0/0]}}]";
        [
            object("Translator", "border", "nodeName: relay, prefix: '2001:db8:64::/96'"),
            object("ExplicitAddressMapping", "web", "ipv4: 203.0.113.1, ipv6: '2001:db8:200::2'"),
            Self::advertised("server", Self::LEARNED_MAPPING, "2001:db8:179::2"),
            object(
                "StaticRoute",
                "to-clients",
                "nodeName: server, destinations: [192.0.2.0/24, '2001:db8:c::/64', '2001:db8:64::/96'],
                 nextHops: [{via: '2001:db8:179::1'}]",
            ),
            speaker("relay", &relay),
            speaker("server", server),
        ]
        .concat()
    }

    /// A mapping that the server announces.
    pub fn advertised(name: &str, ipv4: &str, ipv6: &str) -> String {
        object(
            "ExplicitAddressMapping",
            name,
            &format!("ipv4: {ipv4}, ipv6: '{ipv6}', advertise: {{nodeName: server}}"),
        )
    }

    /// One through each mapping and each route.
    pub fn flows(&self) -> Vec<Flow> {
        let [ipv4, ipv6] = Self::LEARNED_ROUTES;
        let to_server = [Self::LEARNED_MAPPING, ipv4, ipv6].map(|address| (&self.client, &self.server, address));
        let others = [(&self.client, &self.web, Self::STATIC_MAPPING), (&self.server, &self.client, "192.0.2.2")];
        to_server.into_iter().chain(others).map(|(from, to, address)| Flow::start(from, to, address)).collect()
    }
}
