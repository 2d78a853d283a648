//! The flags that say where results go.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use pagewarden_report::{Detail, alerts, each_chart, has_histograms, table};
use pagewarden_results::command_line;
use pagewarden_trace::{Output, printable};

use crate::cli::usage;
use crate::cli::words::with_flags;
use crate::{ReportFormat, Results, write_report};

#[derive(clap::Args)]
#[group(id = "outputs")]
pub struct Args {
    /// Save the results as JSON; with `-`, any output replaces the table on standard output
    #[arg(long, value_name = "FILE", help_heading = "Outputs")]
    json: Option<PathBuf>,
    /// Save the results as CSV, a line per row
    #[arg(long, value_name = "FILE", help_heading = "Outputs")]
    csv: Option<PathBuf>,
    /// Save a page with charts that needs no network
    #[arg(long, value_name = "FILE", help_heading = "Outputs")]
    html: Option<PathBuf>,
    /// Save each of the page's charts as an SVG file in this folder
    #[arg(long, value_name = "DIR", help_heading = "Outputs")]
    svg: Option<PathBuf>,
    /// Save a live run's latencies in HdrHistogram's log format
    #[arg(long, value_name = "FILE", help_heading = "Outputs")]
    hlog: Option<PathBuf>,
    /// Print every table and proviso of a live run or a sizing, and each of several traces' tables
    #[arg(long, help_heading = "Outputs")]
    details: bool,
}

/// Outputs that are known to be writable. No file changes before [`Outputs::write`].
pub struct Outputs {
    files: Vec<(ReportFormat, Output)>,
    charts: Option<PathBuf>,
    table: Table,
    detail: Detail,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Table {
    Stdout,
    Stderr,
    /// Another output has standard output.
    Replaced,
}

impl Args {
    /// Opens the outputs. None may be one of `inputs`, where `-` is standard input.
    pub fn open(&self, inputs: &[PathBuf]) -> anyhow::Result<Outputs> {
        self.open_beside(inputs, &[])
    }

    /// As [`Self::open`], for a command that also writes `others`, each given with its flag.
    pub fn open_beside(
        &self,
        inputs: &[PathBuf],
        others: &[(&str, &Path)],
    ) -> anyhow::Result<Outputs> {
        let wanted = [
            ("--json", ReportFormat::Json, &self.json),
            ("--csv", ReportFormat::Csv, &self.csv),
            ("--html", ReportFormat::Html, &self.html),
            ("--hlog", ReportFormat::Hlog, &self.hlog),
        ];
        let wanted = wanted
            .into_iter()
            .filter_map(|(flag, format, path)| Some((flag, format, path.as_deref()?)));
        let mut all: Vec<_> = wanted.clone().map(|(flag, _, path)| (flag, path)).collect();
        all.extend(others);
        all.extend(
            self.svg
                .as_deref()
                .filter(|&it| it != Path::new("-"))
                .map(|folder| ("--svg", folder)),
        );
        refuse_clashes(inputs, &all)?;

        let replaced = all.iter().any(|(_, path)| is_stdout(path));
        let open = |(_, format, path)| Ok((format, Output::create(path)?));
        Ok(Outputs {
            detail: if self.details {
                Detail::All
            } else {
                Detail::Main
            },
            files: wanted.map(open).collect::<io::Result<_>>()?,
            charts: self.svg.as_deref().map(chart_folder).transpose()?,
            table: if replaced {
                Table::Replaced
            } else {
                Table::Stdout
            },
        })
    }
}

/// Makes the folder, and checks that it can be written.
fn chart_folder(folder: &Path) -> anyhow::Result<PathBuf> {
    if folder == Path::new("-") {
        return Err(usage(
            "--svg writes a file for each chart\n  name a folder, as in --svg charts",
        ));
    }
    fs::create_dir_all(folder).map_err(|error| {
        let name = printable(&folder.to_string_lossy());
        anyhow::anyhow!("cannot make the folder {name}: {error}\n  give --svg another path")
    })?;
    Output::create(folder.join("chart.svg"))?;
    Ok(folder.to_owned())
}

impl Outputs {
    /// Leaves standard output to a program: the table goes to standard error.
    pub fn for_program(self) -> anyhow::Result<Self> {
        if self.files.iter().any(|(_, file)| file.is_stdout()) {
            return Err(usage(
                "an output cannot be `-` here, since standard output is the program's\n  \
                 name a file, as in --json results.json",
            ));
        }
        Ok(Self {
            table: Table::Stderr,
            ..self
        })
    }

    /// Whether any output keeps a row's map of page against time.
    pub fn wants_map(&self) -> bool {
        let keeps_map = |format| matches!(format, ReportFormat::Json | ReportFormat::Html);
        self.charts.is_some() || self.files.iter().any(|&(format, _)| keeps_map(format))
    }

    /// As [`Self::write`], for results that this command made.
    pub fn write_own(self, mut results: Results) -> anyhow::Result<()> {
        results.provenance[0].command = command_line(crate::cli::command_words());
        for remark in results.warnings.iter_mut().chain(&mut results.notes) {
            *remark = with_flags(&remark.message()).into();
        }
        self.write(&results)
    }

    /// Saves the files and prints the table. One that fails does not stop the others.
    pub fn write(self, results: &Results) -> anyhow::Result<()> {
        let mut outcomes = Vec::new();
        let mut empty_log = false;
        for (format, mut file) in self.files {
            empty_log |= format == ReportFormat::Hlog && !has_histograms(results);
            outcomes.push(write_report(results, format, &mut file).and_then(|()| file.commit()));
        }
        outcomes.extend(self.charts.map(|folder| {
            each_chart(results, |name, svg| {
                Output::create(folder.join(name))?.fill(|out| out.write_all(svg.as_bytes()))
            })
        }));
        let mut aside = match self.table {
            Table::Stdout => {
                let table = table(results, self.detail, wants_colour(&io::stdout()));
                let named = |error: io::Error| {
                    io::Error::new(
                        error.kind(),
                        format!("cannot write standard output: {error}"),
                    )
                };
                outcomes.push(io::stdout().write_all(table.as_bytes()).map_err(named));
                String::new()
            }
            Table::Stderr => table(results, self.detail, wants_colour(&io::stderr())),
            Table::Replaced => alerts(results, wants_colour(&io::stderr())),
        };
        if empty_log {
            aside += "warning: the --hlog file is empty: only `run` measures latencies\n";
        }
        // There is nowhere left to say that standard error has failed.
        let _ = io::stderr().write_all(aside.as_bytes());

        // A reader that has left early must not change the command's exit status.
        let mut errors = outcomes.into_iter().filter_map(Result::err);
        let error = errors.find(|error| error.kind() != ErrorKind::BrokenPipe);
        error.map_or(Ok(()), |error| Err(error.into()))
    }
}

fn wants_colour(stream: &impl IsTerminal) -> bool {
    let set = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    stream.is_terminal()
        && set("NO_COLOR").is_none()
        && set("TERM").is_some_and(|term| term != "dumb")
}

/// Where a path leads, however it is spelled.
#[derive(PartialEq, Eq)]
enum Place {
    Existing { device: u64, inode: u64 },
    New(PathBuf),
}

impl Place {
    /// `None` for a device such as `/dev/null`, where nothing can be lost. `-` is `stream`.
    fn of(path: &Path, stream: impl AsFd) -> Option<Self> {
        let found: io::Result<Metadata> = if path == Path::new("-") {
            File::from(stream.as_fd().try_clone_to_owned().ok()?).metadata()
        } else {
            fs::metadata(path)
        };
        match found {
            Ok(file) if file.file_type().is_char_device() => None,
            Ok(file) => Some(Self::Existing {
                device: file.dev(),
                inode: file.ino(),
            }),
            Err(_) => Self::new_file(path),
        }
    }

    /// A link to a file that does not exist yet leads to that file.
    fn new_file(path: &Path) -> Option<Self> {
        const MOST_LINKS: usize = 40;
        let follow = |path: &PathBuf| Some(path.parent()?.join(fs::read_link(path).ok()?));
        let links = std::iter::successors(std::path::absolute(path).ok(), follow);
        let path = links.take(MOST_LINKS).last()?;
        Some(Self::New(
            path.parent()?.canonicalize().ok()?.join(path.file_name()?),
        ))
    }
}

/// Whether writing to `path` is writing to standard output.
pub fn is_stdout(path: &Path) -> bool {
    let place = |path| Place::of(path, io::stdout());
    let dash = Path::new("-");
    path == dash
        || path == Path::new("/dev/stdout")
        || place(path).is_some_and(|it| Some(it) == place(dash))
}

/// Refuses two outputs to one place, and an output over an input. Each output has its flag.
pub fn refuse_clashes(inputs: &[PathBuf], outputs: &[(&str, &Path)]) -> anyhow::Result<()> {
    let place = |path| Place::of(path, io::stdout());
    for (at, &(flag, path)) in outputs.iter().enumerate() {
        let name = if is_stdout(path) {
            "standard output".to_owned()
        } else {
            printable(&path.to_string_lossy())
        };
        let here = place(path);
        let is_here = |there: Option<Place>| here.is_some() && there == here;
        let clashes = |other| is_here(place(other)) || (is_stdout(path) && is_stdout(other));
        if let Some((other, _)) = outputs[..at].iter().find(|(_, other)| clashes(other)) {
            return Err(usage(format!(
                "{other} and {flag} both write to {name}\n  give each a file of its own"
            )));
        }
        // One socket may well be both standard input and standard output.
        let is_read = |input: &PathBuf| {
            is_here(Place::of(input, io::stdin())) && !(input == path && path == Path::new("-"))
        };
        if inputs.iter().any(is_read) {
            return Err(usage(format!(
                "{flag} would overwrite {name}, which is an input\n  choose another file for {flag}"
            )));
        }
    }
    Ok(())
}
