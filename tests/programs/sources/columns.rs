//! Walks a matrix of 4 MiB twice.

const ROWS: usize = 1024;
const COLUMNS: usize = 512;

#[inline(never)]
fn sum_columns<T: Copy + std::iter::Sum>(cells: &[T]) -> T {
    let down = |column| cells[column..].iter().step_by(COLUMNS).copied().sum();
    (0..COLUMNS).step_by(16).map(down).sum()
}

fn main() {
    let cells: Vec<_> = (0..ROWS * COLUMNS).collect();
    println!("{}", sum_columns(&cells));
}
