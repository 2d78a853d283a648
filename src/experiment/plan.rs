//! What is settled before the first fault.

use std::collections::HashSet;
use std::sync::Arc;

use pagewarden_analysis::Counted;
use pagewarden_page::PAGE_SIZE;
#[cfg(feature = "programs")]
use pagewarden_pager::program::{Sample, Watching};
use pagewarden_pager::{Error, Heavy, Settings, Stores};
use pagewarden_results::RemarkKind;
use pagewarden_store::StoreSpec;
use pagewarden_trace::{Layout, Placing, Trace, Window};

#[cfg(feature = "programs")]
use super::Scope;
use super::workload::Job;
use super::{Experiment, Findings, Goal, Subject, heavy_cost};
use crate::error::{Result, usage};
use crate::observer::Watch;
use crate::policies::USUAL_POLICIES;
use crate::size::page_size_of;
use crate::source::Source;
use crate::weights::{USUAL_HEAVY_COST, weigh};
use crate::{HeavyCost, Scoring, Size};

pub struct Plan<'a> {
    pub work: Work,
    /// For each policy, with the number of its trials. A recording has one, with no limit.
    pub runs: Vec<(Settings, u32)>,
    pub scoring: &'a Scoring,
    #[cfg(feature = "programs")]
    pub watching: Watching,
    #[cfg(feature = "programs")]
    pub extent: Extent,
    light: StoreSpec,
    heavy: Option<&'a StoreSpec>,
}

/// What is wanted of a program.
#[cfg(feature = "programs")]
#[derive(Clone, Copy)]
pub struct Extent {
    pub scope: Scope,
    pub is_sized: bool,
    pub blames: bool,
}

pub enum Work {
    Region(Job),
    #[cfg(feature = "programs")]
    Program(Vec<std::ffi::OsString>),
    #[cfg(feature = "programs")]
    Process(u32),
}

impl<'a> Plan<'a> {
    pub fn new(
        experiment: &'a Experiment,
        goal: Goal,
        found: &mut Findings,
        watch: &Watch<'_>,
    ) -> Result<Self> {
        let Experiment {
            policies, scoring, ..
        } = experiment;
        let k = match goal {
            Goal::Run(k) => Some(k),
            _ => None,
        };
        #[cfg(feature = "programs")]
        let (watching, extent) = (experiment.watching(goal)?, experiment.extent(goal)?);
        found.page_size = k.filter(|k| k.is_in_bytes()).map(|_| PAGE_SIZE as u64);
        if k.is_none() && matches!(experiment.window, Some(Window::Auto | Window::Off)) {
            return Err(usage(
                "{window}: with nothing evicted, only a number of pages shows any hit; try 64",
            ));
        }
        let (seed, records) = (policies.first_seed(), k.is_none());
        let (work, k, heavy, window) = match &experiment.subject {
            Subject::Trace(source) => {
                let (mut trace, _) = source.load(watch)?;
                let k = k
                    .map(|k| k.pages_of(&trace, source.page_size()))
                    .transpose()?;
                Counted::new(&trace, scoring.warmup)?;
                if !records && !experiment.prefetch.is_none() {
                    require_numbered(&trace).map_err(|it| it.within(&source.name()))?;
                }
                found.page_size = found
                    .page_size
                    .map(|_| page_size_of(&trace, source.page_size()));
                let run = &trace.circumstances;
                let unheeded = [
                    (!run.frees.is_empty()).then_some(RemarkKind::FreesIgnored),
                    run.one_in.map(|_| RemarkKind::SampleNotScaled),
                ];
                found.warnings.extend(
                    unheeded
                        .into_iter()
                        .flatten()
                        .map(|it| it.about(&source.name())),
                );
                let heavy = experiment.heavy_of_trace(&mut trace, records, found)?;
                let name = match source {
                    Source::File(file) => file.path.display().to_string(),
                    Source::Memory(name, _) => name.clone(),
                };
                let job = Job::of_trace(name, &trace);
                (Work::Region(job), k, heavy, Window::Pages(1))
            }
            Subject::Workload(spec) => {
                let k = k.map(Size::pages).transpose()?;
                let heavy = experiment.heavy_by_number(records, found)?;
                let job = Job::builtin(spec, seed)?;
                (Work::Region(job), k, heavy, Window::Pages(8))
            }
            #[cfg(feature = "programs")]
            Subject::Program(command) => {
                let k = k.map(Size::pages).transpose()?;
                let heavy = experiment.heavy_by_number(records, found)?;
                let is_whole = matches!(watching.sample, None | Some(Sample::OneIn(1)));
                let window = if records && is_whole {
                    Window::Pages(64)
                } else {
                    Window::Auto
                };
                found.page_size = Some(PAGE_SIZE as u64);
                (Work::Program(command.clone()), k, heavy, window)
            }
            #[cfg(feature = "programs")]
            &Subject::Process(pid) => (Work::Process(pid), None, None, Window::Auto),
        };
        let (heavy, heavy_cost) = heavy.unwrap_or((Arc::new(|_| false), 1));
        let settings = Settings {
            limit: None,
            seed,
            window: experiment.window.unwrap_or(window),
            prefetch: Default::default(),
            heavy,
            heavy_cost,
            use_move: experiment.use_move,
        };
        let Some(k) = k else {
            return Ok(Self {
                work,
                runs: vec![(settings, 1)],
                scoring,
                #[cfg(feature = "programs")]
                watching,
                #[cfg(feature = "programs")]
                extent,
                light: "memory".parse().map_err(Error::Store)?,
                heavy: None,
            });
        };
        let usual = match work {
            Work::Region(_) => USUAL_POLICIES,
            #[cfg(feature = "programs")]
            Work::Program(_) | Work::Process(_) => &["lru"],
        };
        let mut runs = Vec::new();
        for policy in policies.recipes_or(usual)? {
            let trials = policies.trials_of(&policy, 1);
            let settings = Settings {
                limit: Some((k, policy)),
                prefetch: experiment.prefetch.clone(),
                ..settings.clone()
            };
            settings.check()?;
            runs.push((settings, trials));
        }
        Ok(Self {
            work,
            runs,
            scoring,
            #[cfg(feature = "programs")]
            watching,
            #[cfg(feature = "programs")]
            extent,
            light: experiment.store.clone(),
            heavy: experiment.heavy_store.as_ref(),
        })
    }

    /// Empty stores, for one trial.
    pub fn stores(&self) -> Result<Stores, Error> {
        Ok(Stores {
            light: self.light.open()?,
            heavy: self.heavy.map(StoreSpec::open).transpose()?,
        })
    }
}

/// A trace is turned into faults by its page numbers, so those must tell the neighbours.
fn require_numbered(trace: &Trace) -> Result<()> {
    trace.require_neighbours().map_err(usage)?;
    let Layout::Placed(placings) = &trace.circumstances.layout else {
        return Ok(());
    };
    let start = |it: &Placing| {
        let number = trace.catalog.number(it.page);
        (it.spot.mapping, it.spot.position.wrapping_sub(number))
    };
    if placings
        .windows(2)
        .all(|two| start(&two[0]) == start(&two[1]))
    {
        return Ok(());
    }
    Err(usage(
        "{prefetch} would go by its page numbers, which do not follow its addresses\n  \
         `compare` goes by the addresses",
    ))
}

impl Experiment {
    /// The scope and the blame, if they suit the subject.
    #[cfg(feature = "programs")]
    fn extent(&self, goal: Goal) -> Result<Extent> {
        let is_sized = matches!(goal, Goal::Size);
        let usual = if is_sized {
            Scope::Tree
        } else {
            Scope::Process
        };
        let (scope, blames) = (self.scope.unwrap_or(usual), self.blames);
        Err(usage(match self.subject {
            Subject::Process(_) if self.scope == Some(Scope::Tree) => {
                "{scope} tree needs a program to start; a running process is watched alone"
            }
            Subject::Process(_) if blames => {
                "{blame} needs a program to start; a running process gives no stacks"
            }
            Subject::Workload(_) | Subject::Trace(_) if blames => {
                "{blame} is for a program, not for a workload or a trace"
            }
            Subject::Program(_)
                if is_sized && scope == Scope::Process && !self.watching.after.is_zero() =>
            {
                "{after} cannot be used to size each process by itself; leave out {scope}"
            }
            _ => {
                return Ok(Extent {
                    scope,
                    is_sized,
                    blames,
                });
            }
        }))
    }

    /// Which pages are watched and when, if that suits the subject.
    #[cfg(feature = "programs")]
    fn watching(&self, goal: Goal) -> Result<Watching> {
        let mut watching = self.watching;
        let is_sampled = !matches!(watching.sample, None | Some(Sample::OneIn(1)));
        let is_narrowed = is_sampled || !watching.after.is_zero() || watching.duration.is_some();
        let is_attached = matches!(self.subject, Subject::Process(_));
        let is_program = is_attached || matches!(self.subject, Subject::Program(_));
        let refusal = match goal {
            Goal::Run(_) if is_attached => {
                "a running process can be recorded or sized, but not held to a size"
            }
            Goal::Run(_) if is_narrowed => {
                "{sample}, {after} and a duration are for a recording, not for a run"
            }
            Goal::Size if !is_program => {
                "only a program is sized as it runs; record the workload, and size its trace"
            }
            _ if is_narrowed && !is_program => {
                "{sample}, {after} and a duration are for a program, not for a workload"
            }
            _ if is_attached && watching.duration.is_none() => {
                "a running process needs a time to be watched for"
            }
            _ if is_attached && self.weights.are_given() => {
                "{heavy} cannot be used on a running process; give it to `compare`"
            }
            _ => "",
        };
        if !refusal.is_empty() {
            return Err(usage(refusal));
        }
        if let Some(Window::Pages(pages)) = self.window {
            watching.window = Some(pages);
        }
        // A window that is given without a sample is one on all pages.
        if is_attached || matches!(goal, Goal::Size) && watching.window.is_none() {
            watching.sample.get_or_insert(Sample::Auto);
        }
        Ok(watching)
    }

    /// M, if it was given or is to be measured.
    fn heavy_cost(
        &self,
        has_heavy_pages: bool,
        records: bool,
        found: &mut Findings,
    ) -> Result<Option<u64>> {
        match (self.weights.cost, &self.heavy_store) {
            _ if records => self.weights.fixed_cost(),
            (_, Some(_)) if !has_heavy_pages => Err(usage(
                "{heavy_store} would stay empty, as no page is heavy; add {heavy}, as in {heavy} 25%",
            )),
            (Some(HeavyCost::Measured), Some(far)) => {
                let (cost, note) = heavy_cost::measure(&self.store, far)?;
                found.notes.push(note.into());
                Ok(Some(cost))
            }
            (Some(HeavyCost::Measured), None) => Err(usage(
                "{heavy_cost} measured compares two stores; add {heavy_store}",
            )),
            _ => self.weights.fixed_cost(),
        }
    }

    fn heavy_by_number(&self, records: bool, found: &mut Findings) -> Result<Option<(Heavy, u64)>> {
        let rule = self.weights.rule();
        let cost = self.heavy_cost(rule.is_some(), records, found)?;
        if rule.is_none() && cost > Some(1) && !records {
            found.warnings.push(RemarkKind::NoHeavyPage.into());
        }
        let heavy = rule.map(|rule| rule.by_number()).transpose()?;
        Ok(heavy.map(|heavy| (heavy.into(), cost.unwrap_or(USUAL_HEAVY_COST))))
    }

    fn heavy_of_trace(
        &self,
        trace: &mut Arc<Trace>,
        records: bool,
        found: &mut Findings,
    ) -> Result<Option<(Heavy, u64)>> {
        let rule = self.weights.rule();
        let has_heavy_pages = rule.is_some() || trace.catalog.is_weighted();
        if rule.is_none() && trace.catalog.has_other_weights() {
            return Err(usage(
                "the trace has other weights than 1 and M, and a live run has two stores\n  \
                 choose its heavy pages with {heavy}, or replay it with `compare`",
            ));
        }
        let cost = self.heavy_cost(has_heavy_pages, records, found)?;
        if self.weights.are_given() {
            // With M = 1 a catalog calls no page heavy, but the heavy store is still to be used.
            let above_1 = cost.map(|cost| cost.max(1 + u64::from(has_heavy_pages)));
            let warning = weigh(Arc::make_mut(trace), rule, above_1)?;
            found.warnings.extend(warning.map(Into::into));
        }
        let catalog = &trace.catalog;
        let heavy = catalog.pages().filter(|&page| catalog.is_heavy(page));
        let numbers: HashSet<_> = heavy.map(|page| catalog.number(page)).collect();
        let heavy: Heavy = Arc::new(move |page| numbers.contains(&page));
        Ok(has_heavy_pages.then(|| (heavy, cost.unwrap_or(catalog.heavy_cost()))))
    }
}
