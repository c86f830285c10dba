//! How an invocation began, and how long each of its steps took.

use std::time::{Duration, Instant};

use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Start {
    Boot,
    Restore,
    #[default]
    Warm,
}

/// One step of an invocation. Steps may overlap.
#[derive(Clone, Copy, Debug)]
pub struct Phase {
    pub name: &'static str,
    pub start: Instant,
    pub end: Instant,
}

/// Every report, header, metric and trace of an invocation is made from this.
#[derive(Clone, Debug, Default)]
pub struct Timing {
    pub start: Start,
    pub phases: Vec<Phase>,
}

impl Start {
    pub fn name(self) -> &'static str {
        match self {
            Self::Boot => "boot",
            Self::Restore => "restore",
            Self::Warm => "warm",
        }
    }
}

impl Phase {
    /// From `start` until now.
    pub fn since(name: &'static str, start: Instant) -> Self {
        Self { name, start, end: Instant::now() }
    }

    pub fn duration(&self) -> Duration {
        self.end.saturating_duration_since(self.start)
    }

    pub fn milliseconds(&self) -> f64 {
        milliseconds(self.duration())
    }
}

impl Timing {
    /// The phase in which the guest has the event.
    pub const EXECUTE: &str = "execute";

    pub fn push(&mut self, phase: Phase) {
        tracing::debug!(phase = phase.name, ms = phase.milliseconds(), "a phase has ended");
        self.phases.push(phase);
    }

    pub fn phase(&self, name: &str) -> Option<&Phase> {
        self.phases.iter().rfind(|phase| phase.name == name)
    }
}

pub fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e3
}
