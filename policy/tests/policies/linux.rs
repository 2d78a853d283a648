//! The two models of Linux beside what the kernel did.

use std::collections::HashMap;

use pagewarden_policy::{Catalog, Outcome};

use crate::run::Run;

/// Gives the page of a request, from its position and two random numbers.
type Pattern = fn(u64, u64, u64) -> u64;

const SKEWED: Pattern = |_, a, b| (a % 4000) * (b % 4000) / 4000 * (a % 4000) / 4000;
const MIXED: Pattern = |at, a, b| match a % 3 {
    0 => 1000 + at / 3 % 3000,
    _ => b % 700,
};
const DRIFTING: Pattern = |at, a, _| at / 10 + a % 1000;

/// The faults of a program that touched these pages under `memory.max`, on Linux 6.12.122 in QEMU,
/// with zram for swap and no read-ahead. Each is the median of three runs, beside the pages that the
/// limit held. The program flushed its TLB and refreshed its cgroup's statistics as it went.
const MEASURED: [(Pattern, &str, usize, usize); 6] = [
    (SKEWED, "linux-lru", 991, 12_334),
    (SKEWED, "mglru", 990, 12_207),
    (MIXED, "linux-lru", 989, 11_863),
    (MIXED, "mglru", 990, 12_101),
    (DRIFTING, "linux-lru", 690, 11_573),
    (DRIFTING, "mglru", 689, 11_630),
];

fn run(pattern: Pattern, k: usize) -> Run {
    let mut state = 1u64;
    let mut draw = || {
        state = (state.wrapping_mul(6364136223846793005)).wrapping_add(1442695040888963407);
        state >> 33
    };
    let (mut catalog, mut ids) = (Catalog::new(1), HashMap::new());
    let request = |at| {
        let number = pattern(at, draw(), draw());
        *(ids.entry(number)).or_insert_with(|| catalog.add(number, false))
    };
    Run {
        k,
        requests: (0..30_000).map(request).collect(),
        catalog,
    }
}

#[test]
fn each_model_is_near_the_kernel_and_nearer_than_lru() {
    let errors = MEASURED.map(|(pattern, model, k, faults)| {
        [model, "lru"].map(|spec| {
            let outcomes = run(pattern, k).outcomes(spec, 1);
            let misses = outcomes.iter().filter(|it| **it != Outcome::Hit).count();
            misses.abs_diff(faults) as f64 / faults as f64
        })
    });
    for [model, lru] in errors {
        assert!(model < lru && model < 0.1, "{errors:.3?}");
    }
    let near = errors.iter().filter(|[model, _]| *model < 0.02).count();
    assert!(near >= 5, "{errors:.3?}");
}
