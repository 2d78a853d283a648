//! The programs, functions and mappings that a program's figures are owed to.

use pagewarden_results::{Blame, ProgramShare, Results, Site};

use super::{Grid, Role, Room};
use crate::text::{abridged, bytes, clipped, count, counted, percent};

/// With fewer stacks than this, even the first place is in doubt.
const FEW_SAMPLES: u64 = 50;

/// The grids that follow the studies.
pub(crate) fn grids(results: &Results, room: Room) -> Vec<Grid> {
    let mut grids = Vec::from_iter(programs(&results.programs, room));
    if let Some(blame) = &results.blame {
        grids.push(functions(&results.sites, blame, room));
        let mut mappings = sites("mapping", &blame.mappings, room.parts / 2);
        mappings.caption = Some("Misses by mapping".into());
        grids.extend((!blame.mappings.is_empty()).then_some(mappings));
    }
    grids
}

fn programs(all: &[ProgramShare], room: Room) -> Option<Grid> {
    let sum = |name: String, parts: &[ProgramShare]| {
        let mut sum = ProgramShare::default();
        sum.name = name;
        sum.processes = parts
            .iter()
            .map(|it| it.processes)
            .fold(0, u64::saturating_add);
        sum.largest_bytes = parts.iter().map(|it| it.largest_bytes).max().unwrap_or(0);
        sum.misses = (parts.iter()).try_fold(0u64, |all, it| Some(all.saturating_add(it.misses?)));
        sum
    };
    let total = Some(sum("all".into(), all)).filter(|it| it.processes > 1)?;
    let (shown, others) = all.split_at(if all.len() > room.parts {
        room.parts - 1
    } else {
        all.len()
    });
    let rest = (!others.is_empty()).then(|| sum(format!("{} others", others.len()), others));
    let total = Some(&total).filter(|_| all.len() > 1);
    let lines: Vec<_> = total.into_iter().chain(shown).chain(&rest).collect();
    let mut grid = Grid {
        caption: Some("By program".into()),
        ..Grid::default()
    };
    grid.column("program", Role::Name, &lines, |it| {
        Some(clipped(&it.name, 40))
    });
    grid.figures("processes", &lines, |it| Some(count(it.processes)));
    grid.figures("misses", &lines, |it| it.misses.map(count));
    grid.figures("largest\nfootprint", &lines, |it| {
        Some(bytes(it.largest_bytes))
    });
    Some(grid)
}

fn signed(number: i64) -> String {
    format!(
        "{}{}",
        if number < 0 { "-" } else { "" },
        count(number.unsigned_abs())
    )
}

/// The sites with the most misses, and those with the most excess.
fn sites(title: &str, all: &[Site], most: usize) -> Grid {
    let mut by_excess: Vec<usize> = (0..all.len()).collect();
    by_excess.sort_by_key(|&at| std::cmp::Reverse(all[at].excess));
    by_excess.truncate(most / 3);
    let is_shown = |at: &usize| *at < most || by_excess.contains(at);
    let lines: Vec<_> = (0..all.len()).filter(is_shown).map(|at| &all[at]).collect();
    let total: f64 = all.iter().map(|it| it.misses as f64).sum();
    let mut grid = Grid::default();
    grid.figures("misses", &lines, |it| Some(count(it.misses)));
    grid.figures("share", &lines, |it| {
        Some(percent(it.misses as f64 / total.max(1.0)))
    });
    grid.figures("excess", &lines, |it| it.excess.map(signed));
    grid.column(title, Role::Remark, &lines, |it| {
        let line = it.line.as_deref().and_then(|it| it.rsplit('/').next());
        let whence = match (line, &it.caller) {
            (Some(line), _) => format!(" at {}", clipped(line, 60)),
            (None, Some(caller)) => format!(" from {}", abridged(caller, 100)),
            (None, None) => String::new(),
        };
        Some(abridged(&it.name, 200) + &whence)
    });
    grid
}

fn functions(all: &[Site], blame: &Blame, room: Room) -> Grid {
    let mut grid = sites("function", all, room.parts);
    grid.caption = Some(format!(
        "Misses by function, under {} at {}",
        clipped(&blame.policy, 40),
        bytes(blame.k_bytes)
    ));
    let doubt = if blame.samples < FEW_SAMPLES {
        ", too few to trust"
    } else {
        ""
    };
    grid.footnotes.push(format!(
        "These are estimates, from the stacks of {}{doubt}.",
        counted(blame.samples as usize, "miss")
    ));
    if let Some(worst) = all
        .iter()
        .max_by_key(|it| it.excess)
        .filter(|it| it.excess > Some(0))
    {
        grid.footnotes.push(format!(
            "The excess is what the optimum would not miss there, and is greatest in {}. A better \
             policy could save it; the rest takes another access pattern, or more memory.",
            abridged(&worst.name, 100)
        ));
    }
    grid
}
