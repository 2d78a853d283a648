//! Runs the README's commands in an empty folder, and checks the output that it shows.
//!
//! An `sh` block has a command a line, and a `text` block after it is the output of its first. A
//! `console` block has commands after `$ `, each followed by its output. `...` stands for any lines.

mod support;

use std::path::Path;
use std::process::Command;

use support::{BINARY, has_pager, has_program_pager, succeeds, text};

const README: &str = include_str!("../README.md");

/// A command, and the lines of its output that the README shows.
struct Example {
    command: String,
    shown: Vec<&'static str>,
}

fn examples() -> Vec<Example> {
    let example = |line: &str| Example {
        command: line.replace("cargo run --release --", "pagewarden"),
        shown: Vec::new(),
    };
    let (mut all, mut first_of_block) = (Vec::new(), 0);
    for block in README.split("```").skip(1).step_by(2) {
        let (language, body) = block.split_once('\n').unwrap();
        match language {
            "sh" => {
                first_of_block = all.len();
                all.extend(body.lines().map(example));
            }
            "text" => all[first_of_block].shown.extend(body.lines()),
            "console" => {
                for line in body.lines() {
                    match line.strip_prefix("$ ") {
                        Some(command) => all.push(example(command)),
                        None => all.last_mut().unwrap().shown.push(line),
                    }
                }
            }
            // The Python package's tests run these.
            "python" => {}
            other => panic!("a block marked `{other}` would go unchecked"),
        }
    }
    // CI runs these two itself.
    all.retain(|it| {
        !it.command.starts_with("cargo test") && !it.command.starts_with("cargo install")
    });
    all
}

fn is_number(word: &str) -> bool {
    word.trim_start_matches('(')
        .starts_with(|first: char| first.is_ascii_digit())
}

/// The output of `size` as one line, since its figures decide where it wraps. The rows of its curve,
/// whose number varies too, are left out.
fn flowed(lines: &[&str]) -> String {
    let is_row = |line: &&str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [size, unit, misses, ..] => is_number(size) && unit.ends_with("iB") && is_number(misses),
        _ => false,
    };
    let (rows, rest): (Vec<&str>, Vec<&str>) = lines.iter().copied().partition(is_row);
    assert!(matches!(rows.len(), 10 | 11), "{lines:#?}");
    rest.join(" ")
}

/// The words of a line, with `#` for each time and, unless `counts_repeat`, for each number.
fn words(line: &str, counts_repeat: bool) -> Vec<&str> {
    let mut words = Vec::new();
    for word in line.split_whitespace() {
        let is_number = is_number(word);
        match (word, words.last_mut()) {
            ("ns" | "µs" | "ms" | "s", Some(time)) => *time = "#",
            _ if is_number && !counts_repeat => words.push("#"),
            _ => words.push(word),
        }
    }
    words
}

fn shows(shown: &[&str], printed: &[&str], counts_repeat: bool) -> bool {
    match (shown, printed) {
        ([], _) => printed.is_empty(),
        (["...", rest @ ..], _) => {
            (0..=printed.len()).any(|skipped| shows(rest, &printed[skipped..], counts_repeat))
        }
        ([line, rest @ ..], [real, later @ ..]) => {
            words(line, counts_repeat) == words(real, counts_repeat)
                && shows(rest, later, counts_repeat)
        }
        (_, []) => false,
    }
}

#[test]
fn the_commands_run_and_print_what_is_shown() {
    let folder = tempfile::tempdir().unwrap();
    let binaries = Path::new(BINARY).parent().unwrap().display();
    let path = format!("{binaries}:{}", std::env::var("PATH").unwrap());
    let examples = examples();
    assert!(examples.iter().any(|it| !it.shown.is_empty()));
    for Example { command, shown } in examples {
        // A program's counts, and so those of its capture, depend on its version and the locale.
        let needs_program = command.contains(" -- ") || command.contains(".pwt");
        let needs_pager = command.contains("--workload");
        if (needs_program && !has_program_pager()) || (needs_pager && !has_pager()) {
            continue;
        }
        let output = succeeds(
            Command::new("bash")
                .args(["-o", "pipefail", "-c", &format!("exec 2>&1; {command}")])
                .env("PATH", &path)
                // On tmpfs the report would give the store another name.
                .env("TMPDIR", env!("CARGO_TARGET_TMPDIR"))
                .current_dir(&folder),
        );
        let printed = text(&output.stdout);
        let lines: Vec<_> = printed.lines().collect();
        let is_shown = match command.starts_with("pagewarden size") {
            true => shows(&[&flowed(&shown)], &[&flowed(&lines)], false),
            false => shown.is_empty() || shows(&shown, &lines, !needs_program),
        };
        assert!(
            is_shown,
            "`{command}` printed\n{printed}\nbut the README shows\n{}",
            shown.join("\n")
        );
    }
}
