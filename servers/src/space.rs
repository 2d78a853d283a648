//! Metric spaces and their points.

/// Sums of decimals are rarely exact, so a shortcut must be longer than this share to count.
const SLACK: f64 = 1e-9;

/// A point of a [`Space`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Point {
    /// A place in the plane, or on the line where the second coordinate is 0.
    At(f64, f64),
    /// A row of a matrix.
    Row(usize),
}

/// Where the servers move.
#[derive(Clone, Debug, PartialEq)]
pub enum Space {
    /// The real line.
    Line,
    /// The plane, with straight-line distance.
    Plane,
    /// Some points with given distances.
    Matrix(Matrix),
}

impl Space {
    /// The distance between two points.
    ///
    /// # Panics
    /// If either is not a point of this space.
    #[inline]
    pub fn distance(&self, from: Point, to: Point) -> f64 {
        match (self, from, to) {
            (Self::Line, Point::At(a, _), Point::At(b, _)) => (a - b).abs(),
            (Self::Plane, Point::At(x, y), Point::At(u, v)) => {
                ((x - u).powi(2) + (y - v).powi(2)).sqrt()
            }
            (Self::Matrix(Matrix(rows)), Point::Row(a), Point::Row(b)) => rows[a][b],
            _ => panic!("a point of another space"),
        }
    }

    /// `line`, `plane` or `matrix`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Line => "line",
            Self::Plane => "plane",
            Self::Matrix(_) => "matrix",
        }
    }
}

/// Distances that are known to form a metric.
#[derive(Clone, Debug, PartialEq)]
pub struct Matrix(Vec<Vec<f64>>);

/// The rule that a matrix breaks, and the rows and columns that show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotMetric {
    /// A point's distance to itself is not 0.
    Diagonal(usize),
    /// Two points are not a positive distance apart.
    NotApart(usize, usize),
    /// The way there and the way back differ.
    Asymmetric(usize, usize),
    /// From the first to the second is shorter by way of the third.
    Shortcut(usize, usize, usize),
}

impl Matrix {
    /// Checks that the rows of a square matrix form a metric.
    ///
    /// # Panics
    /// If the matrix is not square.
    pub fn new(rows: Vec<Vec<f64>>) -> Result<Self, NotMetric> {
        let size = rows.len();
        assert!(rows.iter().all(|row| row.len() == size), "a square matrix");
        let pairs = || (0..size).flat_map(|a| (0..size).map(move |b| (a, b)));
        for (a, b) in pairs() {
            match rows[a][b] {
                0.0 if a == b => {}
                _ if a == b => return Err(NotMetric::Diagonal(a)),
                distance if distance <= 0.0 || distance.is_nan() => {
                    return Err(NotMetric::NotApart(a, b));
                }
                distance if b < a && distance != rows[b][a] => {
                    return Err(NotMetric::Asymmetric(a, b));
                }
                _ => {}
            }
        }
        for (a, b) in pairs().filter(|(a, b)| a < b) {
            let direct = rows[a][b] * (1.0 - SLACK);
            if let Some(via) = rows[a]
                .iter()
                .zip(&rows[b])
                .position(|(there, on)| there + on < direct)
            {
                return Err(NotMetric::Shortcut(a, b, via));
            }
        }
        Ok(Self(rows))
    }
}
