//! What the daemon tells about its work: logs, metrics and traces.

mod logs;
mod metrics;
mod traces;

use std::io;

use quickthaw_functions::pool::{Listener, Served};
use quickthaw_functions::{Error, Name, Phase};

use self::logs::Logs;
pub use self::logs::{Capture, tail};
pub use self::metrics::Metrics;
use self::traces::Exporter;
use crate::call::Call;
use crate::failure::explain;

/// One line of JSON for each thing that happens.
pub fn log_to_stderr() {
    let format = tracing_subscriber::fmt().json().flatten_event(true).with_target(false);
    format.with_writer(io::stderr).log_internal_errors(false).init();
}

/// One invocation that reached a guest.
#[derive(Debug)]
pub struct Record<'a> {
    pub call: &'a Call,
    pub served: &'a Served,
    pub whole: Phase,
    pub log: &'a str,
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
            function = call.function.name().as_str(),
            version = call.function.manifest.version,
            request_id = call.request.id,
            start = served.start.name(),
            ms = whole.milliseconds(),
            error = served.answer.as_ref().err().map(tracing::field::display),
            log = Some(*log).filter(|log| !log.is_empty()),
            "invoked"
        );
        self.metrics.observe(record);
        self.logs.keep(record);
        if let Some(exporter) = &self.exporter {
            exporter.export(record);
        }
    }

    pub fn flush(&self) {
        self.exporter.iter().for_each(Exporter::flush);
    }
}

impl Listener for Telemetry {
    fn refreshed(&self, function: &Name, bytes: u64) {
        tracing::info!(function = function.as_str(), bytes, "refreshed a profile that had drifted");
        self.metrics.count_refresh();
    }

    fn failed(&self, function: &Name, doing: &str, error: &Error) {
        tracing::warn!(function = function.as_str(), cause = explain(error), "failed {doing}");
    }
}
