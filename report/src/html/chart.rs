//! Draws marks between two axes as SVG, with plotters.

use std::io;
use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::Axis;
use super::escaped;
use super::style::{FLOOR, INK, Look, MUTED, RULE};
use crate::text::width;

/// A unit is about half a pixel on a phone, since plotters rounds to whole units.
pub(super) const WIDTH: u32 = 800;
const HEIGHT: u32 = 540;
/// plotters divides a font's size by 1.24.
const FONT: (&str, u32) = ("sans-serif", 32);
const LETTER: u32 = 15;
const TITLE_ROOM: u32 = 44;

pub(super) type Point = (f64, f64);
type Canvas<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn<T> = Result<T, DrawingAreaErrorKind<io::Error>>;

/// Something to draw, in the units of the axes.
pub(super) enum Mark {
    Line(Vec<Point>, RGBColor),
    Dashed(Vec<Point>, RGBColor),
    Area(Vec<Point>, RGBColor),
    /// A band of some thickness between two points of one height.
    Bar(Point, Point, RGBColor),
    /// A line with a cap at each end.
    Whisker(Point, Point, RGBColor),
    Marker(Point, Look),
    /// Text to the right of a point.
    After(Point, String),
    /// Text above and to the left of a point.
    Above(Point, String),
}

/// What a legend explains.
pub(super) enum Key {
    Series(Look),
    Floor,
    Line,
    Dashed,
    Patch(RGBColor),
}

pub(super) struct Chart {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub marks: Vec<Mark>,
    pub legend: Vec<(Key, String)>,
    pub notes: Vec<String>,
    /// How many names the y axis has, if it has names and not amounts.
    pub lanes: Option<usize>,
    /// SVG to stretch over the plot, as its `viewBox` and its elements.
    pub backdrop: Option<(String, String)>,
}

impl Chart {
    pub fn new(title: impl Into<String>, x: Axis, y: Axis) -> Self {
        Self {
            title: title.into(),
            x,
            y,
            marks: Vec::new(),
            legend: Vec::new(),
            notes: Vec::new(),
            lanes: None,
            backdrop: None,
        }
    }

    /// A line with a few markers, and its entry in the legend. Each series takes its markers at
    /// other points than its neighbours, so that lines which coincide all show.
    pub fn series(&mut self, name: &str, look: Look, points: Vec<Point>) {
        let every = points.len().div_ceil(8).max(1);
        let marked: Vec<Point> = points
            .iter()
            .copied()
            .skip(look.0 % every)
            .step_by(every)
            .collect();
        self.marks.push(Mark::Line(points, look.colour()));
        self.marks
            .extend(marked.into_iter().map(|point| Mark::Marker(point, look)));
        self.legend.push((Key::Series(look), name.to_owned()));
    }

    /// The chart with its title, legend and notes.
    pub fn figure(&self) -> io::Result<String> {
        let title = escaped(&self.title);
        let svg = self.svg().map_err(io::Error::other)?;
        let svg = svg.replacen(
            "<svg ",
            &format!("<svg role=\"img\" aria-label=\"{title}\" "),
            1,
        );
        let mut html =
            format!("<figure>\n<figcaption>{title}</figcaption>\n{svg}<ul class=\"legend\">");
        for (key, name) in &self.legend {
            let swatch = swatch(key).map_err(io::Error::other)?;
            html += &format!("<li>{swatch}<span>{}</span></li>", escaped(name));
        }
        html += "</ul>\n";
        html += &super::footnotes(&self.notes);
        Ok(html + "</figure>\n")
    }

    pub fn height(&self) -> u32 {
        self.lanes.map_or(HEIGHT, |lanes| 110 + 58 * lanes as u32)
    }

    /// The plot alone.
    pub fn svg(&self) -> Drawn<String> {
        let height = self.height();
        let mut svg = String::new();
        let (across, down) =
            self.draw(&SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area())?;
        // plotters would write a hundred bytes for each cell of a map.
        if let Some((view, elements)) = &self.backdrop {
            let (x, y, width, height) = (across.start, down.start, across.len(), down.len());
            svg.truncate(svg.rfind("</svg>").unwrap_or(0));
            svg += &format!(
                "<svg x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"{height}\" viewBox=\"{view}\" \
                 preserveAspectRatio=\"none\" shape-rendering=\"crispEdges\">{elements}</svg></svg>\n"
            );
        }
        Ok(svg)
    }

    /// Returns where the plot lies on the canvas.
    fn draw(&self, canvas: &Canvas) -> Drawn<(Range<i32>, Range<i32>)> {
        let longest = self
            .y
            .ticks
            .iter()
            .map(|(_, label)| width(label))
            .max()
            .unwrap_or(0) as u32;
        let title = if self.y.title.is_empty() {
            0
        } else {
            TITLE_ROOM
        };
        let mut plot = ChartBuilder::on(canvas)
            .margin_top(16)
            .margin_left(8)
            .margin_right(50)
            .x_label_area_size(40 + TITLE_ROOM)
            .y_label_area_size(longest * LETTER + 24 + title)
            .build_cartesian_2d(self.x.clone(), self.y.clone())?;
        let mut mesh = plot.configure_mesh();
        mesh.bold_line_style(RULE.stroke_width(2))
            .axis_style(MUTED.stroke_width(2))
            .set_all_tick_mark_size(7)
            .label_style(FONT.into_font().color(&MUTED))
            .x_desc(&self.x.title)
            .y_desc(&self.y.title);
        if self.lanes.is_some() || self.backdrop.is_some() {
            mesh.disable_y_mesh();
        }
        if self.backdrop.is_some() {
            mesh.disable_x_mesh();
        }
        mesh.draw()?;
        // Markers go on top, so that no line hides one.
        let (markers, rest): (Vec<&Mark>, _) = self
            .marks
            .iter()
            .partition(|mark| matches!(mark, Mark::Marker(..)));
        for mark in rest.into_iter().chain(markers) {
            draw_mark(canvas, mark, |point| plot.backend_coord(point))?;
        }
        Ok(plot.plotting_area().get_pixel_range())
    }
}

fn draw_mark(canvas: &Canvas, mark: &Mark, place: impl Fn(&Point) -> (i32, i32)) -> Drawn<()> {
    let path = |points: &[Point]| points.iter().map(&place).collect::<Vec<_>>();
    let text = |text: &str, (x, y), (right, down), anchor| {
        canvas.draw_text(
            text,
            &FONT.into_font().color(&INK).pos(anchor),
            (x + right, y + down),
        )
    };
    match mark {
        Mark::Line(points, colour) => {
            canvas.draw(&PathElement::new(path(points), colour.stroke_width(4)))
        }
        Mark::Dashed(points, colour) => canvas.draw(&plotters::element::DashedPathElement::new(
            path(points),
            12,
            9,
            colour.stroke_width(3),
        )),
        Mark::Area(points, colour) => canvas.draw(&Polygon::new(path(points), colour.mix(0.55))),
        Mark::Bar(from, to, colour) => {
            let ((left, y), (right, _)) = (place(from), place(to));
            canvas.draw(&Rectangle::new(
                [(left, y - 16), (right, y + 16)],
                colour.filled(),
            ))
        }
        Mark::Whisker(from, to, colour) => {
            let ((x0, y0), (x1, y1)) = (place(from), place(to));
            let (dx, dy) = if from.0 == to.0 { (8, 0) } else { (0, 10) };
            let cap = |x: i32, y: i32| [(x - dx, y - dy), (x + dx, y + dy), (x, y)];
            let points = [&cap(x0, y0)[..], &[(x1, y1)], &cap(x1, y1)].concat();
            canvas.draw(&PathElement::new(points, colour.stroke_width(3)))
        }
        Mark::Marker(point, look) => {
            let (x, y) = place(point);
            let mut outline: Vec<_> = look
                .outline()
                .iter()
                .map(|(dx, dy)| (x + dx, y + dy))
                .collect();
            if !look.is_hollow() {
                return canvas.draw(&Polygon::new(outline, look.colour()));
            }
            canvas.draw(&Polygon::new(outline.clone(), WHITE))?;
            outline.extend_from_within(..2);
            canvas.draw(&PathElement::new(outline, look.colour().stroke_width(3)))
        }
        Mark::After(point, words) => text(
            words,
            place(point),
            (18, 0),
            Pos::new(HPos::Left, VPos::Center),
        ),
        Mark::Above(point, words) => text(
            words,
            place(point),
            (-8, -6),
            Pos::new(HPos::Right, VPos::Bottom),
        ),
    }
}

pub(super) fn swatch(key: &Key) -> Drawn<String> {
    let across = |y| vec![(2.0, y), (50.0, y)];
    let marks = match *key {
        Key::Series(look) => vec![
            Mark::Line(across(14.0), look.colour()),
            Mark::Marker((26.0, 14.0), look),
        ],
        Key::Floor => vec![
            Mark::Bar((2.0, 22.0), (50.0, 22.0), FLOOR),
            Mark::Line(across(6.0), INK),
        ],
        Key::Line => vec![Mark::Line(across(14.0), INK)],
        Key::Dashed => vec![Mark::Dashed(across(14.0), MUTED)],
        Key::Patch(colour) => vec![Mark::Bar((12.0, 14.0), (40.0, 14.0), colour)],
    };
    let mut svg = String::new();
    let canvas = SVGBackend::with_string(&mut svg, (52, 28)).into_drawing_area();
    for mark in &marks {
        draw_mark(&canvas, mark, |&(x, y)| (x as i32, y as i32))?;
    }
    drop(canvas);
    Ok(svg.replacen("<svg ", "<svg aria-hidden=\"true\" ", 1))
}
