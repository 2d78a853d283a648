//! A distribution of times: a few percentiles, and the histogram behind them.

use std::cell::RefCell;
use std::io::{Read, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::read::ZlibDecoder;
use flate2::write::ZlibEncoder;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{Deserializer, Serializer, V2Serializer};
use serde::{Deserialize, Serialize};

/// More than the fullest histogram of three digits takes.
const MOST_BYTES: u64 = 4 << 20;

/// A distribution of times in nanoseconds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Latency {
    /// How many times were measured.
    pub count: u64,
    /// The median.
    pub p50: u64,
    /// The 90th percentile.
    pub p90: u64,
    /// The 99th percentile.
    pub p99: u64,
    /// The 99.9th percentile.
    pub p999: u64,
    /// The longest.
    pub max: u64,
    /// The whole HdrHistogram, compressed and in base 64 as in its log format.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub histogram: Option<String>,
}

/// A few bytes as a zlib stream that does not compress them. There would be nothing to gain, and
/// setting up to do so or to undo it would be most of the cost of a brief process's row.
fn stored(plain: &[u8]) -> Option<Vec<u8>> {
    let length = u8::try_from(plain.len()).ok()?;
    let (head, sum) = (
        [0x78, 1, 1, length, 0, !length, !0],
        adler2::adler32_slice(plain),
    );
    Some([&head[..], plain, &sum.to_be_bytes()].concat())
}

fn inflated(stream: &[u8]) -> Option<Vec<u8>> {
    let inside = stream.get(7..stream.len().saturating_sub(4));
    if let Some(plain) = inside.filter(|plain| stored(plain).is_some_and(|it| it == stream)) {
        return Some(plain.to_vec());
    }
    let (mut inflater, mut plain) = (ZlibDecoder::new(stream).take(MOST_BYTES), Vec::new());
    inflater.read_to_end(&mut plain).ok().map(|_| plain)
}

/// HdrHistogram's compressed form. The crate's own serializer makes a new compressor each time,
/// which costs more than a brief process does.
fn compressed(times: &Histogram<u64>) -> Option<Vec<u8>> {
    const COOKIE: u32 = 0x1c84_9314;
    thread_local! {
        static ENCODER: RefCell<ZlibEncoder<Vec<u8>>> =
            RefCell::new(ZlibEncoder::new(Vec::new(), flate2::Compression::default()));
    }
    let mut plain = Vec::new();
    V2Serializer::new().serialize(times, &mut plain).ok()?;
    let deflate = |encoder: &mut ZlibEncoder<_>| {
        encoder.write_all(&plain)?;
        encoder.reset(Vec::new())
    };
    let body = stored(&plain).or_else(|| ENCODER.with_borrow_mut(deflate).ok())?;
    Some(
        [
            &COOKIE.to_be_bytes()[..],
            &(body.len() as u32).to_be_bytes(),
            &body,
        ]
        .concat(),
    )
}

impl From<&Histogram<u64>> for Latency {
    fn from(times: &Histogram<u64>) -> Self {
        if times.is_empty() {
            return Self::default();
        }
        Self {
            count: times.len(),
            p50: times.value_at_quantile(0.5),
            p90: times.value_at_quantile(0.9),
            p99: times.value_at_quantile(0.99),
            p999: times.value_at_quantile(0.999),
            max: times.max(),
            histogram: compressed(times).map(|bytes| STANDARD.encode(bytes)),
        }
    }
}

impl Latency {
    /// The whole histogram, if it was kept and is intact.
    pub fn times(&self) -> Option<Histogram<u64>> {
        let bytes = STANDARD.decode(self.histogram.as_ref()?).ok()?;
        // The deserializer allocates whatever length the data claims, before any checksum, so
        // a damaged file must be found out first.
        let plain = inflated(bytes.get(8..)?)?;
        let claimed = u32::from_be_bytes(*plain.get(4..)?.first_chunk()?);
        if claimed as usize > plain.len() {
            return None;
        }
        let times: Histogram<u64> = Deserializer::new().deserialize(&mut &plain[..]).ok()?;
        (times.len() == self.count && self.count > 0).then_some(times)
    }
}

/// All the times of `parts` together, if each still has its histogram.
pub fn pooled_times(parts: &[&Latency]) -> Option<Latency> {
    if let [only] = parts {
        return Some((*only).clone());
    }
    // With the pager's own two digits, the buckets are added without a look at each.
    let mut all = Histogram::<u64>::new(2).ok()?;
    for part in parts.iter().filter(|part| part.count > 0) {
        all.add(part.times()?).ok()?;
    }
    Some(Latency::from(&all))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_and_large_histograms_open_here_and_in_hdrhistogram() {
        for count in [1, 5, 40, 80, 2000] {
            let mut times = Histogram::<u64>::new(3).unwrap();
            (1..=count).for_each(|n| times.record(n * n * 977).unwrap());
            let latency = Latency::from(&times);
            assert_eq!(latency.times().unwrap(), times, "{count} times");
            let bytes = STANDARD.decode(latency.histogram.unwrap()).unwrap();
            let theirs: Histogram<u64> = Deserializer::new().deserialize(&mut &bytes[..]).unwrap();
            assert_eq!(theirs, times, "{count} times");
        }
    }
}
