//! Reads a small text file whole, in whichever encoding it was saved.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::{Message, message, printable};

const MOST_LINE_MIB: usize = 64;

/// A file's text, with line feeds for its line ends.
pub struct TextFile {
    /// The file's name, fit for a message.
    pub name: String,
    /// What it holds.
    pub text: String,
}

/// Reads a file, or standard input for `-`. `wanted` tells the user what to give in place of a
/// file that is not text or is over `most_mib`.
pub fn read(path: &Path, most_mib: u64, wanted: &'static str) -> Result<TextFile, Message> {
    let (name, input): (String, io::Result<Box<dyn Read>>) = if path == Path::new("-") {
        (
            "standard input".to_owned(),
            Ok(Box::new(io::stdin().lock())),
        )
    } else {
        let file = File::open(path).map(|file| Box::new(file) as _);
        (printable(&path.to_string_lossy()), file)
    };
    let unreadable =
        |error: io::Error| message!(format!("cannot read {name}: {error}\n  "), wanted);
    let mut input = input.map_err(unreadable)?;
    let mut bytes = Vec::new();
    input
        .by_ref()
        .take(4096)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    if let [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] | [0xfd, b'7', b'z', ..] = bytes[..] {
        let remedy = "unpack it, or pipe it in and name the file `-`";
        return Err(format!("{name} is compressed\n  {remedy}").into());
    }
    // A huge binary trace given by mistake is refused by its start.
    let not_text = || message!(format!("{name} is not text\n  "), wanted);
    decode(bytes.clone()).ok_or_else(not_text)?;
    let (mut line_start, mut seen) = (0, 0);
    while seen < bytes.len() {
        let end = bytes[seen..]
            .iter()
            .rposition(|byte| matches!(byte, b'\n' | b'\r'));
        (line_start, seen) = (end.map_or(line_start, |end| seen + end), bytes.len());
        if seen as u64 > most_mib << 20 {
            let problem = format!("{name} is over the limit of {most_mib} MiB\n  ");
            return Err(message!(problem, wanted));
        }
        if seen - line_start > MOST_LINE_MIB << 20 {
            let problem = format!("{name} has a line over the limit of {MOST_LINE_MIB} MiB\n  ");
            return Err(message!(problem, wanted));
        }
        input
            .by_ref()
            .take(1 << 20)
            .read_to_end(&mut bytes)
            .map_err(unreadable)?;
    }
    let mut text = decode(bytes).ok_or_else(not_text)?;
    text.truncate(text.trim_end_matches('\x1a').len());
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    for end in ["\r\r\n", "\r\n", "\r"] {
        if text.contains(end) {
            text = text.replace(end, "\n");
        }
    }
    Ok(TextFile { name, text })
}

/// Text from UTF-8, UTF-16 or else Latin-1. `None` if it holds a zero, as no text does.
fn decode(bytes: Vec<u8>) -> Option<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=127, 0, 1..=127, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=127, 0, 1..=127, ..] => utf16(u16::from_be_bytes),
        _ => match String::from_utf8(bytes) {
            Ok(text) => text,
            Err(error) => error.as_bytes().iter().copied().map(char::from).collect(),
        },
    };
    (!text.contains('\0')).then_some(text)
}
