//! `examples/two-uplinks`, with real traffic through each fault.

use crate::lab::*;

const SERVER: &str = "203.0.113.1";
/// What the server sees of a client behind each provider's NAT.
const BY_FIBRE: &str = "192.0.2.9";
const BY_LTE: &str = "192.0.2.13";

struct Site {
    office: Host,
    guests: Host,
    router: Host,
    fibre: Host,
    lte: Host,
    server: Host,
}

impl Site {
    fn new() -> Self {
        let [office, guests, router, fibre, lte, server] =
            ["office", "guests", "router", "fibre", "lte", "server"].map(Host::new);
        wire(&router, "office 198.51.100.1/25", &office, "eth0 198.51.100.2/25");
        wire(&router, "guests 198.51.100.129/25", &guests, "eth0 198.51.100.130/25");
        office.ip("route add default via 198.51.100.1");
        guests.ip("route add default via 198.51.100.129");
        server.ip(&format!("address add {SERVER}/32 dev lo"));
        router.forward();
        router.set("ipv4/conf/all/rp_filter", 1);
        masquerade(&router, "{ fibre, lte }");
        for (provider, first) in [(&fibre, 1), (&lte, 5)] {
            let (name, end) = (&provider.name, |offset: u8| format!("192.0.2.{}", first + offset));
            wire(&router, &format!("{name} {}/30", end(1)), provider, &format!("customer {}/30", end(0)));
            wire(provider, &format!("core {}/30", end(8)), &server, &format!("{name} {}/30", end(9)));
            provider.ip(&format!("route add default via {}", end(9)));
            server.ip(&format!("route add {} dev {name} src {SERVER}", end(8)));
            provider.forward();
            masquerade(provider, "core");
        }
        Self { office, guests, router, fibre, lte, server }
    }

    #[track_caller]
    fn until_seen_as(&self, client: &Host, address: &str) {
        until_contains(address, || udp(client, &self.server, SERVER, 1400));
        assert_eq!(tcp(client, &self.server, SERVER), address);
    }
}

fn masquerade(host: &Host, devices: &str) {
    let chain = format!("type nat hook postrouting priority 100; oifname {devices} masquerade;");
    host.feed("nft -f -", &format!("table ip nat {{ chain out {{ {chain} }}; }}")).exits(0);
}

#[test]
fn the_office_fails_over_and_guests_never_touch_the_fibre() {
    let site = Site::new();
    let Site { office, guests, router, fibre, lte, server } = &site;
    let agent = router.agent_with(&format!("-f {}", repository("examples/two-uplinks/router.yaml")));
    agent.until_ready();
    site.until_seen_as(office, BY_FIBRE);
    site.until_seen_as(guests, BY_LTE);
    tcp(guests, router, "198.51.100.129");
    tcp(office, guests, "198.51.100.130");
    let guests_flow = Flow::start(guests, server, SERVER);

    fibre.ip("link set customer down");
    agent.until_object("fibre", "DeviceDown");
    site.until_seen_as(office, BY_LTE);
    fibre.ip("link set customer up");
    agent.until_ready();
    site.until_seen_as(office, BY_FIBRE);

    // The gateway still answers, but passes nothing on.
    fibre.set("ipv4/ip_forward", 0);
    agent.until_object("fibre", "NextHopDown");
    site.until_seen_as(office, BY_LTE);
    router.assert_transcript(&doc_block("console two-uplinks"));
    fibre.set("ipv4/ip_forward", 1);
    agent.until_ready();
    site.until_seen_as(office, BY_FIBRE);
    guests_flow.assert_lost_nothing();

    for (host, fault, message) in
        [(lte, "link set customer down", "no carrier"), (router, "link set lte down", "is down")]
    {
        host.ip(fault);
        until_contains(message, || agent.until_object("guests", "DeviceDown"));
        until_contains("Destination Host Unreachable", || guests.try_run(&format!("ping -c 1 -W 1 {SERVER}")).stdout);
        tcp(guests, router, "198.51.100.129");
    }
    site.until_seen_as(office, BY_FIBRE);
}
