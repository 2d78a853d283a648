//! The many spellings of "read" and "write". `true` is a write.

fn lowercase<'a>(text: &[u8], buffer: &'a mut [u8; 8]) -> Option<&'a [u8]> {
    let lower = buffer.get_mut(..text.len())?;
    lower.copy_from_slice(text);
    lower.make_ascii_lowercase();
    Some(lower)
}

/// A memory or disk access. None of these can be mistaken for a hexadecimal number.
#[inline]
pub(crate) fn of_access(text: &[u8]) -> Option<bool> {
    let text = text.strip_suffix(b":").unwrap_or(text);
    if let [letter] = text {
        return match letter.to_ascii_lowercase() {
            b'r' | b'l' | b'i' => Some(false),
            b'w' | b's' | b'm' => Some(true),
            _ => None,
        };
    }
    match lowercase(text, &mut [0; 8])? {
        b"read" | b"rd" | b"load" | b"ld" | b"fetch" | b"ifetch" => Some(false),
        b"write" | b"wr" | b"store" | b"st" | b"modify" => Some(true),
        _ => None,
    }
}

/// A cell under a header such as `op`: also a key-value command, or a SCSI code in hexadecimal.
pub(crate) fn of_cell(text: &[u8]) -> Option<bool> {
    of_access(text).or_else(|| match lowercase(text, &mut [0; 8])? {
        b"get" | b"gets" | b"28" | b"88" | b"a8" => Some(false),
        b"set" | b"put" | b"add" | b"replace" | b"update" | b"insert" | b"append" | b"prepend"
        | b"cas" | b"incr" | b"decr" | b"delete" | b"2a" | b"8a" | b"aa" => Some(true),
        _ => None,
    })
}

/// A cell under a header such as `write`.
pub(crate) fn of_flag(text: &[u8]) -> Option<bool> {
    match lowercase(text, &mut [0; 8])? {
        b"0" | b"false" | b"no" | b"n" | b"f" => Some(false),
        b"1" | b"true" | b"yes" | b"y" | b"t" => Some(true),
        _ => None,
    }
}
