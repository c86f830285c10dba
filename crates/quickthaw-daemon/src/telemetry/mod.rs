//! What the daemon tells about its work: logs, metrics and traces.

mod logs;
mod metrics;
mod traces;

use std::io;

use quickthaw_functions::Error;
use quickthaw_functions::pool::Listener;
use quickthaw_store::manifest::OUTDATED;
use quickthaw_store::{Name, Version};
use quickthaw_sys::Hinted;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use self::logs::Logs;
pub use self::logs::{Capture, tail};
pub use self::metrics::{Measure, Measures, Metrics};
use self::traces::Exporter;
use crate::call::Record;

/// One line of JSON for each thing that happens.
pub fn log_to_stderr(is_verbose: bool) {
    let format = tracing_subscriber::fmt::layer().json().flatten_event(true).with_target(false);
    let ours = if is_verbose { Level::DEBUG } else { Level::INFO };
    let levels = Targets::new().with_default(Level::INFO).with_target("quickthaw", ours);
    let lines = format.with_writer(io::stderr).log_internal_errors(false);
    tracing_subscriber::registry().with(lines).with(levels).init();
}

#[derive(Debug)]
pub struct Telemetry {
    pub metrics: Metrics,
    pub logs: Logs,
    exporter: Option<Exporter>,
}

impl Telemetry {
    pub fn start(otlp_endpoint: Option<&str>) -> io::Result<Self> {
        let exporter = otlp_endpoint.map(Exporter::start).transpose()?;
        Ok(Self { metrics: Metrics::default(), logs: Logs::default(), exporter })
    }

    pub fn record(&self, record: &Record<'_>) {
        let Record { call, served, whole, log } = record;
        tracing::info!(
            function = call.version.name().as_str(),
            version = call.version.number(),
            request_id = call.request.id,
            start = served.timing.start.name(),
            ms = whole.milliseconds(),
            error = served.answer.as_ref().err().map(tracing::field::display),
            log = Some(*log).filter(|log| !log.is_empty()),
            "invoked"
        );
        self.metrics.observe(record);
        self.logs.keep(&call.version, &call.request.id, log);
        if let Some(exporter) = &self.exporter {
            exporter.export(record);
        }
    }

    pub fn flush(&self) {
        self.exporter.iter().for_each(Exporter::flush);
    }
}

impl Listener for Telemetry {
    fn printed(&self, version: &Version, request_id: &str, log: &str) {
        tracing::info!(
            function = version.name().as_str(),
            request_id,
            log,
            "printed after its answer"
        );
        self.logs.keep(version, request_id, log);
    }

    fn refreshed(&self, function: &Name, bytes: u64) {
        tracing::info!(function = function.as_str(), bytes, "refreshed a profile that had drifted");
        self.metrics.count_refresh();
    }

    fn found_outdated(&self, version: &Version) {
        tracing::warn!(
            function = version.name().as_str(),
            version = version.number(),
            "{OUTDATED}"
        );
    }

    fn failed(&self, function: &Name, doing: &str, error: &Error) {
        tracing::warn!(function = function.as_str(), cause = error.with_hint(), "failed {doing}");
    }
}
