//! Other projects' own checks give their native results under eviction.

use crate::harness::{AS_NOBODY, Stage};
use crate::support::{output, skip, text};

/// Each stressor checks the bytes that it wrote. It runs for a number of operations.
///
/// As root, stress-ng poisons the machine's pages and changes its settings, so it never is root.
fn stress(stressor: &str, operations: usize, options: &str) {
    let Some(stage) = Stage::with(&["stress-ng", "setpriv", "prlimit"]) else {
        return;
    };
    let is_root = nix::unistd::geteuid().is_root();
    let line = format!(
        "{} prlimit --as=2000000000 stress-ng --temp-path /tmp --verify \
         --{stressor} 2 --{stressor}-ops {operations} {options}",
        if is_root { AS_NOBODY } else { "" }
    );
    let words: Vec<_> = line.split_whitespace().collect();
    let fits_in_64 = ["mlock", "mmapfixed", "mprotect"].contains(&stressor);
    let k = if fits_in_64 { 24 } else { 64 };
    for way in ["", "--no-move"] {
        stage.behaves_natively(&format!("-k {k} --no-optimum {way}"), &words);
        stage.clear();
    }
}

macro_rules! stressors {
    ($($name:ident: $operations:literal $options:literal,)*) => {
        mod stress_ng {$(
            #[test]
            fn $name() {
                super::stress(stringify!($name), $operations, $options);
            }
        )*}
    };
}

stressors! {
    bigheap: 200 "",
    brk: 2000 "",
    madvise: 16 "",
    malloc: 2000 "--malloc-max 256 --malloc-pthreads 2",
    memcpy: 2 "",
    mlock: 20 "",
    mmap: 4 "--mmap-bytes 2M --mmap-mprotect",
    mmapfixed: 50 "",
    mprotect: 200 "",
    mremap: 4 "--mremap-bytes 2M",
    vm: 400 "--vm-bytes 1M",
}

/// Prints the outcome of each test in a module of CPython's.
const VERDICTS: &str = "
import sys, unittest
suite = unittest.defaultTestLoader.loadTestsFromName('test.' + sys.argv[1])
result = unittest.TextTestRunner().run(suite)
with open('verdicts', 'w') as file:
    print('ran', result.testsRun, file=file)
    for kind in 'failures', 'errors', 'skipped':
        for test, _ in getattr(result, kind):
            print(kind, test.id(), file=file)
";

fn cpython(module: &str) {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let probe = ["env", "/usr/bin/python3", "-c", "import test.test_mmap"];
    if !output(&mut stage.native(&probe)).status.success() {
        return skip("the tests of /usr/bin/python3");
    }
    let words = ["/usr/bin/python3", "-c", VERDICTS, module];
    let [(native, _), (paged, log)] = [
        stage.native(&words),
        stage.paged("-k 2000 --no-optimum", &words),
    ]
    .map(|mut command| {
        let log = text(&output(&mut command).stderr);
        let verdicts = std::fs::read_to_string(stage.path("verdicts")).expect(&log);
        std::fs::remove_file(stage.path("verdicts")).unwrap();
        (verdicts, log)
    });
    assert!(!native.starts_with("ran 0\n"));
    assert_eq!(paged, native, "{log}");
    assert!(stage.total("write_backs") > 0);
}

macro_rules! modules {
    ($($name:ident)*) => {
        mod cpython {$(
            #[test]
            fn $name() {
                super::cpython(stringify!($name));
            }
        )*}
    };
}

modules! { test_mmap test_os test_signal test_subprocess test_threading }
