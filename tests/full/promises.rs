//! Many more cases of the property test with real packets.

use crate::lab::*;

#[test]
fn routes_and_mappings_keep_their_promises() {
    promises::check(150, 1, false);
}

#[test]
fn every_kind_keeps_its_promises() {
    in_plain_guest(|| promises::check(60, 2, true));
}
