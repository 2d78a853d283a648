//! `record` and `size` see shared memory, as one page however many processes map it.

use crate::harness::Stage;

const KINDS: [&str; 3] = ["anonymous", "posix", "sysv"];

#[test]
fn a_shared_page_is_one_page() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    for kind in KINDS {
        let job = format!("cases children_take_turns_with_shared_memory {kind}");
        let said = stage.says(&format!("record --scope tree -o job.pwt -- {job}"));
        assert_eq!(said.contains("at least"), kind == "sysv", "{said}");
        stage.says("compare job.pwt -k 512,1200 --policy lru --json report.json");
        let misses = |row: usize| stage.rows()[row]["misses"].as_u64().unwrap();
        // The private pages of five small processes come on top.
        assert!((1024..1200).contains(&misses(1)), "{kind}: {}", misses(1));
        // There are ten passes, and a size of half misses in each.
        assert!(misses(0) > 8 * 1024, "{kind}: {}", misses(0));

        let said = stage.says(&format!("size --json report.json -- {job}"));
        assert!(!said.contains("Most of the memory"), "{said}");
    }
}

#[test]
fn watching_shared_memory_loses_no_write() {
    for kind in KINDS {
        for command in [
            "record -o job.pwt",
            "record --scope tree -o job.pwt",
            "size",
        ] {
            if let Some(stage) = Stage::with(&[]) {
                let job = format!("cases children_contend_for_shared_memory {kind}");
                stage.says(&format!("{command} -- {job}"));
            }
        }
    }
}

#[test]
fn run_says_that_it_leaves_shared_memory_alone() {
    if let Some(stage) = Stage::with(&[]) {
        let job = "cases children_take_turns_with_shared_memory posix";
        let said = stage.says(&format!("run --scope tree -k 64 -- {job}"));
        assert!(said.contains("shared memory"), "{said}");
    }
}
