//! `pagewarden servers`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use pagewarden_report::{SCHEMA, count, write_json};
use pagewarden_servers::{Kind, MOST_REQUESTS, Point, Problem, adversary, cost, optimum};
use pagewarden_trace::{Output, printable};
use rayon::prelude::*;
use serde::Serialize;

use super::progress::Progress;
use super::{outputs, text_file, usage};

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

#[derive(Serialize)]
struct Results {
    schema: u32,
    source: String,
    space: &'static str,
    k: usize,
    requests: usize,
    /// The k + 1 points of the adversary, if it made the requests.
    adversary: Option<Vec<String>>,
    algorithms: Vec<Score>,
}

#[derive(Serialize)]
struct Score {
    algorithm: String,
    cost: f64,
    optimum: f64,
    ratio: Option<f64>,
    proven_ratio: Option<usize>,
    /// What the adversary asked of this algorithm.
    #[serde(skip_serializing_if = "Option::is_none")]
    sequence: Option<Vec<String>>,
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    let json = args.json.as_deref();
    let named: Vec<_> = json.map(|path| ("--json", path)).into_iter().collect();
    outputs::refuse_clashes(std::slice::from_ref(&args.file), &named)?;
    let output = json.map(Output::create).transpose()?;

    let file = text_file::read(
        &args.file,
        MOST_MIB,
        "`pagewarden servers --help` shows what the file holds",
    )?;
    let problem = Problem::parse(&file.text).map_err(|error| match error.line {
        Some(line) => anyhow!("{}:{line}: {error}", file.name),
        None => anyhow!("{}: {error}", file.name),
    })?;
    let results = with_progress(|| solve(&problem, &args, file.name))?;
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
    Ok(ExitCode::SUCCESS)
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

fn solve(problem: &Problem, args: &Args, source: String) -> anyhow::Result<Results> {
    let Problem { space, starts, .. } = problem;
    let kinds = match &args.algorithm[..] {
        [] => Kind::all_for(space),
        named => named.to_vec(),
    };
    if let Some(kind) = kinds.iter().find(|kind| !kind.works_in(space)) {
        let space = space.name();
        return Err(usage(format!(
            "{kind} works only on a line, and {source} holds a {space}\n  leave it out of --algorithm"
        )));
    }
    let length = args
        .adversary
        .map_or(problem.requests.len(), |length| length as usize);
    if let Some(kind) = kinds.iter().find(|kind| length > kind.most_requests()) {
        let [length, most] = [length, kind.most_requests()].map(|number| count(number as u64));
        bail!(
            "{source}: {length} requests are over the limit of {most} for {kind}\n  \
             give fewer, or leave it out, as with --algorithm greedy"
        );
    }
    let names = |points: &[Point]| points.iter().map(|&point| problem.name(point)).collect();
    let run = |kind: &Kind, requests: &[Point]| {
        cost(space, starts, requests, &mut *kind.build(space, starts))
    };
    let score = |kind: &Kind, cost: f64, optimum: f64, sequence| Score {
        algorithm: kind.to_string(),
        cost,
        optimum,
        ratio: (optimum > 0.0).then(|| cost / optimum),
        proven_ratio: kind.proven_ratio(starts.len()),
        sequence,
    };
    let (points, algorithms) = match args.adversary {
        Some(_) => {
            let spare = spare_point(problem).with_context(|| source.clone())?;
            let play = |kind: &Kind| {
                let requests = adversary(kind.build(space, starts), starts, spare, length);
                let (cost, least) = rayon::join(
                    || run(kind, &requests),
                    || optimum(space, starts, &requests),
                );
                score(kind, cost, least, Some(names(&requests)))
            };
            let points = names(&[starts, &[spare][..]].concat());
            (Some(points), kinds.par_iter().map(play).collect())
        }
        None if problem.requests.is_empty() => {
            bail!(
                "{source}: there are no requests\n  list them after `requests:`, or have them made with --adversary N"
            )
        }
        None => {
            let requests = &problem.requests;
            let (costs, least): (Vec<f64>, f64) = rayon::join(
                || kinds.par_iter().map(|kind| run(kind, requests)).collect(),
                || optimum(space, starts, requests),
            );
            let scores = kinds
                .iter()
                .zip(costs)
                .map(|(kind, cost)| score(kind, cost, least, None));
            (None, scores.collect())
        }
    };
    Ok(Results {
        schema: SCHEMA,
        source,
        space: space.name(),
        k: starts.len(),
        requests: length,
        adversary: points,
        algorithms,
    })
}

/// The adversary's point besides the starts, which must be distinct.
fn spare_point(problem: &Problem) -> anyhow::Result<Point> {
    let starts = &problem.starts;
    if let Some(at) = (0..starts.len()).find(|&at| starts[..at].contains(&starts[at])) {
        let name = printable(&problem.name(starts[at]));
        bail!(
            "two servers start at {name}\n  for --adversary, start each server on a point of its own"
        );
    }
    problem.spare_point().context("a server starts on every point\n  --adversary needs k + 1 points; name or request one more")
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

fn table(results: &Results) -> String {
    let mut lines = vec![["algorithm", "cost", "optimum", "ratio", "proven"].map(str::to_owned)];
    lines.extend(results.algorithms.iter().map(|score| {
        [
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
    let [a, b, c, d, e] = [0, 1, 2, 3, 4].map(|at| {
        lines
            .iter()
            .map(|line| line[at].chars().count())
            .max()
            .unwrap_or(0)
    });
    let Results {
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
    for [algorithm, cost, optimum, ratio, proven] in lines {
        text += &format!("{algorithm:<a$}  {cost:>b$}  {optimum:>c$}  {ratio:>d$}  {proven:>e$}\n");
    }
    text + "A proven ratio holds up to an additive constant.\n"
}
