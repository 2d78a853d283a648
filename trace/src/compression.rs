//! gzip, zstd and xz, around any format.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use flate2::bufread::GzDecoder;

use crate::ReadError;

/// What `zstd --long=31` needs. The decoder takes only as much as the file asks for.
#[cfg(feature = "zstd")]
const ZSTD_WINDOW_LOG: u32 = 31;
#[cfg(feature = "xz")]
const XZ_MEMORY: u64 = 2 << 30;

/// A compressed container.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// `.gz`
    Gzip,
    /// `.zst`
    Zstd,
    /// `.xz`
    Xz,
}

impl Compression {
    /// The compression that a file's name asks for.
    pub fn of_path(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_lowercase().as_str() {
            "gz" => Some(Self::Gzip),
            "zst" | "zstd" => Some(Self::Zstd),
            "xz" => Some(Self::Xz),
            _ => None,
        }
    }

    pub(crate) fn of_content(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, 8, 0..0x20, ..] => Some(Self::Gzip),
            // The second is a skippable frame, with which `pzstd` begins.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            _ => None,
        }
    }

    /// Reads every member of `input`, since `cat a.gz b.gz` is a valid file.
    pub(crate) fn decoder<'a>(self, input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
        let input = BufReader::with_capacity(128 << 10, input);
        let inner: Box<dyn Read> = match self {
            Self::Gzip => Box::new(Members(Some(GzDecoder::new(input)))),
            #[cfg(feature = "zstd")]
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?;
                decoder.window_log_max(ZSTD_WINDOW_LOG)?;
                Box::new(decoder)
            }
            #[cfg(feature = "xz")]
            Self::Xz => {
                use liblzma::stream::{CONCATENATED, Stream};
                let stream = Stream::new_stream_decoder(XZ_MEMORY, CONCATENATED)?;
                Box::new(liblzma::bufread::XzDecoder::new_stream(input, stream))
            }
            #[cfg(not(all(feature = "xz", feature = "zstd")))]
            _ => return Err(self.left_out()),
        };
        Ok(Box::new(Decoder {
            inner,
            compression: self,
        }))
    }

    /// Compresses into `out` what `fill` writes.
    #[cfg(feature = "output")]
    pub(crate) fn encode(
        self,
        out: impl io::Write,
        fill: impl FnOnce(&mut dyn io::Write) -> io::Result<()>,
    ) -> io::Result<()> {
        match self {
            Self::Gzip => {
                let mut encoder = flate2::write::GzEncoder::new(out, flate2::Compression::new(4));
                fill(&mut encoder)?;
                encoder.finish().map(drop)
            }
            #[cfg(feature = "zstd")]
            Self::Zstd => {
                let mut encoder = zstd::Encoder::new(out, 3)?;
                encoder.include_checksum(true)?;
                fill(&mut encoder)?;
                encoder.finish().map(drop)
            }
            #[cfg(feature = "xz")]
            Self::Xz => {
                let mut encoder = liblzma::write::XzEncoder::new(out, 2);
                fill(&mut encoder)?;
                encoder.finish().map(drop)
            }
            #[cfg(not(all(feature = "xz", feature = "zstd")))]
            _ => Err(self.left_out()),
        }
    }

    #[cfg(not(all(feature = "xz", feature = "zstd")))]
    fn left_out(self) -> io::Error {
        let error = ReadError::new(format!(
            "it is compressed with {self}, which this build lacks"
        ));
        let remedy = format!("turn on the Cargo feature `{self}`, or use gzip or no compression");
        io::Error::other(error.remedy(remedy))
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Xz => "xz",
        })
    }
}

/// The members of a gzip file. Tapes and `dd` pad them with zeros, which `gzip` passes over and
/// flate2's own reader of several members refuses.
struct Members<R>(Option<GzDecoder<R>>);

impl<R: BufRead> Read for Members<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const MAX_PADDING: usize = 128 << 20;
        while let Some(member) = &mut self.0 {
            let count = member.read(buffer)?;
            if count > 0 || buffer.is_empty() {
                return Ok(count);
            }
            let (input, mut padding) = (member.get_mut(), 0);
            while padding < MAX_PADDING
                && let bytes @ [0, ..] = input.fill_buf()?
            {
                let zeros = bytes.iter().take_while(|&&byte| byte == 0).count();
                input.consume(zeros);
                padding += zeros;
            }
            let goes_on = !input.fill_buf()?.is_empty();
            self.0 = self
                .0
                .take()
                .filter(|_| goes_on)
                .map(|done| GzDecoder::new(done.into_inner()));
        }
        Ok(0)
    }
}

/// Puts a library's terse error into words that tell the user what to do.
struct Decoder<'a> {
    inner: Box<dyn Read + 'a>,
    compression: Compression,
}

impl Read for Decoder<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).map_err(|error| {
            let explained = error.get_ref().is_some_and(|inner| inner.is::<ReadError>());
            if explained || error.raw_os_error().is_some() {
                return error;
            }
            let compression = self.compression;
            let what = format!("the {compression} data is damaged or cut short ({error})");
            io::Error::other(ReadError::new(what).remedy("copy or download the file again"))
        })
    }
}

#[cfg(all(test, not(any(feature = "xz", feature = "zstd"))))]
mod tests {
    #[test]
    fn a_decoder_that_was_left_out_is_named() {
        for (start, name) in [(&b"\x28\xb5\x2f\xfd"[..], "zstd"), (b"\xfd7zXZ\0", "xz")] {
            let error = crate::read_from(start, "t", &Default::default()).unwrap_err();
            let remedy = format!("turn on the Cargo feature `{name}`");
            assert!(error.to_string().contains(&remedy), "{error}");
        }
    }
}
