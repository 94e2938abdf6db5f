//! Tests that need SRv6, MPLS or IPIP. `tests/setup/runner` boots one guest for all of them if it must.

#[path = "../lab/mod.rs"]
mod lab;

mod backups;
mod dynamic_link;
mod exchange;
mod import;
mod mpls;
mod neighbours;
mod one_way_link;
mod paths;
mod siit;
mod srv6;
mod srv6_delivery;
mod vpn;
mod vrf;

#[test]
fn random_objects_of_every_kind_settle() {
    lab::chaos::check_settling(1, true);
}

#[test]
fn what_is_ready_carries_packets_whatever_happens_to_the_node() {
    lab::promises::check(2, 16, true);
}
