//! `pagewarden generate`.

use std::path::PathBuf;

use clap::ValueEnum;
use pagewarden_trace::{Format, MAX_PAGES, MAX_REQUESTS, Output, printable};
use pagewarden_workloads::generate::{GenerateError, Generator};

use crate::cli::input::tell;
use crate::cli::progress::Progress;
use crate::cli::usage;
use crate::cli::words::parsed;
use crate::{Recipe, Size, resolve};

const DEFAULT_REQUESTS: u64 = 100_000;
const DEFAULT_PAGES: u64 = 1_000;
const DEFAULT_COPIES: u64 = 256;
/// Limits on the constructive adversary's copies and on their frames, which take a few GiB.
const MOST_COPIES: u64 = 100_000;
const MOST_COPIED_FRAMES: u64 = 50_000_000;

const EXAMPLES: &str = "Examples:
  pagewarden generate zipf --requests 1e7 --pages 1e6 -o zipf.oracleGeneral
  pagewarden generate adaptive -k 8 --policy lru -o - | pagewarden compare - -k 8
  pagewarden generate oblivious-constructive -k 16 --policy marking -o worst.txt";

/// Write a seeded trace: a plain pattern, or an adversary's worst case
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// What to generate
    #[arg(ignore_case = true)]
    kind: Kind,
    /// The trace to write; `-` is standard output. A name that ends in .gz, .zst or .xz is compressed
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// pwt, text, csv or oracle-general [default: by the file's name, else text]
    #[arg(long, visible_alias = "format", value_name = "FORMAT")]
    to: Option<Format>,
    /// The length of the trace, as 250000 or 2.5e5 [default: 100000; for an adversary, at least 100 × k]
    #[arg(short = 'n', long, value_name = "N", value_parser = count)]
    requests: Option<u64>,
    /// The same seed gives the same trace
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    /// The pages to draw from, numbered from 1 [default: 1000]
    #[arg(long, value_name = "N", value_parser = count, help_heading = "Patterns")]
    pages: Option<u64>,
    /// The skew of zipf; 0 is uniform [default: 1]
    #[arg(long, alias = "alpha", value_name = "S", value_parser = exponent, help_heading = "Patterns")]
    exponent: Option<f64>,
    /// The pages that shifting uses at a time [default: a tenth of --pages]
    #[arg(long, value_name = "N", value_parser = count, help_heading = "Patterns")]
    working_set: Option<u64>,
    /// The requests between its moves [default: ten times --working-set]
    #[arg(long, value_name = "N", value_parser = count, help_heading = "Patterns")]
    dwell: Option<u64>,

    /// The size of the cache to attack, in pages (256) or bytes (1MiB)
    #[arg(short, value_name = "SIZE", value_parser = parsed::<Size>, help_heading = "Adversaries")]
    k: Option<Size>,
    /// The policy that adaptive or oblivious-constructive attacks, also plugin:PATH [default: lru]
    #[arg(long, value_name = "POLICY", help_heading = "Adversaries")]
    policy: Option<String>,
    /// The runs of a randomized policy that oblivious-constructive learns from [default: 256]
    #[arg(long, value_name = "N", value_parser = count, help_heading = "Adversaries")]
    copies: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Kind {
    /// Every page is equally likely
    Uniform,
    /// A few pages get most requests
    Zipf,
    /// The pages in order, over and over
    Loop,
    /// A new page every time
    Scan,
    /// A working set that jumps now and then
    #[value(alias = "shifting-working-set")]
    Shifting,
    /// Always the page that the policy lacks: drives any deterministic one to k
    Adaptive,
    /// Popular pages that are then dropped: LFU's ratio grows with the length
    #[value(alias = "lfu")]
    AgainstLfu,
    /// Two clean pages a phase: drives marking to 2 H_k - 1
    AgainstMarking,
    /// Uniform on k + 1 pages: drives every policy to H_k or worse
    ObliviousUniform,
    /// Built from the policy's chances, not its coin tosses: H_k or worse in every phase
    #[value(alias = "constructive")]
    ObliviousConstructive,
}

impl Kind {
    fn name(self) -> String {
        let value = self.to_possible_value().expect("no kind is hidden");
        value.get_name().to_owned()
    }

    /// The flags that it takes beside those that all kinds do.
    fn flags(self) -> &'static [&'static str] {
        match self {
            Self::Uniform | Self::Loop | Self::Scan => &["--pages"],
            Self::Zipf => &["--pages", "--exponent"],
            Self::Shifting => &["--pages", "--working-set", "--dwell"],
            Self::AgainstLfu | Self::AgainstMarking | Self::ObliviousUniform => &["-k"],
            Self::Adaptive => &["-k", "--policy"],
            Self::ObliviousConstructive => &["-k", "--policy", "--copies"],
        }
    }
}

pub fn main(args: Args) -> anyhow::Result<u8> {
    args.refuse_stray_flags()?;
    let format = args.format()?;
    let (generator, requests) = (args.generator()?, args.requests()?);
    let output = Output::create(&args.output)?;
    let to_stdout = output.is_stdout();

    let progress = Progress::new("generating");
    progress.expect(requests);
    let made = generator.trace(requests, args.seed, &|done| progress.advance(done));
    let trace = made.map_err(|error| match error {
        GenerateError::Policy(error) => anyhow::Error::from(error),
        GenerateError::TooLarge(error) => error.into(),
    })?;

    // The line would be mixed into a trace that goes to the terminal.
    let progress = (!to_stdout).then_some(progress);
    progress.iter().for_each(|line| line.say("writing"));
    pagewarden_trace::save(&trace, format, output)?;
    drop(progress);
    if !to_stdout {
        let (name, pages) = (args.output.display(), trace.catalog.len());
        tell(&format!(
            "{name}: wrote {requests} requests for {pages} pages as {format}"
        ));
    }
    Ok(0)
}

impl Args {
    /// A flag that changed nothing would let the user believe that it had.
    fn refuse_stray_flags(&self) -> anyhow::Result<()> {
        let given = [
            ("--pages", self.pages.is_some()),
            ("--exponent", self.exponent.is_some()),
            ("--working-set", self.working_set.is_some()),
            ("--dwell", self.dwell.is_some()),
            ("-k", self.k.is_some()),
            ("--policy", self.policy.is_some()),
            ("--copies", self.copies.is_some()),
        ];
        let flags = self.kind.flags();
        match given
            .iter()
            .find(|(flag, given)| *given && !flags.contains(flag))
        {
            Some((flag, _)) => Err(usage(format!(
                "{flag} means nothing to `{}`\n  it takes {}, --requests and --seed",
                self.kind.name(),
                flags.join(", ")
            ))),
            None => Ok(()),
        }
    }

    fn format(&self) -> anyhow::Result<Format> {
        let format = self
            .to
            .or(Format::of_path(&self.output))
            .unwrap_or(Format::Text);
        if format.is_writable() {
            return Ok(format);
        }
        Err(usage(format!(
            "`{format}` can be read but not written\n  choose pwt, text, csv or oracle-general with --to"
        )))
    }

    fn requests(&self) -> anyhow::Result<u64> {
        let (most, too_long) = (MAX_REQUESTS as u64, "give a smaller --requests");
        let requests = match (self.kind, self.requests, self.pages) {
            (Kind::Scan, Some(requests), Some(pages)) if requests != pages => {
                return Err(usage(
                    "`scan` requests each page once, so give --requests or --pages\n  \
                     to repeat the pages, generate `loop`",
                ));
            }
            (_, Some(requests), _) | (Kind::Scan, None, Some(requests)) => requests,
            // Enough for the cold misses not to hide the ratio.
            _ if self.k.is_some() => (100 * self.k()? as u64).clamp(DEFAULT_REQUESTS, most),
            _ => DEFAULT_REQUESTS,
        };
        if requests > most {
            return Err(usage(format!(
                "a trace holds at most {most} requests\n  {too_long}"
            )));
        }
        let pages = if self.kind == Kind::Scan {
            Some(requests)
        } else {
            self.pages
        };
        if pages.is_some_and(|pages| pages.min(requests) > MAX_PAGES as u64) {
            return Err(usage(format!(
                "a trace holds at most {MAX_PAGES} distinct pages\n  {too_long}"
            )));
        }
        Ok(requests)
    }

    fn generator(&self) -> anyhow::Result<Generator> {
        let pages = self.pages.unwrap_or(DEFAULT_PAGES);
        Ok(match self.kind {
            Kind::Uniform => Generator::Uniform { pages },
            Kind::Zipf => Generator::Zipf {
                pages,
                exponent: self.exponent.unwrap_or(1.0),
            },
            Kind::Loop => Generator::Loop { pages },
            Kind::Scan => Generator::Scan,
            Kind::Shifting => {
                let working_set = self.working_set.unwrap_or(pages.div_ceil(10));
                if working_set > pages {
                    return Err(usage(format!(
                        "--working-set {working_set} does not fit in {pages} pages\n  give a larger --pages"
                    )));
                }
                let dwell = self.dwell.unwrap_or(working_set.saturating_mul(10));
                Generator::Shifting {
                    pages,
                    working_set,
                    dwell,
                }
            }
            Kind::Adaptive => Generator::Adaptive {
                k: self.k()?,
                policy: self.policy()?,
            },
            Kind::AgainstLfu => Generator::AgainstLfu { k: self.k()? },
            Kind::AgainstMarking => Generator::AgainstMarking { k: self.k()? },
            Kind::ObliviousUniform => Generator::Uniform {
                pages: self.k()? as u64 + 1,
            },
            Kind::ObliviousConstructive => {
                let (k, policy) = (self.k()?, self.policy()?);
                let copies = self.copies.unwrap_or(DEFAULT_COPIES);
                if policy.is_randomized() && copies > MOST_COPIES.min(MOST_COPIED_FRAMES / k as u64)
                {
                    return Err(usage(format!(
                        "{copies} copies of {k} frames are past the limit of {MOST_COPIES} copies \
                         and {MOST_COPIED_FRAMES} frames in all\n  give a smaller --copies or -k"
                    )));
                }
                Generator::Constructive {
                    k,
                    policy,
                    copies: copies as usize,
                }
            }
        })
    }

    fn k(&self) -> anyhow::Result<usize> {
        let Some(size) = self.k else {
            let kind = self.kind.name();
            return Err(usage(format!(
                "`{kind}` attacks a cache of one size\n  give it, as in -k 8"
            )));
        };
        match size.pages()? {
            k @ ..MAX_PAGES => Ok(k),
            _ => Err(usage(format!("-k must be less than {MAX_PAGES} pages"))),
        }
    }

    fn policy(&self) -> anyhow::Result<Recipe> {
        let spec = self.policy.as_deref().unwrap_or("lru");
        if spec.contains(',') && !spec.starts_with("plugin:") {
            let spec = printable(spec);
            return Err(usage(format!(
                "an adversary attacks one policy, not `{spec}`\n  generate a trace for each"
            )));
        }
        Ok(resolve(spec)?)
    }
}

/// A whole number from 1 up: `250000`, `250_000` or `2.5e5`.
fn count(text: &str) -> Result<u64, String> {
    let text = text.trim().replace('_', "");
    let scientific = || {
        let value = text.parse::<f64>().ok()?;
        (value.fract() == 0.0 && value <= 1e18).then_some(value as u64)
    };
    let count = text
        .parse()
        .ok()
        .or_else(scientific)
        .filter(|&count| count > 0);
    count.ok_or_else(|| "write a whole number from 1 up, as 250000 or 2.5e5".to_owned())
}

fn exponent(text: &str) -> Result<f64, String> {
    let exponent = text
        .parse()
        .ok()
        .filter(|value| (0.0..=100.0).contains(value));
    exponent.ok_or_else(|| "write a number from 0 to 100, such as 0.8".to_owned())
}
