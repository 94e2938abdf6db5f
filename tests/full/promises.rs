//! Many more cases of the property test with real packets.

use crate::lab::*;

#[test]
fn routes_and_mappings_keep_their_promises() {
    promises::check(150, 1, false);
}

/// In two guests, because one may run for only so long.
#[test]
fn every_kind_keeps_its_promises() {
    in_plain_guest(|| promises::check(30, 2, true));
}

#[test]
fn every_kind_keeps_its_promises_in_other_cases() {
    in_plain_guest(|| promises::check(30, 3, true));
}
