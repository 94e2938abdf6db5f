//! `examples/two-uplinks`, with real traffic through each fault.

use crate::lab::two_uplinks::*;
use crate::lab::*;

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
