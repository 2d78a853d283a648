//! `pagewarden manual`.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};
use pagewarden_trace::{Output, printable};

use crate::cli::{Cli, usage};

/// Write the man pages or a shell's completions
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The command whose man page to print [default: the main page]
    #[arg(conflicts_with_all = ["completions", "into"])]
    command: Option<String>,
    /// Print the completions for a shell
    #[arg(long, value_name = "SHELL", conflicts_with = "into")]
    completions: Option<Shell>,
    /// Install every man page, and completions for bash, fish and zsh, under a `share` folder
    #[arg(long, value_name = "DIR")]
    into: Option<PathBuf>,
}

const EXAMPLES: &str = "Examples:
  pagewarden manual run | man -l -
  source <(pagewarden manual --completions bash)
  pagewarden manual --into ~/.local/share";

/// Where each shell looks, under a `share` folder.
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/pagewarden"),
    (Shell::Fish, "fish/vendor_completions.d/pagewarden.fish"),
    (Shell::Zsh, "zsh/site-functions/_pagewarden"),
];

const EXIT_STATUS: &str = "0 for success, 1 for failure and 2 for wrong usage. With a program to \
    run it is the program's own: 128 plus the signal if it was killed, 125 if the pager failed, and \
    127 if the program was not found.";

pub fn main(args: Args) -> anyhow::Result<u8> {
    let mut root = Cli::command().disable_help_subcommand(true);
    root.build();
    let commands = || {
        root.get_subcommands()
            .filter(|command| !command.is_hide_set())
    };
    if let Some(share) = &args.into {
        for command in commands().chain([&root]) {
            let name = command.get_display_name().unwrap_or(command.get_name());
            save(
                &share.join(format!("man/man1/{name}.1")),
                &man_page(command)?,
            )?;
        }
        for (shell, file) in COMPLETIONS {
            save(&share.join(file), &completions(shell))?;
        }
        return Ok(0);
    }
    let text = match (args.completions, &args.command) {
        (Some(shell), _) => completions(shell),
        (None, None) => man_page(&root)?,
        (None, Some(name)) => man_page(root.find_subcommand(name).ok_or_else(|| {
            let names: Vec<&str> = commands().map(Command::get_name).collect();
            usage(format!(
                "there is no command `{}`\n  choose from {}",
                printable(name),
                names.join(", ")
            ))
        })?)?,
    };
    io::stdout().write_all(&text)?;
    Ok(0)
}

/// Into memory, since the generator panics if a write fails.
fn completions(shell: Shell) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "pagewarden", &mut script);
    script
}

fn man_page(command: &Command) -> io::Result<Vec<u8>> {
    let name = command.get_display_name().unwrap_or(command.get_name());
    let man = Man::new(command.clone())
        .title(name.to_uppercase())
        .date(" ")
        .source(concat!("pagewarden ", env!("CARGO_PKG_VERSION")))
        .manual("User Commands");
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    let mut rest = Roff::new();
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
        rest.control("SH", ["EXIT STATUS"])
            .text([roman(EXIT_STATUS)]);
    }
    if let Some(examples) = command.get_after_long_help().or(command.get_after_help()) {
        // Unfilled, so that commands and tables keep their lines.
        rest.control("SH", ["EXAMPLES"]).control("nf", []);
        for line in examples
            .to_string()
            .lines()
            .filter(|line| !matches!(*line, "Examples:" | "Example:"))
        {
            rest.text([roman(line)]);
        }
        rest.control("fi", []);
    }
    if !command.has_subcommands() {
        rest.control("SH", ["SEE ALSO"])
            .text([roman("pagewarden(1)")]);
    }
    rest.to_writer(&mut page)?;
    Ok(page)
}

fn save(path: &Path, contents: &[u8]) -> anyhow::Result<()> {
    if let Some(folder) = path.parent() {
        let name = || format!("cannot create {}", printable(&folder.to_string_lossy()));
        fs::create_dir_all(folder).with_context(name)?;
    }
    let mut file = Output::create(path)?;
    file.write_all(contents)?;
    Ok(file.commit()?)
}
