//! The one place that reads users' text files, however their editors saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::{Hint, Hinted};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {name}")]
    Unreadable { name: String, source: io::Error },
    #[error("{name} is over the limit of {limit} bytes")]
    TooLarge { name: String, limit: usize },
    #[error("{name}, line {line}: this is not valid Unicode")]
    NotUnicode { name: String, line: usize },
}

impl Hinted for Error {
    fn hint(&self) -> Option<Hint> {
        matches!(self, Self::NotUnicode { .. }).then(|| Hint::new("save the file as UTF-8"))
    }
}

/// Reads UTF-8, UTF-16 or UTF-32, and drops a byte-order mark. The text may have `limit` bytes.
pub fn read_text(name: &str, source: impl Read, limit: usize) -> Result<String, Error> {
    let too_large = || Error::TooLarge { name: name.into(), limit };
    let mut bytes = Vec::new();
    let read = source.take(limit as u64 + 1).read_to_end(&mut bytes);
    if read.map_err(|source| Error::Unreadable { name: name.into(), source })? > limit {
        return Err(too_large());
    }
    let text = decode(bytes).map_err(|line| Error::NotUnicode { name: name.into(), line })?;
    if text.len() > limit { Err(too_large()) } else { Ok(text) }
}

pub fn read_text_file(path: &Path, limit: usize) -> Result<String, Error> {
    let name = path.display().to_string();
    match File::open(path) {
        Ok(file) => read_text(&name, file, limit),
        Err(source) => Err(Error::Unreadable { name, source }),
    }
}

/// The error is the number of the line with the first bad byte.
fn decode(bytes: Vec<u8>) -> Result<String, usize> {
    // Without a mark, the zeros of a first ASCII character give the encoding away.
    let (width, big_endian) = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => (4, false),
        [0, 0, ..] => (4, true),
        [0xff, 0xfe, ..] | [_, 0, ..] => (2, false),
        [0xfe, 0xff, ..] | [0, _, ..] => (2, true),
        _ => (1, false),
    };
    let line_after = |text: &[u8]| text.iter().filter(|&&byte| byte == b'\n').count() + 1;
    let mut text = if width == 1 {
        String::from_utf8(bytes)
            .map_err(|e| line_after(&e.as_bytes()[..e.utf8_error().valid_up_to()]))?
    } else {
        let units = bytes.chunks(width).map(|unit| {
            let push = |value: u32, byte: &u8| value << 8 | u32::from(*byte);
            match (unit.len() == width, big_endian) {
                (false, _) => 0xd800,
                (true, true) => unit.iter().fold(0, push),
                (true, false) => unit.iter().rev().fold(0, push),
            }
        });
        let characters: Box<dyn Iterator<Item = Option<char>>> = match width {
            2 => Box::new(char::decode_utf16(units.flat_map(u16::try_from)).map(|unit| unit.ok())),
            _ => Box::new(units.map(char::from_u32)),
        };
        let mut text = String::new();
        for character in characters {
            text.push(character.ok_or_else(|| line_after(text.as_bytes()))?);
        }
        text
    };
    if text.starts_with('\u{feff}') {
        text.remove(0);
    }
    Ok(text)
}
