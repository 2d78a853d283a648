//! Double coverage (Chrobak, Karloff, Payne and Vishwanathan, 1991), on the line: the servers on
//! either side of a request both move toward it until one arrives. Its ratio is k. It is the one
//! algorithm here that is not lazy.

use super::{Algorithm, nearest};
use crate::{Point, Space};

pub(super) struct DoubleCoverage;

fn position(point: Point) -> f64 {
    let Point::At(x, _) = point else {
        panic!("double coverage works only on the line");
    };
    x
}

impl Algorithm for DoubleCoverage {
    fn serve(&mut self, servers: &mut [Point], request: Point) {
        let first = nearest(&Space::Line, servers, request);
        let offset = |server: usize| position(servers[server]) - position(request);
        let step = offset(first);
        let opposite = (0..servers.len()).filter(|&server| offset(server) * step.signum() < 0.0);
        if let Some(second) = opposite.min_by(|&a, &b| offset(a).abs().total_cmp(&offset(b).abs()))
        {
            servers[second] = Point::At(position(servers[second]) + step, 0.0);
        }
        servers[first] = request;
    }
}
