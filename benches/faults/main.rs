//! The live pager beside a bare userfaultfd loop. It needs an idle machine.
//!
//! `cargo bench --bench faults -- commands` runs the whole commands alone, without Criterion.

mod bare;
mod commands;
mod stalls;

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
}
