//! The work function algorithm: move the server for which the move, plus the least cost of having
//! got to the new configuration, is least. Its ratio is at most 2k - 1 in any metric space
//! (Koutsoupias and Papadimitriou, 1995).

use super::Algorithm;
use crate::Point;
use crate::work::WorkFunction;

impl Algorithm for WorkFunction<'_> {
    fn serve(&mut self, servers: &mut [Point], request: Point) {
        servers[self.advance(request)] = request;
    }
}
