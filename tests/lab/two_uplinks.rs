//! The network of `examples/two-uplinks`.

use super::{Host, tcp, udp, until_contains, wire};

pub const SERVER: &str = "203.0.113.1";
/// What the server sees of a client behind each provider's NAT.
pub const BY_FIBRE: &str = "192.0.2.9";
pub const BY_LTE: &str = "192.0.2.13";

pub struct Site {
    pub office: Host,
    pub guests: Host,
    pub router: Host,
    pub fibre: Host,
    pub lte: Host,
    pub server: Host,
}

impl Site {
    pub fn new() -> Self {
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
    pub fn until_seen_as(&self, client: &Host, address: &str) {
        until_contains(address, || udp(client, &self.server, SERVER, 1400));
        assert_eq!(tcp(client, &self.server, SERVER), address);
    }
}

fn masquerade(host: &Host, devices: &str) {
    let chain = format!("type nat hook postrouting priority 100; oifname {devices} masquerade;");
    host.nft(&format!("table ip site {{ chain out {{ {chain} }}; }}"));
}
