//! Finding a plugin, and refusing what is not one.

use pagewarden_policy::{Cache, Catalog, Setup};

use crate::support::{fails, succeeds};
use crate::workshop::{Workshop, assert_blames};

#[track_caller]
fn assert_refused(shop: &Workshop, policy: &str, status: i32, cause: &str) {
    let message = fails(
        shop.pagewarden("compare trace.txt -k 4 --policy")
            .arg(policy),
        status,
    );
    assert_blames(&message, policy, cause);
}

#[test]
fn a_file_that_is_not_a_whole_library_is_refused() {
    let shop = Workshop::new();
    shop.compile("clock.c", "clock.so", "");
    let whole = std::fs::read(shop.path("clock.so")).unwrap();
    shop.write("short.so", &whole[..whole.len() / 2]);
    shop.write("empty.so", "");
    assert_refused(&shop, "plugin:absent.so", 1, "No such file");
    assert_refused(&shop, "plugin:short.so", 1, "cut short");
    for path in ["pagewarden.h", "empty.so", ".", "/dev/zero"] {
        assert_refused(&shop, &format!("plugin:{path}"), 1, "not a shared library");
    }
}

#[test]
fn a_library_that_lacks_a_part_or_has_another_version_is_refused() {
    let shop = Workshop::new();
    for (source, flag, cause) in [
        ("faulty.c", "-DABI=2", "ABI version 2"),
        ("faulty.c", "-DABI=0", "ABI version 0"),
        ("faulty.c", "-DMISNAMED", "neither `pagewarden_policy` nor"),
        ("faulty.c", "-DNO_VICTIM", "no `victim`"),
        (
            "faulty.c",
            "-DUNDEFINED_SYMBOL",
            "bad.so: undefined symbol: nowhere_to_be_found",
        ),
        ("hooks.c", "-DNO_EVICTION", "`cache_eviction_hook`"),
    ] {
        shop.compile(source, "bad.so", flag);
        assert_refused(&shop, "plugin:bad.so", 1, cause);
    }
}

#[test]
fn a_slip_in_the_name_or_options_is_wrong_usage() {
    let shop = Workshop::new();
    shop.compile("clock.c", "clock.so", "")
        .compile("hooks.c", "lru.so", "");
    for (policy, cause) in [
        ("plugin:", "write plugin:PATH"),
        ("python:mine.py", "`pip install` the project"),
        ("plugin:clock.so:inital=1", "it takes initial, timeout"),
        ("plugin:clock.so:initial=1:initial=0", "only once"),
        ("plugin:clock.so:initial=1:fast", "option=value"),
        ("plugin:clock.so:timeout=-1", "number of seconds"),
        ("plugin:lru.so:size=2", "no option `size`"),
    ] {
        assert_refused(&shop, policy, 2, cause);
    }
    let message = fails(&mut shop.pagewarden("check ./clock.so"), 2);
    assert!(message.contains("`plugin:./clock.so`"), "{message}");
}

#[test]
fn a_plugin_may_refuse_the_value_of_an_option() {
    let shop = Workshop::new();
    shop.compile("clock.c", "clock.so", "").rust_example();
    assert_refused(&shop, "plugin:clock.so:initial=2", 1, "`initial` is 0 or 1");
    assert_refused(
        &shop,
        "plugin:sampled.so:samples=0",
        1,
        "`samples=0` is not valid",
    );
}

#[test]
fn a_path_may_hold_colons_and_spaces_or_start_at_home() {
    let shop = Workshop::new();
    shop.compile("clock.c", "a:b c.so", "");
    for policy in ["plugin:a:b c.so:initial=1", "plugin:~/a:b c.so"] {
        let mut compare = shop.pagewarden("compare trace.txt -k 4 --policy");
        succeeds(compare.arg(policy).env("HOME", shop.path("")));
    }
}

#[test]
fn a_plugin_finds_a_library_that_lies_beside_it() {
    let shop = Workshop::new();
    shop.write("beside.c", "void nowhere_to_be_found(void) {}\n");
    succeeds(shop.command("cc").args([
        "-shared",
        "-fPIC",
        "-Wl,-soname,libbeside.so",
        "-o",
        "libbeside.so",
        "beside.c",
    ]));
    shop.compile(
        "faulty.c",
        "fifo.so",
        "-DUNDEFINED_SYMBOL -L. -lbeside -Wl,-rpath,$ORIGIN",
    );
    succeeds(&mut shop.pagewarden("compare trace.txt -k 4,5,6 --policy plugin:fifo.so"));
}

#[test]
fn a_rebuilt_file_loads_anew_and_leaves_the_old_policy_alone() {
    let shop = Workshop::new();
    let name = format!("plugin:{}", shop.path("mine.so").display());
    let load = |source| {
        shop.compile(source, "next.so", "");
        // Written in place, as by `cp`, which would corrupt a library mapped from the file.
        shop.write("mine.so", std::fs::read(shop.path("next.so")).unwrap());
        pagewarden_plugin::resolve(&name).unwrap()
    };
    let (fifo, lru) = (load("faulty.c"), load("hooks.c"));

    let mut catalog = Catalog::new(1);
    let [a, b, c] = [10, 20, 30].map(|number| catalog.add(number, false));
    let misses = [fifo, lru].map(|recipe| {
        let mut cache = Cache::new(&recipe, &Setup::new(2)).unwrap();
        cache.replay(&[a, b, a, c, a], &catalog).unwrap();
        cache.counts().misses
    });
    assert_eq!(misses, [4, 3]);
}
