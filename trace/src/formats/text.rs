//! `text`: page numbers or names, one or many to a line.

use std::io::Read;

use crate::Builder;
use crate::error::Result;
use crate::number::integer;
use crate::source::Source;

pub(crate) fn read(source: &mut Source, builder: &mut Builder) -> Result<()> {
    let mut text = String::new();
    source.read_to_string(&mut text)?;
    for word in text.split([' ', '\t', '\r', '\n', ',']) {
        if !matches!(word, "" | "*") {
            let number = integer(word.as_bytes());
            let number = number.unwrap_or_else(|| builder.labels().number_for(word));
            builder.push(number)?;
        }
    }
    Ok(())
}
