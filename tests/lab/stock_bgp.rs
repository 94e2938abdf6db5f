//! GoBGP, BIRD and FRR, each set up as its users would for any of the three roles.

use std::fs;

use super::bgp::address;
use super::{Daemon, Host, until};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stock {
    GoBgp,
    Bird,
    Frr,
}

#[derive(Clone, Default)]
pub struct Setup {
    /// Its own place on the fabric.
    pub number: u8,
    pub neighbors: Vec<u8>,
    pub reflects: bool,
    /// An NLRI and its next hop, announced with LOCAL_PREF 200 and the community 65001:7.
    pub announces: Option<(&'static str, &'static str)>,
    pub password: Option<&'static str>,
    /// More of each neighbour's settings, for BIRD.
    pub bird_options: &'static str,
}

pub struct Running<'a> {
    stock: Stock,
    host: &'a Host,
    pub daemon: Daemon,
}

fn gobgp_config(setup: &Setup) -> String {
    let neighbor = |number: &u8| {
        let password = setup.password.map_or(String::new(), |password| format!("auth-password = '{password}'"));
        format!(
            "[[neighbors]]\nconfig = {{ neighbor-address = '{}', peer-as = 65001{}{password} }}\ntimers.config.connect-retry = 1\n\
             route-reflector.config.route-reflector-client = {}\n",
            address(*number),
            if password.is_empty() { "" } else { ", " },
            setup.reflects,
        )
    };
    format!(
        "[global.config]\nas = 65001\nrouter-id = '192.0.2.{}'\n{}",
        setup.number,
        setup.neighbors.iter().map(neighbor).collect::<String>()
    )
}

fn bird_config(setup: &Setup) -> String {
    let route = setup.announces.map_or(String::new(), |(nlri, next_hop)| {
        format!("route {nlri} unreachable {{ bgp_next_hop = {next_hop}; bgp_local_pref = 200; bgp_origin = ORIGIN_INCOMPLETE; bgp_community.add((65001, 7)); }};")
    });
    let password = setup.password.map_or(String::new(), |password| format!("password \"{password}\";"));
    let options = format!("{} {password} {}", if setup.reflects { "rr client;" } else { "" }, setup.bird_options);
    let neighbor = |number: &u8| {
        format!(
            "protocol bgp {{ local {} as 65001; neighbor {} as 65001; connect delay time 1; error wait time 1, 1; {options}
             ipv6 {{ import all; export all; next hop keep; }}; }}\n",
            address(setup.number),
            address(*number),
        )
    };
    let timers = "{ interval 100 ms; multiplier 5; }";
    let bfd = if options.contains("bfd") {
        format!("protocol bfd {{ interface \"*\" {timers}; multihop {timers}; }}")
    } else {
        String::new()
    };
    let neighbors: String = setup.neighbors.iter().map(neighbor).collect();
    format!(
        "router id 192.0.2.{}; protocol device {{}} protocol static {{ ipv6; {route} }} {bfd}\n{neighbors}",
        setup.number
    )
}

fn frr_config(setup: &Setup) -> String {
    let each = |line: &str| {
        setup.neighbors.iter().map(|number| format!(" neighbor {} {line}\n", address(*number))).collect::<String>()
    };
    let (announcement, route_map) = setup.announces.map_or_else(Default::default, |(nlri, next_hop)| {
        let settings = format!(" set ipv6 next-hop global {next_hop}\n set local-preference 200\n set community 65001:7\n set origin incomplete\n");
        (format!(" network {nlri}\n{}", each("route-map mapping out")), format!("route-map mapping permit 1\n{settings}"))
    });
    format!(
        "{route_map}router bgp 65001\n bgp router-id 192.0.2.{}\n no bgp default ipv4-unicast\n no bgp network import-check\n{}{}\
         address-family ipv6 unicast\n{}{}{announcement}",
        setup.number,
        each("remote-as 65001"),
        setup.password.map_or(String::new(), |password| each(&format!("password {password}"))),
        each("activate"),
        if setup.reflects { each("route-reflector-client") } else { String::new() },
    )
}

impl Stock {
    pub fn start_with<'a>(self, host: &'a Host, config: &str) -> Running<'a> {
        let folder = host.folder.path().display();
        let command = match self {
            Self::GoBgp => format!("gobgpd --pprof-disable --api-hosts 127.0.0.1:50051 -f {folder}/bgp.conf"),
            Self::Bird => format!("bird -f -c {folder}/bgp.conf -s {folder}/bird.socket"),
            Self::Frr => format!(
                "/usr/lib/frr/bgpd --no_zebra --skip_runas -P 0 -f {folder}/bgp.conf -i {folder}/pid --vty_socket {folder} --log stdout"
            ),
        };
        fs::write(host.folder.path().join("bgp.conf"), config).unwrap();
        Running { stock: self, host, daemon: host.start(&command) }
    }

    pub fn start<'a>(self, host: &'a Host, setup: &Setup) -> Running<'a> {
        let config = match self {
            Self::GoBgp => gobgp_config(setup),
            Self::Bird => bird_config(setup),
            Self::Frr => frr_config(setup),
        };
        let running = self.start_with(host, &config);
        if let (Self::GoBgp, Some((nlri, next_hop))) = (self, setup.announces) {
            let add = format!(
                "gobgp global rib add -a ipv6 {nlri} nexthop {next_hop} origin incomplete local-pref 200 community 65001:7"
            );
            until("GoBGP takes the route", || host.try_run(&add).code == Some(0));
        }
        running
    }
}

impl Running<'_> {
    /// All that it knows of a route, in its own words.
    pub fn route(&self, nlri: &str) -> String {
        let folder = self.host.folder.path().display();
        let ran = match self.stock {
            Stock::GoBgp => self.host.try_run(&format!("gobgp global rib -a ipv6 {nlri}")),
            Stock::Bird => self.host.try_run(&format!("birdc -s {folder}/bird.socket show route all {nlri}")),
            Stock::Frr => {
                self.host.feed("sh", &format!("vtysh --vty_socket {folder} -c 'show bgp ipv6 unicast {nlri}'"))
            }
        };
        ran.stdout + &ran.stderr
    }
}

/// BIRD, with a configuration of the test's own.
pub struct Bird {
    folder: String,
    pub daemon: Daemon,
}

impl Host {
    pub fn bird(&self, config: &str) -> Bird {
        let (folder, id) = (
            self.folder.path().display().to_string(),
            self.name.bytes().fold(7, |id, byte| id * 31 % 65521 + u32::from(byte)),
        );
        fs::write(format!("{folder}/bird.conf"), format!("router id {id}; protocol device {{}} {config}")).unwrap();
        Bird { daemon: self.start(&format!("bird -f -c {folder}/bird.conf -s {folder}/bird.socket")), folder }
    }
}

impl Bird {
    /// Installs what it learns, in both families.
    pub const KERNEL: &str = "protocol kernel { ipv4 { export where source = RTS_BGP; }; } protocol kernel { ipv6 { export where source = RTS_BGP; }; }";
    /// For a BGP protocol: short waits between calls.
    pub const EAGER: &str = "connect delay time 1; connect retry time 1; error wait time 1, 1;";

    pub fn ask(&self, command: &str) -> String {
        let socket = format!("{}/bird.socket", self.folder);
        super::run(std::process::Command::new("birdc").args(["-s", &socket, command]), "").stdout
    }

    /// Gives it another configuration, and keeps its sessions.
    pub fn reconfigure(&self, config: &str) {
        let path = format!("{}/bird.conf", self.folder);
        let old = fs::read_to_string(&path).unwrap();
        fs::write(path, format!("{}; protocol device {{}} {config}", old.split(';').next().unwrap())).unwrap();
        super::until_contains("Reconfigur", || self.ask("configure"));
    }

    /// Waits until what it knows of a prefix has this in it.
    #[track_caller]
    pub fn until_route(&self, prefix: &str, wanted: &str) -> String {
        super::until_contains(wanted, || self.ask(&format!("show route all {prefix}")))
    }

    /// The AS path of its best route, or `none`.
    #[track_caller]
    pub fn until_path(&self, prefix: &str, wanted: &str) {
        super::eventually(&format!("the path to {prefix} is {wanted:?}"), || {
            let route = self.ask(&format!("show route primary all {prefix}"));
            let path =
                route.lines().find_map(|line| line.trim().strip_prefix("BGP.as_path:")).map_or("none", str::trim);
            if path == wanted && route.contains("ready") { Ok(()) } else { Err(route) }
        });
    }
}
