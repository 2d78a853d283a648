//! Joins saved results: the shards of a sweep into that sweep, and separate runs side by side.

use std::collections::{BTreeMap, HashSet};

use pagewarden_text::{Message, message};

use crate::fit::listed;
use crate::totals::totals;
use crate::{Provenance, RemarkKind, Results, SCHEMA, Saved, ShardLabel};

/// What to do about a sweep that lacks some shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Missing {
    /// Fail.
    Refuse,
    /// Merge the rest, and mark the results as incomplete.
    Mark,
}

/// Merges results in the order given. Shards may come in any order. An error lists all that is
/// wrong with them, each with its remedy.
pub fn merge(saved: Vec<Saved>, missing: Missing) -> Result<Results, Message> {
    let mut runs: Vec<Saved> = Vec::new();
    let mut shards = Vec::new();
    let mut sweep_at = 0;
    let mut repeats = Vec::new();
    for one in saved {
        if let Some(shard) = one.results.shard.clone() {
            if shards.is_empty() {
                sweep_at = runs.len();
            }
            shards.push((shard, one));
        } else if let Some(same) = runs.iter().find(|run| run.results == one.results) {
            let (file, earlier) = (one.name, same.name.clone());
            repeats.push(RemarkKind::Repeats { file, earlier }.into());
        } else {
            runs.push(one);
        }
    }
    if !shards.is_empty() {
        runs.insert(sweep_at, sweep(shards, missing)?);
    }
    let mut merged = match <[Saved; 1]>::try_from(runs) {
        Ok([only]) => only.results,
        Err(runs) => side_by_side(runs),
    };
    merged.warnings.extend(repeats);
    sum_up(&mut merged);
    Ok(merged)
}

/// Works out what follows from the rows and from the traces that were left out.
pub fn sum_up(results: &mut Results) {
    if results.shard.is_none() {
        results.totals = totals(&results.results);
    }
    if results.failure.is_none() {
        results.failure = lack(results);
    }
}

fn lack(results: &Results) -> Option<String> {
    let names = listed(&results.left_out);
    (!results.left_out.is_empty()).then(|| format!("could not use {names}"))
}

/// Whether nothing failed but whole traces, so that the rows of the others are all there.
pub fn only_lacks_traces(results: &Results) -> bool {
    results.failure == lack(results)
}

fn side_by_side(mut runs: Vec<Saved>) -> Results {
    let mut before = 0usize;
    for Saved { results, .. } in &mut runs {
        if results.provenance.is_empty() {
            results.provenance.push(Provenance::default());
        }
        for row in &mut results.results {
            row.run = Some(before.saturating_add(row.run.unwrap_or(0)));
        }
        before += results.provenance.len();
    }
    concatenated(runs)
}

fn concatenated(parts: Vec<Saved>) -> Results {
    let mut all = Results {
        schema: SCHEMA,
        totals: Vec::new(),
        left_out: Vec::new(),
        results: Vec::new(),
        warnings: Vec::new(),
        notes: Vec::new(),
        failure: None,
        provenance: Vec::new(),
        shard: None,
        coverage: None,
        sizing: None,
        programs: Vec::new(),
        sites: Vec::new(),
        blame: None,
    };
    for Saved { name, results } in parts {
        let only_lacks_traces = only_lacks_traces(&results);
        all.left_out.extend(results.left_out);
        all.results.extend(results.results);
        all.warnings.extend(results.warnings);
        all.notes.extend(results.notes);
        all.provenance.extend(results.provenance);
        if let Some(failure) = results.failure.filter(|_| !only_lacks_traces) {
            all.add_failure(&format!("{name}: {failure}"));
        }
    }
    let mut seen = HashSet::new();
    all.left_out.retain(|source| seen.insert(source.clone()));
    for remarks in [&mut all.warnings, &mut all.notes] {
        let mut seen = HashSet::new();
        remarks.retain(|remark| seen.insert(remark.to_string()));
    }
    all
}

impl Results {
    fn add_failure(&mut self, failure: &str) {
        let earlier = self
            .failure
            .take()
            .map_or(String::new(), |earlier| earlier + "\n");
        self.failure = Some(earlier + failure);
    }
}

fn sweep(shards: Vec<(ShardLabel, Saved)>, missing: Missing) -> Result<Saved, Message> {
    // The sweep that most files belong to is taken as the one meant; of equals, the first.
    let mut files: BTreeMap<(&str, u32), usize> = BTreeMap::new();
    for (shard, _) in &shards {
        *files.entry((&shard.sweep, shard.count)).or_default() += 1;
    }
    let meant = shards
        .iter()
        .rev()
        .max_by_key(|(shard, _)| files[&(&*shard.sweep, shard.count)]);
    let (meant, example) = meant
        .map(|(shard, saved)| (shard.clone(), saved.name.clone()))
        .unwrap_or_default();

    let mut by_index: BTreeMap<u32, Vec<Saved>> = BTreeMap::new();
    let mut problems = Vec::new();
    for (shard, saved) in shards {
        if shard.sweep == meant.sweep && shard.count == meant.count {
            by_index.entry(shard.index).or_default().push(saved);
        } else {
            problems.push(message!(format!(
                "{} (shard {}/{}) is from another sweep than {example}; merge each sweep by itself",
                saved.name, shard.index, shard.count
            )));
        }
    }
    for (index, copies) in by_index.iter().filter(|(_, copies)| copies.len() > 1) {
        let names = listed(&copies.iter().map(|copy| &copy.name).collect::<Vec<_>>());
        problems.push(message!(format!(
            "shard {index}/{} is doubled, in {names}; give it once",
            meant.count
        )));
    }
    let gaps = gaps(by_index.keys().copied(), meant.count);
    if let Some(gaps) = gaps.as_ref().filter(|_| missing == Missing::Refuse) {
        problems.push(message!(
            gaps.clone(),
            "; run what is missing, or pass {partial} to merge the rest"
        ));
    }
    if !problems.is_empty() {
        let all = Message::from("the shards do not make one whole sweep");
        return Err(problems
            .into_iter()
            .fold(all, |all, one| all + "\n  " + one));
    }
    let mut results = concatenated(by_index.into_values().flatten().collect());
    if let Some(gaps) = gaps {
        results.add_failure(&gaps);
    }
    Ok(Saved {
        name: "the sweep".to_owned(),
        results,
    })
}

/// Names the shards from 1 to `count` that are not among `present`, which is sorted. The list has
/// the form that Slurm's `--array` takes.
fn gaps(present: impl Iterator<Item = u32>, count: u32) -> Option<String> {
    let mut ranges = Vec::new();
    let (mut next, mut absent) = (1, 0);
    for index in present.map(u64::from).chain([u64::from(count) + 1]) {
        match index - next {
            0 => {}
            1 => ranges.push(next.to_string()),
            _ => ranges.push(format!("{next}-{}", index - 1)),
        }
        absent += index - next;
        next = index + 1;
    }
    match absent {
        0 => None,
        1 => Some(format!("shard {} of {count} is missing", ranges[0])),
        _ => Some(format!(
            "shards {} of {count} are missing",
            ranges.join(",")
        )),
    }
}
