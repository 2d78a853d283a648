//! Tells pages apart by a hash under a secret key.
//!
//! As in VHASH, two passes of NH make 32 bytes of a page, and a polynomial hash shortens those.
//! Whatever two different pages hold, both passes agree with a chance of at most 2^-128, and the
//! prints with one of at most 2^-94. Fast unkeyed hashes give no such bound.

use pagewarden_page::{PAGE_SIZE, PageBytes};
use polyval::Polyval;
use polyval::universal_hash::UniversalHash;

/// NH multiplies the two halves of each such block.
type Block = [u8; 16];

const CACHE_LINE: usize = 64;
const BLOCKS: usize = PAGE_SIZE / size_of::<Block>();

/// Bytes that nobody can guess. The second pass starts a block later than the first, and the last
/// block is the polynomial's key.
pub type Secret = [u8; (BLOCKS + 2) * size_of::<Block>()];

pub(crate) type Print = [u8; 12];

pub(crate) struct Key {
    blocks: Box<[Block]>,
    shortener: Polyval,
}

#[inline]
fn product(bytes: &Block, key: &Block) -> u128 {
    let (bytes, key) = (u128::from_le_bytes(*bytes), u128::from_le_bytes(*key));
    let half = |shift: u32| ((bytes >> shift) as u64).wrapping_add((key >> shift) as u64);
    u128::from(half(0)) * u128::from(half(64))
}

impl Key {
    pub fn new(secret: &Secret) -> Self {
        let (blocks, last) = secret.as_chunks().0.split_at(BLOCKS + 1);
        Self {
            blocks: blocks.into(),
            shortener: Polyval::new(&last[0].into()),
        }
    }

    pub fn print(&self, page: &PageBytes) -> Print {
        // A page that has left the processor's cache comes back faster if each line is asked for first.
        std::hint::black_box(page.iter().step_by(CACHE_LINE).fold(0, |all, it| all | it));
        let mut sums = [0u128; 2];
        for (bytes, keys) in page.as_chunks().0.iter().zip(self.blocks.windows(2)) {
            sums[0] = sums[0].wrapping_add(product(bytes, &keys[0]));
            sums[1] = sums[1].wrapping_add(product(bytes, &keys[1]));
        }
        let mut hash = self.shortener.clone();
        hash.update(&sums.map(|sum| sum.to_le_bytes().into()));
        let tag = hash.finalize();
        std::array::from_fn(|at| tag[at])
    }
}

#[test]
fn no_flipped_bit_and_no_swap_of_words_keeps_a_print() {
    use rand::{Rng, SeedableRng};
    let mut random = rand_pcg::Pcg64::seed_from_u64(1);
    let key = Key::new(&random.random());
    let mut prints = std::collections::HashSet::new();
    let noise: PageBytes = random.random();
    for page in [[0; PAGE_SIZE], noise] {
        assert!(prints.insert(key.print(&page)));
        for byte in 0..PAGE_SIZE {
            let mut other = page;
            other[byte] ^= 1 << (byte / 8 % 8);
            assert!(prints.insert(key.print(&other)), "byte {byte}");
        }
    }
    for word in 1..PAGE_SIZE / 8 {
        let mut other = noise;
        other.as_chunks_mut::<8>().0.swap(0, word);
        assert!(prints.insert(key.print(&other)), "word {word}");
    }
}
