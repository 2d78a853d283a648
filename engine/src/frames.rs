//! The pager's own memory for pages.

use std::hint::black_box;
use std::sync::Arc;

use pagewarden_page::{PAGE_SIZE, PageBytes};

use crate::MOST_TAKES;

/// A page's bytes. They never change while a fork, a put or a store job shares them.
#[derive(Clone)]
pub struct Frame(Arc<Aligned>);

/// Copying and comparing are faster from the start of a cache line.
#[derive(Clone)]
#[repr(align(64))]
struct Aligned(PageBytes);

impl Frame {
    /// Not inlined, since a fault may be served on a small stack.
    #[inline(never)]
    fn new() -> Self {
        Self(Arc::new(Aligned([0; PAGE_SIZE])))
    }

    #[inline]
    pub fn bytes_mut(&mut self) -> &mut PageBytes {
        &mut Arc::make_mut(&mut self.0).0
    }

    /// Whether the two share their bytes.
    #[inline]
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl std::ops::Deref for Frame {
    type Target = PageBytes;

    #[inline]
    fn deref(&self) -> &PageBytes {
        &self.0.0
    }
}

/// Enough for a whole batch of victims, and for the pages that come in meanwhile.
const MOST_SPARE: usize = MOST_TAKES + 16;

/// glibc grows a thread's heap by just what is asked, with a system call each time. So room for
/// this many frames is asked for at once, which is below the size that it would map apart.
const ROOM: usize = 29;

#[derive(Default)]
pub struct Frames {
    spare: Vec<Frame>,
    made: usize,
}

impl Frames {
    /// A frame that nothing shares, with any bytes in it.
    #[inline]
    pub fn take(&mut self) -> Frame {
        self.spare.pop().unwrap_or_else(|| self.make())
    }

    fn make(&mut self) -> Frame {
        self.made += 1;
        if self.made.is_multiple_of(ROOM) {
            black_box(Vec::<Aligned>::with_capacity(ROOM));
        }
        Frame::new()
    }

    #[inline]
    pub fn copy_of(&mut self, bytes: &PageBytes) -> Frame {
        let mut frame = self.take();
        frame.bytes_mut().copy_from_slice(bytes);
        frame
    }

    #[inline]
    pub fn give_back(&mut self, frame: Frame) {
        if Arc::strong_count(&frame.0) == 1 && self.spare.len() < MOST_SPARE {
            self.spare.push(frame);
        }
    }
}
