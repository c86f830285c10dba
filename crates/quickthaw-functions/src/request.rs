//! What goes into a function, and what comes out.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quickthaw_protocol::{Invocation, MAX_PAYLOAD_BYTES};
use quickthaw_store::{Name, Qualifier};
use quickthaw_sys::text::{self, read_text, read_text_file};
use quickthaw_sys::{Hint, Hinted, explain, random, random_hex, unix_time};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use crate::timing::Timing;

/// Valid JSON in UTF-8, within Lambda's limit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event(Vec<u8>);

#[derive(Debug, thiserror::Error)]
pub enum InvalidEvent {
    #[error(transparent)]
    Text(#[from] text::Error),
    #[error("{name} is not valid JSON: {cause}")]
    NotJson { name: String, cause: serde_json::Error },
}

impl Hinted for InvalidEvent {
    fn hint(&self) -> Option<Hint> {
        match self {
            Self::Text(error) => error.hint(),
            Self::NotJson { .. } => None,
        }
    }
}

impl Event {
    /// `name` stands for `source` in errors.
    pub fn read(name: &str, source: impl Read) -> Result<Self, InvalidEvent> {
        Self::parse(name, read_text(name, source, MAX_PAYLOAD_BYTES)?)
    }

    pub fn from_file(path: &Path) -> Result<Self, InvalidEvent> {
        Self::parse(&path.display().to_string(), read_text_file(path, MAX_PAYLOAD_BYTES)?)
    }

    fn parse(name: &str, text: String) -> Result<Self, InvalidEvent> {
        match serde_json::from_str::<IgnoredAny>(&text) {
            Ok(_) => Ok(Self(text.into_bytes())),
            Err(cause) => Err(InvalidEvent::NotJson { name: name.into(), cause }),
        }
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

/// Takes a streamed result as it comes. The answer is then empty, or the failure that cut it short.
pub trait Sink: std::fmt::Debug + Send + Sync {
    /// It may block until `deadline`, which holds the function up.
    fn take(&self, content_type: &str, bytes: Vec<u8>, deadline: Instant);
}

#[derive(Clone, Debug)]
pub struct Request {
    /// A UUID.
    pub id: String,
    pub event: Event,
    /// A JSON object on one line.
    pub client_context: Option<String>,
    /// The caller's, in X-Ray's format.
    pub trace_id: Option<String>,
    /// It takes the runtime along the path of an event, and never reaches the handler.
    pub is_rehearsal: bool,
    /// By which the function was called.
    pub qualifier: Qualifier,
    pub sink: Option<Arc<dyn Sink>>,
}

impl Request {
    pub fn new(event: Event) -> Self {
        let id = uuid::Builder::from_random_bytes(random()).into_uuid().to_string();
        Self {
            id,
            event,
            client_context: None,
            trace_id: None,
            is_rehearsal: false,
            qualifier: Qualifier::Latest,
            sink: None,
        }
    }

    /// For a function without samples: no handler is called with an event that its user did not give.
    pub(crate) fn sample_or_rehearsal(sample: Option<&Event>) -> Self {
        Self { is_rehearsal: sample.is_none(), ..Self::new(sample.cloned().unwrap_or_default()) }
    }

    pub(crate) fn for_guest(&self, name: &Name, timeout: Duration) -> Invocation {
        let now = unix_time();
        let new_trace = || {
            let (root, parent) = (random_hex::<12>(), random_hex::<8>());
            format!("Root=1-{:08x}-{root};Parent={parent};Sampled=0", now.as_secs())
        };
        let headers = [
            ("Lambda-Runtime-Deadline-Ms", Some((now + timeout).as_millis().to_string())),
            ("Lambda-Runtime-Invoked-Function-Arn", Some(name.qualified_arn(&self.qualifier))),
            ("Lambda-Runtime-Trace-Id", Some(self.trace_id.clone().unwrap_or_else(new_trace))),
            ("Lambda-Runtime-Client-Context", self.client_context.clone()),
        ];
        let headers = headers.into_iter().filter_map(|(name, value)| {
            Some((name.to_owned(), value.filter(|value| !value.contains(char::is_control))?))
        });
        let event = self.event.bytes().to_vec();
        Invocation { request_id: self.id.clone(), headers: headers.collect(), event }
    }
}

/// The function's result, or its own failure.
pub type Answer = Result<Vec<u8>, FunctionError>;

#[derive(Debug)]
pub struct Served {
    pub answer: Answer,
    pub timing: Timing,
}

/// A failure of the function's own, as Lambda reports one.
#[derive(Clone, Debug)]
pub struct FunctionError {
    /// JSON, if the runtime follows the rules.
    pub document: Vec<u8>,
    /// The guest can take no more events.
    pub fatal: bool,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Document {
    error_type: String,
    error_message: String,
}

impl FunctionError {
    pub(crate) const TIMEOUT: &str = "Sandbox.Timedout";

    /// A guest that breaks down may have acted on the event, so callers get that as its failure.
    pub fn sandbox(error: &dyn std::error::Error) -> Self {
        Self::fatal("Sandbox.Failure", explain(error))
    }

    /// `detail` follows the time.
    pub fn timeout(limit: Duration, detail: &str) -> Self {
        Self::fatal(Self::TIMEOUT, format!("timed out after {} s{detail}", limit.as_secs()))
    }

    pub fn is_timeout(&self) -> bool {
        self.is(Self::TIMEOUT)
    }

    pub(crate) fn is(&self, error_type: &str) -> bool {
        serde_json::from_slice(&self.document).is_ok_and(|it: Document| it.error_type == error_type)
    }

    pub(crate) fn too_large() -> Self {
        let message = format!("the result is over the limit of {MAX_PAYLOAD_BYTES} bytes");
        Self::fatal("Function.ResponseSizeTooLarge", message)
    }

    /// The guest can go on.
    pub fn recoverable(error_type: &str, message: impl Into<String>) -> Self {
        Self { fatal: false, ..Self::fatal(error_type, message) }
    }

    pub(crate) fn fatal(error_type: impl Into<String>, message: impl Into<String>) -> Self {
        let document = Document { error_type: error_type.into(), error_message: message.into() };
        Self { document: serde_json::to_vec(&document).unwrap_or_default(), fatal: true }
    }
}

impl std::fmt::Display for FunctionError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let text = match serde_json::from_slice::<Document>(&self.document) {
            Ok(Document { error_type, error_message }) if !error_type.is_empty() => {
                format!("{error_type}: {error_message}")
            }
            _ => String::from_utf8_lossy(&self.document).into_owned(),
        };
        write!(f, "{text:.4000}")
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
