//! The chart of ratio against k, with both on log scales.

use crate::{SIZES, Series};

/// The policies that are drawn, each with its colour.
const SHOWN: [(&str, &str); 4] = [
    ("lru", "#0072b2"),
    ("random", "#8c564b"),
    ("marking", "#d55e00"),
    ("online-min", "#007f5f"),
];
const GREY: &str = "#555";

fn x(k: usize) -> f64 {
    60.0 + 95.0 * ((k as f64).log2() - 1.0)
}

fn y(ratio: f64) -> f64 {
    370.0 - 55.0 * ratio.log2()
}

fn text(x: f64, y: f64, anchor: &str, colour: &str, words: impl std::fmt::Display) -> String {
    format!("<text x='{x:.0}' y='{y:.0}' text-anchor='{anchor}' fill='{colour}'>{words}</text>\n")
}

pub fn draw(table: &[Series]) -> String {
    let (left, right) = (x(SIZES[0]), x(SIZES[SIZES.len() - 1]));
    let mut svg = String::from(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 680 420' font-family='sans-serif' \
         font-size='13'>\n<rect width='680' height='420' fill='white'/>\n",
    );
    svg += &text(
        left,
        20.0,
        "start",
        "black",
        "Worst measured ratio to the optimum",
    );
    svg += &text(
        (left + right) / 2.0,
        410.0,
        "middle",
        "black",
        "k, in pages",
    );
    for tick in [1].into_iter().chain(SIZES) {
        let level = y(tick as f64);
        svg += &format!("<path d='M{left} {level}H{right}' stroke='#ddd'/>\n");
        svg += &text(left - 12.0, level + 4.0, "end", GREY, tick);
    }
    svg.extend(SIZES.map(|k| text(x(k), 390.0, "middle", GREY, k)));

    let mut labels = Vec::new();
    for series in table {
        let shown = SHOWN.iter().find(|(name, _)| *name == series.name);
        let (colour, style) = match (series.proven, shown) {
            (None, _) => (GREY, "stroke-width='2.5' stroke-dasharray='2 5'"),
            (_, Some(&(_, colour))) => (colour, "stroke-width='1.5'"),
            _ => continue,
        };
        let points = SIZES
            .iter()
            .zip(series.ratios)
            .map(|(&k, ratio)| (x(k), y(ratio)));
        let line: String = points
            .clone()
            .map(|(x, y)| format!("{x:.1},{y:.1} "))
            .collect();
        svg += &format!("<polyline points='{line}' fill='none' stroke='{colour}' {style}/>\n");
        for (x, y) in points.filter(|_| shown.is_some()) {
            svg += &format!("<circle cx='{x:.1}' cy='{y:.1}' r='3.5' fill='{colour}'/>\n");
        }
        labels.push((y(series.ratios[SIZES.len() - 1]), colour, series.name));
    }

    // Lines that end together get their labels one under another.
    labels.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut level = 0.0_f64;
    for (end, colour, name) in labels {
        level = end.max(level + 15.0);
        svg += &text(right + 12.0, level, "start", colour, name);
    }
    svg + "</svg>\n"
}
