//! `pagewarden check`.

use crate::support::{fails, succeeds, text};
use crate::workshop::{Workshop, assert_blames};

/// What a failing check prints.
fn verdict(shop: &Workshop, policies: &str) -> String {
    let output = shop
        .pagewarden(&format!("check {policies}"))
        .output()
        .unwrap();
    assert_eq!(
        (output.status.code(), text(&output.stderr).as_str()),
        (Some(1), "")
    );
    text(&output.stdout)
}

#[test]
fn both_examples_pass() {
    let shop = Workshop::new();
    shop.compile("clock.c", "clock.so", "").rust_example();
    let output = succeeds(&mut shop.pagewarden("check plugin:clock.so plugin:sampled.so"));
    assert_eq!(text(&output.stdout).matches("` passes: ").count(), 2);
}

#[test]
fn a_bad_victim_comes_with_the_shortest_trace_which_fails_in_compare_too() {
    let shop = Workshop::new();
    shop.compile("faulty.c", "bad.so", "");
    let policy = "plugin:bad.so:fault=absent:after=2";
    let verdict = verdict(&shop, &format!("{policy},lru"));
    assert_blames(&verdict, policy, "is not resident");
    assert!(verdict.contains("policy `lru` passes"), "{verdict}");

    let after = |label| {
        verdict
            .lines()
            .find_map(|line| line.trim().strip_prefix(label))
            .unwrap()
    };
    let trace = after("shortest failing trace: ");
    assert_eq!(trace.split(' ').count(), 3);
    shop.write("short.txt", trace.replace(' ', "\n"));
    let again = format!("compare short.txt --policy {policy} {}", after("with "));
    assert_blames(
        &fails(&mut shop.pagewarden(&again), 1),
        policy,
        "is not resident",
    );
}

#[test]
fn acting_on_a_hit_that_was_not_asked_for_fails() {
    let shop = Workshop::new();
    shop.compile("faulty.c", "bad.so", "");
    let policy = "plugin:bad.so:fault=eavesdrop";
    assert_blames(&verdict(&shop, policy), policy, "did not ask for");
}

#[test]
fn a_rust_panic_fails_without_a_flood_of_messages() {
    let shop = Workshop::new();
    let policy = "plugin:builtin.so:panic-at=40";
    assert_blames(
        &verdict(shop.rust_wrapper(), policy),
        policy,
        "out of ideas",
    );
}
