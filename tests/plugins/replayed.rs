//! A plugin's counts in `compare`.

use pagewarden_policy::Builtin;

use crate::support::{program, rows};
use crate::workshop::{Workshop, counts};

/// Many sizes, so that instances run side by side and one after another.
const COMPARE: &str = "compare trace.txt -k 1,2,3,5,8,13,21,34,55,89,500 --no-optimum";

fn assert_same_counts(shop: &Workshop, flags: &str, plugin: &str, builtin: &str) {
    let rows =
        rows(&mut shop.pagewarden(&format!("{COMPARE} {flags} --policy {plugin},{builtin}")));
    assert_eq!(counts(&rows, plugin), counts(&rows, builtin), "{plugin}");
}

#[test]
fn the_c_example_is_clock() {
    let shop = Workshop::new();
    shop.compile("clock.c", "clock.so", "-std=c99 -pedantic -Werror");
    assert_same_counts(&shop, "", "plugin:clock.so", "clock");
    assert_same_counts(&shop, "", "plugin:clock.so:initial=1", "clock:initial=1");
}

#[test]
fn every_built_in_policy_keeps_its_counts_as_a_rust_plugin() {
    let shop = Workshop::new();
    shop.rust_wrapper();
    for name in Builtin::all().iter().map(Builtin::name) {
        let flags = "--heavy 30% --heavy-cost 7 --seed 9 --trials 2";
        assert_same_counts(&shop, flags, &format!("plugin:builtin.so:as={name}"), name);
    }
}

#[test]
fn a_plugin_gets_each_pages_own_weight() {
    let shop = Workshop::new();
    shop.rust_wrapper();
    let pages = (0..3000u64).map(|at| at * at % 1009 % (20 + at % 100));
    let lines: String = (pages.map(|page| format!("{page},{}\n", 5 + page * page % 31))).collect();
    shop.write("costs.csv", format!("page,cost\n{lines}"));
    let plugin = "plugin:builtin.so:as=greedy-dual";
    let words = format!("compare costs.csv -k 10,40 --policy {plugin},greedy-dual,lru");
    let rows = rows(&mut shop.pagewarden(&words));
    assert_eq!(counts(&rows, plugin), counts(&rows, "greedy-dual"));
    assert_ne!(counts(&rows, plugin), counts(&rows, "lru"));
}

#[test]
fn the_rust_example_gets_its_options_its_seed_and_the_weights() {
    let shop = Workshop::new();
    shop.rust_example();
    let (blind, wise) = (
        "plugin:sampled.so:samples=1",
        "plugin:sampled.so:samples=16",
    );
    let run = |seed| {
        let flags = format!("-k 60 --heavy 25% --heavy-cost 50 --trials 1 --seed {seed}");
        rows(&mut shop.pagewarden(&format!(
            "compare trace.txt {flags} --policy {blind},{wise}"
        )))
    };
    let (first, again, other) = (run(1), run(1), run(2));
    assert_eq!(counts(&first, blind), counts(&again, blind));
    assert_ne!(counts(&first, blind), counts(&other, blind));
    assert!(counts(&first, wise)[0].1 < counts(&first, blind)[0].1 / 2.0);
}

#[test]
fn instances_do_not_share_globals() {
    let shop = Workshop::new();
    shop.compile("faulty.c", "fifo.so", "");
    assert_same_counts(&shop, "", "plugin:fifo.so", "fifo");
}

#[test]
fn instances_do_not_share_the_statics_of_inline_functions() {
    let Some(_) = program("c++") else { return };
    let shop = Workshop::new();
    shop.compile("inline.cpp", "fifo.so", "");
    assert_same_counts(&shop, "", "plugin:fifo.so", "fifo");
}

#[test]
fn a_libcachesim_hook_plugin_with_globals_is_lru() {
    let shop = Workshop::new();
    shop.compile("hooks.c", "lru.so", "");
    assert_same_counts(&shop, "", "plugin:lru.so", "lru");
}

#[test]
fn a_plugin_that_calls_rand_repeats_for_a_seed_whatever_runs_beside_it() {
    let shop = Workshop::new();
    shop.compile("hooks.c", "random.so", "-DRANDOM");
    let policy = "plugin:random.so";
    let run = |words: &str| rows(&mut shop.pagewarden(&format!("{words} --policy {policy}")));
    let crowd = run(COMPARE);
    assert_eq!(crowd[0]["trials"], 10);
    assert_eq!(
        counts(&run("compare trace.txt -k 34"), policy)[0],
        counts(&crowd, policy)[7]
    );
    assert_ne!(
        counts(&run("compare trace.txt -k 34 --seed 50"), policy)[0],
        counts(&crowd, policy)[7]
    );
}
