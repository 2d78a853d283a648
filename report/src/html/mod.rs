//! Results as one page of a bounded size, with no script and nothing to fetch.

mod axis;
mod chart;
mod files;
mod latency;
mod map;
mod misses;
mod scores;
mod style;
mod totals;

use std::io::{self, Write};

use pagewarden_results::{Provenance, Results, Sizing};

use self::chart::Chart;
pub use self::files::each_chart;
use crate::study::Study;
use crate::summary::{self, Grid, Role, Room};
use crate::text::{clipped, counted};
use crate::{finding, sizing};

/// The bytes that the studies may take. All else on the page is bounded by under a million.
const BUDGET: usize = 3_800_000;
const ROOM: Room = Room {
    lines: 256,
    sizes: 100,
    processes: 256,
    parts: 15,
};
/// The most warnings, notes and commands that are shown.
const MOST_REMARKS: usize = 30;
const LONGEST_REMARK: usize = 1500;
/// A table of more lines starts folded.
const LINES_IN_VIEW: usize = 20;

/// Text that stays text inside an element or a quoted attribute.
fn escaped(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;");
    text.replace('>', "&gt;").replace('"', "&quot;")
}

/// A user's text of any length, with its line breaks.
fn remark(text: &str) -> String {
    let lines: Vec<&str> = text.lines().map(str::trim).collect();
    // The separator is one that `clipped` leaves alone and that no message uses.
    escaped(&clipped(&lines.join("⏎"), LONGEST_REMARK)).replace('⏎', "<br>")
}

fn footnotes(notes: &[String]) -> String {
    if notes.is_empty() {
        return String::new();
    }
    format!("<p class=\"small\">{}</p>\n", escaped(&notes.join(" ")))
}

fn remarks(class: &str, label: &str, all: &[impl ToString]) -> String {
    let mut shown: Vec<String> = all
        .iter()
        .take(MOST_REMARKS)
        .map(|text| remark(&text.to_string()))
        .collect();
    if all.len() > MOST_REMARKS {
        shown.push(format!(
            "{} more are in the JSON.",
            all.len() - MOST_REMARKS
        ));
    }
    let paragraph = |text| format!("<p class=\"{class}\"><b>{label}:</b> {text}</p>\n");
    shown.into_iter().map(paragraph).collect()
}

fn table(grid: &Grid) -> String {
    let class = |role| match role {
        Role::Name | Role::Remark | Role::Command => " class=\"text\"",
        Role::Index | Role::Figure => "",
    };
    let mut html = String::from("<div class=\"scroll\" tabindex=\"0\"><table>\n<tr>");
    for column in &grid.columns {
        let title = column.title.replace("-\n", "-").replace(":\n", ":");
        html += &format!(
            "<th scope=\"col\"{}>{}</th>",
            class(column.role),
            escaped(&title)
        );
    }
    for line in 0..grid.lines() {
        html += if grid.best.contains(&line) {
            "</tr>\n<tr class=\"best\">"
        } else {
            "</tr>\n<tr>"
        };
        for column in &grid.columns {
            html += &format!(
                "<td{}>{}</td>",
                class(column.role),
                escaped(&column.cells[line])
            );
        }
    }
    html += "</tr>\n</table></div>\n";
    html += &footnotes(&grid.footnotes);
    let caption = grid.caption.as_deref().map(escaped);
    match caption {
        _ if grid.lines() > LINES_IN_VIEW => {
            let caption = caption.unwrap_or_else(|| "Table".to_owned());
            let lines = counted(grid.lines(), "line");
            format!("<details><summary>{caption} ({lines})</summary>\n{html}</details>\n")
        }
        Some(caption) => format!("<h3>{caption}</h3>\n{html}"),
        None => html,
    }
}

fn charts_of(study: &Study, sizing: Option<&Sizing>) -> Vec<Chart> {
    let slowdown = sizing.and_then(|sizing| scores::slowdown_by_size(study, sizing));
    let others = [scores::charts, misses::charts, latency::charts, map::charts];
    slowdown
        .into_iter()
        .chain(others.iter().flat_map(|charts| charts(study)))
        .collect()
}

/// The totals of several traces, if there are any.
fn totals_section(results: &Results) -> io::Result<String> {
    let Some(heading) = summary::totals::heading(results) else {
        return Ok(String::new());
    };
    let figures: io::Result<String> = totals::charts(results).iter().map(Chart::figure).collect();
    let tables: String = summary::totals::grids(results, ROOM)
        .iter()
        .map(table)
        .collect();
    Ok(format!(
        "<section>\n<h2>{heading}</h2>\n<div class=\"charts\">\n{}</div>\n{tables}</section>\n",
        figures?
    ))
}

/// A study, in about `room` bytes or less unless even its charts take more.
fn section(
    study: &Study,
    sizing: Option<&Sizing>,
    with_finding: bool,
    room: usize,
) -> io::Result<String> {
    let source = escaped(&clipped(&study.first().source, 300));
    let facts = escaped(&summary::facts(study));
    let mut html = format!("<section>\n<h2>{source}</h2>\n<p class=\"small\">{facts}</p>\n");
    if with_finding {
        html += &format!(
            "<p class=\"finding\">{}</p>\n",
            escaped(&finding::of(study, "Here "))
        );
    }
    if let Some(sizing) = sizing {
        html += &table(&sizing::grid(sizing, study, ROOM));
        html += &footnotes(&[sizing::terms(sizing)]);
    }
    html += "<div class=\"charts\">\n";
    for chart in charts_of(study, sizing) {
        html += &chart.figure()?;
    }
    html += "</div>\n";
    for table in summary::grids(study, ROOM).iter().map(table) {
        if html.len() + table.len() > room {
            html += &footnotes(&["More tables are left out, to keep the page small.".to_owned()]);
            break;
        }
        html += &table;
    }
    Ok(html + "</section>\n")
}

/// Each command, under the machine that ran it. A machine is named again only if it differs.
fn provenance(runs: &[Provenance]) -> String {
    let runs: Vec<&Provenance> = runs
        .iter()
        .filter(|run| **run != Provenance::default())
        .collect();
    let mut html = String::from("<footer>\n<h2>How this was made</h2>\n");
    if runs.is_empty() {
        return html + "<p>The saved results do not say.</p>\n</footer>\n";
    }
    html += "<dl>\n";
    let mut before: [String; 4] = Default::default();
    for run in runs.iter().take(MOST_REMARKS) {
        if !run.command.is_empty() {
            let command = remark(&run.command);
            html += &format!("<dt>Command</dt><dd><code>{command}</code></dd>\n");
        }
        let seed = run.seed.map(|seed| seed.to_string()).unwrap_or_default();
        let values =
            [&seed, &run.kernel, &run.machine, &run.version].map(|value| clipped(value, 200));
        for (at, name) in ["Seed", "Kernel", "Machine", "Version"]
            .into_iter()
            .enumerate()
        {
            if !values[at].is_empty() && values != before {
                html += &format!("<dt>{name}</dt><dd>{}</dd>\n", escaped(&values[at]));
            }
        }
        before = values;
    }
    html += "</dl>\n";
    if runs.len() > MOST_REMARKS {
        html += &footnotes(&[format!(
            "{} more commands are in the JSON.",
            runs.len() - MOST_REMARKS
        )]);
    }
    html + "</footer>\n"
}

pub(crate) fn write(results: &Results, out: &mut dyn Write) -> io::Result<()> {
    let studies = Study::all(results);
    let mut sections = totals_section(results)?;
    let mut shown = 0;
    for study in &studies {
        let room = BUDGET.saturating_sub(sections.len());
        let section = section(
            study,
            sizing::of(results, &studies),
            studies.len() > 1 && finding::is_whole(results),
            room.saturating_sub(200),
        )?;
        if section.len() > room {
            break;
        }
        sections += &section;
        shown += 1;
    }
    if let parts @ [_, ..] = &summary::parts::grids(results, ROOM)[..] {
        let tables: String = parts.iter().map(table).collect();
        sections += &format!("<section>\n<h2>Its parts</h2>\n{tables}</section>\n");
    }
    let mut alerts = remarks("failure", "Incomplete", results.failure.as_slice());
    if shown < studies.len() {
        let left_out = format!(
            "To keep this page small it shows {shown} of {} sources. The finding covers them all, and so do --csv and --json.",
            studies.len()
        );
        alerts += &remarks("warning", "Shortened", &[left_out]);
    }
    alerts += &remarks("warning", "Warning", &results.warnings);

    let subject = match &studies[..] {
        [only] => clipped(&only.first().source, 60),
        _ => counted(studies.len(), "source"),
    };
    write!(
        out,
        include_str!("page.html"),
        title = escaped(&subject),
        style = include_str!("page.css"),
        finding = escaped(&finding::overall(results, &studies)),
        alerts = alerts,
        sections = sections,
        notes = remarks("small", "Note", &results.notes),
        provenance = provenance(&results.provenance),
    )
}
