//! A head as it is stored: JSON whose first field is the checksum of all bytes after that field.
//!
//! Damage can leave valid JSON behind. One wrong letter in `"urls"` would drop the setting that
//! keeps a URL closed, and one wrong digit would make a version look like garbage.

use std::path::Path;

use quickthaw_sys::stored;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{FORMAT, Head, Numbered};

const FIRST_FORMAT_WITH_CHECKSUM: u32 = 3;
const BEFORE_CHECKSUM: &[u8] = b"{\"checksum\":\"";
const AFTER_CHECKSUM: &[u8] = b"\",";

/// The checksum in hexadecimal, and the bytes that it covers.
fn split_checksum(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let rest = bytes.strip_prefix(BEFORE_CHECKSUM)?;
    let (checksum, rest) = rest.split_at_checked(2 * blake3::OUT_LEN)?;
    Some((checksum, rest.strip_prefix(AFTER_CHECKSUM)?))
}

impl<V: Numbered> Head<V> {
    /// `path` names it in errors.
    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self, stored::Error>
    where
        V: DeserializeOwned,
    {
        let damaged = |cause| Err(stored::Error::damaged(path, cause));
        // This comes first, so that a damaged `format` is not taken for that of a later release.
        let split = split_checksum(bytes);
        if split.is_some_and(|(sum, fields)| sum != blake3::hash(fields).to_hex().as_bytes()) {
            return damaged("it does not match its checksum");
        }
        let head: Self = stored::parse_json(path, bytes, FORMAT)?;
        if split.is_none() && head.format >= FIRST_FORMAT_WITH_CHECKSUM {
            return damaged("it has no checksum");
        }
        let numbers = head.numbers();
        let has_current = match head.current {
            Some(current) => numbers.contains(&current),
            None => numbers.is_empty() || head.needs_repair,
        };
        let repeats = (1..numbers.len()).any(|index| numbers[..index].contains(&numbers[index]));
        if !has_current || repeats {
            return damaged("its versions contradict each other");
        }
        Ok(head)
    }

    /// In today's format, whichever it was read from.
    pub fn encode(&self) -> Vec<u8>
    where
        V: Clone + Serialize,
    {
        let head = Self { format: FORMAT, ..self.clone() };
        let json = serde_json::to_vec(&head).expect("its maps have plain keys");
        let fields = &json[b"{".len()..];
        [BEFORE_CHECKSUM, blake3::hash(fields).to_hex().as_bytes(), AFTER_CHECKSUM, fields].concat()
    }

    /// Whether it was read from a format that has a checksum.
    pub(crate) fn is_verified(&self) -> bool {
        self.format >= FIRST_FORMAT_WITH_CHECKSUM
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, bytes};

    use super::*;

    fn parse(bytes: &[u8]) -> Result<Head<u64>, stored::Error> {
        Head::parse("head".as_ref(), bytes)
    }

    #[test]
    fn every_version_opens() {
        for sample in ["v1/head", "v2/head", "v3/head"] {
            assert_whole(sample, parse(&bytes(sample)));
        }
    }

    #[test]
    fn any_flipped_bit_is_damage() {
        let sound = parse(&bytes("v2/head")).unwrap().encode();
        assert!(parse(&sound).is_ok());
        for bit in 0..sound.len() * 8 {
            let mut flipped = sound.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(parse(&flipped).unwrap_err().is_damage(), "bit {bit}");
        }
    }

    #[test]
    fn a_head_that_contradicts_itself_is_damaged() {
        for fields in [
            r#""current": 3, "versions": [1, 2]"#,
            r#""current": 1, "versions": []"#,
            r#""versions": [1, 2]"#,
            r#""current": 1, "versions": [1, 1]"#,
        ] {
            let text = format!(r#"{{"format": 1, {fields}}}"#);
            assert!(parse(text.as_bytes()).unwrap_err().is_damage());
        }
        assert!(!parse(br#"{"format": 4}"#).unwrap_err().is_damage());
    }
}
