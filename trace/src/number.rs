//! Whole numbers in text.

/// Decimal digits and nothing else. A leading zero does not mean octal.
#[inline]
pub(crate) fn decimal(text: &[u8]) -> Option<u64> {
    digits(text, 10)
}

/// Hexadecimal digits, with or without `0x`.
#[inline]
pub(crate) fn hexadecimal(text: &[u8]) -> Option<u64> {
    digits(after_0x(text).unwrap_or(text), 16)
}

/// Decimal, or hexadecimal after `0x`.
#[inline]
pub(crate) fn integer(text: &[u8]) -> Option<u64> {
    after_0x(text).map_or_else(|| decimal(text), |_| hexadecimal(text))
}

#[inline]
pub(crate) fn after_0x(text: &[u8]) -> Option<&[u8]> {
    match text {
        [b'0', b'x' | b'X', rest @ ..] => Some(rest),
        _ => None,
    }
}

#[inline(always)]
fn digits(text: &[u8], radix: u8) -> Option<u64> {
    const VALUES: [u8; 256] = {
        let mut values = [u8::MAX; 256];
        let mut byte = 0;
        while byte < 128 {
            if let Some(value) = (byte as u8 as char).to_digit(16) {
                values[byte] = value as u8;
            }
            byte += 1;
        }
        values
    };
    if text.is_empty() {
        return None;
    }
    text.iter().try_fold(0_u64, |sum, &byte| {
        let digit = Some(VALUES[usize::from(byte)]).filter(|&digit| digit < radix)?;
        sum.checked_mul(radix.into())?.checked_add(digit.into())
    })
}

/// The value and the count of the digits at the start, up to 16, taken eight at a time.
#[inline(always)]
pub(crate) fn leading_decimal<const N: usize>(text: &[u8; N]) -> (u64, usize) {
    const EACH: u64 = u64::from_le_bytes([1; 8]);
    let eight = |at: usize| {
        let word = u64::from_le_bytes(std::array::from_fn(|byte| text[at + byte])) ^ (0x30 * EACH);
        // A byte above 9 gets its top bit. A carry only spoils the bytes after the first such.
        let others = (word.wrapping_add(0x76 * EACH) | word) & (0x80 * EACH);
        let count = others.trailing_zeros() / 8;
        let digits = word.unbounded_shl(64 - 8 * count);
        let pairs = (digits.wrapping_mul(10) + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
        let fours = (pairs.wrapping_mul(100) + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
        ((fours & 0xffff) * 10_000 + (fours >> 32), count)
    };
    match eight(0) {
        (high, 8) => {
            let (low, count) = eight(8);
            (high * 10_u64.pow(count) + low, 8 + count as usize)
        }
        (value, count) => (value, count as usize),
    }
}

/// A whole number as spreadsheets and NumPy write it: `+7`, `7.0`, `1 234` or `7.00e+00`.
///
/// `1.000` is refused, as one in some countries and a thousand in others; so is `1,000`, unless
/// `comma_groups`. `1.23E+11` is refused since it does not give every digit.
#[cold]
pub(crate) fn spreadsheet(text: &[u8], comma_groups: bool) -> Option<u64> {
    let text = str::from_utf8(text).ok().filter(|text| text.len() <= 64)?;
    let text = text.strip_prefix('+').unwrap_or(text).trim_matches('\'');
    let zeros = |digits: &str| digits.bytes().all(|byte| byte == b'0');
    if let Some((mantissa, exponent)) = text.split_once(['e', 'E']) {
        let (whole, fraction) = mantissa.split_once(['.', ','])?;
        let (moved, rest) = fraction.split_at_checked(exponent.parse().ok()?)?;
        return decimal([whole, moved].concat().as_bytes()).filter(|_| zeros(rest));
    }
    let whole = match text.rsplit_once(['.', ',']) {
        Some((whole, fraction)) if zeros(fraction) && fraction.len() != 3 => whole,
        _ => text,
    };
    let Some(mark) = whole.chars().find(|c| !c.is_ascii_digit()) else {
        return decimal(whole.as_bytes());
    };
    let sure = match mark {
        ' ' | '\'' | '_' => true,
        ',' | '.' => mark == ',' && comma_groups || whole.len() > 7 || whole != text,
        _ => false,
    };
    decimal(whole.replace(mark, "").as_bytes()).filter(|_| sure && is_grouped(whole, mark))
}

/// Whether the text is digits in groups of three, as in `12,345`.
pub(crate) fn is_grouped(text: &str, mark: char) -> bool {
    let is_group = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    text.split_once(mark).is_some_and(|(first, rest)| {
        (1..=3).contains(&first.len())
            && is_group(first)
            && !first.starts_with('0')
            && rest
                .split(mark)
                .all(|group| group.len() == 3 && is_group(group))
    })
}

/// A count or an offset in a table's cell.
#[inline]
pub(crate) fn whole(text: &[u8]) -> Option<u64> {
    whole_grouped(text, false)
}

/// As [`whole`]. With `comma_groups`, `1,000` is a thousand.
#[inline]
pub(crate) fn whole_grouped(text: &[u8], comma_groups: bool) -> Option<u64> {
    integer(text).or_else(|| spreadsheet(text, comma_groups))
}
