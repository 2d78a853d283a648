//! Seeded traces: plain patterns, and the adversaries that force each policy's worst case.
//!
//! Page numbers start at 1.

mod adaptive;
mod constructive;
mod zipf;

use pagewarden_policy::{PolicyError, Random, Recipe};
use pagewarden_trace::{Builder, ReadError, Trace};

use self::adaptive::Adaptive;
use self::constructive::Constructive;
pub use self::zipf::Zipf;

/// Apart from the policies' stream, so that a trace and a policy may be given the same seed.
const STREAM: u64 = 2;
/// Requests between two reports of progress.
const STRIDE: u64 = 4096;

/// What to generate. Every count must be at least 1.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum Generator {
    /// Independent requests, each of the pages as likely as another. With k + 1 pages this is the
    /// oblivious uniform adversary.
    Uniform { pages: u64 },
    /// Independent requests, page r with a chance in proportion to r^-`exponent`.
    Zipf { pages: u64, exponent: f64 },
    /// The pages in order, over and over.
    Loop { pages: u64 },
    /// A new page every time.
    Scan,
    /// Uniform requests to `working_set` adjacent pages, which move after every `dwell` requests.
    Shifting {
        pages: u64,
        working_set: u64,
        dwell: u64,
    },
    /// Of k + 1 pages, always one that `policy` does not hold when it runs with the same seed.
    Adaptive { k: usize, policy: Recipe },
    /// Makes k - 1 pages popular, then drops them and alternates between two others.
    AgainstLfu { k: usize },
    /// Phases of two clean pages and then k - 2 old ones. Marking expects 2 H_k - 1 misses in
    /// each and the optimum has one, which is marking's worst case.
    AgainstMarking { k: usize },
    /// Knows `policy` but not its coin tosses. It learns each page's chance of being absent from
    /// `copies` runs with seeds of its own.
    Constructive {
        k: usize,
        policy: Recipe,
        copies: usize,
    },
}

/// Why a trace could not be made.
#[derive(Debug, thiserror::Error)]
pub enum GenerateError {
    /// The policy under attack failed.
    #[error(transparent)]
    Policy(#[from] PolicyError),
    /// The trace is past a limit, or does not fit in memory.
    #[error(transparent)]
    TooLarge(#[from] ReadError),
}

impl Generator {
    /// Makes the trace. `progress` is given the number of requests made since its last call.
    pub fn trace(
        &self,
        requests: u64,
        seed: u64,
        progress: &dyn Fn(u64),
    ) -> Result<Trace, GenerateError> {
        let mut random = Random::stream(seed, STREAM);
        let job = Job { requests, progress };
        match *self {
            Self::Uniform { pages } => job.collect(|_| Ok(1 + random.below(pages))),
            Self::Zipf { pages, exponent } => {
                let zipf = Zipf::new(pages, exponent);
                job.collect(|_| Ok(zipf.sample(&mut random)))
            }
            Self::Loop { pages } => job.collect(|at| Ok(1 + at % pages)),
            Self::Scan => job.collect(|at| Ok(1 + at)),
            Self::Shifting {
                pages,
                working_set,
                dwell,
            } => {
                let mut first = 1;
                job.collect(|at| {
                    if at % dwell == 0 {
                        first = 1 + random.below(pages.saturating_sub(working_set) + 1);
                    }
                    Ok(first + random.below(working_set))
                })
            }
            Self::Adaptive { k, ref policy } => {
                let mut adversary = Adaptive::new(policy, k, seed)?;
                job.collect(|_| adversary.request())
            }
            Self::AgainstLfu { k } => {
                let k = k as u64;
                // Two rounds are the fewest that outrank a page that was just loaded.
                let opening = (k - 1) * (requests / (k + 1)).max(2);
                job.collect(|at| {
                    Ok(match at.checked_sub(opening) {
                        None => 1 + at % (k - 1),
                        Some(since) => k + since % 2,
                    })
                })
            }
            Self::AgainstMarking { k } => {
                let length = k.max(2) as u64;
                // Four pages take turns. The optimum loads one in place of the phase's first page,
                // and still holds it two phases later, when it comes first itself.
                job.collect(|at| {
                    Ok(match (at / length, at % length) {
                        (phase, clean @ (0 | 1)) => 1 + (phase + 2 * clean) % 4,
                        (_, old) => 3 + old,
                    })
                })
            }
            Self::Constructive {
                k,
                ref policy,
                copies,
            } => {
                let mut adversary = Constructive::new(policy, k, copies, &mut random)?;
                job.collect(|_| adversary.request())
            }
        }
    }
}

struct Job<'a> {
    requests: u64,
    progress: &'a dyn Fn(u64),
}

impl Job<'_> {
    fn collect(
        self,
        mut page_at: impl FnMut(u64) -> Result<u64, PolicyError>,
    ) -> Result<Trace, GenerateError> {
        let mut builder = Builder::new();
        for start in (0..self.requests).step_by(STRIDE as usize) {
            let end = self.requests.min(start + STRIDE);
            for at in start..end {
                builder.push(page_at(at)?)?;
            }
            (self.progress)(end - start);
        }
        Ok(builder.finish()?)
    }
}
