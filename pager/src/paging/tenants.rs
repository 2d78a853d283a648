//! Lets several address spaces take turns with one [`Paging`], and so share its k and its trace.

use pagewarden_engine::{Inheritance, SpaceId};

use super::Paging;
use crate::places::Places;

/// What is a space's own while another has the turn.
pub struct Tenant {
    pub space: SpaceId,
    places: Option<Places>,
}

impl Paging {
    /// Opens a further space, which has `id` in the trace.
    pub fn admit(&mut self, id: u32, inheritance: Option<Inheritance>) -> Tenant {
        Tenant {
            space: match inheritance {
                Some(pages) => self.engine.open_child(pages),
                None => self.engine.open(),
            },
            places: self.places.as_ref().map(|it| it.sibling(id)),
        }
    }

    /// Gives a tenant the turn, and leaves the one that had it in its place.
    pub fn trade(&mut self, tenant: &mut Tenant) {
        std::mem::swap(&mut self.space, &mut tenant.space);
        std::mem::swap(&mut self.places, &mut tenant.places);
    }

    /// The space is gone, and the others get its room.
    pub fn leave(&mut self) {
        self.engine.vacate(self.space);
        self.unmap(0..usize::MAX / 2);
        self.engine.close(self.space);
        self.write_back();
    }
}
