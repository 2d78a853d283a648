//! The machine code of `agent/`, as the build has laid it out.

const IMAGE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/image.bin"));
include!(concat!(env!("OUT_DIR"), "/image.rs"));

/// Its bytes, for this address.
pub fn at(start: usize) -> Vec<u8> {
    let mut image = IMAGE.to_vec();
    for &(at, target) in RELOCATIONS {
        image[at..at + size_of::<usize>()].copy_from_slice(&(start + target).to_ne_bytes());
    }
    image
}
