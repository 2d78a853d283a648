//! The processes of a program that each had a k: their total, and then each program's.

use std::collections::{BTreeMap, HashSet};

use pagewarden_results::{Row, from_program_on, program_of};

use super::{Grid, Role, Room, optimum_cell, ratio_cell};
use crate::figures::Figures;
use crate::prefetch;
use crate::study::{Study, total};
use crate::text::{clipped, count, mean, time};

/// The rows of each program, costliest first in both.
fn by_program<'a>(processes: &[&'a Row]) -> Vec<Vec<&'a Row>> {
    let mut groups = BTreeMap::<&str, Vec<&Row>>::new();
    for &row in processes {
        groups.entry(program_of(&row.source)).or_default().push(row);
    }
    let mut groups: Vec<_> = groups.into_values().collect();
    (groups.iter_mut()).for_each(|rows| rows.sort_by(|a, b| b.cost.total_cmp(&a.cost)));
    let cost = |rows: &[&Row]| rows.iter().map(|row| row.cost).sum::<f64>();
    groups.sort_by(|a, b| cost(b).total_cmp(&cost(a)));
    groups
}

fn figures(grid: &mut Grid, study: &Study, rows: &[&Row]) {
    let prefetches = prefetch::is_in(study);
    let title = if prefetches { "waits" } else { "misses" };
    grid.figures(title, rows, |row| Some(mean(row.misses)));
    grid.figures("loads", rows, |row| {
        prefetches.then(|| mean(prefetch::loads(row)))
    });
    if rows.iter().any(|row| row.heavy_cost.is_some()) {
        grid.figures("cost", rows, |row| Some(mean(row.cost)));
    }
    grid.figures("optimum", rows, optimum_cell);
    grid.figures("ratio", rows, ratio_cell);
    grid.figures("p99", rows, |row| {
        Some(time(row.miss_latency()?.p99 as f64))
    });
}

fn caption(what: &str, study: &Study, row: &Row) -> String {
    match study.rows().count() {
        1 => what.to_owned(),
        _ => format!(
            "{what}, under {} at k = {}",
            clipped(&row.policy, 40),
            row.size()
        ),
    }
}

/// The total, and a line for each program. `None` if there is only one.
pub(super) fn programs(study: &Study, processes: &[&Row], room: Room) -> Option<Grid> {
    let groups = Some(by_program(processes)).filter(|it| it.len() > 1)?;
    let shown = if groups.len() > room.parts {
        room.parts - 1
    } else {
        groups.len()
    };
    let line = |name: String, rows: &[&Row]| {
        let pids: HashSet<_> = rows.iter().map(|row| row.pid()).collect();
        (name, pids.len() as u64, total(rows))
    };
    let mut lines = vec![line("all".into(), processes)];
    let name = |rows: &[&Row]| clipped(program_of(&rows[0].source), 40);
    lines.extend(groups[..shown].iter().map(|rows| line(name(rows), rows)));
    if let others @ [_, ..] = &groups[shown..] {
        lines.push(line(format!("{} others", others.len()), &others.concat()));
    }
    let lines: Vec<_> = lines.iter().collect();
    let mut grid = Grid {
        caption: Some(caption("By program", study, processes[0])),
        ..Grid::default()
    };
    grid.column("program", Role::Name, &lines, |line| Some(line.0.clone()));
    grid.figures("processes", &lines, |line| Some(count(line.1)));
    figures(
        &mut grid,
        study,
        &lines.iter().map(|line| &line.2).collect::<Vec<_>>(),
    );
    Some(grid)
}

/// A line for each process, or for the costliest if there are many, program by program.
pub(super) fn grid(study: &Study, processes: &[&Row], room: Room) -> Grid {
    let mut grid = Grid {
        caption: Some(caption("By process", study, processes[0])),
        ..Grid::default()
    };
    let (mut shown, mut rest) = (processes.to_vec(), None);
    if shown.len() > room.processes {
        shown.sort_by(|a, b| b.cost.total_cmp(&a.cost));
        let others = shown.split_off(room.processes - 1);
        rest.insert(total(&others)).source =
            format!("the other {} together", count(others.len() as u64));
        let note = "These are the costliest processes; --csv and --json give them all.";
        grid.footnotes.push(note.to_owned());
    }
    let rows: Vec<&Row> = by_program(&shown)
        .into_iter()
        .flatten()
        .chain(&rest)
        .collect();
    grid.column("pid", Role::Index, &rows, |row| {
        Some(row.pid()?.to_string())
    });
    figures(&mut grid, study, &rows);
    grid.column("command", Role::Command, &rows, |row| {
        let mark = if row.incomplete { "(incomplete) " } else { "" };
        let command = from_program_on(&row.source);
        // The end of a long line is cut off.
        let command = match command.strip_suffix(" (before exec)") {
            Some(words) => format!("(before exec) {words}"),
            None => command.to_string(),
        };
        Some(format!("{mark}{}", clipped(&command, 120)))
    });
    grid
}
