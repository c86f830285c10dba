//! `quickthaw serve`.

use std::path::PathBuf;
use std::process::ExitCode;

use quickthaw_daemon::{ListenAddress, Measure, Measures, Settings};
use quickthaw_fleet::{Fleet, Statistics};

/// Serve Lambda's Invoke API and a management API, and keep guests warm between requests
#[derive(Debug, clap::Args)]
pub struct Serve {
    /// The address or host name, and the port, to listen on [default: 127.0.0.1:9480]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<ListenAddress>,
    /// A TOML file with limits and other settings
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Serve {
    pub fn run(self, is_verbose: bool) -> anyhow::Result<ExitCode> {
        let mut settings =
            self.config.as_deref().map(Settings::read).transpose()?.unwrap_or_default();
        settings.listen = self.listen.unwrap_or(settings.listen);
        let fleet = super::fleet()?;
        let registry = super::fleet_or_local(fleet.clone())?;
        let measures =
            Measures(Box::new(move || fleet.as_deref().map(measure).unwrap_or_default()));
        quickthaw_daemon::serve(registry, settings, measures, is_verbose)?;
        Ok(ExitCode::SUCCESS)
    }
}

fn measure(fleet: &Fleet) -> Vec<Measure> {
    let Statistics { requests, retries, received_bytes, cache_bytes } = fleet.statistics();
    vec![
        Measure::counter("store_requests", "Requests to the bucket.", requests),
        Measure::counter("store_retries", "Those that followed a failure.", retries),
        Measure::counter("store_received_bytes", "Bytes from the bucket.", received_bytes),
        Measure::gauge("cache_bytes", "The disk space of the bucket's local cache.", cache_bytes),
    ]
}
