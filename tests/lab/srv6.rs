//! The network that most SRv6 tests use.

use super::{Host, object, udp, wire};

pub const B4: &str = "198.51.100.2";
pub const B6: &str = "2001:db8:b::2";

/// `a` – `r1` – `r2` = `r3` – `b`. Routing uses `r2`'s `eth1`, and only a SID ever uses its `eth2`.
/// Nothing routes to `b`, but its answers come back natively.
pub struct Core {
    pub a: Host,
    pub r1: Host,
    pub r2: Host,
    pub r3: Host,
    pub b: Host,
}

impl Core {
    pub fn new() -> Self {
        let [a, r1, r2, r3, b] = ["a", "r1", "r2", "r3", "b"].map(Host::new);
        wire(&a, "eth0 192.0.2.2/24 2001:db8:a::2/64", &r1, "eth0 192.0.2.1/24 2001:db8:a::1/64");
        wire(&r1, "eth1 2001:db8:12::1/64", &r2, "eth0 2001:db8:12::2/64");
        wire(&r2, "eth1 2001:db8:23::2/64", &r3, "eth0 2001:db8:23::3/64");
        wire(&r2, "eth2 2001:db8:32::2/64", &r3, "eth2 2001:db8:32::3/64");
        wire(&r3, "eth1 198.51.100.1/24 2001:db8:b::1/64", &b, "eth0 198.51.100.2/24 2001:db8:b::2/64");
        a.ip("route add default via 192.0.2.1; route add default via 2001:db8:a::1");
        b.ip("route add default via 198.51.100.1; route add default via 2001:db8:b::1");
        r1.ip("route add 2001:db8:f::/48 via 2001:db8:12::2; route add 3fff::/20 via 2001:db8:12::2");
        r2.ip("route add 2001:db8:f:3::/64 via 2001:db8:23::3; route add 3fff:0:3::/48 via 2001:db8:23::3;
            route add 2001:db8:a::/64 via 2001:db8:12::1; route add 192.0.2.0/24 via inet6 2001:db8:12::1");
        r3.ip("route add default via 2001:db8:23::2; route add 192.0.2.0/24 via inet6 2001:db8:23::2");
        r2.set("ipv4/ip_forward", 1);
        Self { a, r1, r2, r3, b }
    }

    /// With End on `r2` and End.DT46 on `r3`.
    pub fn with_endpoints() -> Self {
        let net = Self::new();
        net.r2.apply(&sids("{sid: '2001:db8:f:2::1', behavior: End}"));
        net.r3.apply(&sids(
            "{sid: '2001:db8:f:3::d', behavior: End.DT46, table: 254}, {sid: '2001:db8:f:3::1', behavior: End}",
        ));
        net
    }

    pub fn steer(&self, segments: &str) {
        self.r1
            .try_apply(&route(&format!("destinations: [198.51.100.0/24, '2001:db8:b::/64'], segments: [{segments}]")))
            .exits(0);
    }

    pub fn assert_both_families_arrive(&self) {
        assert_eq!(udp(&self.a, &self.b, B4, 100), "192.0.2.2");
        assert_eq!(udp(&self.a, &self.b, B6, 100), "2001:db8:a::2");
    }
}

pub fn sids(list: &str) -> String {
    object("SRv6Node", "node", &format!("sids: [{list}]"))
}

pub fn route(spec: &str) -> String {
    object("SRv6Route", "to-b", spec)
}

pub const THROUGH_R2: &str = "segments: ['2001:db8:f:2::1', '2001:db8:f:3::d']";
