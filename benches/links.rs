//! Dynamic one-way links, with a HELLO every second.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use crate::lab::satellite::*;
use crate::lab::*;
use crate::{at_most, figure, memory, percentile, within};

/// Whether the kernel has a route to this /28 through this device.
fn routes_by(router: &Host, address: &str, device: &str) -> bool {
    let network = address.parse::<Ipv4Addr>().unwrap().to_bits() & !15;
    let table = router.enter(|| std::fs::read_to_string("/proc/thread-self/net/route").unwrap());
    table.contains(&format!("{device}\t{:08X}\t", network.to_be()))
}

pub fn timing() {
    let routed = Routed::new("OSPF");
    let (net, _agents) = (&routed.net, routed.agents("GRE"));
    // The second ship is the one whose traffic takes the link in both directions.
    let (feed, ship) = (&net.feeds[0], &net.ships[1]);
    let both_use = |device: &str| routes_by(feed, Routed::CABIN, device) && routes_by(ship, Routed::OFFICE, device);
    let rounds = [0, 200, 400, 600, 800].map(|phase| {
        within(90, || both_use("sat0")).unwrap();
        // OSPF holds back a router's advertisement for 5 s after its last one.
        std::thread::sleep(Duration::from_millis(6000 + phase));
        net.cut(1);
        let cut = Instant::now();
        let noticed = within(30, || ship.link_address().is_none()).unwrap();
        within(30, || both_use("eth0")).unwrap();
        let rerouted = cut.elapsed().as_secs_f64();
        std::thread::sleep(Duration::from_millis(2000 + phase));
        net.mend(1);
        [within(30, || ship.link_address().is_some()).unwrap(), noticed, rerouted]
    });
    for (at, (what, target)) in
        [("joining", 1.2), ("noticing a dead link", 3.0), ("rerouting both ways under OSPF", 5.0)]
            .into_iter()
            .enumerate()
    {
        at_most(
            &format!("{what}, emulated: worst of 5"),
            percentile(rounds.map(|round| round[at]).into(), 1.0),
            "s",
            target,
        );
    }
}

pub fn many_receivers() {
    const RECEIVERS: u16 = 10_000;
    let net = Satellite::new();
    let (feed, crowd) = (&net.feeds[0], &net.internet);
    crowd.ip("route add local 198.18.0.0/16 dev lo");
    feed.ip("route add 198.18.0.0/16 via 192.0.2.6");
    let manifest = dynamic_feeds("GRE", 1, "")
        .replace("198.51.100.1/24", "198.19.0.1/16")
        .replace("198.51.100.128/25", "198.19.128.0/17");
    let (agent, devices) = (feed.agent(&manifest), || feed.ip_json("link").len());
    let (devices_before, started) = (devices(), Instant::now());
    let addresses = crowd.enter(|| {
        let own = |number: u16| UdpSocket::bind((Ipv4Addr::from(0xc612_0001 + u32::from(number)), 0)).unwrap();
        std::collections::HashSet::<_>::from_iter((0..RECEIVERS).map(|number| lease(&own(number), number)))
    });
    agent.until_status("all are in the kernel", |status| {
        status["ready"] == true && status["links"][0]["leases"] == RECEIVERS
    });
    figure("10,000 receivers join one feed, emulated", started.elapsed().as_secs_f64(), "s");
    assert_eq!([addresses.len(), feed.ip("neighbour show nud permanent").lines().count()], [usize::from(RECEIVERS); 2]);
    at_most("devices that they add", (devices() - devices_before) as f64, "", 0.0);
    figure("the feed's peak memory", memory(agent.daemon.pid(), "VmHWM"), "MiB");

    let _receiver = net.ships[0].agent(&dynamic_receiver(""));
    tcp(&net.ships[0], feed, "198.19.0.1");
}
