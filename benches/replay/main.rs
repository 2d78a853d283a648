//! Replay and the optima: in process under Criterion, then as whole commands beside libCacheSim.
//!
//! `cargo bench --bench replay -- commands` runs the second part alone. With
//! `PAGEWARDEN_BENCH_LARGE=1` it also measures 100 million requests, which takes 2.4 GB of disk.

mod commands;
mod library;
mod process;

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let Some((process::MEASURE, command)) = arguments.split_first().map(|(a, b)| (&**a, b)) {
        return process::measure_and_print(command);
    }
    library::main();
    // `cargo test` runs benchmarks too, but without `--bench`.
    let has = |flag: &str| arguments.iter().any(|argument| argument == flag);
    let selected = has("commands") || arguments.iter().all(|argument| argument.starts_with('-'));
    if has("--bench") && !has("--list") && selected {
        commands::main();
    }
}
