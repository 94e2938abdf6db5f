//! A network for BGP speakers, and BGP messages built and read by hand.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, TcpStream};

use super::stock_bgp::Bird;
use super::{Agent, Host, TIMEOUT, eventually, object, wire};

pub const METRICS: &str = "--metrics-address 127.0.0.1:9477";
pub const IMPORT: &str = "import: {mappings: [0.0.0.0/0]}";
pub const EXPORT: &str = "export: {mappings: [0.0.0.0/0]}";

/// One subnet, on which host `n` is 2001:db8:179::n.
pub struct Fabric(pub Host);

pub fn address(number: u8) -> String {
    format!("2001:db8:179::{number}")
}

impl Fabric {
    pub fn new() -> Self {
        let switch = Host::new("switch");
        switch.ip("link add fabric up type bridge mcast_snooping 0");
        Self(switch)
    }

    pub fn host(&self, name: &str, number: u8) -> Host {
        let host = Host::new(name);
        self.connect(&host, number);
        host
    }

    pub fn connect(&self, host: &Host, number: u8) {
        wire(host, &format!("fabric {}/64 198.51.100.{number}/24", address(number)), &self.0, &format!("port{number}"));
        self.0.ip(&format!("link set port{number} master fabric"));
    }

    /// Cuts a host off with no sign of it at either end.
    pub fn silence(&self, number: u8) {
        self.0.ip(&format!("link set port{number} nomaster"));
    }

    pub fn restore(&self, number: u8) {
        self.0.ip(&format!("link set port{number} master fabric"));
    }
}

/// A peer at an address of the fabric, in our AS.
pub fn peer(number: u8, fields: &str) -> String {
    format!("{{name: peer-{number}, address: '{}', asn: 65001, {fields}}}", address(number))
}

/// Anyone on the fabric, as a reflector client.
pub fn clients(fields: &str) -> String {
    format!("{{name: clients, range: '2001:db8:179::/64', asn: 65001, routeReflectorClient: true, {fields}}}")
}

/// A speaker whose router ID is 192.0.2.`number`. `fields` may set the timers.
pub fn speaker(number: u8, fields: &str, peers: &[String]) -> String {
    let timers = if fields.contains("timers") { "" } else { "timers: {connectRetry: 200ms}," };
    let spec = format!(
        "asn: 65001, routerID: 192.0.2.{number}, mappingPrefix: '2001:db8:64::/96', {timers} peers: [{}], {fields}",
        peers.join(", ")
    );
    object("BGPSpeaker", "speaker", &spec)
}

pub fn translator() -> String {
    object("Translator", "border", "prefix: '2001:db8:64::/96'")
}

pub fn advertise(ipv4: &str, ipv6: &str, fields: &str) -> String {
    object(
        "ExplicitAddressMapping",
        &ipv4.replace('/', "-"),
        &format!("ipv4: {ipv4}, ipv6: '{ipv6}', advertise: {{{fields}}}"),
    )
}

impl Agent<'_> {
    pub fn show(&self, topic: &str) -> Vec<serde_json::Value> {
        eventually("the agent answers", || {
            let ran = self.host.fibula(&format!("show {topic} -o json"), "");
            serde_json::from_str(&ran.stdout).map_err(|_| ran.stderr)
        })
    }

    /// Waits until the best path to a prefix has this in some field, and returns its row.
    #[track_caller]
    pub fn until_route(&self, prefix: &str, field: &str, wanted: &str) -> serde_json::Value {
        eventually(&format!("{prefix} has {wanted:?} in {field} on {}", self.host.name), || {
            let rows = self.show("routes");
            let is_it = |row: &&serde_json::Value| {
                row["prefix"] == prefix && row[field] == wanted && (field == "state" || row["best"] == true)
            };
            rows.iter().find(is_it).cloned().ok_or(format!("{rows:?}"))
        })
    }

    /// How many changes it has made to the kernel. It must have been started with `METRICS`.
    pub fn kernel_writes(&self) -> u64 {
        self.status();
        let page = self.host.http_get("127.0.0.1:9477", "/metrics");
        page.lines()
            .find_map(|line| line.strip_prefix("fibula_kernel_writes_total{result=\"accepted\"} ")?.parse().ok())
            .unwrap()
    }

    /// Waits until the translator's whole table is this, written like `192.0.2.1=2001:db8::1`.
    #[track_caller]
    pub fn until_mappings(&self, expected: &[&str]) {
        eventually(&format!("{} has {expected:?}", self.host.name), || {
            let found: Vec<_> = self
                .show("mappings")
                .iter()
                .map(|row| format!("{}={}", row["ipv4"], row["ipv6"]).replace('"', ""))
                .collect();
            if found == expected { Ok(()) } else { Err(format!("{found:?}")) }
        });
    }

    /// Waits until the session with a host of the fabric has this in some field, and returns its row.
    #[track_caller]
    pub fn until_peer(&self, number: u8, field: &str, wanted: &str) -> serde_json::Value {
        eventually(&format!("peer {number} has {wanted:?} in {field}"), || {
            let rows = self.show("peers");
            rows.iter()
                .find(|row| row["address"] == address(number) && row[field].to_string().contains(wanted))
                .cloned()
                .ok_or(format!("{rows:?}"))
        })
    }
}

pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

pub fn keepalive() -> Vec<u8> {
    message(4, &[])
}

/// An OPEN for AS 65001, with IPv6 unicast and four-byte AS numbers.
pub fn open(router_id: Ipv4Addr, hold_seconds: u8) -> Vec<u8> {
    let capabilities = [14, 2, 12, 1, 4, 0, 2, 0, 1, 65, 4, 0, 0, 0xfd, 0xe9];
    message(1, &[&[4, 0xfd, 0xe9, 0, hold_seconds][..], &router_id.octets(), &capabilities].concat())
}

pub fn update(attributes: &[u8]) -> Vec<u8> {
    message(2, &[&[0, 0][..], &(attributes.len() as u16).to_be_bytes(), attributes].concat())
}

/// MP_REACH_NLRI for a mapping under 2001:db8:64::/96.
pub fn reach(ipv4: Ipv4Addr, ipv6: Ipv6Addr) -> Vec<u8> {
    let prefix = [128, 0x20, 1, 0x0d, 0xb8, 0, 0x64, 0, 0, 0, 0, 0, 0];
    [&[0x80, 14, 38, 0, 2, 1, 16][..], &ipv6.octets(), &[0], &prefix, &ipv4.octets()].concat()
}

/// ORIGIN incomplete, an empty AS_PATH, and LOCAL_PREF 100.
pub const BASIC_ATTRIBUTES: [u8; 14] = [0x40, 1, 1, 2, 0x40, 2, 0, 0x40, 5, 4, 0, 0, 0, 100];

pub fn announce(ipv4: Ipv4Addr, ipv6: Ipv6Addr) -> Vec<u8> {
    update(&[reach(ipv4, ipv6), BASIC_ATTRIBUTES.to_vec()].concat())
}

/// Applies the body of an UPDATE that has only /128s to a table of mappings.
pub fn apply_update(body: &[u8], table: &mut HashMap<Ipv4Addr, Ipv6Addr>) {
    let mut list = &body[4..];
    while let [flags, kind, rest @ ..] = list {
        let (length, start) = if flags & 0x10 == 0 {
            (usize::from(rest[0]), 1)
        } else {
            (usize::from(u16::from_be_bytes([rest[0], rest[1]])), 2)
        };
        let value = &rest[start..start + length];
        let ipv4_sides = |prefixes: &[u8]| {
            prefixes.chunks(17).map(|prefix| Ipv4Addr::from(*prefix.last_chunk::<4>().unwrap())).collect::<Vec<_>>()
        };
        match kind {
            14 => {
                let next_hop = Ipv6Addr::from(*value[4..].first_chunk::<16>().unwrap());
                table.extend(ipv4_sides(&value[5 + usize::from(value[3])..]).into_iter().map(|ipv4| (ipv4, next_hop)));
            }
            15 => ipv4_sides(&value[3..]).iter().for_each(|ipv4| _ = table.remove(ipv4)),
            _ => {}
        }
        list = &rest[start + length..];
    }
}

/// A peer that says exactly what a test tells it to. It has no hold timer.
pub struct RawPeer(pub TcpStream);

impl RawPeer {
    pub fn connect(host: &Host, to: u8) -> Self {
        let stream = eventually("it accepts", || {
            host.enter(|| TcpStream::connect((address(to), 179))).map_err(|error| error.to_string())
        });
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self(stream)
    }

    pub fn establish(host: &Host, number: u8, to: u8) -> Self {
        let peer = Self::connect(host, to);
        peer.send(&[open([192, 0, 2, number].into(), 0), keepalive()].concat());
        peer.until_message(4);
        peer
    }

    pub fn send(&self, bytes: &[u8]) {
        (&self.0).write_all(bytes).unwrap();
    }

    /// The type and body of the next message, or None once the connection has closed.
    pub fn next(&self) -> Option<(u8, Vec<u8>)> {
        let mut header = [0; 19];
        (&self.0).read_exact(&mut header).ok()?;
        let mut body = vec![0; usize::from(u16::from_be_bytes([header[16], header[17]])) - 19];
        (&self.0).read_exact(&mut body).ok()?;
        Some((header[18], body))
    }

    #[track_caller]
    pub fn until_message(&self, wanted: u8) -> Vec<u8> {
        std::iter::from_fn(|| self.next()).find(|(kind, _)| *kind == wanted).expect("the connection closed").1
    }
}

/// Any route of either family.
pub const ANY: &str = "{routes: [0.0.0.0/0, '::/0']}";

/// A node with a link to each of two switches, `a` and `b`, which run BIRD in AS 64500.
pub struct Uplinks {
    pub node: Host,
    pub switches: [Host; 2],
}

impl Uplinks {
    /// Both switches have an address in each of these.
    pub const FAR: [(&str, &str); 2] = [("203.0.113.0/25", "203.0.113.1"), ("2001:db8:f::/48", "2001:db8:f::1")];

    pub fn new() -> Self {
        let (node, switches) = (Host::new("node"), ["a", "b"].map(Host::new));
        for (switch, at) in switches.iter().zip(0..) {
            let end = |host: u8| format!("192.0.2.{}/30 2001:db8:{}::{host}/64", 4 * at + host, switch.name);
            wire(&node, &format!("to-{} {}", switch.name, end(2)), switch, &format!("node {}", end(1)));
            switch.ip("address add 203.0.113.1 dev lo; address add 2001:db8:f::1 dev lo");
        }
        Self { node, switches }
    }

    /// It announces `FAR` and any further static `routes` of IPv4, each after `filter`.
    pub fn bird(&self, at: usize, routes: &str, filter: &str) -> Bird {
        self.switches[at].bird(&Self::bird_config(at, routes, filter))
    }

    pub fn bird_config(at: usize, routes: &str, filter: &str) -> String {
        let channel =
            format!("{{ import all; export filter {{ if source != RTS_STATIC then reject; {filter} accept; }}; }}");
        format!(
            "{} protocol static far4 {{ ipv4; route 203.0.113.0/25 unreachable; {routes} }}
             protocol static far6 {{ ipv6; route 2001:db8:f::/48 unreachable; }}
             protocol bgp node {{ local as 64500; neighbor 192.0.2.{} as 64501; graceful restart on; {} ipv4 {channel}; ipv6 {channel}; }}",
            Bird::KERNEL,
            4 * at + 2,
            Bird::EAGER,
        )
    }

    /// Each peer imports and exports anything, unless its fields say otherwise.
    pub fn speaker(fields: &str, peers: &[&str]) -> String {
        let peer = |(fields, (name, host)): (&&str, (&str, u8))| {
            let usual = ["import", "export"]
                .map(|way| if fields.contains(way) { String::new() } else { format!("{way}: {ANY},") });
            let asn = if fields.contains("anyExternalAS") { "" } else { "asn: 64500," };
            format!("{{name: {name}, address: 192.0.2.{host}, {asn} {} {fields}}}", usual.concat())
        };
        let peers = Vec::from_iter(peers.iter().zip([("a", 1), ("b", 5)]).map(peer)).join(", ");
        let timers = if fields.contains("timers") { "" } else { "timers: {connectRetry: 200ms}," };
        object("BGPSpeaker", "speaker", &format!("asn: 64501, {timers} peers: [{peers}], {fields}"))
    }

    /// Waits until both of `FAR` lead to just these switches, written like `ab`.
    #[track_caller]
    pub fn until_ways(&self, wanted: &str) {
        for (prefix, _) in Self::FAR {
            eventually(&format!("{prefix} leads to {wanted:?}"), || {
                let routes = self.node.our_routes();
                let route = routes.lines().find(|route| route.starts_with(prefix)).unwrap_or_default();
                let found =
                    String::from_iter(["a", "b"].into_iter().filter(|name| route.contains(&format!("dev to-{name}"))));
                if found == wanted { Ok(()) } else { Err(routes) }
            });
        }
    }
}
