//! The network of `examples/emergency`, with BIRD on every router that is not on the exchange.

use serde_json::Value;

use super::stock_bgp::Bird;
use super::*;

pub const SITE: [&str; 2] = ["203.0.113.0/25", "2001:db8:200::/48"];
pub const WORLD: [&str; 2] = ["192.0.2.0/24", "2001:db8:300::/48"];
pub const OFFICE: [&str; 2] = ["203.0.113.2", "2001:db8:200::2"];
pub const SERVER: [&str; 2] = ["192.0.2.1", "2001:db8:300::1"];

/// Link `n` joins two routers as 198.51.100.(4n + 1) and (4n + 2).
const LINKS: [(&str, &str); 6] = [
    ("site", "site-border"),
    ("site-border", "as300"),
    ("near", "near-border"),
    ("near-border", "as300"),
    ("far", "as301"),
    ("as301", "as300"),
];

/// Each router's own AS number, and the one that the world sees.
const ROUTERS: [(&str, u32, u32); 7] = [
    ("site", 65002, 200),
    ("near", 65002, 100),
    ("far", 65002, 400),
    ("site-border", 65001, 200),
    ("near-border", 65001, 100),
    ("as300", 300, 300),
    ("as301", 301, 301),
];

pub struct Internet {
    /// In the order of `ROUTERS`.
    pub birds: [Bird; 4],
    routers: [Host; 7],
    pub office: Host,
    switch: Host,
}

fn place(name: &str) -> usize {
    ROUTERS.iter().position(|router| router.0 == name).unwrap()
}

fn bird_config(name: &str, has_bfd: bool) -> String {
    let (_, asn, global) = ROUTERS[place(name)];
    let session = |((first, second), link): (&(&str, &str), usize)| {
        let (other, host) = [(first, second, 2), (second, first, 1)]
            .into_iter()
            .find(|end| *end.0 == name)
            .map(|end| (end.1, end.2))?;
        let (_, other_asn, other_global) = ROUTERS[place(other)];
        let (remote, member) = if other_global == global { (other_asn, "yes") } else { (other_global, "no") };
        let confederation = if asn == global {
            String::new()
        } else {
            format!("confederation {global}; confederation member {member};")
        };
        let (channel, bfd) = ("{ import all; export all; next hop self; }", if has_bfd { "bfd on;" } else { "" });
        Some(format!(
            "protocol bgp {{ local as {asn}; neighbor 198.51.100.{} as {remote}; {confederation} hold time 3; graceful restart off; {bfd} {} ipv4 {channel}; ipv6 {channel}; }}\n",
            4 * link + host,
            Bird::EAGER
        ))
    };
    let own = WORLD.iter().zip(["ipv4", "ipv6"]).filter(|_| asn == 300).map(|(prefix, family)| {
        format!("protocol static {{ {family}; route {prefix} unreachable {{ bgp_origin = ORIGIN_IGP; }}; }}\n")
    });
    let bfd = "protocol bfd { interface \"*\" { interval 100 ms; multiplier 3; }; }";
    Bird::KERNEL.to_owned() + bfd + &String::from_iter(own.chain(LINKS.iter().zip(0..).filter_map(session)))
}

/// The example with short timers, and its Secret.
pub fn manifest(has_bfd: bool) -> String {
    let bfd = if has_bfd { "    bfd: {interval: 100ms}\n" } else { "" };
    let example = read("examples/emergency/emergency.yaml")
        .replace("  peers:", "  timers: {hold: 3s, connectRetry: 1s}\n  peers:")
        .replace("    import:", &format!("{bfd}    import:"));
    example.replace("returnAfter: 15s", "returnAfter: 1s") + &secret("emergency", "mayday")
}

impl Internet {
    pub fn new(has_bfd: bool) -> Self {
        let (routers, [office, switch]) =
            (ROUTERS.map(|router| Host::new(router.0)), ["office", "switch"].map(Host::new));
        for ((first, second), link) in LINKS.iter().zip(0..) {
            switch.ip(&format!("link add link{link} up type bridge mcast_snooping 0"));
            for (name, host) in [(first, 1), (second, 2)] {
                let end = format!("eth{link} 198.51.100.{}/30 2001:db8:{link}::{host}/64", 4 * link + host);
                wire(&routers[place(name)], &end, &switch, &format!("port{link}-{host}"));
                switch.ip(&format!("link set port{link}-{host} master link{link}"));
            }
        }
        wire(&routers[0], "lan 203.0.113.1/25 2001:db8:200::1/64", &office, "eth0 203.0.113.2/25 2001:db8:200::2/64");
        office.ip("route add default via 203.0.113.1; route add default via 2001:db8:200::1");
        routers[place("as300")].ip(&SERVER.map(|address| format!("address add {address} dev lo")).join(";"));
        // The providers' agents turn forwarding on themselves.
        routers.iter().filter(|router| !["near", "far"].contains(&router.name.as_str())).for_each(Host::forward);
        switch.ip("link add exchange up type bridge mcast_snooping 0");
        let birds = [3, 4, 5, 6].map(|at| routers[at].bird(&bird_config(ROUTERS[at].0, has_bfd)));
        let net = Self { birds, routers, office, switch };
        net.routers[..3].iter().zip(1..).for_each(|(router, number)| net.join_exchange(router, number));
        net
    }

    pub fn join_exchange(&self, host: &Host, number: u8) {
        wire(host, &format!("eth9 198.51.100.{}/25 2001:db8:e::{number}/64", 128 + number), &self.switch, &host.name);
        self.set_port(&host.name, true);
    }

    pub fn router(&self, name: &str) -> &Host {
        &self.routers[place(name)]
    }

    pub fn start_agent(&self, name: &str, manifest: &str) -> Agent<'_> {
        self.router(name).start_agent(manifest, if name == "site" { "" } else { "--node-label role=provider" })
    }

    /// The site's, the near provider's and the far one's, once each has its routes.
    pub fn agents(&self, manifest: &str) -> [Agent<'_>; 3] {
        let agents = ["site", "near", "far"].map(|name| self.start_agent(name, manifest));
        agents.iter().for_each(|agent| _ = agent.until_route(WORLD[1], "state", "Installed"));
        agents
    }

    /// Cuts or mends the link from a router towards AS 300, with no sign of it at either end.
    pub fn set_link(&self, from: &str, works: bool) {
        let link = LINKS.iter().position(|link| link.0 == from).unwrap();
        self.switch.ip(&format!(
            "link set port{link}-1 {}",
            if works { format!("master link{link}") } else { "nomaster".into() }
        ));
    }

    pub fn set_port(&self, name: &str, works: bool) {
        self.switch.ip(&format!("link set dev {name} {}", if works { "master exchange" } else { "nomaster" }));
    }

    /// From the office and back, and from the server and back, in both families.
    #[track_caller]
    pub fn assert_connected(&self) {
        for (server, office) in SERVER.into_iter().zip(OFFICE) {
            self.office.ping(server);
            self.router("as300").ping(&format!("-I {server} {office}"));
        }
    }
}

impl Agent<'_> {
    /// Waits until its report on the exchange has this in its phase and message, and returns the report.
    #[track_caller]
    pub fn until_exchange(&self, phase: &str, wanted: &str) -> Value {
        let holds =
            |status: &Value| status["exchange"]["phase"] == phase && status["exchange"].to_string().contains(wanted);
        self.until_status(&format!("{} is {phase}, with {wanted:?}", self.host.name), holds)["exchange"].clone()
    }
}
