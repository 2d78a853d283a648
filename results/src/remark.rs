//! Every warning and note, and its words.

use std::fmt;
use std::path::PathBuf;

use pagewarden_text::{Message, count, message};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A warning or a note. In JSON it is the string that it prints.
#[derive(Clone, Debug)]
pub struct Remark {
    source: Option<String>,
    kind: RemarkKind,
}

/// What a [`Remark`] says.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "`words` explains each")]
pub enum RemarkKind {
    /// Worded elsewhere: by a trace's reader, by the supervisor, or in saved results.
    Quoted(Message),

    NoHeavyPage,
    ShareIsEmpty,
    PagesAbsent {
        first: String,
        more: usize,
    },
    MeasuredCost {
        cost: u64,
        stores: [String; 2],
        micros: [f64; 2],
    },

    /// A plugin reads each request's next use, which it was or was not given.
    ReadsNextUse {
        policy: String,
        foresaw: bool,
    },
    ReadsUnfilled(String),

    OutOfTime,
    NoKnownChance,
    NoChanceOnTrace,
    OptimumBounded,

    /// `window` is the widest that there was, if that is known.
    HiddenHits {
        window: Option<usize>,
        auto: bool,
    },
    AnyHitsHidden,
    Sampled {
        one_in: u64,
        pages: u64,
    },
    StartUp {
        requests: u64,
    },
    Attached,
    FreesIgnored,
    KeptFreedPages(String),
    SampleNotScaled,
    Interrupted {
        signal: i32,
    },
    ProcessesJoined,
    ProcessesApart,
    SharedLifetime,
    WeightsGrouped {
        most_light: u64,
        ratio: u64,
    },
    OwnTimeInDoubt,
    Overdraft {
        pages: u64,
    },
    TracesBeside {
        first: PathBuf,
        more: usize,
        example: PathBuf,
    },
    WindowTooWide {
        window: usize,
        trusted: usize,
    },
    /// The policy, k and number of earlier faults of each change.
    Changes(Vec<(String, usize, u64)>),
    RepeatsRun {
        misses: u64,
    },
    DiffersFromRun {
        live: u64,
        replayed: u64,
        overrides: u64,
    },

    StallEstimated,
    ExceededK {
        pages: u64,
    },
    PagesStuck {
        pages: u64,
    },
    WhatIsPaged {
        is_tree: bool,
    },
    WhatIsRecorded {
        sees_shared: bool,
    },
    Signalled {
        status: u8,
    },
    FurtherTraces {
        first: PathBuf,
        more: usize,
        example: PathBuf,
    },

    Repeats {
        file: String,
        earlier: String,
    },
}

impl RemarkKind {
    /// The remark, about one trace, workload or process.
    pub fn about(self, source: &str) -> Remark {
        let source = Some(source.to_owned());
        Remark { source, kind: self }
    }

    fn words(&self) -> Message {
        match self {
            Self::Quoted(message) => message.clone(),

            Self::NoHeavyPage => {
                "{heavy_cost} does nothing, as no page is heavy; add {heavy}".into()
            }
            Self::ShareIsEmpty => {
                "the share in {heavy} picks none of its few pages; list them instead".into()
            }
            Self::PagesAbsent { first, more: 0 } => {
                message!(format!("it has no page {first}"), ", which {heavy} lists")
            }
            Self::PagesAbsent { first, more } => message!(
                format!("it has no page {first}, nor {more} more"),
                " that {heavy} lists"
            ),
            Self::MeasuredCost {
                cost,
                stores: [light, heavy],
                micros: [near, far],
            } => message!(format!(
                "measured M = {cost}: a miss on a clean page took {far:.1} µs from `{heavy}` \
                 and {near:.1} µs from `{light}`"
            )),

            Self::ReadsNextUse {
                policy,
                foresaw: true,
            } => message!(format!(
                "{policy} reads each request's `next_access_vtime`, so it knows the future and cannot run live; \
                 if it reads `n_req` instead, that shares the place, and the row is wrong"
            )),
            Self::ReadsNextUse {
                policy,
                foresaw: false,
            } => message!(format!(
                "{policy} reads each request's `next_access_vtime`, which is 0 in a live run and after a change \
                 of policy or k, so its row is not what it would do; replay a trace at a fixed k"
            )),
            Self::ReadsUnfilled(policy) => message!(format!(
                "{policy} reads a request's cost, time to live, operation, tenant or `n_req`, which are always 0 here"
            )),

            Self::OutOfTime => message!(
                "{time_budget} ran out, so the optimum's cost is given as bounds; raise it for \
                 the exact cost"
            ),
            Self::NoKnownChance => {
                "{exceeds} does nothing: only marking and randcache have a known chance".into()
            }
            Self::NoChanceOnTrace => {
                "{exceeds} does nothing: no chance is known for a sample, a trace that frees pages, \
                 or other weights than 1 and M"
                    .into()
            }
            Self::OptimumBounded => {
                "k changed, so the optimum is bounded by those at the largest and smallest k".into()
            }

            &Self::HiddenHits { window, auto } => message!(
                "the optimum is that of the captured faults, and a lower bound for the full stream: ",
                hidden_hits(window, auto)
            ),
            Self::AnyHitsHidden => message!(
                "it may lack any number of hits, so other policies and sizes than the run's may \
                 do far worse on the full stream; capture it with {window} N"
            ),
            &Self::Sampled { one_in, pages } => message!(format!(
                "it is a sample of {} pages, one in {}; sizes and counts are scaled to all pages, and are estimates",
                count(pages),
                count(one_in)
            )),
            &Self::StartUp { requests } => message!(format!(
                "its first {} requests are start-up: they fill the cache, and are not counted",
                count(requests)
            )),
            Self::Attached => message!(
                "the process was running already, so memory that it did not use while it was watched counts as idle"
            ),
            Self::FreesIgnored => message!(
                "its run freed pages, and here they stay in memory; `compare` follows the frees"
            ),
            Self::KeptFreedPages(policy) => message!(format!(
                "{policy} cannot forget a page that the program has freed, so such pages kept their frames until it evicted them; it may miss more for that"
            )),
            Self::SampleNotScaled => message!(
                "it is a sample, and these figures are of its pages alone; `compare` scales them"
            ),
            Self::Interrupted { signal } => message!(format!(
                "signal {signal} interrupted the run; the figures cover what the program did until then"
            )),
            Self::ProcessesJoined => message!(
                "the processes share one size; a private page that several use after a fork counts \
                 once for each"
            ),
            Self::WeightsGrouped { ratio: 1, .. } => message!(
                "randcache took all pages for light, as their weights are close, so it has no proven ratio"
            ),
            Self::WeightsGrouped { most_light, ratio } => message!(format!(
                "randcache took weights up to {most_light} for light, and the others for {ratio} times as \
                 heavy, so it has no proven ratio; its cost is by the true weights"
            )),
            Self::SharedLifetime => message!(
                "a shared page counts from its first use until the last process unmaps its object; \
                 so a punched hole still counts, and an object that is only held open does not"
            ),
            Self::OwnTimeInDoubt => message!(
                "the program's own time was too short to tell from its wait for the pager, so the \
                 slowdowns and the recommended size may be far too high"
            ),
            Self::ProcessesApart => message!(
                "each process has a size to itself, and the misses are those of all; a shared page \
                 counts in each process that uses it"
            ),
            Self::Overdraft { pages } => message!(format!(
                "k did not hold throughout: up to {pages} more pages stayed mapped in processes \
                 that were frozen, or too slow to give them up"
            )),
            Self::TracesBeside {
                first,
                more,
                example,
            } => message!(
                format!(
                    "{} has only its first process, and the traces of others are beside it: {more}, \
                     such as {}; give them too, or",
                    first.display(),
                    example.display()
                ),
                " record with {scope} tree for one trace of all"
            ),
            Self::WindowTooWide { window, trusted } => message!(
                format!("below k = {trusted}, the hits that its window of {window} pages hid"),
                " may matter, and the full stream may miss far more; capture it with a smaller \
                 {window}"
            ),
            Self::Changes(all) => message!("the run changed ", changes(all)),
            &Self::RepeatsRun { misses } => {
                let misses = count(misses);
                format!("replayed as it ran, it repeats the run's {misses} misses").into()
            }
            &Self::DiffersFromRun {
                live,
                replayed,
                overrides,
            } => {
                let [live, replayed, victims] = [live, replayed, overrides].map(count);
                let differs = format!("the run had {live} misses and its replay has {replayed}: ");
                match overrides {
                    0 => message!(
                        differs,
                        "the policy is not the one that ran, or its choices depend on more than \
                         its seed"
                    ),
                    _ => message!(
                        differs,
                        format!("the pager overrode {victims} victims to keep the run moving")
                    ),
                }
            }

            Self::StallEstimated => {
                "the workload's stall is an estimate, from one fault in 31".into()
            }
            Self::ExceededK { pages } => message!(
                format!("one instruction needed {pages} pages at once"),
                ", so k was exceeded; raise {k}"
            ),
            Self::PagesStuck { pages } => message!(format!(
                "up to {pages} pages stayed mapped beside the k, and their hits are not in the \
                 trace: they were locked, or pinned for I/O, or protected so that a pin could not be ruled out"
            )),
            &Self::WhatIsPaged { is_tree } => message!(format!(
                "paged: the heap, anonymous private mmap and zero-filled static data, to k pages \
                 {}; not paged: stacks, and file and shared mappings",
                if is_tree {
                    "for all processes together"
                } else {
                    "per process"
                }
            )),
            Self::WhatIsRecorded { sees_shared: false } => message!(
                "recorded: the heap, anonymous private mmap and zero-filled static data; not \
                 recorded: stacks, and file and shared mappings"
            ),
            Self::WhatIsRecorded { sees_shared: true } => message!(
                "recorded: the heap, anonymous private mmap, zero-filled static data and shared \
                 memory; not recorded: stacks and mapped files"
            ),
            Self::Signalled { status } => message!(format!(
                "the program ended with status {status}, as from signal {}; the figures cover \
                 what it did until then",
                status - 128
            )),
            Self::FurtherTraces {
                first,
                more,
                example,
            } => message!(format!(
                "the first row's trace is {}; beside it are {more} more, such as {}",
                first.display(),
                example.display()
            )),

            Self::Repeats { file, earlier } => {
                format!("{file} repeats {earlier}, and is counted once").into()
            }
        }
    }
}

fn hidden_hits(window: Option<usize>, auto: bool) -> String {
    match (window, auto) {
        (Some(1), _) => "a window of 1 page hid only immediate repeats".into(),
        (Some(pages), true) => format!("an automatic window hid hits on up to {pages} pages"),
        (Some(pages), false) => format!("a window of {pages} pages hid the hits on them"),
        (None, true) => "an automatic window of unknown size hid some hits".into(),
        (None, false) => "with no window, only the hits that the policy asked for were seen".into(),
    }
}

fn changes(all: &[(String, usize, u64)]) -> String {
    const SHOWN: usize = 5;
    let shown = all.iter().take(SHOWN);
    let mut words: Vec<String> = shown
        .map(|(policy, k, at)| format!("to {policy} with k = {k} after {} faults", count(*at)))
        .collect();
    if let Some(more @ 1..) = all.len().checked_sub(SHOWN) {
        words.push(format!("and {more} more"));
    }
    words.join(", ")
}

impl Remark {
    /// What it prints, with the settings that it names.
    pub fn message(&self) -> Message {
        match &self.source {
            Some(source) => message!(format!("{source}: "), self.kind.words()),
            None => self.kind.words(),
        }
    }
}

impl From<RemarkKind> for Remark {
    fn from(kind: RemarkKind) -> Self {
        Self { source: None, kind }
    }
}

impl From<String> for Remark {
    fn from(text: String) -> Self {
        RemarkKind::Quoted(text.into()).into()
    }
}

impl fmt::Display for Remark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.message().fmt(f)
    }
}

/// Remarks that read the same are equal, so that results equal their own saved copy.
impl PartialEq for Remark {
    fn eq(&self, other: &Self) -> bool {
        self.to_string() == other.to_string()
    }
}

impl Serialize for Remark {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Remark {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from).map(Self::from)
    }
}
