//! What is special about a trace that the pager captured.

use pagewarden_analysis::Switch;
use pagewarden_policy::Recipe;
use pagewarden_report::count;
use pagewarden_trace::{Capture, Window, printable};

use super::Job;
use super::sweep::Entrant;
use crate::cli::usage;

/// Below this many windows' worth of pages, hidden hits can move the results by more than 1%.
const WINDOWS_FOR_TRUST: usize = 4;

/// The policies for a replay at the run's own sizes. The run's policy repeats its recorded
/// changes; any other that the user named follows only the changes of k.
pub fn entrants(job: &Job<'_>, capture: &Capture, policy: &str) -> anyhow::Result<Vec<Entrant>> {
    let selection = &job.args.selection;
    let recipes = if selection.policy.is_empty() {
        vec![recorded(job, capture, policy)?]
    } else {
        job.recipes.clone()
    };
    let entrant = |recipe: Recipe| {
        let as_ran = recipe.name() == policy;
        let mut k = capture.header.k;
        let mut switches = Vec::new();
        for change in &capture.changes {
            let resized = k.replace(change.k) != Some(change.k);
            let recipe = match (as_ran, resized) {
                (true, _) => recorded(job, capture, &change.policy)?,
                (false, true) => recipe.clone(),
                (false, false) => continue,
            };
            let (at, k) = (change.at as usize, change.k);
            switches.push(Switch { at, k, recipe });
        }
        let mut entrant = Entrant::new(recipe, switches, selection, as_ran);
        entrant.seed = selection.seed.unwrap_or(capture.header.seed);
        Ok(entrant)
    };
    recipes.into_iter().map(entrant).collect()
}

/// A policy that the file names. Loading a plugin runs its code, so a file is never enough to
/// load one: it must be among those that the user named.
fn recorded(job: &Job<'_>, capture: &Capture, name: &str) -> anyhow::Result<Recipe> {
    if let Some(named) = job.recipes.iter().find(|recipe| recipe.name() == name) {
        return Ok(named.clone());
    }
    Recipe::builtin(name).map_err(|_| {
        let shown = printable(name);
        if !name.starts_with("plugin:") {
            return usage(format!(
                "it ran under `{shown}`, which is not built in\n  \
                 give -k and --policy to replay it under others"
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
        usage(format!(
            "it ran under `{shown}`, and a plugin is never loaded on a trace's word\n  \
             if you trust that plugin, name it in --policy{after}"
        ))
    })
}

/// Whether a replay of the run's own policy, seed and weights gave the live count: a note if it
/// did, and a warning if not.
pub fn agreement(capture: &Capture, misses: u64) -> Result<String, String> {
    let live = capture.misses.count();
    if live == misses {
        return Ok(format!(
            "replayed as it ran, it repeats the run's {} misses",
            count(live)
        ));
    }
    let cause = match capture.summary.as_ref().map_or(0, |it| it.overrides) {
        0 => {
            "the policy is not the one that ran, or its choices depend on more than its seed".into()
        }
        overrides => format!(
            "the pager overrode {} victims to keep the run moving",
            count(overrides)
        ),
    };
    let (live, misses) = (count(live), count(misses));
    Err(format!(
        "the run had {live} misses and its replay has {misses}: {cause}"
    ))
}

/// The recorded changes, in words.
pub fn changes(capture: &Capture) -> Option<String> {
    const SHOWN: usize = 5;
    let mut words: Vec<String> = (capture.changes.iter().take(SHOWN))
        .map(|to| {
            format!(
                "to {} with k = {} after {} faults",
                to.policy,
                to.k,
                count(to.at)
            )
        })
        .collect();
    if let Some(more @ 1..) = capture.changes.len().checked_sub(SHOWN) {
        words.push(format!("and {more} more times"));
    }
    (!words.is_empty()).then(|| format!("the run changed {}", words.join(", ")))
}

/// What the capture lacks, as a note.
pub fn hidden_hits(capture: &Capture) -> String {
    let lacks = match (widest_window(capture), capture.header.window) {
        (Some(1), _) => "a window of 1 page hid only immediate repeats".to_owned(),
        (Some(pages), Window::Auto) => {
            format!("an automatic window hid hits on up to {pages} pages")
        }
        (Some(pages), _) => format!("a window of {pages} pages hid the hits on them"),
        (None, Window::Auto) => "an automatic window of unknown size hid some hits".to_owned(),
        (None, _) => "with no window, only the hits that the policy asked for were seen".to_owned(),
    };
    format!(
        "the optimum is that of the captured faults, and a lower bound for the full stream: {lacks}"
    )
}

/// A warning if the hidden hits may matter at one of these sizes.
pub fn doubt(capture: &Capture, sizes: &[usize]) -> Option<String> {
    let Some(window) = widest_window(capture) else {
        return Some(
            "it may lack any number of hits, so other policies and sizes than the run's may do \
             far worse on the full stream; capture it with --window N"
                .into(),
        );
    };
    let trusted = window.saturating_mul(WINDOWS_FOR_TRUST);
    (window > 1 && sizes.iter().any(|&k| k < trusted)).then(|| {
        format!(
            "below k = {trusted}, the hits that its window of {window} pages hid may matter, and \
             the full stream may miss far more; capture it with a smaller --window"
        )
    })
}

fn widest_window(capture: &Capture) -> Option<usize> {
    match (&capture.summary, capture.header.window) {
        (Some(summary), _) => summary.widest_window,
        (None, Window::Pages(pages)) => Some(pages),
        (None, _) => None,
    }
}
