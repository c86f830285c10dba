//! How long the steps of an invocation take.

use std::time::{Duration, Instant};

/// One step of an invocation. Steps may overlap.
#[derive(Clone, Copy, Debug)]
pub struct Phase {
    pub name: &'static str,
    pub start: Instant,
    pub end: Instant,
}

impl Phase {
    /// From `start` until now.
    pub fn since(name: &'static str, start: Instant) -> Self {
        Self { name, start, end: Instant::now() }
    }

    pub fn duration(&self) -> Duration {
        self.end - self.start
    }

    pub fn milliseconds(&self) -> f64 {
        milliseconds(self.duration())
    }
}

pub(crate) fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e3
}
