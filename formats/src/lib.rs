//! Frozen samples of every stored format, so that tests notice when old files would stop opening.
//!
//! `vN/NAME.json` is a value. `vN/NAME.bin` is how version N stored it, unless that is as JSON.
//! Samples never change: a new version of a format adds its own.

use std::fmt::Debug;
use std::fs;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::Value;

/// The file with the stored bytes of a sample such as `v1/profile`.
pub fn path(sample: &str) -> PathBuf {
    let binary = file(sample, "bin");
    if binary.exists() { binary } else { file(sample, "json") }
}

pub fn bytes(sample: &str) -> Vec<u8> {
    fs::read(path(sample)).expect("the sample exists")
}

/// Returns what was `opened`, and panics unless that holds all of the sample's value.
pub fn assert_whole<T: Serialize>(sample: &str, opened: Result<T, impl Debug>) -> T {
    let opened = opened.expect("the sample opens");
    let stored = fs::read(file(sample, "json")).expect("the sample has a value");
    let stored = serde_json::from_slice(&stored).expect("its value is JSON");
    let found = serde_json::to_value(&opened).expect("what was opened can be shown as JSON");
    assert!(holds(&found, &stored), "{sample} opened as {found}");
    opened
}

fn file(sample: &str, extension: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(sample).with_extension(extension)
}

/// Later versions may add fields. Samples spell bytes as text where they can.
fn holds(found: &Value, stored: &Value) -> bool {
    match (found, stored) {
        (Value::Object(found), Value::Object(stored)) => stored
            .iter()
            .all(|(name, stored)| found.get(name).is_some_and(|found| holds(found, stored))),
        (Value::Array(found), Value::Array(stored)) => {
            found.len() == stored.len() && found.iter().zip(stored).all(|(a, b)| holds(a, b))
        }
        (Value::Array(_), Value::String(text)) => *found == Value::from(text.as_bytes()),
        _ => found == stored,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::holds;

    #[test]
    fn only_added_fields_pass() {
        let stored = json!({"name": "a", "list": [1, 2]});
        assert!(holds(&json!({"name": [97], "list": [1, 2], "added": 0}), &stored));
        assert!(!holds(&json!({"name": [98], "list": [1, 2]}), &stored));
        assert!(!holds(&json!({"name": "a", "list": [2, 1]}), &stored));
        assert!(!holds(&json!({"name": "a", "list": [1]}), &stored));
        assert!(!holds(&json!({"name": "a"}), &stored));
    }
}
