//! The links of a store and its siblings. There are only as many as calls have overlapped.

use std::ops::{Deref, DerefMut};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::link::Link;

/// After a server has turned a further link away, calls share those that there are for this long.
const CROWDED: Duration = Duration::from_secs(5);

pub(super) struct Links {
    shelf: Mutex<Shelf>,
    returned: Condvar,
    probe: String,
}

struct Shelf {
    idle: Vec<Link>,
    /// Never connected; it only says where the servers are.
    pattern: Link,
    turned_away: Option<Instant>,
    /// Of the link that came back last.
    is_up: bool,
    waiting: usize,
}

/// A link, until this is dropped.
pub(super) struct Borrowed<'a> {
    link: Option<Link>,
    from: &'a Links,
}

impl Links {
    /// `probe` is a key that may be asked for to try a connection.
    pub fn new(first: Link, probe: String) -> Self {
        Self {
            shelf: Mutex::new(Shelf {
                pattern: first.sibling(),
                is_up: first.is_up(),
                idle: vec![first],
                turned_away: None,
                waiting: 0,
            }),
            returned: Condvar::new(),
            probe,
        }
    }

    fn shelf(&self) -> MutexGuard<'_, Shelf> {
        self.shelf.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether the last call got an answer, if only a refusal.
    pub fn is_up(&self) -> bool {
        self.shelf().is_up
    }

    /// An idle link, or a new one. If the server has no room for that, the next that comes back.
    pub fn borrow(&self) -> Borrowed<'_> {
        let mut shelf = self.shelf();
        let link = loop {
            if let Some(link) = shelf.idle.pop() {
                break link;
            }
            // In line for one link, each call would spend a time-out of its own.
            if !shelf.is_up {
                break shelf.pattern.sibling();
            }
            if shelf.turned_away.is_some_and(|at| at.elapsed() < CROWDED) {
                shelf.waiting += 1;
                shelf = (self.returned.wait(shelf)).unwrap_or_else(PoisonError::into_inner);
                shelf.waiting -= 1;
                continue;
            }
            let mut link = shelf.pattern.sibling();
            drop(shelf);
            let connects = link.connects(&self.probe);
            shelf = self.shelf();
            // It may have learned that a cluster has changed.
            shelf.pattern = link.sibling();
            if connects {
                break link;
            }
            shelf.turned_away = Some(Instant::now());
        };
        Borrowed {
            link: Some(link),
            from: self,
        }
    }
}

impl Deref for Borrowed<'_> {
    type Target = Link;

    fn deref(&self) -> &Link {
        self.link.as_ref().expect("only the drop takes it")
    }
}

impl DerefMut for Borrowed<'_> {
    fn deref_mut(&mut self) -> &mut Link {
        self.link.as_mut().expect("only the drop takes it")
    }
}

impl Drop for Borrowed<'_> {
    fn drop(&mut self) {
        let mut shelf = self.from.shelf();
        shelf.is_up = self.is_up();
        shelf.idle.extend(self.link.take());
        match (shelf.waiting, shelf.is_up) {
            (0, _) => {}
            (_, true) => self.from.returned.notify_one(),
            (_, false) => self.from.returned.notify_all(),
        }
    }
}
