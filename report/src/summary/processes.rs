//! A line for each process of a program, or for the busiest if there are many.

use pagewarden_results::Row;

use super::{Grid, Role, Room, optimum_cell, ratio_cell};
use crate::figures::Figures;
use crate::prefetch;
use crate::study::{Study, total};
use crate::text::{abridged, clipped, count, mean, time};

pub(super) fn grid(study: &Study, processes: &[&Row], room: Room) -> Grid {
    let mut order: Vec<usize> = (0..processes.len()).collect();
    let mut grid = Grid::default();
    let mut rest = None;
    if processes.len() > room.processes {
        order.sort_by(|&a, &b| processes[b].cost.total_cmp(&processes[a].cost));
        let others = order.split_off(room.processes - 1);
        let others: Vec<&Row> = others.into_iter().map(|at| processes[at]).collect();
        rest.insert(total(&others)).source =
            format!("the other {} together", count(others.len() as u64));
        let note = "These are the costliest processes; --csv and --json give them all.";
        grid.footnotes.push(note.to_owned());
    }
    let rows: Vec<&Row> = order
        .into_iter()
        .map(|at| processes[at])
        .chain(&rest)
        .collect();

    if study.rows().count() > 1 {
        let (policy, k) = (clipped(&rows[0].policy, 40), rows[0].size());
        grid.caption = Some(format!("Processes under {policy} at k = {k}"));
    }
    grid.column("pid", Role::Index, &rows, |row| {
        Some(row.pid()?.to_string())
    });
    let prefetches = prefetch::is_in(study);
    let title = if prefetches { "waits" } else { "misses" };
    grid.figures(title, &rows, |row| Some(mean(row.misses)));
    grid.figures("loads", &rows, |row| {
        prefetches.then(|| mean(prefetch::loads(row)))
    });
    if rows.iter().any(|row| row.heavy_cost.is_some()) {
        grid.figures("cost", &rows, |row| Some(mean(row.cost)));
    }
    grid.figures("optimum", &rows, optimum_cell);
    grid.figures("ratio", &rows, ratio_cell);
    grid.figures("p99", &rows, |row| {
        Some(time(row.miss_latency()?.p99 as f64))
    });
    grid.column("command", Role::Remark, &rows, |row| {
        let mark = if row.incomplete { "(incomplete) " } else { "" };
        Some(format!("{mark}{}", abridged(&row.source, 120)))
    });
    grid
}
