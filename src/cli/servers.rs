//! `pagewarden servers`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::anyhow;
use pagewarden_report::{Align, columns};
use pagewarden_results::write_json;
use pagewarden_servers::{Kind, MOST_REQUESTS, Problem, ScoreError, Scores, score};
use pagewarden_text::{count, file, printable};
use pagewarden_trace::Output;

use crate::cli::progress::Progress;
use crate::cli::words::with_flags;
use crate::cli::{outputs, usage};

const MOST_MIB: u64 = 16;
const TICK: Duration = Duration::from_millis(250);

/// Score online algorithms for the k-server problem against the exact optimum
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The space, where the servers start, and the requests; `-` is standard input
    file: PathBuf,
    /// greedy, wfa (the work function algorithm), double-coverage (on a line), or lazy:NAME
    /// [default: all that apply]
    #[arg(long, value_name = "A,B", value_delimiter = ',', alias = "policy")]
    algorithm: Vec<Kind>,
    /// In place of the file's requests, make N that always ask for the point without a server,
    /// among the k starts and the file's first other point
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=MOST_REQUESTS as u64))]
    adversary: Option<u64>,
    /// Save the results as JSON; `-` is standard output and replaces the table
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

const EXAMPLES: &str = "A file begins with `line`, `plane` or `matrix`:
  line                plane                     matrix
  servers: 0 1        home 0 0                  a 0 1 2
  requests: 3 1 0     servers: home (5, 0)      b 1 0 2
                      requests: (3, 4) home     c 2 2 0
                                                servers: a b
                                                requests: c a b

Limits: 100 servers, 10,000 requests (2,000 for wfa), 500 named points.

Examples:
  pagewarden servers problem.txt
  pagewarden servers problem.txt --algorithm greedy,wfa --adversary 1000";

pub fn main(args: Args) -> anyhow::Result<u8> {
    let json = args.json.as_deref();
    let named: Vec<_> = json.map(|path| ("--json", path)).into_iter().collect();
    outputs::refuse_clashes(std::slice::from_ref(&args.file), &named)?;
    let output = json.map(Output::create).transpose()?;

    let file = file::read(
        &args.file,
        MOST_MIB,
        "`pagewarden servers --help` shows what the file holds",
    )?;
    let problem = Problem::parse(&file.text).map_err(|error| match error.line {
        Some(line) => anyhow!("{}:{line}: {error}", file.name),
        None => anyhow!("{}: {error}", file.name),
    })?;
    let made = args.adversary.map(|length| length as usize);
    let results = with_progress(|| score(&problem, &args.algorithm, made, file.name));
    let results = results.map_err(|error| match error {
        ScoreError::Usage(why) => usage(with_flags(&why)),
        ScoreError::Input(why) => why.into(),
    })?;
    if let [only] = problem.starts[..] {
        let start = printable(&problem.name(only));
        let _ = writeln!(
            io::stderr(),
            "note: there is one server, at {start}; `servers` lists where each one starts"
        );
    }
    if let Some(mut output) = output {
        write_json(&results, &mut output)?;
        output.commit()?;
    }
    if !json.is_some_and(outputs::is_stdout) {
        io::stdout().write_all(table(&results).as_bytes())?;
    }
    Ok(0)
}

/// The searches cannot tell how far they are, so the line shows only the time.
fn with_progress<T>(work: impl FnOnce() -> T) -> T {
    let (running, ended) = mpsc::channel::<()>();
    thread::scope(|scope| {
        scope.spawn(move || {
            let progress = Progress::new("moving the servers and finding the optimum");
            while ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                progress.advance(1);
            }
        });
        let _running = running;
        work()
    })
}

/// A distance to about six digits, without trailing zeros.
fn distance(value: f64) -> String {
    if value > 0.0 && value < 0.001 {
        return format!("{value:.3e}");
    }
    let decimals = 5usize
        .saturating_sub(value.max(1.0).log10() as usize)
        .max(2);
    let digits = format!("{value:.decimals$}");
    digits
        .trim_end_matches('0')
        .trim_end_matches('.')
        .to_owned()
}

fn table(results: &Scores) -> String {
    let mut lines = vec![
        ["algorithm", "cost", "optimum", "ratio", "proven"]
            .map(str::to_owned)
            .to_vec(),
    ];
    lines.extend(results.algorithms.iter().map(|score| {
        vec![
            score.algorithm.clone(),
            distance(score.cost),
            distance(score.optimum),
            score
                .ratio
                .map_or("-".to_owned(), |ratio| format!("{ratio:.3}")),
            score
                .proven_ratio
                .map_or("none".to_owned(), |ratio| format!("≤ {ratio}")),
        ]
    }));
    let Scores {
        source, space, k, ..
    } = results;
    let plural = if results.requests == 1 { "" } else { "s" };
    let mut text = format!(
        "{source}\n{space}, k = {k}, {} request{plural}",
        count(results.requests as u64)
    );
    if let Some(points) = &results.adversary {
        text += &format!(" by the adversary on {} points", points.len());
    }
    text += "\n\n";
    text += &columns("", &[Align::Left], &lines);
    text + "A proven ratio holds up to an additive constant.\n"
}
