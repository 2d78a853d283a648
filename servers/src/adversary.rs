//! The adversary on k + 1 points, which drives any deterministic algorithm to a ratio of k.

use crate::{Algorithm, Lazy, Point};

/// Requests that always ask for the one point among `starts` and `spare` that has no server.
///
/// An algorithm may park servers between the points, so the adversary plays against its lazy
/// form, which does not. The algorithm itself pays at least as much for the same requests.
///
/// # Panics
/// If the k + 1 points are not distinct.
pub fn adversary(
    algorithm: Box<dyn Algorithm + '_>,
    starts: &[Point],
    spare: Point,
    requests: usize,
) -> Vec<Point> {
    let mut lazy = Lazy::new(algorithm, starts);
    let mut servers = starts.to_vec();
    let next = |_| {
        let mut points = std::iter::once(spare).chain(starts.iter().copied());
        let request = points.find(|point| !servers.contains(point));
        let request = request.expect("k servers cannot cover k + 1 points");
        lazy.serve(&mut servers, request);
        request
    };
    (0..requests).map(next).collect()
}
