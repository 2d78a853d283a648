//! A list of bounded length, for code that has no heap. All zeros is an empty one.

#[derive(Clone, Copy)]
#[repr(C)]
pub struct List<T, const N: usize> {
    items: [T; N],
    len: usize,
}

impl<T: Copy, const N: usize> List<T, N> {
    pub fn is_full(&self) -> bool {
        self.len == N
    }

    /// Says whether there was room.
    pub fn push(&mut self, item: T) -> bool {
        let place = self.items.get_mut(self.len).map(|place| *place = item);
        self.len += usize::from(place.is_some());
        place.is_some()
    }

    pub fn remove(&mut self, at: usize) -> T {
        let item = self[at];
        self.items.copy_within(at + 1..self.len, at);
        self.len -= 1;
        item
    }

    pub fn retain(&mut self, stays: impl Fn(T) -> bool) {
        for at in 0..core::mem::take(&mut self.len) {
            if stays(self.items[at]) {
                self.push(self.items[at]);
            }
        }
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }
}

impl<T, const N: usize> core::ops::Deref for List<T, N> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items[..self.len]
    }
}
