//! Lays the misses of a policy and of the optimum at the door of code and of mappings.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;

use pagewarden_analysis::{Counted, optimum_recipe};
use pagewarden_policy::{Recipe, Setup};
use pagewarden_results::{Blame, Site, bytes, printable};
use pagewarden_trace::Bits;
use pagewarden_trace::pwt::{Entry, Event, Frame, Mapping, MappingKind, Reader, SharedName};

use crate::error::Result;

const UNKNOWN: &str = "[unknown]";
/// Code from these is inlined into the user's functions, which are then the ones to name.
const LIBRARIES: [&str; 6] = [
    "/usr/include/",
    "/usr/lib/gcc/",
    "/include/c++/",
    "/rustc/",
    "/rustlib/src/",
    "/rust/deps/",
];

/// The misses of the policy, and of the optimum.
type Pair = [f64; 2];

fn add(sum: &mut Pair, [policy, optimum]: Pair, weight: f64) {
    *sum = [sum[0] + weight * policy, sum[1] + weight * optimum];
}

/// Which requests miss in a replay.
pub fn misses(counted: Counted<'_>, recipe: &Recipe, setup: &Setup) -> Result<Bits> {
    let mut missed = Bits::default();
    counted.replay(recipe, setup, &[], Some(&mut missed), &|_| {})?;
    Ok(missed)
}

/// Which requests the optimum misses.
pub fn optimum_misses(counted: Counted<'_>, k: usize) -> Result<Bits> {
    misses(counted, &optimum_recipe(counted, k), &Setup::new(k))
}

/// The misses of one or more traces, whose stacks have the same ids.
#[derive(Default)]
pub struct Inquiry {
    frames: HashMap<u32, Frame>,
    stacks: HashMap<u32, Vec<u32>>,
    /// Estimates, from the requests that have a stack.
    by_stack: BTreeMap<u32, Pair>,
    by_mapping: BTreeMap<String, Pair>,
    all: Pair,
    samples: u64,
    lacks_optimum: bool,
}

impl Inquiry {
    /// Takes in an entry if it declares a stack or a frame.
    pub fn learn(&mut self, entry: Entry) {
        match entry {
            Entry::Frame(frame) => _ = self.frames.insert(frame.id, frame),
            Entry::Stack(stack) => _ = self.stacks.insert(stack.id, stack.frames),
            _ => {}
        }
    }

    pub fn has_stacks(&self) -> bool {
        !self.stacks.is_empty()
    }

    /// Takes in the file of a trace, and which of its requests missed.
    pub fn add(
        &mut self,
        file: &mut dyn Read,
        counted: Counted<'_>,
        missed: &Bits,
        optimum: Option<&Bits>,
    ) -> Result<()> {
        self.lacks_optimum |= optimum.is_none();
        let (scale, first) = (counted.trace().scale() as f64, counted.warmup());
        let outcome = |at: usize| {
            [Some(missed), optimum]
                .map(|it| f64::from(at >= first && it.is_some_and(|it| it.get(at))))
        };
        let (mut reader, mut position) = (Reader::new(file)?, 0);
        // An id may be used again, so each mapping gets an index of its own.
        let (mut mappings, mut indexes) = (Vec::<(Mapping, Pair)>::new(), HashMap::new());
        let (mut programs, mut homes) = (HashMap::new(), HashMap::new());
        while let Some(entry) = reader.next_entry()? {
            match entry {
                Entry::Event(Event::Fault(fault)) => {
                    add(&mut self.all, outcome(position), scale);
                    if let Some(&index) = homes.get(&fault.page) {
                        let (_, sum): &mut (_, Pair) = &mut mappings[index];
                        add(sum, outcome(position), scale);
                    }
                    position += 1;
                }
                Entry::Event(Event::Blame {
                    request,
                    stack,
                    one_in,
                }) => {
                    let outcome = outcome(request as usize);
                    add(
                        self.by_stack.entry(stack).or_default(),
                        outcome,
                        one_in.into(),
                    );
                    self.samples += outcome[0] as u64;
                }
                Entry::Event(Event::Place(place)) => {
                    homes.extend(
                        indexes
                            .get(&place.mapping)
                            .map(|&index: &usize| (place.page, index)),
                    );
                }
                Entry::Mapping(mapping) if mapping.length == 0 => _ = indexes.remove(&mapping.id),
                Entry::Mapping(mapping) => {
                    let index = *indexes.entry(mapping.id).or_insert(mappings.len());
                    match mappings.get_mut(index) {
                        Some(known) => known.0 = mapping,
                        None => mappings.push((mapping, Pair::default())),
                    }
                }
                Entry::Space(space) => _ = programs.insert(space.id, space.program),
                other => self.learn(other),
            }
        }
        for (mapping, sum) in mappings {
            let program = programs.get(&mapping.space).map_or("", String::as_str);
            add(
                self.by_mapping
                    .entry(describe(&mapping, program))
                    .or_default(),
                sum,
                1.0,
            );
        }
        Ok(())
    }

    fn site(&self, name: String, [misses, optimum]: Pair) -> Site {
        let mut site = Site::default();
        (site.name, site.misses) = (name, misses.round() as u64);
        site.excess = (!self.lacks_optimum).then(|| (misses - optimum).round() as i64);
        site
    }

    /// The functions, and the rest. The estimates are scaled so that they add up to the counts.
    pub fn verdict(self) -> (Vec<Site>, Blame) {
        let mut sampled = Pair::default();
        self.by_stack
            .values()
            .for_each(|&it| add(&mut sampled, it, 1.0));
        let factors = [0, 1].map(|it| self.all[it] / sampled[it].max(1.0));
        let mut folded = BTreeMap::<String, f64>::new();
        let mut functions = BTreeMap::<String, Function>::new();
        for (id, own) in &self.by_stack {
            let own = [0, 1].map(|it| own[it] * factors[it]);
            let ids = self.stacks.get(id).into_iter().flatten();
            let frames: Vec<_> = ids.filter_map(|id| self.frames.get(id)).collect();
            let names = frames.iter().rev().map(|it| name(it).replace(';', ","));
            let line = names.reduce(|all, next| all + ";" + &next);
            *folded.entry(line.unwrap_or(UNKNOWN.into())).or_default() += own[0];

            let mut outwards = frames[culprit(&frames)..].iter();
            let frame = outwards.next();
            let own_name = frame.map_or(UNKNOWN.into(), |it| name(it));
            let function = functions.entry(own_name.clone()).or_default();
            add(&mut function.misses, own, 1.0);
            *function
                .lines
                .entry(frame.and_then(|it| line_of(it)))
                .or_default() += own[0];
            *function
                .callers
                .entry(outwards.map(|it| name(it)).find(|it| *it != own_name))
                .or_default() += own[0];
        }
        let commonest = |all: BTreeMap<Option<String>, f64>| {
            all.into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?.0
        };
        let sites = functions.into_iter().map(|(name, mut function)| {
            (function.callers).retain(|_, misses| 2.0 * *misses > function.misses[0]);
            let mut site = self.site(name, function.misses);
            (site.line, site.caller) = (commonest(function.lines), commonest(function.callers));
            site
        });
        let mut blame = Blame::default();
        blame.samples = self.samples;
        blame.mappings =
            ranked((self.by_mapping.iter()).map(|(name, &it)| self.site(name.clone(), it)));
        for (stack, misses) in folded.into_iter().filter(|it| it.1 >= 0.5) {
            blame.folded += &format!("{stack} {}\n", misses.round());
        }
        (ranked(sites), blame)
    }
}

#[derive(Default)]
struct Function {
    misses: Pair,
    lines: BTreeMap<Option<String>, f64>,
    callers: BTreeMap<Option<String>, f64>,
}

fn ranked(sites: impl Iterator<Item = Site>) -> Vec<Site> {
    let mut sites: Vec<_> = sites.filter(|it| it.misses > 0).collect();
    sites.sort_by_key(|it| std::cmp::Reverse(it.misses));
    sites
}

/// Of the functions that the faulting instruction is in, the innermost that is not a library's.
fn culprit(frames: &[&Frame]) -> usize {
    let is_inlined = |it: &&&Frame| (&it.file, it.offset) == (&frames[0].file, frames[0].offset);
    let is_library = |it: &Frame| {
        (it.source.as_ref()).is_some_and(|path| LIBRARIES.iter().any(|it| path.contains(it)))
    };
    let inlined = frames.iter().take_while(is_inlined);
    let outermost = inlined.clone().count().saturating_sub(1);
    inlined
        .clone()
        .position(|it| !is_library(it))
        .unwrap_or(outermost)
}

fn name(frame: &Frame) -> String {
    let file = frame.file.as_deref().and_then(|it| it.rsplit('/').next());
    printable(&match (&frame.function, file) {
        (Some(function), _) => function.clone(),
        (None, Some(file)) => format!("{file}+{:#x}", frame.offset),
        (None, None) => format!("{:#x}", frame.offset),
    })
}

fn line_of(frame: &Frame) -> Option<String> {
    let line = frame.line.filter(|&it| it > 0)?;
    Some(printable(&format!("{}:{line}", frame.source.as_ref()?)))
}

/// Like mappings of one program get the same words.
fn describe(mapping: &Mapping, program: &str) -> String {
    let size = bytes(mapping.length);
    printable(&match (mapping.kind, SharedName::of(mapping)) {
        (_, Some(SharedName { id, path: "", .. })) => format!("shared {id}, {size}"),
        (_, Some(SharedName { path, .. })) => format!("shared {path}, {size}"),
        (MappingKind::Heap, _) => format!("{program}: heap"),
        (MappingKind::Static, _) => format!("{program}: static data"),
        _ => format!("{program}: {size} at {:#x}", mapping.start),
    })
}
