use crate::lab::satellite::Satellite;
use crate::lab::*;

impl Satellite {
    fn apply(&self) {
        self.feeds.iter().chain(&self.ships).for_each(|host| host.apply(&manifest()));
    }
}

fn manifest() -> String {
    let link = object(
        "UnidirectionalLink",
        "satellite",
        "feeds: [{nodeName: feed-1, device: sat0, address: 198.51.100.1/24, tunnelAddress: 192.0.2.5, mac: '02:00:00:00:00:01'},
                 {nodeName: feed-2, device: sat0, address: 198.51.100.2/24, tunnelAddress: 192.0.2.9, mac: '02:00:00:00:00:02'}],
         receivers: {device: sat0, static: [{nodeName: ship-1, address: 198.51.100.3, mac: '02:00:00:00:00:03'},
                                            {nodeName: ship-2, address: 198.51.100.4, mac: '02:00:00:00:00:04'}]}",
    );
    link + &object(
        "StaticRoute",
        "lan",
        "nodeName: feed-1, destinations: [203.0.113.0/24], nextHops: [{via: 198.51.100.3}]",
    )
}

#[test]
fn the_link_looks_two_way_and_receivers_send_nothing_on_it() {
    let net = Satellite::new();
    let [feed, ship] = [&net.feeds[0], &net.ships[0]];
    let before = [feed.snapshot(), ship.snapshot()];
    net.apply();
    let sent_before = net.sent_on_medium_by_ship();

    let (on_device, on_return) = (Capture::start(feed, "sat0 -c 2 icmp"), Capture::start(feed, "eth0 -c 1 ip proto 4"));
    assert_contains(&ship.ping("-t 1 198.51.100.1"), "ttl=64");
    on_device.until("198.51.100.3 > 198.51.100.1: ICMP echo request");
    on_return.until_packet(&["192.0.2.13 > 192.0.2.5", "198.51.100.3 > 198.51.100.1"]);
    feed.ping("-I sat0 198.51.100.3");

    for sender in [ship, &net.lan] {
        sender.ping("-M dont -s 1472 198.51.100.1");
        udp(sender, feed, "198.51.100.1", 1472);
        tcp(sender, feed, "198.51.100.1");
    }
    assert_eq!(udp(ship, &net.feeds[1], "198.51.100.2", 100), "198.51.100.3");
    assert_eq!(udp(ship, &net.ships[1], "198.51.100.4", 100), "198.51.100.3");
    assert_eq!(udp(feed, &net.feeds[1], "198.51.100.2", 1472), "198.51.100.1");
    ["198.51.100.255", "224.0.0.1"].into_iter().for_each(|group| net.assert_everyone_else_hears(ship, group));
    ship.try_run("ping -c 1 -W 1 -I sat0 ff02::1");
    ship.try_run("ping -c 1 -W 1 198.51.100.99");
    assert_eq!(net.sent_on_medium_by_ship(), sent_before);

    feed.cleanup();
    ship.cleanup();
    assert_eq!([feed.snapshot(), ship.snapshot()], before);
}

#[test]
fn others_tunnels_filters_and_addresses_are_untouched() {
    let net = Satellite::new();
    let [feed, ship] = [&net.feeds[0], &net.ships[0]];
    for host in [feed, ship] {
        host.ip("link add theirs type ipip remote 192.0.2.200; link set tunl0 up mtu 1400; address add 192.0.2.201/32 dev tunl0");
        host.feed("tc -batch -", "qdisc add dev sat0 clsact\nfilter add dev sat0 egress pref 5 flower dst_mac 02:00:00:00:00:99 action drop\n").exits(0);
    }
    feed.ip("address add 198.51.100.1/24 dev sat0");
    let theirs =
        |host: &Host| host.snapshot() + &host.ip("address show tunl0") + &host.run("tc filter show dev sat0 egress");
    let before = [theirs(feed), theirs(ship)];
    net.apply();
    ship.ping("198.51.100.1");
    ship.ip("address add 198.51.100.33/24 dev sat0");

    feed.cleanup();
    ship.cleanup();
    ship.ip("address del 198.51.100.33/24 dev sat0");
    assert_eq!([theirs(feed), theirs(ship)], before);
}

#[test]
fn every_part_is_repaired() {
    let net = Satellite::new();
    let [feed, ship] = [&net.feeds[0], &net.ships[0]];
    feed.apply(&manifest());
    let agent = ship.agent(&manifest());
    let state = || {
        ship.snapshot()
            + &ship.run("tc filter show dev sat0 egress").matches("Redirect to device fib-udl").count().to_string()
    };
    let whole = state();
    let tunnel = ship
        .ip_json("link show type ipip")
        .iter()
        .filter_map(|link| link["ifname"].as_str())
        .rfind(|name| name.starts_with("fib-"))
        .unwrap()
        .to_owned();
    let damage = [
        "ip address flush dev sat0 scope global".to_owned(),
        "ip neighbour del 198.51.100.1 dev sat0".to_owned(),
        "tc filter del dev sat0 egress".to_owned(),
        "tc qdisc del dev sat0 clsact".to_owned(),
        format!("ip link set {tunnel} down"),
        format!("ip link del {tunnel}"),
    ];
    for command in damage {
        ship.run(&command);
        eventually(&format!("`{command}` is undone"), || Some(state()).filter(|now| *now == whole).ok_or_else(state));
        agent.until_ready();
        ship.ping("198.51.100.1");
    }
}

#[test]
fn what_would_lose_packets_is_not_ready() {
    let net = Satellite::new();
    let ship = &net.ships[0];
    let agent = ship.agent(&manifest());
    ship.ip("route del 192.0.2.0/24");
    assert_contains(&agent.until_object("satellite", "NoRoute"), "192.0.2.5, needs a route over the return network");
    ship.ip("route add 192.0.2.0/24 via 192.0.2.14; link set sat0 address 02:00:00:00:00:33");
    assert_contains(&agent.until_object("satellite", "Mismatch"), "02:00:00:00:00:33, not 02:00:00:00:00:03");
    ship.ip("link set sat0 address 02:00:00:00:00:03");
    agent.until_ready();
}

#[test]
fn gre_carries_whole_frames_and_listed_tunnels_are_the_only_ones() {
    let net = Satellite::new();
    let manifest = manifest()
        .replace("feeds:", "encapsulation: GRE, feeds:")
        .replace("00:03'", "00:03', tunnelAddress: 192.0.2.13")
        .replace("00:04'", "00:04', tunnelAddress: 192.0.2.99");
    net.feeds.iter().chain(&net.ships).for_each(|host| host.apply(&manifest));
    let [feed, ship, impostor] = [&net.feeds[0], &net.ships[0], &net.ships[1]];
    net.assert_carries_frames("198.51.100.3");
    impostor.try_run("ping -c 1 -W 1 198.51.100.1");
    until("its packet is blocked", || Satellite::blocked_by(feed) > 0);
    impostor.try_run("ping -c 1 -W 1 198.51.100.1").exits(1);

    // A route to the tunnel's end over the link itself changes nothing, even when it takes the place of the other.
    let agent = ship.agent(&manifest);
    ship.ip("route replace 192.0.2.0/24 via 198.51.100.1");
    assert_eq!(agent.status()["ready"], true);
    ship.ping("198.51.100.1");
}
