//! How a series looks. Each has a shape of its own, so that colour is never the only cue.

use plotters::style::RGBColor;

pub(super) const INK: RGBColor = RGBColor(0x1c, 0x24, 0x30);
pub(super) const MUTED: RGBColor = RGBColor(0x56, 0x60, 0x6e);
pub(super) const RULE: RGBColor = RGBColor(0xe4, 0xe7, 0xeb);
pub(super) const FLOOR: RGBColor = RGBColor(0xd3, 0xd8, 0xde);

/// After Okabe and Ito's palette for colour-blind readers, with the pale ones darkened.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x00, 0x8f, 0x68),
    RGBColor(0xb8, 0x58, 0x90),
    RGBColor(0xb3, 0x80, 0x00),
    RGBColor(0x5b, 0x4b, 0xb5),
    RGBColor(0x2f, 0x9b, 0xd0),
];

/// Outlines around the origin: disc, square, triangle, diamond, triangle down, plus, cross,
/// triangle left and triangle right.
#[rustfmt::skip]
const SHAPES: [&[(i32, i32)]; 9] = [
    &[(8, 0), (7, 4), (4, 7), (0, 8), (-4, 7), (-7, 4), (-8, 0), (-7, -4), (-4, -7), (0, -8), (4, -7), (7, -4)],
    &[(-7, -7), (7, -7), (7, 7), (-7, 7)],
    &[(0, -10), (9, 7), (-9, 7)],
    &[(0, -10), (9, 0), (0, 10), (-9, 0)],
    &[(0, 10), (9, -7), (-9, -7)],
    &[(-3, -9), (3, -9), (3, -3), (9, -3), (9, 3), (3, 3), (3, 9), (-3, 9), (-3, 3), (-9, 3), (-9, -3), (-3, -3)],
    &[(0, -4), (5, -9), (9, -5), (4, 0), (9, 5), (5, 9), (0, 4), (-5, 9), (-9, 5), (-4, 0), (-9, -5), (-5, -9)],
    &[(-10, 0), (7, -9), (7, 9)],
    &[(10, 0), (-7, -9), (-7, 9)],
];

/// How many series can be told apart: each shape, solid and hollow.
pub(super) const MOST_SERIES: usize = 2 * SHAPES.len();

/// The look of the series with this index.
#[derive(Clone, Copy)]
pub(super) struct Look(pub usize);

impl Look {
    pub fn colour(self) -> RGBColor {
        COLOURS[self.0 % COLOURS.len()]
    }

    pub fn outline(self) -> &'static [(i32, i32)] {
        SHAPES[self.0 % SHAPES.len()]
    }

    pub fn is_hollow(self) -> bool {
        self.0 % MOST_SERIES >= SHAPES.len()
    }
}
