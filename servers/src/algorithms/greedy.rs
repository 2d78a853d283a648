//! Greedy: move the nearest server. Its ratio has no bound, since one server may shuttle between
//! two close points for ever while another stands idle a little further off.

use super::{Algorithm, nearest};
use crate::{Point, Space};

pub(super) struct Greedy<'a>(pub &'a Space);

impl Algorithm for Greedy<'_> {
    fn serve(&mut self, servers: &mut [Point], request: Point) {
        servers[nearest(self.0, servers, request)] = request;
    }
}
