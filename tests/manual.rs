//! Help, man pages and completions.

mod support;

use std::fs;
use std::process::Command;

use support::{fails, pagewarden, program, succeeds, text};

fn output(words: &str) -> String {
    text(&succeeds(&mut pagewarden(words)).stdout)
}

/// The commands that a `--help` lists.
fn commands_in(help: &str) -> Vec<String> {
    let list = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let entries = list
        .take_while(|line| !line.is_empty())
        .filter(|line| !line.starts_with("   "));
    let names = entries.filter_map(|line| line.split_whitespace().next());
    names
        .filter(|name| *name != "help")
        .map(str::to_owned)
        .collect()
}

fn commands() -> Vec<String> {
    let commands = commands_in(&output("--help"));
    assert!(commands.contains(&"run".to_owned()) && commands.contains(&"manual".to_owned()));
    commands
}

#[test]
fn every_help_has_an_example_of_its_own_command() {
    let mut lacking = Vec::new();
    for command in commands().into_iter().chain([String::new()]) {
        for flag in ["-h", "--help"] {
            let help = output(&format!("{command} {flag}"));
            let examples = help
                .split_once("\nExample")
                .map_or("", |(_, examples)| examples);
            if !examples.contains(&format!("pagewarden {command}")) {
                lacking.push(format!("{command} {flag}"));
            }
        }
    }
    assert_eq!(lacking, [""; 0]);
}

#[test]
fn every_flag_in_an_example_exists() {
    for command in commands().into_iter().chain([String::new()]) {
        let help = output(&format!("{command} --help"));
        let examples = help
            .split_once("\nExample")
            .map_or("", |(_, examples)| examples);
        for example in examples
            .lines()
            .flat_map(|line| line.split("pagewarden ").skip(1))
        {
            let mut words = example
                .split_whitespace()
                .take_while(|word| !["--", "|", "#"].contains(word));
            let Some(named) = words.next() else { continue };
            let help = output(&format!("{named} --help"));
            let flags = help
                .split_once("\nExample")
                .map_or(&*help, |(flags, _)| flags);
            for flag in words.filter(|word| word.starts_with("--")) {
                assert!(flags.contains(flag.split('=').next().unwrap()), "{example}");
            }
        }
    }
}

#[test]
fn into_writes_a_man_page_for_each_command_and_completions_for_three_shells() {
    let share = tempfile::tempdir().unwrap();
    succeeds(pagewarden("manual --into").arg(share.path()));
    let read = |name: &str| fs::read_to_string(share.path().join(name)).unwrap();
    assert_eq!(read("man/man1/pagewarden.1"), output("manual"));
    for command in commands() {
        let page = read(&format!("man/man1/pagewarden-{command}.1"));
        assert!(
            page.contains(&format!(".TH PAGEWARDEN-{} 1", command.to_uppercase())),
            "{page}"
        );
        assert_eq!(page, output(&format!("manual {command}")));
    }
    assert!(
        output("manual report").contains(".SH EXAMPLES\n.nf\n  pagewarden report results.json")
    );
    assert!(read("zsh/site-functions/_pagewarden").starts_with("#compdef pagewarden"));
    assert!(read("fish/vendor_completions.d/pagewarden.fish").contains("-l html"));
    assert_eq!(
        read("bash-completion/completions/pagewarden"),
        output("manual --completions bash")
    );
}

#[test]
fn bash_completes_a_flag() {
    let Some(bash) = program("bash") else { return };
    let script = r#"source <("$0" manual --completions bash)
        COMP_WORDS=(pagewarden report --ht); COMP_CWORD=2
        _pagewarden pagewarden --ht report; echo "${COMPREPLY[@]}""#;
    let output = succeeds(Command::new(bash).args(["-c", script, support::BINARY]));
    assert_eq!(text(&output.stdout), "--html\n");
}

#[test]
fn an_unknown_command_is_refused_with_the_choices() {
    assert!(fails(&mut pagewarden("manual nothing"), 2).contains("choose from run, "));
}
