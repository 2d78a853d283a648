//! The kernel rearranges a program's pages, misreports what it did, or loses one.

use std::time::Instant;

use nix::libc;

use crate::harness::{Stage, cases};
use crate::support::liar::{lied_to, lies_and_moves};
use crate::support::{fails, has_move, has_program_pager, is_guest, succeeds, text};

/// Each soak's case, settings and number of pages. The first leaves room for a huge page.
const SOAKS: [(&str, &str, usize); 9] = [
    ("soak", "-k 1024 --store memory", 1536),
    ("soak", "-k 32 --window 4 --policy sieve", 192),
    (
        "soak",
        "-k 128 --window off --policy marking --store compressed",
        600,
    ),
    ("sweeps", "-k 600 --store memory", 1500),
    (
        "sweeps",
        "-k 400 --policy clock --prefetch readahead:pages=32",
        900,
    ),
    ("soak", "--scope tree -k 96", 300),
    ("sweeps", "--scope tree -k 600 --prefetch readahead", 1500),
    ("hops", "-k 512", 2000),
    ("sweeps_alone", "-k 1024", 2048),
];

/// `PAGEWARDEN_SOAK_FAULTS` makes it go on, with new seeds, until there have been so many faults.
/// `PAGEWARDEN_SOAK_SEED` gives the first seed.
fn soak(stage: &Stage, way: &str) {
    let setting = |name| std::env::var(name).map(|number| number.parse::<u64>().expect(name));
    let wanted = setting("PAGEWARDEN_SOAK_FAULTS").unwrap_or(0);
    let steps = match wanted {
        1_000_000.. => "60000",
        _ if is_guest() => "1000",
        _ => "3000",
    };
    let (began, mut faults) = (Instant::now(), 0);
    let seeds = setting("PAGEWARDEN_SOAK_SEED").unwrap_or(0)..;
    for (round, seed) in seeds.enumerate() {
        if round >= SOAKS.len() && faults >= wanted {
            break;
        }
        let (case, flags, pages) = SOAKS[seed as usize % SOAKS.len()];
        let words = [cases(), case, &seed.to_string(), &pages.to_string(), steps];
        let output = succeeds(&mut stage.paged(&format!("{flags} {way} --no-optimum"), &words));
        assert_eq!(text(&output.stdout), "ok\n");
        assert_eq!(stage.rows().len() == 1, flags.contains("tree"));
        assert!(stage.total("write_backs") > 100);
        faults += stage.total("requests");
        stage.clear();
        println!("seed {seed}: {faults} faults in {:.0?}", began.elapsed());
    }
}

#[test]
fn the_soak_finds_no_wrong_byte() {
    if has_program_pager() {
        soak(&Stage::new(), "");
    }
}

#[test]
fn the_soak_finds_no_wrong_byte_by_copy() {
    if has_program_pager() {
        soak(&Stage::new(), "--no-move");
    }
}

#[test]
fn drops_that_the_filter_cannot_see_are_told_from_the_agents_own() {
    if let Some(stage) = Stage::with(&[]).filter(|_| !is_guest()) {
        let words = [cases(), "hops", "1", "2000", "6000", "hidden"];
        stage.behaves_natively("-k 512 --no-move", &words);
    }
}

/// Runs a case under `lies`, which must be told and must change nothing.
fn survives(lies: &str, flags: &str, case: &str) {
    let stage = Stage::new();
    let output = succeeds(&mut lied_to(lies, &stage.paged(flags, &[cases(), case])));
    assert_eq!(text(&output.stdout), "ok\n", "{lies}");
    assert!(lies_and_moves(&output).0 > 0, "{lies} had no effect");
}

const MARKING: &str = "-k 24 --policy marking --window off";

#[test]
fn a_copy_that_reports_failure_after_it_happened_loses_nothing() {
    for errno in [libc::EEXIST, libc::EAGAIN] {
        if has_program_pager() {
            let flags = format!("{MARKING} --no-move");
            survives(&format!("copy={errno}"), &flags, "forks_twice_over");
        }
    }
}

#[test]
fn a_page_in_swap_is_not_taken_for_absent() {
    if has_program_pager() {
        let flags = format!("{MARKING} --no-move");
        survives("swapped", &flags, "locked_pages_lie_among_the_others");
    }
}

/// These need Linux 6.8.
mod moving {
    use super::*;

    fn can_run() -> bool {
        has_program_pager() && has_move()
    }

    #[test]
    fn a_move_that_reports_failure_after_it_happened_loses_nothing() {
        let errors = [
            libc::EEXIST,
            libc::EAGAIN,
            libc::ENOENT,
            libc::EBUSY,
            libc::EINVAL,
        ];
        for errno in errors.iter().filter(|_| can_run()) {
            for lies in ["move=E", "run=E", "move=E run=E swapped"] {
                let lies = lies.replace('E', &errno.to_string());
                survives(&lies, MARKING, "remapped_memory_keeps_its_bytes");
            }
        }
    }

    #[test]
    fn a_run_whose_copy_reports_failure_after_it_happened_loses_nothing() {
        for errno in [libc::EEXIST, libc::EAGAIN].iter().filter(|_| can_run()) {
            let lies = format!("copy={errno}");
            survives(&lies, "-k 2048", "drops_what_lies_just_ahead");
        }
    }

    #[test]
    fn a_page_that_vanishes_stops_the_run_and_is_never_zeros() {
        for then in ["evicted", "used"].into_iter().filter(|_| can_run()) {
            for flags in ["-k 16", "-k 16 --no-move"] {
                let words = [cases(), "a_page_vanishes", then];
                let message = fails(&mut Stage::new().paged(flags, &words), 125);
                assert!(message.contains("has vanished"), "{message}");
                assert!(!message.contains("holds("), "{message}");
            }
        }
    }

    #[test]
    fn pinned_buffers_stay_however_they_are_protected() {
        if can_run() {
            let (stage, case) = (
                Stage::new(),
                "pinned_buffers_stay_however_they_are_protected",
            );
            stage.behaves_natively("-k 16", &[cases(), case]);
            assert!(stage.report()["warnings"].to_string().contains("pinned"));
        }
    }

    #[test]
    fn a_kernel_that_swap_would_crash_moves_nothing_beside_swap() {
        if !can_run() {
            return;
        }
        let stage = Stage::new();
        let under = |lies| lied_to(lies, &stage.paged("-k 16", &[cases(), "forks_twice_over"]));
        for lies in ["release=6.8.0-51-generic swap=1", "release=6.15.4 swap=1"] {
            assert_eq!(lies_and_moves(&succeeds(&mut under(lies))).1, 0, "{lies}");
            assert!(stage.report()["warnings"].to_string().contains("swap"));
        }
        for lies in ["release=6.8.0 swap=999999", "release=6.12.37+deb13 swap=1"] {
            assert!(
                lies_and_moves(&succeeds(&mut under(lies))).1 > 100,
                "{lies}"
            );
        }
        let message = fails(&mut under("release=6.8.0 swap=40"), 125);
        assert!(message.contains("swap was turned on"), "{message}");
    }
}
