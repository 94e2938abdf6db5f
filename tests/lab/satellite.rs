//! A one-way medium with a return network, and lease messages built by hand from the manual.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use ring::hmac;

use super::*;

pub const KEY: &str = "orbit";

/// Two feeds and two ships on a medium, with `internet` as the return network and `lan` behind `ship-1`.
/// Host `n` of those four has the MAC address 02:00:00:00:00:0n, and 192.0.2.(4n + 1) on the return network.
pub struct Satellite {
    pub medium: Host,
    pub feeds: [Host; 2],
    pub ships: [Host; 2],
    pub lan: Host,
    pub internet: Host,
}

/// The object for `count` feeds. `fields` go into `dynamic`.
pub fn dynamic_feeds(encapsulation: &str, count: u8, fields: &str) -> String {
    let feed = |n: u8| {
        format!(
            "{{nodeName: feed-{n}, device: sat0, address: 198.51.100.{n}/24, tunnelAddress: 192.0.2.{}}},",
            4 * n + 1
        )
    };
    let spec = format!(
        "encapsulation: {encapsulation}, feeds: [{}], receivers: {{device: sat0}},
         dynamic: {{helloInterval: 1s, addressPool: 198.51.100.128/25, keySecretRef: {{name: link, key: key}}, {fields}}}",
        String::from_iter((1..=count).map(feed))
    );
    object("UnidirectionalLink", "satellite", &spec) + &secret("link", KEY)
}

/// All that a receiver needs. `fields` go into `receivers`.
pub fn dynamic_receiver(fields: &str) -> String {
    let spec = format!("receivers: {{device: sat0, {fields}}}, dynamic: {{keySecretRef: {{name: link, key: key}}}}");
    object("UnidirectionalLink", "satellite", &spec) + &secret("link", KEY)
}

impl Satellite {
    pub fn new() -> Self {
        let [medium, internet, lan, feed_1, feed_2, ship_1, ship_2] =
            ["medium", "internet", "lan", "feed-1", "feed-2", "ship-1", "ship-2"].map(Host::new);
        // It learns no addresses, as the air does not. A feed sends receivers' frames with their own source.
        medium.ip("link add air up type bridge mcast_snooping 0 ageing_time 0");
        for (number, host) in (1..).zip([&feed_1, &feed_2, &ship_1, &ship_2]) {
            wire(host, "sat0", &medium, &format!("port{number}"));
            medium.ip(&format!("link set port{number} master air"));
            let (near, far) = (4 * number + 1, 4 * number + 2);
            wire(host, &format!("eth0 192.0.2.{near}/30"), &internet, &format!("eth{number} 192.0.2.{far}/30"));
            host.ip(&format!(
                "link set sat0 address 02:00:00:00:00:0{number}; route add 192.0.2.0/24 via 192.0.2.{far}"
            ));
            host.set("ipv4/conf/all/rp_filter", 1);
        }
        // Feeds hear nothing, and nothing that a ship sends gets through.
        let lose = |(port, hook): (u8, &str)| {
            format!("qdisc add dev port{port} clsact\nfilter add dev port{port} {hook} matchall action drop\n")
        };
        medium
            .feed("tc -batch -", &[(1, "egress"), (2, "egress"), (3, "ingress"), (4, "ingress")].map(lose).concat())
            .exits(0);
        wire(&ship_1, "eth1 203.0.113.1/28", &lan, "eth0 203.0.113.2/28");
        lan.ip("route add default via 203.0.113.1");
        ship_1.set("ipv4/ip_forward", 1);
        internet.set("ipv4/ip_forward", 1);
        Self { medium, feeds: [feed_1, feed_2], ships: [ship_1, ship_2], lan, internet }
    }

    /// Stops a feed's signal, with no sign of it at either end.
    pub fn cut(&self, feed: u8) {
        self.medium.ip(&format!("link set port{feed} nomaster"));
    }

    pub fn mend(&self, feed: u8) {
        self.medium.ip(&format!("link set port{feed} master air"));
    }

    pub fn sent_on_medium_by_ship(&self) -> serde_json::Value {
        self.medium.ip_json("-s link show port3")[0]["stats64"]["rx"]["packets"].clone()
    }

    /// How many tunnel packets a feed has refused.
    pub fn blocked_by(feed: &Host) -> u64 {
        let counters = feed.enter(|| std::fs::read_to_string("/proc/thread-self/net/xfrm_stat").unwrap());
        counters.lines().find_map(|line| line.strip_prefix("XfrmInPolBlock")?.trim().parse().ok()).unwrap()
    }

    #[track_caller]
    pub fn assert_everyone_else_hears(&self, sender: &Host, group: &str) {
        let others = self.feeds.iter().chain(&self.ships).filter(|host| host.name != sender.name);
        let listeners = Vec::from_iter(others.map(|host| (host, host.enter(|| UdpSocket::bind("0.0.0.0:9").unwrap()))));
        let socket = sender.enter(|| socket2::Socket::from(UdpSocket::bind("0.0.0.0:0").unwrap()));
        socket.set_broadcast(true).and(socket.bind_device(Some(b"sat0"))).unwrap();
        UdpSocket::from(socket).send_to(b"all", (group, 9)).unwrap();
        for (host, listener) in listeners {
            listener.set_read_timeout(Some(TIMEOUT)).unwrap();
            assert!(listener.recv(&mut [0; 8]).is_ok(), "{} did not hear {group}", host.name);
        }
    }

    /// ARP, IPv6, broadcasts and full-size packets between the first ship and both feeds.
    pub fn assert_carries_frames(&self, ship_address: &str) {
        let [feed, ship] = [&self.feeds[0], &self.ships[0]];
        feed.ip("address add 2001:db8:5a7::1/64 dev sat0; address add 198.51.100.77/24 dev sat0");
        ship.ip("address add 2001:db8:5a7::3/64 dev sat0");
        assert_eq!(udp(ship, feed, "198.51.100.77", 1472), ship_address);
        ship.ping("-t 1 -M do -s 1472 198.51.100.1");
        ship.ping("-M do -s 1452 2001:db8:5a7::1");
        ship.ping("-t 1 198.51.100.2");
        feed.ping("-t 1 198.51.100.2");
        ["198.51.100.1", "2001:db8:5a7::1"].into_iter().for_each(|address| _ = tcp(ship, feed, address));
        feed.ip("address del 2001:db8:5a7::1/64 dev sat0; address del 198.51.100.77/24 dev sat0");
        ship.ip("address del 2001:db8:5a7::3/64 dev sat0");
    }
}

impl Host {
    /// Its IPv4 address on the one-way link, read with no new process.
    pub fn link_address(&self) -> Option<String> {
        let mut all = self.enter(|| Vec::from_iter(nix::ifaddrs::getifaddrs().unwrap())).into_iter();
        all.find_map(|found| {
            Some(found.address?.as_sockaddr_in()?.ip().to_string()).filter(|_| found.interface_name == "sat0")
        })
    }

    #[track_caller]
    pub fn until_link_address(&self) -> String {
        eventually("it has an address on the link", || self.link_address().ok_or_else(String::new))
    }
}

fn key() -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, KEY.as_bytes())
}

pub fn signed(body: &[u8]) -> Vec<u8> {
    [body, hmac::sign(&key(), body).as_ref()].concat()
}

/// The body of the next message, which must be signed with the key, and its sender.
pub fn next_message(socket: &UdpSocket) -> std::io::Result<(Vec<u8>, std::net::SocketAddr)> {
    let mut bytes = [0; 200];
    let (length, sender) = socket.recv_from(&mut bytes)?;
    assert_eq!(bytes[..length], signed(&bytes[..84]));
    Ok((bytes[..84].to_vec(), sender))
}

/// Gets any address from the feed at 192.0.2.5.
pub fn lease(socket: &UdpSocket, receiver: u16) -> Ipv4Addr {
    socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    let mut request = [&[1, 1, 0, 0, 2, 0, 0, 1][..], &receiver.to_be_bytes(), &[0; 26], &[7; 8], &[0; 40]].concat();
    let mut ask = || {
        socket.send_to(&signed(&request), "192.0.2.5:3077").unwrap();
        let (answer, _) = next_message(socket).ok()?;
        request[44..].copy_from_slice(&answer[44..]);
        (answer[1..3] == [2, 0]).then(|| Ipv4Addr::from(*answer[16..].first_chunk::<4>().unwrap()))
    };
    (0..100).find_map(|_| ask()).expect("the feed gave no address")
}

/// The published testbed: BIRD on one feed, on both ships and on the return network's router, with no static route.
pub struct Routed {
    _birds: [stock_bgp::Bird; 4],
    pub net: Satellite,
    /// Behind the feed, and behind the second ship.
    pub office: Host,
    pub cabin: Host,
}

impl Routed {
    pub const OFFICE: &str = "203.0.113.34";
    pub const LAN: &str = "203.0.113.2";
    pub const CABIN: &str = "203.0.113.18";

    /// The link is cheap for the feed and dear for the first ship. It is cheap for the second, whose route to the
    /// feed's tunnel address therefore leads over the link.
    pub fn new(protocol: &str) -> Self {
        let (net, [office, cabin]) = (Satellite::new(), ["office", "cabin"].map(Host::new));
        let [feed, first, second] = [&net.feeds[0], &net.ships[0], &net.ships[1]];
        wire(feed, "eth1 203.0.113.33/28", &office, "eth0 203.0.113.34/28");
        wire(second, "eth1 203.0.113.17/28", &cabin, "eth0 203.0.113.18/28");
        office.ip("route add default via 203.0.113.33");
        cabin.ip("route add default via 203.0.113.17");
        for router in [feed, first, second] {
            router.ip("route del 192.0.2.0/24");
            router.set("ipv4/conf/all/rp_filter", 0);
            router.forward();
        }
        let birds = [(feed, 1, 1), (first, 9, 0), (second, 1, 0), (&net.internet, 1, 0)].map(|(router, cost, priority)| {
            let routing = match protocol {
                "OSPF" => format!(
                    "protocol ospf {{ tick 1; ipv4; area 0 {{ interface \"eth*\" {{ type ptp; cost 3; hello 1; dead 10; retransmit 2; }};
                     interface \"sat0\" {{ type broadcast; cost {cost}; priority {priority}; hello 1; dead 4; wait 2; retransmit 2; }}; }}; }}"
                ),
                _ => format!(
                    "protocol direct {{ ipv4; }} protocol rip {{ ipv4 {{ export all; }}; interface \"eth*\" {{ metric 2; update time 1; timeout time 10; }};
                     interface \"sat0\" {{ metric {cost}; update time 1; timeout time 6; }}; }}"
                ),
            };
            router.bird(&format!("protocol kernel {{ ipv4 {{ export where source != RTS_DEVICE; }}; }} {routing}"))
        });
        Self { _birds: birds, net, office, cabin }
    }

    pub fn agents(&self, encapsulation: &str) -> [Agent<'_>; 3] {
        let feed = self.net.feeds[0].agent(&dynamic_feeds(encapsulation, 1, ""));
        let [first, second] = self.net.ships.each_ref().map(|ship| ship.start_agent(&dynamic_receiver(""), ""));
        [feed, first, second]
    }

    /// Waits until traceroute shows these routers, and then the destination.
    #[track_caller]
    pub fn until_way(from: &Host, routers: &[&str], to: &str) {
        eventually(&format!("the way to {to} is {routers:?}"), || {
            let trace = from.try_run(&format!("traceroute -n -q 1 -w 2 -m 5 {to}")).stdout;
            let hops = Vec::from_iter(trace.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)));
            if hops == [routers, &[to]].concat() { Ok(()) } else { Err(trace.clone()) }
        });
    }
}
