//! The one place that reads users' text files, however their editors saved them.

use std::io::Read;
use std::path::Path;

use quickthaw_sys::text::read_text;
use serde::de::IgnoredAny;

use crate::{Error, MAX_PAYLOAD_BYTES, Result};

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
