//! The lazy form of an algorithm: run it in imagination, and really move a server only when it
//! must serve. It then goes straight there, so by the triangle inequality it never costs more.

use super::Algorithm;
use crate::Point;

/// The lazy form of any algorithm.
pub struct Lazy<'a> {
    algorithm: Box<dyn Algorithm + 'a>,
    imagined: Vec<Point>,
}

impl<'a> Lazy<'a> {
    /// Wraps an algorithm whose servers are at `starts`.
    pub fn new(algorithm: Box<dyn Algorithm + 'a>, starts: &[Point]) -> Self {
        Self {
            algorithm,
            imagined: starts.to_vec(),
        }
    }
}

impl Algorithm for Lazy<'_> {
    fn serve(&mut self, servers: &mut [Point], request: Point) {
        self.algorithm.serve(&mut self.imagined, request);
        if !servers.contains(&request)
            && let Some(server) = self.imagined.iter().position(|&point| point == request)
        {
            servers[server] = request;
        }
    }
}
