//! The JSON object of a call. A route takes the fields that it knows, and the rest are refused.

use std::sync::Mutex;

use axum::http::StatusCode;
use base64::prelude::{BASE64_STANDARD, Engine};
use quickthaw_sys::lock;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::access::intake::Spooled;
use crate::failure::{Failure, Outcome};
use crate::routes::parse_object;

/// Parsed values take far more memory than their text.
const MAX_VALUES: usize = 20_000;

#[derive(Clone, Debug, Default)]
pub struct Fields(Map<String, Value>);

/// Tools send such values for what their user has left out.
fn is_blank(value: &Value) -> bool {
    match value {
        Value::Null | Value::Bool(false) => true,
        Value::String(text) => text.is_empty(),
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.values().all(is_blank),
        _ => false,
    }
}

pub fn unsupported(field: &str, reason: &str) -> Failure {
    Failure::invalid(format!("{field:.64} is not supported: {reason}"))
}

/// Serde quotes a misplaced string whole, and its errors ignore a format's precision.
fn shortened(error: &serde_json::Error) -> String {
    format!("{:.200}", error.to_string())
}

fn check_size(body: &[u8]) -> Outcome<()> {
    match body.iter().filter(|byte| b",:[".contains(byte)).count() {
        ..=MAX_VALUES => Ok(()),
        _ => Err(Failure::invalid(format!("the body has over {MAX_VALUES} values"))),
    }
}

impl Fields {
    pub fn parse(body: &[u8]) -> Outcome<Self> {
        check_size(body)?;
        parse_object("the body", body).map(Self)
    }

    /// Gives `work` the fields of a body with a zip. One is in memory at a time.
    pub fn with_large<T>(body: Spooled, work: impl FnOnce(Self) -> Outcome<T>) -> Outcome<T> {
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = lock(&TURN);
        let bytes = fs_err::read(body.0.path())?;
        check_size(&bytes)?;
        let fields = serde_json::from_slice(&bytes);
        drop((bytes, body));
        let unreadable = |error| Failure::unreadable(format!("the body: {}", shortened(&error)));
        work(Self(fields.map_err(unreadable)?))
    }

    pub fn take<T: DeserializeOwned>(&mut self, name: &str) -> Outcome<Option<T>> {
        let value = self.0.remove(name).unwrap_or_default();
        let invalid = |error| Failure::invalid(format!("{name}: {}", shortened(&error)));
        serde_json::from_value(value).map_err(invalid)
    }

    pub fn need<T: DeserializeOwned>(&mut self, name: &str) -> Outcome<T> {
        self.take(name)?.ok_or_else(|| Failure::invalid(format!("{name} is missing")))
    }

    pub fn flag(&mut self, name: &str) -> Outcome<bool> {
        Ok(self.take(name)?.unwrap_or(false))
    }

    pub fn object(&mut self, name: &str) -> Outcome<Option<Self>> {
        Ok(self.take(name)?.map(Self))
    }

    pub fn text(&mut self, name: &str, limit: usize) -> Outcome<Option<String>> {
        match self.take::<String>(name)? {
            Some(text) if text.chars().count() > limit => {
                Err(Failure::invalid(format!("{name} has at most {limit} characters")))
            }
            text => Ok(text),
        }
    }

    pub fn description(&mut self) -> Outcome<Option<String>> {
        self.text("Description", 256)
    }

    pub fn choice(&mut self, name: &str, choices: &[&str]) -> Outcome<Option<String>> {
        match self.take::<String>(name)? {
            Some(text) if !choices.contains(&text.as_str()) => {
                Err(Failure::invalid(format!("{name} must be {}", choices.join(" or "))))
            }
            text => Ok(text),
        }
    }

    pub fn zip(&mut self) -> Outcome<Vec<u8>> {
        for name in ["S3Bucket", "S3Key", "S3ObjectVersion"] {
            self.refuse(name, "send the zip itself as ZipFile")?;
        }
        self.refuse("ImageUri", "give the image to `quickthaw deploy`")?;
        let zip = BASE64_STANDARD.decode(self.need::<String>("ZipFile")?);
        let zip = zip.map_err(|_| Failure::invalid("ZipFile is not base64"))?;
        quickthaw_image::archive::check_zip(&zip)
            .map_err(|error| Failure::invalid(format!("ZipFile cannot be unzipped: {error}")))?;
        Ok(zip)
    }

    pub fn check_revision(&mut self, revision: &str) -> Outcome<()> {
        match self.take::<String>("RevisionId")? {
            Some(given) if given != revision => Err(stale_revision()),
            _ => Ok(()),
        }
    }

    pub fn refuse(&mut self, name: &str, reason: &str) -> Outcome<()> {
        match self.0.remove(name) {
            Some(value) if !is_blank(&value) => Err(unsupported(name, reason)),
            _ => Ok(()),
        }
    }

    pub fn finish(self) -> Outcome<()> {
        match self.0.iter().find(|(_, value)| !is_blank(value)) {
            Some((name, _)) => Err(unsupported(name, "it would have no effect here")),
            None => Ok(()),
        }
    }
}

pub fn stale_revision() -> Failure {
    let message = "the RevisionId is not the latest";
    Failure::new(StatusCode::PRECONDITION_FAILED, "PreconditionFailedException", message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_body_is_not_quoted_whole() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs_err::write(file.path(), format!("\"{}\"", "a".repeat(10_000))).unwrap();
        let failure = Fields::with_large(Spooled(file.into()), |_| Ok(())).unwrap_err();
        assert!(failure.message.starts_with("the body: invalid type"), "{failure}");
        assert!(failure.message.len() < 300, "{failure}");
    }
}
