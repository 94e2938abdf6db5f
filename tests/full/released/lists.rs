//! The lists in `tests/released` say what the release really has, and nothing else.

use crate::lab::released::*;
use crate::lab::*;

#[test]
fn the_commands_and_flags_are_the_releases() {
    commands::describe(&Build::released()).assert_equals("commands");
}

#[test]
fn the_crd_fields_are_the_releases() {
    schemas::describe_crds(&Build::released()).assert_equals("crds");
}

#[test]
fn the_chart_values_are_the_releases() {
    schemas::describe_chart(&Build::released()).assert_equals("chart");
}

#[test]
fn the_json_keys_metrics_and_exit_codes_are_the_releases() {
    output::describe(&Build::released()).assert_equals("output");
}

#[test]
fn the_public_rust_items_are_the_releases() {
    rust::describe(&cache("released/doc")).assert_equals("rust");
}
