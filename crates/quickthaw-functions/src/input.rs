//! The one place that reads users' text files, however their editors saved them.

use std::io::Read;
use std::path::Path;

use serde::de::IgnoredAny;

use crate::{Error, MAX_PAYLOAD_BYTES, Result};

/// Reads UTF-8, UTF-16 or UTF-32, and drops a byte-order mark. The text may have `limit` bytes.
pub fn read_text(name: &str, source: impl Read, limit: usize) -> Result<String> {
    let too_large = || Error::Invalid(format!("{name} is over the limit of {limit} bytes"));
    let mut bytes = Vec::new();
    let read = source.take(limit as u64 + 1).read_to_end(&mut bytes);
    if read.map_err(|error| Error::Invalid(format!("cannot read {name}: {error}")))? > limit {
        return Err(too_large());
    }
    let text = decode(bytes).map_err(|line| {
        Error::Invalid(format!(
            "{name}, line {line}: this is not valid Unicode\nhint: save the file as UTF-8"
        ))
    })?;
    if text.len() > limit { Err(too_large()) } else { Ok(text) }
}

pub fn read_text_file(path: &Path, limit: usize) -> Result<String> {
    let file = fs_err::File::open(path).map_err(|error| Error::Invalid(error.to_string()))?;
    read_text(&path.display().to_string(), file, limit)
}

/// The error is the number of the line with the first bad byte.
fn decode(bytes: Vec<u8>) -> std::result::Result<String, usize> {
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

/// Valid JSON in UTF-8, within Lambda's limit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event(Vec<u8>);

impl Event {
    pub fn read(name: &str, source: impl Read) -> Result<Self> {
        let text = read_text(name, source, MAX_PAYLOAD_BYTES)?;
        match serde_json::from_str::<IgnoredAny>(&text) {
            Ok(_) => Ok(Self(text.into_bytes())),
            Err(error) => Err(Error::Invalid(format!("{name} is not valid JSON: {error}"))),
        }
    }

    pub fn from_file(path: &Path) -> Result<Self> {
        let file = fs_err::File::open(path).map_err(|error| Error::Invalid(error.to_string()))?;
        Self::read(&path.display().to_string(), file)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Default for Event {
    fn default() -> Self {
        Self(b"{}".to_vec())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_gives_the_same_event() {
        let clean = "{\"name\": \"Zo\u{eb} \u{1f9ca}\"}\r\n";
        for text in [clean.to_owned(), format!("\u{feff}{clean}")] {
            let encodings: [Vec<u8>; 5] = [
                text.clone().into_bytes(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            ];
            for bytes in encodings {
                assert_eq!(Event::read("e", &bytes[..]).unwrap().bytes(), clean.as_bytes());
            }
        }
    }

    #[test]
    fn errors_name_the_file_the_line_and_the_cause() {
        let error = |bytes: &[u8]| Event::read("e.json", bytes).unwrap_err().to_string();
        assert_eq!(
            error(b"{\n\"a\" 1}"),
            "e.json is not valid JSON: expected `:` at line 2 column 5"
        );
        assert!(
            error(b"{\n\"a\":\n\"\xe9\"}").starts_with("e.json, line 3: this is not valid Unicode")
        );
        let endless = Event::read("e.json", std::io::repeat(b' ')).unwrap_err();
        assert_eq!(endless.to_string(), "e.json is over the limit of 6291456 bytes");
    }
}
