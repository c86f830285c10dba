//! A guest of the pool, between its requests.

use std::sync::Arc;
use std::time::{Duration, Instant};

use quickthaw_store::Version;
use quickthaw_sys::Observer;

use super::settings::Listener;
use crate::error::Result;
use crate::instance::Instance;

/// In this time a runtime asks for its next event, and a busy client sends one.
pub const FREEZE_AFTER: Duration = Duration::from_millis(20);

/// Dropping it waits for a server or for extensions to end.
#[derive(Debug)]
pub struct Guest {
    pub instance: Instance,
    since: Instant,
    /// Declared after the process, which must end before its version's files may go.
    output: Output,
}

/// Takes what is printed after an answer.
#[derive(Clone, Debug)]
pub struct Output {
    version: Arc<Version>,
    request_id: String,
    listener: Arc<dyn Listener>,
}

impl Output {
    pub fn new(version: Arc<Version>, listener: Arc<dyn Listener>) -> Self {
        Self { version, request_id: String::new(), listener }
    }
}

impl Guest {
    pub fn new(
        instance: Instance,
        version: Arc<Version>,
        listener: Arc<dyn Listener>,
    ) -> Result<Self> {
        let output = Output::new(version, listener);
        let mut guest = Self { instance, since: Instant::now(), output };
        if guest.version().manifest.config.is_server() {
            guest.instance.share(guest.output.clone())?;
        }
        Ok(guest)
    }

    pub fn version(&self) -> &Arc<Version> {
        &self.output.version
    }

    pub fn note_answer(&mut self, request_id: &str) {
        request_id.clone_into(&mut self.output.request_id);
        self.since = Instant::now();
    }

    /// Returns `false` if it is too early for that.
    pub fn freeze(&mut self) -> bool {
        self.since.elapsed() >= FREEZE_AFTER && self.instance.freeze(&self.output)
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.instance.shut_down(&self.output);
    }
}

impl Observer for Output {
    fn warn(&self, warning: &str) {
        self.log(format!("{warning}\n").as_bytes());
    }

    fn log(&self, text: &[u8]) {
        self.listener.printed(&self.version, &self.request_id, &String::from_utf8_lossy(text));
    }
}
