//! The little that has to be known of a shared library's file, for 64-bit little-endian ELF.

pub(crate) const HEADER_SIZE: usize = 64;
const SYMBOL_SIZE: usize = 24;
const ET_DYN: usize = 3;
const SHT_DYNSYM: usize = 11;
const STB_WEAK: u8 = 2;
const STB_GNU_UNIQUE: u8 = 10;

/// The start of every such file: the magic number, the class and the byte order.
const MAGIC: &[u8] = b"\x7fELF\x02\x01";

/// A library's bytes, fit to be loaded many times over.
pub(crate) struct Image {
    pub bytes: Vec<u8>,
    /// Whether it calls `rand` or `random`, whose state belongs to the C library.
    pub uses_rand: bool,
}

/// The unsigned field of `size` bytes at `offset` in the record that starts at `record`.
fn field(bytes: &[u8], record: usize, offset: usize, size: usize) -> Option<usize> {
    let field = bytes.get(record.checked_add(offset)?..)?.get(..size)?;
    Some(
        field
            .iter()
            .rev()
            .fold(0, |value, &byte| value << 8 | usize::from(byte)),
    )
}

impl Image {
    pub fn is_shared_library(bytes: &[u8]) -> bool {
        bytes.len() >= HEADER_SIZE
            && bytes.starts_with(MAGIC)
            && field(bytes, 0, 16, 2) == Some(ET_DYN)
    }

    /// `None` if the file is cut short, which would otherwise be a SIGBUS in the loader.
    pub fn parse(bytes: Vec<u8>) -> Option<Self> {
        for segment in table(&bytes, 32, 54)? {
            let (start, size) = (
                field(&bytes, segment, 8, 8)?,
                field(&bytes, segment, 32, 8)?,
            );
            bytes.get(start..)?.get(..size)?;
        }
        let sections = table(&bytes, 40, 58)?;
        let mut image = Self {
            bytes,
            uses_rand: false,
        };
        for &section in &sections {
            if field(&image.bytes, section, 4, 4)? == SHT_DYNSYM {
                let names = *sections.get(field(&image.bytes, section, 40, 4)?)?;
                image.visit_symbols(section, field(&image.bytes, names, 24, 8)?)?;
            }
        }
        Some(image)
    }

    fn visit_symbols(&mut self, section: usize, names: usize) -> Option<()> {
        let bytes = &mut self.bytes;
        let (start, size) = (field(bytes, section, 24, 8)?, field(bytes, section, 32, 8)?);
        bytes.get(start..)?.get(..size)?;
        for symbol in (0..size / SYMBOL_SIZE).map(|index| start + index * SYMBOL_SIZE) {
            let name = bytes.get(names..)?.get(field(bytes, symbol, 0, 4)?..)?;
            let imported = field(bytes, symbol, 6, 2)? == 0;
            self.uses_rand |=
                imported && (name.starts_with(b"rand\0") || name.starts_with(b"random\0"));

            // GCC marks the statics of inline functions and templates unique, and the loader
            // would then give every copy of the library the first one's.
            let info = &mut bytes[symbol + 4];
            if *info >> 4 == STB_GNU_UNIQUE {
                *info = STB_WEAK << 4 | *info & 0xf;
            }
        }
        Some(())
    }
}

/// Where each entry of a table starts. The file header gives the table's start at `start_at`,
/// and the size and number of its entries at `shape_at`.
fn table(bytes: &[u8], start_at: usize, shape_at: usize) -> Option<Vec<usize>> {
    let start = field(bytes, 0, start_at, 8)?;
    let (size, count) = (
        field(bytes, 0, shape_at, 2)?,
        field(bytes, 0, shape_at + 2, 2)?,
    );
    bytes.get(start..)?.get(..size * count)?;
    Some((0..count).map(|index| start + index * size).collect())
}
