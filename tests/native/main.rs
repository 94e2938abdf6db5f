//! Tests that any kernel can run: the command line, routes, rules and the translator.

#[path = "../lab/mod.rs"]
mod lab;

mod accidents;
mod backups;
mod bgp_drain;
mod bgp_interop;
mod bgp_kernel;
mod bgp_mappings;
mod bgp_policy;
mod bgp_rack;
mod bgp_relays;
mod bgp_restarts;
mod bgp_routes;
mod bgp_sessions;
mod checks;
mod command_line;
mod drift;
mod emergency;
mod files;
mod import;
mod input;
mod layers;
mod matches;
mod missing_features;
mod nat64;
mod neighbours;
mod next_hops;
mod no_agent;
mod other_users;
mod output;
mod packaging;
mod prefixes;
mod probes;
mod released;
mod revert;
mod routes;
mod shared_metric;
mod siit;
mod siit_fast_path;
mod siit_operation;
mod siit_paths;
mod siit_sizes;
mod two_uplinks;

#[test]
fn random_objects_edits_crashes_and_interference_settle() {
    lab::chaos::check_settling(6, false);
}

#[test]
fn what_is_ready_carries_packets_whatever_happens_to_the_node() {
    lab::promises::check(5, 16, false);
}
