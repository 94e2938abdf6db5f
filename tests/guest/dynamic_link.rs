use std::net::UdpSocket;

use crate::lab::satellite::*;
use crate::lab::*;

/// A socket that gets what is sent to the announcement group.
fn listen_for_hellos(host: &Host) -> UdpSocket {
    let socket = host.enter(|| UdpSocket::bind("224.0.0.36:652").unwrap());
    socket.join_multicast_v4(&[224, 0, 0, 36].into(), &host.until_link_address().parse().unwrap()).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket
}

#[test]
fn over_gre_receivers_find_two_feeds_outlive_restarts_and_fail_over() {
    let net = Satellite::new();
    let [feed, ship, other_ship] = [&net.feeds[0], &net.ships[0], &net.ships[1]];
    let before = [feed.snapshot(), ship.snapshot()];
    // A feed has three intervals to restart in, however busy the machine. Whoever listens starts first, so that
    // nobody waits for a second HELLO.
    let feeds = |count| dynamic_feeds("GRE", count, "").replace("helloInterval: 1s", "helloInterval: 30s");
    let mut receiver = ship.start_agent(&dynamic_receiver(""), "");
    let fixed = other_ship.start_agent(&dynamic_receiver("address: 198.51.100.44"), "");
    [&receiver, &fixed].into_iter().for_each(|agent| _ = agent.until_object("satellite", "NoLease"));
    let mut first = feed.agent(&feeds(1));
    [&receiver, &fixed].into_iter().for_each(Agent::until_ready);
    let sent_before = net.sent_on_medium_by_ship();
    let second = net.feeds[1].agent(&feeds(2));
    first.edit(&feeds(2));
    let ends = [(&receiver, "Registered", 2), (&fixed, "Registered", 2), (&first, "Known", 1), (&second, "Known", 1)];
    for (agent, state, count) in ends {
        agent.until_status("it has every feed", |status| {
            status["links"][0]["feeds"].to_string().matches(state).count() == count
        });
    }
    [&first, &second]
        .into_iter()
        .for_each(|feed| _ = feed.until_status("it has both leases", |status| status["links"][0]["leases"] == 2));
    let address = ship.until_link_address();
    let leases = first.show("leases");
    assert_eq!(
        [&leases[0]["address"], &leases[0]["type"], &leases[0]["mac"]],
        ["198.51.100.44", "static", "02:00:00:00:00:04"]
    );
    assert_eq!(
        [&leases[1]["address"], &leases[1]["type"], &leases[1]["tunnelPeer"]],
        [&address, "assigned", "192.0.2.13"]
    );
    assert_contains(&feed.ip("neighbour show nud permanent"), &format!("{address} dev sat0 lladdr 02:00:00:00:00:03"));

    net.assert_carries_frames(&address);
    ship.ping("-t 1 198.51.100.44");
    net.assert_everyone_else_hears(ship, "224.0.0.1");

    let flows = [Flow::start(ship, feed, "198.51.100.1"), Flow::start(feed, ship, &address)];
    let monitors = [feed, ship].map(Monitor::start);
    first.restart();
    receiver.restart();
    monitors.iter().for_each(Monitor::assert_silent);
    flows.into_iter().for_each(Flow::assert_lost_nothing);

    // The default feed leaves. The address stays, and the other feed takes over what goes between receivers.
    let hellos = listen_for_hellos(ship);
    first.edit(NOTHING);
    let mut hello = [0; 12];
    while hello[0] != 0x12 {
        hellos.recv(&mut hello).unwrap();
    }
    receiver.until_status("one feed is left", |status| status["links"][0]["feeds"].as_array().unwrap().len() == 1);
    ship.ping("-t 1 198.51.100.44");
    assert_eq!(ship.link_address(), Some(address));
    assert_eq!(net.sent_on_medium_by_ship(), sent_before);

    drop((hellos, receiver));
    ship.cleanup();
    assert_eq!([feed.snapshot(), ship.snapshot()], before);
    assert_eq!(std::fs::read_dir(ship.folder.path().join("state")).unwrap().count(), 0);
}

#[test]
fn over_ipip_a_receiver_gives_the_link_up_and_follows_a_feed_that_moves() {
    let net = Satellite::new();
    let [feed, ship, other_ship] = [&net.feeds[0], &net.ships[0], &net.ships[1]];
    let mut first = feed.agent(&dynamic_feeds("IPIP", 1, "leaseTime: 6s"));
    let receiver = ship.agent(&dynamic_receiver(""));
    let mut other = other_ship.start_agent(&dynamic_receiver("").replace(KEY, "wrong"), "");
    other.until_status("it hears the feed", |status| {
        status["objects"][0]["message"].to_string().contains("the same key")
    });
    other.edit(&dynamic_receiver(""));
    let address = ship.until_link_address();
    assert_eq!(udp(ship, other_ship, &other_ship.until_link_address(), 1472), address);
    tcp(ship, feed, "198.51.100.1");

    let (capture, hellos, mut hello) =
        (Capture::start(ship, "sat0 -c 1 -e udp port 652"), listen_for_hellos(ship), [0; 100]);
    let length = hellos.recv(&mut hello).unwrap();
    // Version 1 and JOIN, the interval, any sequence; send-only and IPv4, protocol 4, one address, zero; the address.
    assert_eq!(hello[..length], [0x11, 1, hello[2], hello[3], 0x04, 4, 1, 0, 192, 0, 2, 5]);
    capture.until_packet(&["> 01:00:5e:00:00:24", "ttl 1,", "198.51.100.1.652 > 224.0.0.36.652"]);

    // A receiver that dies keeps its tunnel, but the feed frees its lease and unwraps no more for it.
    other.daemon.kill();
    first.until_status("its lease expires", |status| status["links"][0]["leases"] == 1);
    other_ship.try_run("ping -c 1 -W 1 198.51.100.1").exits(1);
    assert!(Satellite::blocked_by(feed) > 0);

    net.cut(1);
    assert_contains(&receiver.until_object("satellite", "NoLease"), "no feed is heard");
    assert_lacks(&ship.ip("route; link show sat0"), "198.51.100");
    assert_lacks(&ship.ip("link show sat0"), "NOARP");
    first.until_status("the lease is released", |status| status["links"][0]["leases"] == 0);
    net.mend(1);
    assert_eq!(ship.until_link_address(), address);

    // The feed reboots, with another tunnel address.
    first.daemon.kill();
    feed.cleanup();
    feed.ip("address add 192.0.2.101/32 dev lo");
    net.internet.ip("route add 192.0.2.101 via 192.0.2.5");
    let _rebooted = feed.agent(&dynamic_feeds("IPIP", 1, "").replace("192.0.2.5", "192.0.2.101"));
    assert_eq!(udp(ship, feed, "198.51.100.1", 100), address);
}

#[test]
fn a_receiver_follows_a_feed_written_from_the_rfc_and_the_manual_but_not_a_forger() {
    let net = Satellite::new();
    let [feed, forger, ship] = [&net.feeds[0], &net.feeds[1], &net.ships[0]];
    let receiver = ship.start_agent(&dynamic_receiver(""), "");
    receiver.until_object("satellite", "NoLease");
    // JOIN, every 200 s, from a receive-capable feed, for GRE, with two addresses. Both hosts pose as 198.51.100.1.
    let [real, forged] = [(feed, 5), (forger, 9)].map(|(host, last)| {
        host.ip("address add 198.51.100.1/24 dev sat0");
        let leases = host.enter(|| UdpSocket::bind("0.0.0.0:3077").unwrap());
        leases.set_read_timeout(Some(TIMEOUT)).unwrap();
        let hello = [0x11, 200, 0xab, 0xcd, 0x14, 47, 2, 0, 192, 0, 2, last, 192, 0, 2, 200];
        host.enter(|| UdpSocket::bind("198.51.100.1:0").unwrap()).send_to(&hello, "224.0.0.36:652").unwrap();
        let (request, sender) = next_message(&leases).unwrap();
        assert_eq!(request[..10], [1, 1, 0, 0, 2, 0, 0, 0, 0, 3]);
        let terms = [198, 51, 100, 200, 198, 51, 100, 1, 192, 0, 2, last, 0, 0, 7, 8, 47, 200, 0, 0];
        (leases, sender, [&[1, 2, 0, 24], &request[4..10], &[2, 0, 0, 0, 0, 1], &terms, &request[36..]].concat())
    });
    forged.0.send_to(&[forged.2, vec![0; 32]].concat(), forged.1).unwrap();
    real.0.send_to(&signed(&real.2), real.1).unwrap();
    receiver.until_ready();
    assert_eq!(ship.link_address().unwrap(), "198.51.100.200");
    let tunnels = ship.run("ip -d link show type gretap");
    assert_contains(&tunnels, "remote 192.0.2.5 ");
    assert_lacks(&tunnels, "192.0.2.9");
}
