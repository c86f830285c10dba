//! `quickthaw serve`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use quickthaw_daemon::{Measures, Settings};

/// Serve Lambda's Invoke API and a management API, with warm VMs for hot functions
#[derive(Debug, clap::Args)]
pub struct Serve {
    /// The IP address and port to listen on [default: 127.0.0.1:9480]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: Option<SocketAddr>,
    /// A TOML file with limits and other settings
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.replacen("localhost:", "127.0.0.1:", 1).parse().map_err(|_| "it is not IP:PORT")
}

impl Serve {
    pub fn run(self, is_verbose: bool) -> anyhow::Result<ExitCode> {
        let mut settings =
            self.config.as_deref().map(Settings::read).transpose()?.unwrap_or_default();
        settings.listen = self.listen.unwrap_or(settings.listen);
        let fleet = super::fleet()?;
        let registry = super::fleet_or_local(fleet.clone())?;
        let measures = Measures(Box::new(move || {
            let measures = fleet.iter().flat_map(|fleet| fleet.measures());
            measures.map(|measure| (measure.name, measure.help, measure.value)).collect()
        }));
        quickthaw_daemon::serve(registry, settings, measures, is_verbose)?;
        Ok(ExitCode::SUCCESS)
    }
}
