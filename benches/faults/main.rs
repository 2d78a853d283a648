//! The live pager beside a bare userfaultfd loop. It needs an idle machine.
//!
//! `cargo bench --bench faults -- commands` runs the whole commands alone, without Criterion.
//! `-- jobs` runs real jobs that fit, that have half their memory, that prefetch and that fork.
//! `-- services` gives the cost of `--blame` and of `--scope tree`.
//! `-- size` gives the cost of `size`, and `-- accuracy`, which runs only so, that of its sample.

mod bare;
mod commands;
mod jobs;
mod sizes;
mod stalls;

use pagewarden_pager::kernel::Kernel;

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let has = |word: &str| arguments.iter().any(|argument| argument == word);
    // `cargo test` runs benchmarks too, but without `--bench`.
    if !has("--bench") {
        return;
    }
    if let Err(lack) = pagewarden::Region::new(1, 1) {
        return println!("skipped the fault benchmarks: {lack}");
    }
    stalls::main();
    if has("commands") || arguments == ["--bench"] {
        commands::main();
    }
    if Kernel::probe().is_ok_and(|kernel| kernel.serves_system_calls()) {
        if has("jobs") || arguments == ["--bench"] {
            jobs::main();
        }
        if has("services") || arguments == ["--bench"] {
            jobs::services();
        }
        if has("size") || arguments == ["--bench"] {
            sizes::cost();
        }
        if has("accuracy") {
            sizes::accuracy();
        }
    }
}
