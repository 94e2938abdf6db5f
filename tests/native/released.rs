//! This build still has the released interface. `tests/full/released` shows that the lists are the release's.

use crate::lab::released::*;

#[test]
fn every_command_and_flag_is_kept() {
    commands::describe(&Build::current()).assert_keeps("commands");
}

#[test]
fn every_crd_field_is_kept() {
    schemas::describe_crds(&Build::current()).assert_keeps("crds");
}

#[test]
fn every_chart_value_is_kept() {
    schemas::describe_chart(&Build::current()).assert_keeps("chart");
}

#[test]
fn every_json_key_metric_and_exit_code_is_kept() {
    output::describe(&Build::current()).assert_keeps("output");
}

#[test]
fn every_public_rust_item_is_kept() {
    rust::describe(&rust::document_current_build()).assert_keeps("rust");
}

#[test]
fn additions_and_wider_limits_are_compatible_and_other_changes_are_not() {
    let breaks = |before: &str, now: &str| {
        let [before, now] = [before, now].map(|fact| Interface::parse(&format!("it: is => there\n{fact}")));
        now.breaks(&before).len()
    };
    for (before, now) in [
        ("", "other: required => a"),
        ("", "it: env => NAME"),
        ("it: accepts => a", "it: accepts => a | b"),
        ("it: maxLength => 15", "it: maxLength => 127"),
        ("it: minimum => 1", "it: minimum => 0"),
        ("it: maximum => 1", ""),
        ("it: required => a | b", "it: required => a"),
    ] {
        assert_eq!(breaks(before, now), 0, "from {before:?} to {now:?}");
    }
    for (before, now) in [
        ("other: type => string", ""),
        ("it: env => NAME", ""),
        ("it: type => string", "it: type => integer"),
        ("it: accepts => a | b", "it: accepts => a"),
        ("it: enum => a", "it: enum => a | b"),
        ("", "it: enum => a"),
        ("it: maxLength => 127", "it: maxLength => 15"),
        ("it: minimum => 0", "it: minimum => 1"),
        ("", "it: maximum => 1"),
        ("it: required => a", "it: required => a | b"),
        ("", "it: required => a"),
    ] {
        assert_eq!(breaks(before, now), 1, "from {before:?} to {now:?}");
    }
}
