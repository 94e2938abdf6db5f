//! The random node, and what may happen to it.
//!
//! Every link leads to `far`. Packets come by `lan`, `tenant` and `core`, which never fail. `tenant` is in the VRF `red`
//! and has the same addresses as `lan`. Events strike the uplinks `eth0` and `eth1`, the VRF, and the node's settings.

use std::cell::{Cell, RefCell};

use proptest::prelude::*;

use super::wire::{Outer, Probe};
use crate::lab::Host;

/// Each link's name, the first of its IPv4 addresses and its IPv6 subnet. The node has 1 in each, and `far` has 2.
const LINKS: [(&str, u8, &str); 5] =
    [("eth0", 64, "a"), ("eth1", 128, "b"), ("lan", 0, "1"), ("core", 192, "c"), ("tenant", 0, "1")];
const TENANT: usize = 4;
/// A host far away, behind `core`.
pub const REMOTE: [&str; 2] = ["203.0.113.9", "2001:db8:99::9"];
pub const LAN: [&str; 2] = ["192.0.2.2", "2001:db8:1::2"];

/// The marks of Fibula's tunnels have this bit.
const TOP_BIT: &str = "fwmark 0x80000000/0x80000000";

const FIREWALL: &str = "table inet host {
    chain input { type filter hook input priority 0; iif lo accept; ct state invalid drop; udp dport 5202 drop; }
    chain forward { type filter hook forward priority 0; policy drop; ct state invalid drop; ct state established accept
                    udp dport 5201 accept; ip6 daddr 2001:db8:f0::/44 accept; }
    chain masquerade_ { type nat hook postrouting priority 100; ip6 saddr 2001:db8:1::100/120 masquerade; }
}";

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    has_firewall: bool,
    has_default_routes: bool,
    reverse_path_filter: u8,
    has_vrf: bool,
    is_vrf_closed: bool,
    /// A rule ends every lookup that finds nothing in its VRF, ours too.
    are_all_vrfs_closed: bool,
}

pub fn any_setup(has_vrf: bool) -> impl Strategy<Value = Setup> {
    (any::<[bool; 4]>(), 0..3_u8).prop_map(
        move |([has_firewall, has_default_routes, is_vrf_closed, are_all_vrfs_closed], reverse_path_filter)| Setup {
            has_firewall,
            has_default_routes,
            reverse_path_filter,
            has_vrf,
            is_vrf_closed,
            are_all_vrfs_closed: are_all_vrfs_closed && has_vrf,
        },
    )
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Uplink {
    Working,
    Down,
    NoCarrier,
    Renamed,
    Deleted,
    Enslaved,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    Uplink(usize, Uplink),
    RemakeUplink(usize),
    Vrf {
        exists: bool,
    },
    RemakeVrf,
    /// `flush ruleset`, and then the firewall again or not.
    Firewall {
        is_on: bool,
    },
    /// A VPN's rules and default routes, ahead of the main table.
    EarlyRule {
        exists: bool,
    },
    /// Someone sets one of Fibula's own devices down, or deletes it.
    Meddle(&'static str, &'static str),
}

pub fn any_event(has_full_kernel: bool) -> impl Strategy<Value = Event> {
    use Uplink::*;
    let state = proptest::sample::select(&[Working, Down, NoCarrier, Renamed, Deleted, Enslaved][..]);
    let devices = &["fibula-siit", "fibula-srv6", "fibula-mpls", "fib-vrf-main"][..if has_full_kernel { 4 } else { 1 }];
    let meddling = (
        proptest::sample::select(devices),
        proptest::sample::select(&["down", "delete", "master br0", "mtu 1000"][..]),
    );
    prop_oneof![
        6 => (0..2_usize, state).prop_map(|(link, state)| Event::Uplink(link, state)),
        2 => (0..2_usize).prop_map(Event::RemakeUplink),
        2 => any::<bool>().prop_map(|is_on| Event::Firewall { is_on }),
        1 => any::<bool>().prop_map(|exists| Event::EarlyRule { exists }),
        2 => meddling.prop_map(|(device, what)| Event::Meddle(device, what)),
        2 * u32::from(has_full_kernel) => prop_oneof![Just(Event::RemakeVrf), any::<bool>().prop_map(|exists| Event::Vrf { exists })],
    ]
}

pub struct Network {
    pub node: Host,
    pub far: Host,
    setup: Setup,
    uplinks: RefCell<[Uplink; 2]>,
    next_index: Cell<u32>,
    pub has_vrf: Cell<bool>,
    pub has_firewall: Cell<bool>,
    has_early_rule: Cell<bool>,
}

pub fn uplink_gateway(uplink: usize, is_ipv4: bool) -> String {
    let (_, ipv4, ipv6) = LINKS[uplink];
    if is_ipv4 { format!("192.0.2.{}", ipv4 + 2) } else { format!("2001:db8:{ipv6}::2") }
}

pub fn node_mac(link: &str) -> [u8; 6] {
    [2, 0, 0, 0, 0, LINKS.iter().position(|(name, ..)| *name == link).unwrap() as u8 + 1]
}

impl Network {
    pub fn new(setup: Setup) -> Self {
        let [node, far] = ["node", "far"].map(Host::new);
        node.set("ipv4/conf/all/rp_filter", setup.reverse_path_filter.into());
        node.forward();
        let (uplinks, next_index) = (RefCell::new([Uplink::Working; 2]), Cell::new(100));
        let [has_vrf, has_firewall, has_early_rule] = [(); 3].map(|()| Cell::new(false));
        let net = Self { node, far, setup, uplinks, next_index, has_vrf, has_firewall, has_early_rule };
        let links = 0..if setup.has_vrf { 5 } else { 4 };
        let mut commands = String::from_iter(links.clone().map(|link| net.make(link) + &net.configure(link)));
        commands += "link add br0 index 99 address 02:00:00:00:00:99 type bridge; rule add pref 9 fwmark 0x200/0xf00 lookup 2004
                     route add 203.0.113.0/24 via 192.0.2.194; route add 2001:db8:99::/48 via 2001:db8:c::2
                     route add 2001:db8:f8::/48 via 2001:db8:c::2;";
        if setup.has_default_routes {
            commands += "route add default via 192.0.2.194; route add default via 2001:db8:c::2";
        }
        net.node.ip(&commands);
        for family in ["-4", "-6"].into_iter().filter(|_| setup.are_all_vrfs_closed) {
            net.node.run(&format!("ip {family} rule add pref 2000 l3mdev unreachable"));
        }
        net.far.ip(&String::from_iter(links.map(configure_far)));
        net.undergo(Event::Vrf { exists: setup.has_vrf });
        if setup.has_firewall {
            net.undergo(Event::Firewall { is_on: true });
        }
        net
    }

    /// With indexes and addresses that the twin has too.
    fn make(&self, link: usize) -> String {
        let (name, index) = (LINKS[link].0, self.next_index.replace(self.next_index.get() + 2));
        let mac = format!("02:00:00:00:00:0{}", link + 1);
        format!(
            "link add {name} index {index} address {mac} type veth peer {name} index {} netns {};",
            index + 1,
            self.far.path()
        )
    }

    /// What the node's network manager and IGP do for a link that has come up.
    fn configure(&self, link: usize) -> String {
        let (name, ipv4, ipv6) = LINKS[link];
        let mut commands = format!("link set {name} up;");
        if link != TENANT {
            commands += &format!(
                "address replace 192.0.2.{}/26 dev {name}; address replace 2001:db8:{ipv6}::1/64 dev {name};",
                ipv4 + 1
            );
        }
        if link < 2 {
            commands += &format!("route replace 2001:db8:f{link}::/48 via 2001:db8:{ipv6}::2;");
        }
        commands
    }

    fn set_uplink(&self, link: usize, state: Uplink) {
        let (name, old) = (LINKS[link].0, std::mem::replace(&mut self.uplinks.borrow_mut()[link], state));
        let mend = match old {
            _ if old == state => return,
            Uplink::Working | Uplink::Down | Uplink::NoCarrier => String::new(),
            Uplink::Renamed => format!("link set old{link} down; link set old{link} name {name};"),
            Uplink::Deleted => self.make(link),
            Uplink::Enslaved => format!("link set {name} nomaster;"),
        };
        if old != Uplink::Working {
            self.node.ip(&(mend + &self.configure(link)));
            self.far.ip(&configure_far(link));
        }
        let (host, commands) = match state {
            Uplink::Working => return,
            Uplink::Down => (&self.node, format!("link set {name} down")),
            Uplink::NoCarrier => (&self.far, format!("link set {name} down")),
            Uplink::Renamed => {
                let again = self.configure(link).replace(name, &format!("old{link}"));
                (&self.node, format!("link set {name} down; link set {name} name old{link}; {again}"))
            }
            Uplink::Deleted => (&self.node, format!("link del {name}")),
            Uplink::Enslaved => (&self.node, format!("link set {name} master br0")),
        };
        host.ip(&commands);
    }

    fn set_vrf(&self, exists: bool) {
        if self.has_vrf.replace(exists) == exists {
            return;
        }
        if !exists {
            self.node.ip("address flush dev tenant scope global; link del red");
            return;
        }
        let index = self.next_index.replace(self.next_index.get() + 1);
        let mut commands = format!(
            "link add red index {index} address 02:00:00:00:00:ee up type vrf table 100; link set tenant master red
             address add 192.0.2.1/26 dev tenant; address add 2001:db8:1::1/64 dev tenant
             route add 203.0.113.0/24 via 192.0.2.2 table 100;"
        );
        if self.setup.is_vrf_closed {
            commands += "route replace unreachable 0.0.0.0/0 metric 4278198272 table 100; route replace unreachable ::/0 metric 4278198272 table 100";
        }
        self.node.ip(&commands);
    }

    pub fn undergo(&self, event: Event) {
        match event {
            Event::Uplink(link, state) => self.set_uplink(link, state),
            Event::RemakeUplink(link) => {
                [Uplink::Deleted, Uplink::Working].into_iter().for_each(|state| self.set_uplink(link, state))
            }
            Event::Vrf { exists } => self.set_vrf(exists),
            Event::RemakeVrf => [false, true].into_iter().for_each(|exists| self.set_vrf(exists)),
            Event::Firewall { is_on } => {
                self.has_firewall.set(is_on);
                self.node.nft(&format!("flush ruleset\n{}", if is_on { FIREWALL } else { "" }));
            }
            Event::EarlyRule { exists } if self.has_early_rule.replace(exists) != exists => {
                let change = if exists { "add" } else { "del" };
                self.node.ip(&format!(
                    "route {change} default via 192.0.2.194 table 52; route {change} default via 2001:db8:c::2 table 52
                     rule {change} pref 5270 to 198.51.100.0/24 lookup 52; rule {change} pref 8 {TOP_BIT} lookup 52"
                ));
                self.node.run(&format!("ip -6 rule {change} pref 5270 to 2001:db8:5::/48 lookup 52"));
                self.node.run(&format!("ip -6 rule {change} pref 8 {TOP_BIT} lookup 52"));
            }
            Event::EarlyRule { .. } => {}
            Event::Meddle(device, "delete") => _ = self.node.try_run(&format!("ip link del {device}")),
            Event::Meddle(device, what) => _ = self.node.try_run(&format!("ip link set {device} {what}")),
        }
    }

    pub fn heal(&self) {
        (0..2).for_each(|link| self.set_uplink(link, Uplink::Working));
        self.set_vrf(self.setup.has_vrf);
        self.undergo(Event::EarlyRule { exists: false });
    }

    pub fn foreign_probes(&self) -> Vec<Probe> {
        Vec::from_iter(
            LAN.into_iter().zip(REMOTE).map(|(from, to)| Probe::new("lan", from, to).leaves_by("core", Outer::None)),
        )
    }

    pub fn foreign_state(&self) -> String {
        let listing = self.node.feed("ip -o -d -batch -", "route show table all\nrule\n").exits(0);
        comparable(&listing, |line| !line.contains("proto 213") && !line.contains(" fib"))
    }

    pub fn snapshot(&self) -> String {
        comparable(&(self.node.snapshot() + "\n" + &self.node.run("nft list ruleset")), |_| true)
    }
}

/// The kernel makes link-local and anycast routes in its own time, and its rule for VRFs with the first of them.
fn comparable(text: &str, is_wanted: impl Fn(&str) -> bool) -> String {
    let is_kernels = |line: &str| ["fe80::", "ff00::", "anycast", "l3mdev"].iter().any(|word| line.contains(word));
    let mut lines = Vec::from_iter(text.lines().filter(|line| is_wanted(line) && !is_kernels(line)));
    lines.sort_unstable();
    lines.join("\n")
}

fn configure_far(link: usize) -> String {
    let (name, ipv4, ipv6) = LINKS[link];
    format!(
        "link set {name} up; address replace 192.0.2.{}/26 dev {name}; address replace 2001:db8:{ipv6}::2/64 dev {name};",
        ipv4 + 2
    )
}
