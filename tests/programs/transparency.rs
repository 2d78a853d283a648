//! The program cannot tell that it is paged.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Stdio;

use nix::fcntl::{F_GETFL, OFlag, fcntl};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use pagewarden_policy::Builtin;
use pagewarden_trace::pwt;

use crate::harness::{Stage, build, cases, finish};
use crate::support::{self, has_program_pager, pagewarden, succeeds, text};

/// At k = 16 with a window of 4, a case's pages are part mapped, part watched and part evicted.
const WAYS: [&str; 3] = [
    "-k 16 --window 4",
    "-k 16 --window 4 --no-move",
    "-k 24 --policy marking --window off",
];

fn every_way(stage: &Stage, case: &str) {
    // Emulation is slow, and the kernel of one guest moves pages where that of the other copies.
    for flags in &WAYS[..if support::is_guest() { 1 } else { WAYS.len() }] {
        stage.behaves_natively(flags, &[cases(), case, "scratch"]);
    }
}

macro_rules! cases {
    ($stage:expr => $($case:ident)*) => {$(
        #[test]
        fn $case() {
            if let Some(stage) = $stage {
                every_way(&stage, stringify!($case));
            }
        }
    )*};
}

cases! { Stage::with(&[]) =>
    threads_write_the_same_pages
    many_threads_each_need_four_pages
    threads_free_each_others_blocks
    a_thread_has_its_stack_on_the_heap
    a_coroutine_has_its_stack_on_the_heap
    a_thread_is_cancelled_in_open
    the_first_thread_exits_first
    a_later_thread_execs
    a_thread_is_cancelled_at_any_instruction
    the_kernel_writes_to_evicted_futexes
    a_librarys_constructor_waits_for_a_thread
    a_library_binds_to_the_c_library_directly
    affinity_is_as_it_was
    forks_twice_over
    forks_among_threads
    forks_without_handlers
    forks_behind_the_library
    forks_through_a_second_c_library
    forks_while_other_threads_drop_pages
    a_fork_handler_waits_for_a_thread
    many_threads_fork_at_once
    children_exit_while_their_threads_drop_pages
    clones
    a_child_that_shares_memory_exits
    children_that_share_memory_are_killed
    another_process_reads_and_writes_its_pages
    a_traced_process_reads_and_writes_its_pages
    a_child_outlives_its_parent
    fork_advice_is_kept
    starts_programs
    unmapped_memory_comes_back_as_zeros
    remapped_memory_keeps_its_bytes
    protected_memory_keeps_its_bytes
    fixed_mappings_replace_what_was_there
    dropped_memory_reads_as_zeros
    memory_changes_behind_the_library
    mappings_change_while_others_fault
    a_huge_range_is_reserved
    two_thousand_mappings
    locked_memory_keeps_its_bytes
    harmless_advice_keeps_the_bytes
    a_drop_that_fails_keeps_the_bytes
    memory_is_dropped_by_list_or_sealed
    a_shared_segment_replaces_paged_memory
    generated_code_runs_after_eviction
    the_malloc_family_is_whole
    system_calls_use_evicted_buffers
    a_device_writes_to_evicted_buffers
    a_device_writes_to_protected_buffers
    a_device_writes_however_the_file_was_opened
    a_pipe_refers_to_evicted_pages
    a_socket_refers_to_evicted_pages
    closes_every_descriptor
    handles_its_own_signals
    waits_through_ignored_signals
    transfers_through_ignored_signals
    loses_its_peer_through_ignored_signals
    gets_sigpipe_after_a_send_that_raised_none
    forks_under_a_fast_timer
    new_children_are_stopped
    children_are_killed_as_they_fork
    threads_are_killed_in_their_calls
    limits_its_address_space
    can_open_no_more_files
    is_not_dumpable
    a_child_may_only_read_write_and_exit
    a_filter_kills_a_childs_only_thread
}

cases! { Stage::for_root(&[]) =>
    changes_its_user
    changes_its_root
    changes_its_group_while_a_thread_maps
    enters_namespaces
    locks_all_its_memory
    may_start_no_more_processes
}

#[test]
fn a_child_that_cannot_read_proc_is_held_to_k() {
    for (flags, stage) in WAYS.iter().flat_map(|it| Some((it, Stage::for_root(&[])?))) {
        stage.behaves_natively(flags, &[cases(), "changes_its_root"]);
        assert!(!stage.warnings().contains("stayed"), "{}", stage.warnings());
    }
}

#[test]
fn a_device_writes_from_an_inherited_file_which_keeps_its_flags() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    std::fs::write(stage.path("scratch"), "").unwrap();
    let mut options = File::options();
    options.read(true).custom_flags(OFlag::O_DIRECT.bits());
    let Ok(file) = options.open(stage.path("scratch")) else {
        return support::skip("a target folder that allows O_DIRECT");
    };
    let words = [cases(), "a_device_writes_from_standard_input", "scratch"];
    for flags in WAYS {
        succeeds(stage.paged(flags, &words).stdin(file.try_clone().unwrap()));
        assert_ne!(fcntl(&file, F_GETFL).unwrap() & OFlag::O_DIRECT.bits(), 0);
    }
}

#[test]
fn a_program_keeps_its_own_allocator() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let program = build("own-malloc", "heap.c", "-DOWN_MALLOC");
    for flags in WAYS {
        stage.behaves_natively(flags, &[&program]);
    }
}

#[test]
fn one_instruction_spans_four_pages_under_every_policy() {
    if !has_program_pager() {
        return;
    }
    let stage = Stage::new();
    for policy in Builtin::all() {
        for more in ["--window 1", "--heavy 50% --heavy-cost 1000000"] {
            let flags = format!("-k 16 --policy {} {more}", policy.name());
            // What the loader touches depends on the environment.
            support::output(&mut stage.paged(&flags, &[cases(), "no_such_case"]));
            let start = stage.total("requests");
            stage.behaves_natively(&flags, &[cases(), "one_instruction_spans_four_pages"]);
            let row = &stage.rows()[0];
            assert_eq!(row["live"]["peak_resident"], 16, "{flags}");
            // 40 first touches, then 20 rounds of a copy and a comparison over four pages.
            assert!(
                row["requests"].as_u64().unwrap() < start + 50 + 20 * 24,
                "{flags}: {}",
                row["requests"]
            );
        }
    }
}

#[test]
fn the_kernel_never_shows_more_than_k_pages_resident() {
    if !has_program_pager() {
        return;
    }
    for flags in [
        "",
        "--policy lfu",
        "--policy fifo --window off",
        "--policy marking --no-move",
    ] {
        let output = succeeds(&mut Stage::new().paged(
            &format!("-k 20 {flags}"),
            &[cases(), "counts_resident_pages"],
        ));
        let most: usize = text(&output.stdout)
            .lines()
            .next()
            .unwrap()
            .parse()
            .unwrap();
        assert!((1..=20).contains(&most), "{flags}: {most} pages");
    }
}

#[test]
fn protected_memory_the_break_static_data_and_every_child_are_held_to_k() {
    for flags in WAYS.into_iter().filter(|_| has_program_pager()) {
        for case in [
            "protected_memory_is_evicted",
            "the_break_and_static_data_are_evicted",
            "children_are_paged_however_they_start",
        ] {
            succeeds(&mut Stage::new().paged(flags, &[cases(), case]));
        }
    }
}

#[test]
fn a_page_that_stays_mapped_is_counted_once() {
    if has_program_pager() {
        let stage = Stage::new();
        stage.behaves_natively(
            "-k 16 --window 4",
            &[cases(), "locked_memory_keeps_its_bytes"],
        );
        let warnings = stage.report()["warnings"].to_string();
        assert!(
            warnings.contains("up to 8 pages stayed mapped"),
            "{warnings}"
        );
    }
}

#[test]
fn each_process_has_its_own_row_and_a_trace_that_replays_to_it() {
    if !has_program_pager() {
        return;
    }
    let stage = Stage::new();
    stage.behaves_natively(
        "-k 16 --policy marking --seed 5",
        &[cases(), "forks_twice_over"],
    );
    let rows = stage.rows();
    assert_eq!(rows.len(), 4);
    for (at, row) in rows.iter().enumerate() {
        assert_eq!(row["live"]["overrides"], 0, "row {at}");
        assert!(row["misses"].as_u64() > Some(32), "row {at}");
        let name = if at == 0 {
            "trace.pwt".into()
        } else {
            format!("trace.{}.pwt", row["live"]["pid"])
        };
        let replayed = support::rows(pagewarden("compare").arg(stage.path(&name)));
        for field in ["k", "policy", "requests", "misses", "optimum"] {
            assert_eq!(replayed[0][field], row[field], "{field} of {name}");
        }
    }
}

#[test]
fn a_trace_says_where_each_page_is_even_after_a_remap() {
    if !has_program_pager() {
        return;
    }
    let stage = Stage::new();
    let output = succeeds(&mut stage.paged("-k 16", &[cases(), "says_where_its_pages_are"]));
    let said = text(&output.stdout);
    let starts: Vec<u64> = said.split_whitespace().flat_map(str::parse).collect();
    let requests = support::placed_requests(&stage.path("trace.pwt"));
    let pages_at = |start: u64| -> Vec<_> {
        let own = requests
            .iter()
            .filter(|(_, place)| (start..start + 32 * 4096).contains(&place.address));
        own.map(|(page, place)| (*page, (place.address - start) / 4096))
            .collect()
    };
    // The pages were written from the last to the first, so their numbers do not show their order.
    let first = pages_at(starts[0])[0].0;
    let expected: Vec<_> = (0..32).map(|at| (first + at, 31 - at)).collect();
    assert_eq!(
        (pages_at(starts[0]), pages_at(starts[1])),
        (expected.clone(), expected)
    );
}

#[test]
fn a_trace_tells_the_break_and_static_data_from_other_memory() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    succeeds(&mut stage.paged("-k 16", &[cases(), "the_break_and_static_data_are_evicted"]));
    let mut reader = pwt::Reader::new(File::open(stage.path("trace.pwt")).unwrap()).unwrap();
    let mut large = Vec::new();
    while let Some(entry) = reader.next_entry().unwrap() {
        if let pwt::Entry::Mapping(mapping) = entry
            && mapping.length >= 95 * 4096
        {
            large.push((mapping.id, mapping.kind));
        }
    }
    // The heap is declared again as it grows.
    large.dedup();
    let large: Vec<_> = large.into_iter().map(|(_, kind)| kind).collect();
    assert_eq!(large, [pwt::MappingKind::Static, pwt::MappingKind::Heap]);
}

#[test]
fn no_child_is_lost_among_hundreds_on_one_core() {
    if !has_program_pager() {
        return;
    }
    // The run inherits this thread's affinity.
    let mut core = CpuSet::new();
    core.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &core).unwrap();
    Stage::new().behaves_natively("-k 16 --no-optimum", &[cases(), "forks_hundreds_of_times"]);
}

#[test]
fn children_are_followed_even_into_an_empty_environment() {
    if !has_program_pager() {
        return;
    }
    let stage = Stage::new();
    stage.behaves_natively("-k 16", &[cases(), "starts_programs"]);
    let started = stage
        .rows()
        .into_iter()
        .filter(|row| row["source"].as_str().unwrap().contains(" started"));
    assert_eq!(started.count(), 4);
}

#[test]
fn a_preloaded_library_allocates_at_start_up_and_around_forks() {
    if !has_program_pager() {
        return;
    }
    let library = build("early.so", "early.c", "-shared -fPIC");
    let (stage, words) = (
        Stage::new(),
        ["env", "EARLY_SPEAKS=1", cases(), "forks_twice_over"],
    );
    let output = succeeds(stage.paged("-k 16", &words).env("LD_PRELOAD", &library));
    assert!(text(&output.stderr).contains("early library is intact"));
}

#[test]
fn the_environment_and_a_busy_scripts_affinity_are_as_without_the_pager() {
    let Some(stage) = Stage::with(&[]) else {
        return;
    };
    let script = "for n in $(seq 40); do env true; nproc; done; env; sleep 0.1; \
        grep Cpus_allowed: /proc/$$/status";
    stage.behaves_natively("-k 16 --no-optimum", &["sh", "-c", script]);
}

#[test]
fn input_output_and_status_are_the_programs() {
    if !has_program_pager() {
        return;
    }
    let stage = Stage::new();
    let mut command = stage.paged("-k 16", &["sh", "-c", "cat; echo warned >&2; exit 42"]);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(b"typed\n").unwrap();
    let output = finish(child);
    assert_eq!(
        (output.status.code(), &output.stdout[..]),
        (Some(42), &b"typed\n"[..])
    );
    let report = text(&output.stderr);
    assert!(
        report.starts_with("warned\n") && report.contains("not paged: stacks"),
        "{report}"
    );
}

#[test]
fn ignored_signals_and_the_signal_mask_are_inherited() {
    if !has_program_pager() {
        return;
    }
    let stage = Stage::new();
    // The last 7 digits leave out the signals that libc keeps for itself.
    let show = "sed -nE 's/^(SigIgn|SigBlk):.{10}/\\1 /p; /Max open/p' /proc/self/status /proc/self/limits";
    let under = |pager: &str| {
        let script = format!("trap '' HUP PIPE; ulimit -Sn 500; {pager} {show}");
        text(&succeeds(&mut stage.native(&["sh", "-c", &script])).stdout)
    };
    assert_eq!(
        under(&format!("{} run -k 16 --", support::BINARY)),
        under("")
    );
}

#[test]
fn the_terminal_is_the_programs() {
    if !has_program_pager() || support::program("script").is_none() {
        return;
    }
    let inner = "test -t 0 && test -t 1 && : </dev/tty && echo has a terminal";
    let line = format!("{} run -k 16 -- sh -c '{inner}'", support::BINARY);
    let output = succeeds(&mut Stage::new().native(&["script", "-qec", &line, "/dev/null"]));
    assert!(
        text(&output.stdout).starts_with("has a terminal"),
        "{}",
        text(&output.stdout)
    );
}
