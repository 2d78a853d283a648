//! Each chart as an SVG file that stands alone, with its title, legend and notes.

use std::collections::HashSet;
use std::io;

use pagewarden_results::Results;

use super::chart::{Chart, WIDTH, swatch};
use super::{charts_of, escaped, totals};
use crate::sizing;
use crate::study::{Study, for_people};
use crate::summary;
use crate::text::{abridged, width, wrapped};

const MARGIN: u32 = 16;
const LINE: u32 = 34;
/// The width of a letter at the legend's size, at the most.
const LETTER: u32 = 13;
const SWATCH: u32 = 60;

/// Calls `save` with a file name and the SVG of each chart that the page has.
pub fn each_chart(
    results: &Results,
    mut save: impl FnMut(&str, &str) -> io::Result<()>,
) -> io::Result<()> {
    let results = for_people(results);
    let studies = Study::all(&results);
    let mut taken = HashSet::new();
    let mut save_all = |prefix: &str, subject: &str, charts: Vec<Chart>| {
        charts.iter().try_for_each(|chart| {
            let stem = slug(&format!("{prefix} {}", chart.title));
            let mut names = (1..).map(|copy| match copy {
                1 => format!("{stem}.svg"),
                _ => format!("{stem}-{copy}.svg"),
            });
            let name = names
                .find(|name| taken.insert(name.clone()))
                .unwrap_or_default();
            save(
                &name,
                &standalone(chart, subject, results.failure.is_some())?,
            )
        })
    };
    if let Some(heading) = summary::totals::heading(&results) {
        save_all("", &heading, totals::charts(&results))?;
    }
    for study in &studies {
        let source = &study.first().source;
        let file = source.rsplit('/').next().filter(|_| studies.len() > 1);
        let prefix: String = file.unwrap_or_default().chars().take(60).collect();
        save_all(
            &prefix,
            source,
            charts_of(study, sizing::of(&results, &studies)),
        )?;
    }
    Ok(())
}

/// Letters and digits joined by dashes, which no shell or file system takes for anything else.
fn slug(text: &str) -> String {
    let words = text
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty());
    let mut slug = words.collect::<Vec<_>>().join("-").to_ascii_lowercase();
    slug.truncate(160);
    slug
}

fn standalone(chart: &Chart, subject: &str, incomplete: bool) -> io::Result<String> {
    let text = |x: u32, y: u32, style: &str, words: &str| {
        format!(
            "<text x=\"{x}\" y=\"{}\" {style}>{}</text>\n",
            y + 24,
            escaped(words)
        )
    };
    let nested =
        |x: u32, y: u32, svg: &str| format!("<g transform=\"translate({x} {y})\">{svg}</g>\n");
    let (small, room) = (
        "font-size=\"20\" fill=\"#56606e\"",
        ((WIDTH - 2 * MARGIN) / 11) as usize,
    );
    let (mut body, mut y) = (String::new(), MARGIN);
    for line in wrapped(&chart.title, 48) {
        body += &text(MARGIN, y, "font-size=\"26\" font-weight=\"bold\"", line);
        y += LINE;
    }
    let mark = if incomplete { "INCOMPLETE: " } else { "" };
    body += &text(
        MARGIN,
        y,
        small,
        &format!("{mark}{}", abridged(subject, room - mark.len())),
    );
    y += LINE;
    body += &nested(0, y, &chart.svg().map_err(io::Error::other)?);
    y += chart.height();

    let mut x = MARGIN;
    for (key, name) in &chart.legend {
        let lines = wrapped(name, ((WIDTH - 2 * MARGIN - SWATCH) / LETTER) as usize);
        let wide = SWATCH + LETTER * width(name) as u32 + MARGIN;
        if x > MARGIN && x + wide > WIDTH {
            (x, y) = (MARGIN, y + LINE);
        }
        body += &nested(x, y + 2, &swatch(key).map_err(io::Error::other)?);
        for (at, line) in lines.into_iter().enumerate() {
            y += if at > 0 { LINE } else { 0 };
            body += &text(x + SWATCH, y, "font-size=\"22\"", line);
        }
        x += wide;
    }
    y += if chart.legend.is_empty() { 0 } else { LINE };
    for line in wrapped(&chart.notes.join(" "), room) {
        body += &text(MARGIN, y, small, line);
        y += LINE - 6;
    }
    let (height, title) = (y + MARGIN, escaped(&chart.title));
    let svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
         viewBox=\"0 0 {WIDTH} {height}\" font-family=\"sans-serif\" fill=\"#1c2430\">\n\
         <title>{title}</title>\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}</svg>\n"
    );
    // HTML allows these two in text, and XML does not.
    Ok(svg.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}"))
}
