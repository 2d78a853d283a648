//! What is special about a trace that the pager captured.

use pagewarden_analysis::Switch;
use pagewarden_policy::{Prefetch, Recipe};
use pagewarden_results::RemarkKind;
use pagewarden_text::{message, printable};
use pagewarden_trace::{Capture, Trace, Window};

use super::doubt::Hidden;
use super::sweep::Entrant;
use crate::Policies;
use crate::error::{Result, usage};

/// Below this many windows' worth of pages, hidden hits can move the results by more than 1%.
const WINDOWS_FOR_TRUST: usize = 4;

/// The policies for a replay at the run's own sizes. The run's policy repeats its recorded
/// changes; any other that the user named follows only the changes of k.
pub fn entrants(policies: &Policies, capture: &Capture, policy: &str) -> Result<Vec<Entrant>> {
    let recipes = match policies.recipes() {
        [] => vec![recorded(policies, capture, policy)?],
        named => named.to_vec(),
    };
    let entrant = |recipe: Recipe| {
        let as_ran = recipe.name() == policy;
        let mut k = capture.header.k;
        let mut switches = Vec::new();
        for change in &capture.changes {
            let resized = k.replace(change.k) != Some(change.k);
            let recipe = match (as_ran, resized) {
                (true, _) => recorded(policies, capture, &change.policy)?,
                (false, true) => recipe.clone(),
                (false, false) => continue,
            };
            let (at, k) = (change.at as usize, change.k);
            switches.push(Switch { at, k, recipe });
        }
        let mut entrant = Entrant::new(recipe, switches, policies, as_ran);
        entrant.seed = policies.seed.unwrap_or(capture.header.seed);
        Ok(entrant)
    };
    recipes.into_iter().map(entrant).collect()
}

/// A policy that the file names. Loading a plugin runs its code, so a file is never enough to
/// load one: it must be among those that the user named.
fn recorded(policies: &Policies, capture: &Capture, name: &str) -> Result<Recipe> {
    if let Some(named) = policies
        .recipes()
        .iter()
        .find(|recipe| recipe.name() == name)
    {
        return Ok(named.clone());
    }
    Recipe::builtin(name).map_err(|_| {
        let shown = printable(name);
        if !name.starts_with("plugin:") && !name.starts_with("python:") {
            return usage(message!(
                format!("it ran under `{shown}`, which is not built in"),
                "\n  give {k} and {policy} to replay it under others"
            ));
        }
        let first = capture
            .header
            .policy
            .as_deref()
            .filter(|&first| first != name);
        let after = first.map_or(String::new(), |first| {
            format!(" after `{}`", printable(first))
        });
        usage(message!(
            format!("it ran under `{shown}`, and a plugin is never loaded on a trace's word"),
            "\n  if you trust that plugin, name it in {policy}",
            after
        ))
    })
}

/// The prefetcher of the run that made a trace.
pub fn prefetcher(trace: &Trace) -> Result<Prefetch> {
    let Some(name) = &trace.circumstances.prefetcher else {
        return Ok(Prefetch::default());
    };
    name.parse().map_err(|_| {
        let shown = printable(name);
        usage(message!(
            format!("it ran with the prefetcher `{shown}`, which is not built in"),
            "\n  give {prefetch} to replay it with another, or with none"
        ))
    })
}

/// Whether a replay of the run's own policy, seed and weights gave the live count: a note if it
/// did, and a warning if not.
pub fn agreement(capture: &Capture, replayed: u64) -> Result<RemarkKind, RemarkKind> {
    let live = capture.misses.count();
    if live == replayed {
        return Ok(RemarkKind::RepeatsRun { misses: live });
    }
    let overrides = capture.summary.as_ref().map_or(0, |it| it.overrides);
    Err(RemarkKind::DiffersFromRun {
        live,
        replayed,
        overrides,
    })
}

/// The recorded changes, as a note.
pub fn changes(capture: &Capture) -> Option<RemarkKind> {
    let changes = capture.changes.iter();
    let changes: Vec<_> = changes.map(|to| (to.policy.clone(), to.k, to.at)).collect();
    (!changes.is_empty()).then_some(RemarkKind::Changes(changes))
}

/// What the capture lacks, as a note.
pub fn hidden_hits(capture: &Capture, scale: usize) -> RemarkKind {
    RemarkKind::HiddenHits {
        window: widest_window(capture).map(|pages| pages.saturating_mul(scale)),
        auto: capture.header.window == Window::Auto,
    }
}

/// A warning if the hidden hits may matter at one of these sizes.
pub fn doubt(capture: &Capture, scale: usize, sizes: &[usize]) -> Option<RemarkKind> {
    let Some(window) = widest_window(capture) else {
        return Some(RemarkKind::AnyHitsHidden);
    };

    let trusted = window.saturating_mul(WINDOWS_FOR_TRUST);
    // The rows of a sample always have a range, which says more.
    let may_matter = scale == 1 && window > 1 && sizes.iter().any(|&k| k < trusted);
    may_matter.then_some(RemarkKind::WindowTooWide { window, trusted })
}

/// The hits that a capture lacks, as far as they matter to a policy at a size.
pub fn hidden(capture: &Capture, is_lru: bool, k: usize) -> Hidden {
    match widest_window(capture) {
        // LRU watches nothing, and keeps the pages of the window.
        Some(window) if window <= 1 || is_lru && window <= k => Hidden::Nothing,
        Some(window) => Hidden::Window(window),
        None => Hidden::Any,
    }
}

/// What a reader must know of the way that a trace was made, as notes.
pub fn circumstances(trace: &Trace) -> impl Iterator<Item = RemarkKind> {
    let (run, pages) = (&trace.circumstances, trace.catalog.len() as u64);
    let requests = run.start_up as u64 * trace.scale();
    [
        run.one_in
            .map(|one_in| RemarkKind::Sampled { one_in, pages }),
        run.was_attached.then_some(RemarkKind::Attached),
        (requests > 0).then_some(RemarkKind::StartUp { requests }),
    ]
    .into_iter()
    .flatten()
}

fn widest_window(capture: &Capture) -> Option<usize> {
    match (&capture.summary, capture.header.window) {
        (Some(summary), _) => summary.widest_window,
        (None, Window::Pages(pages)) => Some(pages),
        (None, _) => None,
    }
}
