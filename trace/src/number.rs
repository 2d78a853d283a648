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
