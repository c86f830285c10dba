//! What functions print: collected for one request, and kept for a while.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::SystemTime;

use quickthaw_store::{Name, Version};
use quickthaw_sys::{Observer, lock};
use serde::Serialize;

use crate::failure::Failure;

/// For all functions together. The daemon's own log has the rest.
const KEPT_BYTES: usize = 4 << 20;
const KEPT_ENTRIES: usize = 4096;
const ENTRY_BYTES: usize = 64 << 10;

/// A deploy runs the function many times, and each run may print a megabyte.
const CAPTURED_BYTES: usize = 2 << 20;

/// Collects a function's output, and passes steps and warnings to the daemon's log.
#[derive(Debug)]
pub struct Capture {
    function: Name,
    output: Mutex<Vec<u8>>,
    warnings: Mutex<Vec<String>>,
}

impl Capture {
    pub fn new(function: Name) -> Self {
        Self { function, output: Mutex::default(), warnings: Mutex::default() }
    }

    pub fn of(version: &Version) -> Self {
        Self::new(version.name().clone())
    }

    pub fn warnings(&self) -> Vec<String> {
        lock(&self.warnings).clone()
    }

    /// Adds the function's last lines.
    pub fn explain(self, mut failure: Failure) -> Failure {
        let log = self.into_log();
        failure.message.extend(tail(&log, 4096).lines().flat_map(|line| ["\n  | ", line]));
        failure
    }

    pub fn into_log(self) -> String {
        String::from_utf8_lossy(&lock(&self.output)).into_owned()
    }
}

impl Observer for Capture {
    fn step(&self, step: &str) {
        tracing::info!(function = self.function.as_str(), step, "building");
    }

    fn warn(&self, warning: &str) {
        tracing::warn!(function = self.function.as_str(), "{warning}");
        lock(&self.warnings).push(warning.to_owned());
    }

    fn log(&self, text: &[u8]) {
        let mut output = lock(&self.output);
        output.extend(text);
        if output.len() > CAPTURED_BYTES {
            output.drain(..CAPTURED_BYTES / 2);
        }
    }
}

/// The whole characters in the last `bytes` of `text`.
pub fn tail(text: &str, bytes: usize) -> &str {
    (text.len().saturating_sub(bytes)..).find_map(|start| text.get(start..)).unwrap_or_default()
}

#[derive(Clone, Debug, Serialize)]
pub struct Entry {
    #[serde(skip)]
    function: Name,
    time: String,
    request_id: String,
    version: u64,
    text: String,
}

#[derive(Debug, Default)]
pub struct Logs(Mutex<Kept>);

#[derive(Debug, Default)]
struct Kept {
    entries: VecDeque<Entry>,
    bytes: usize,
}

impl Logs {
    pub fn keep(&self, version: &Version, request_id: &str, log: &str) {
        if log.is_empty() {
            return;
        }
        let entry = Entry {
            function: version.name().clone(),
            time: humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            request_id: request_id.to_owned(),
            version: version.number(),
            text: tail(log, ENTRY_BYTES).to_owned(),
        };
        let mut kept = lock(&self.0);
        kept.bytes += entry.text.len();
        kept.entries.push_back(entry);
        while kept.bytes > KEPT_BYTES || kept.entries.len() > KEPT_ENTRIES {
            kept.bytes -= kept.entries.pop_front().map_or(0, |oldest| oldest.text.len());
        }
    }

    /// Oldest first.
    pub fn of(&self, function: &Name) -> Vec<Entry> {
        lock(&self.0).entries.iter().filter(|entry| entry.function == *function).cloned().collect()
    }

    pub fn forget(&self, function: &Name) {
        let mut kept = lock(&self.0);
        kept.entries.retain(|entry| entry.function != *function);
        kept.bytes = kept.entries.iter().map(|entry| entry.text.len()).sum();
    }
}
