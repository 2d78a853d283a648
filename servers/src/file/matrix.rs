//! A distance matrix, with or without names above its columns and before its rows.

use super::words::{Line, is_number, number};
use super::{FileError, add_name, error, quoted};
use crate::{MOST_POINTS, Matrix, NotMetric, Point, Space};

/// The space and its points' names. Points without names are numbered from 1.
pub(super) fn read(
    keyword_line: usize,
    lines: &[Line],
) -> Result<(Space, Vec<(String, Point)>), FileError> {
    let too_many = |line: usize| {
        let problem = format!("the matrix has more than {MOST_POINTS} points, which is the limit");
        error(
            line,
            problem,
            "leave out the points that no server or request uses",
        )
    };
    if let Some(line) = lines.get(MOST_POINTS + 1) {
        return Err(too_many(line.number));
    }
    let words: Vec<Vec<String>> = lines
        .iter()
        .map(|line| line.words(true))
        .collect::<Result<_, _>>()?;
    let Some(first) = words.first() else {
        return Err(error(
            keyword_line,
            "the matrix has no rows",
            "give a row of distances for each point",
        ));
    };
    let has_header = has_header(&words);
    let skipped = usize::from(has_header);
    let (rows, row_lines) = (&words[skipped..], &lines[skipped..]);
    let size = rows.len();
    if size > MOST_POINTS {
        return Err(too_many(row_lines[MOST_POINTS].number));
    }
    if has_header && !(size..=size + 1).contains(&first.len()) || size == 0 {
        let problem = format!(
            "the count of names here is {}, but that of rows below is {size}",
            first.len()
        );
        return Err(error(
            lines[0].number,
            problem,
            "give a row of distances for each point",
        ));
    }
    let header = has_header.then(|| &first[first.len() - size..]);
    let labelled = is_labelled(rows, has_header);

    let mut names = Vec::new();
    let mut distances = Vec::new();
    for (at, (row, line)) in rows.iter().zip(row_lines).enumerate() {
        let (label, cells) = row.split_at(usize::from(labelled));
        if cells.len() != size {
            let problem = format!(
                "this row's length is {}, but the matrix's height is {size}",
                cells.len()
            );
            let remedy =
                "give the whole square, with 0 on the diagonal and a point before any decimals";
            return Err(error(line.number, problem, remedy));
        }
        let name = match (label.first(), header.map(|header| &header[at])) {
            (Some(label), Some(column)) if label.to_lowercase() != column.to_lowercase() => {
                let problem = format!(
                    "this row is {}, but column {} is {}",
                    quoted(label),
                    at + 1,
                    quoted(column)
                );
                return Err(error(
                    line.number,
                    problem,
                    "put the rows in the order of the columns",
                ));
            }
            (Some(name), _) | (None, Some(name)) => name.clone(),
            (None, None) => (at + 1).to_string(),
        };
        add_name(&mut names, &name, Point::Row(at), line.number)?;
        distances.push(
            cells
                .iter()
                .map(|cell| number(cell, line.number))
                .collect::<Result<Vec<f64>, _>>()?,
        );
    }
    match Matrix::new(distances.clone()) {
        Ok(matrix) => Ok((Space::Matrix(matrix), names)),
        Err(fault) => Err(explain(fault, &distances, &names, row_lines)),
    }
}

/// Whether the first of some lines names the columns. Names may be numbers, and then only the
/// corner shows it: it is missing, or it is a word.
fn has_header(lines: &[Vec<String>]) -> bool {
    let (first, height) = (&lines[0], lines.len());
    let lacks_corner = first.len() + 1 == height && lines[1].len() == height;
    let corner_is_word = first.len() == height && !is_number(&first[0]);
    lacks_corner || corner_is_word || !first.iter().any(|word| is_number(word))
}

/// Whether each row begins with its name. A row that is too long because of a decimal comma must
/// not pass for one with a number as its name, so the first must then go on with its 0.
fn is_labelled(rows: &[Vec<String>], has_header: bool) -> bool {
    let one_longer = rows.iter().all(|row| row.len() == rows.len() + 1);
    !is_number(&rows[0][0]) || (one_longer && (has_header || rows[0][1] == "0"))
}

fn explain(
    fault: NotMetric,
    distances: &[Vec<f64>],
    names: &[(String, Point)],
    lines: &[Line],
) -> FileError {
    let name = |row: usize| quoted(&names[row].0);
    let way = |a: usize, b: usize| format!("{} to {} is {}", name(a), name(b), distances[a][b]);
    let (row, problem, remedy) = match fault {
        NotMetric::Diagonal(a) => (a, way(a, a), "a point's distance to itself must be 0"),
        NotMetric::NotApart(a, b) => (a, way(a, b), "two points must be more than 0 apart"),
        NotMetric::Asymmetric(a, b) => (
            a,
            format!("{}, but {}", way(a, b), way(b, a)),
            "a distance must be the same both ways",
        ),
        NotMetric::Shortcut(a, b, via) => (
            a,
            format!("{}, but {} and {}", way(a, b), way(a, via), way(via, b)),
            "no detour may be shorter (the triangle inequality); if rounding did this, give more digits",
        ),
    };
    error(
        lines[row].number,
        format!("the matrix is not a metric: {problem}"),
        remedy,
    )
}
