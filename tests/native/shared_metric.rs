//! IPv6 lets two programs have routes with one prefix and metric. Ours never harms the other's.

use crate::lab::*;
use crate::routes::{route, two_uplinks};

const OURS: [&str; 6] = [
    "nextHops: [{via: 'fe80::2', device: eth0}]",
    "nextHops: [{via: 'fe80::2', device: eth0}], mtu: 1300",
    "nextHops: [{via: 'fe80::2', device: eth1}]",
    "nextHops: [{via: 'fe80::3', device: eth0}, {via: 'fe80::2', device: eth0, weight: 3}]",
    "nextHops: [{device: eth0}]",
    "type: Unreachable",
];
const THEIRS: [&str; 3] =
    ["2001:db8:5::/48 via fe80::2 dev eth1", "2001:db8:5::/48 dev eth1", "blackhole 2001:db8:5::/48"];

fn manifest(fields: &str) -> String {
    route("far", &format!("destinations: ['2001:db8:5::/48'], {fields}"))
}

#[test]
fn no_edit_and_no_cleanup_harms_a_route_or_next_hop_that_someone_appended() {
    let (node, _far) = two_uplinks();
    let show = || node.run("ip -6 route show 2001:db8:5::/48");
    for theirs in THEIRS {
        let append = format!("ip route append {theirs} metric 10 proto static");
        node.run("ip -6 route flush 2001:db8:5::/48");
        node.run(&append);
        let alone = show();
        for (before, after) in OURS.iter().flat_map(|before| OURS.map(|after| (before, after))) {
            node.run("ip -6 route flush 2001:db8:5::/48");
            node.try_apply(&manifest(before)).exits(0);
            // The kernel refuses a next hop that is there already.
            if node.try_run(&append).code != Some(0) {
                continue;
            }
            let edited = node.try_apply(&manifest(after));
            if edited.code != Some(0) {
                assert_contains(&edited.exits(1), "Conflict");
            }
            node.cleanup();
            assert_eq!(show(), alone, "from {before} to {after}");
        }
    }
}

#[test]
fn a_running_agent_reports_an_appended_hop_and_edits_once_it_is_gone() {
    let (node, _far) = two_uplinks();
    let agent = node.agent(&manifest(OURS[3]));
    node.ip(&format!("route append {} metric 10 proto static", THEIRS[0]));
    assert_contains(&agent.until_object("far", "Conflict"), "a next hop that was appended");
    agent.edit(&manifest(OURS[1]));
    node.ip(&format!("route del {} metric 10 proto static", THEIRS[0]));
    node.until_routes_contain("via fe80::2 dev eth0 metric 10 mtu 1300");
    agent.until_ready();
}

#[test]
fn a_refused_edit_leaves_every_next_hop_of_ours_in_place() {
    let (node, _far) = two_uplinks();
    node.apply(&manifest(OURS[3]));
    let monitor = Monitor::start(&node);
    assert_contains(&node.try_apply(&manifest("nextHops: [{via: '2001:db8:99::2'}]")).exits(1), "KernelError");
    monitor.assert_silent();
}

#[test]
fn a_dead_hop_of_ours_goes_although_someone_has_appended_theirs() {
    let (node, far) = two_uplinks();
    let agent = node.agent(&manifest("nextHops: [{via: '2001:db8:a::2'}, {via: '2001:db8:b::2'}]"));
    node.ip(&format!("route append {} metric 10 proto static", THEIRS[0]));
    agent.until_object("far", "Conflict");
    assert_eq!(node.our_routes().matches("nexthop").count(), 3);
    far.ip("link set eth0 down");
    node.until_routes_lack("eth0");
    assert_eq!(node.our_routes().matches("nexthop").count(), 2);
}
