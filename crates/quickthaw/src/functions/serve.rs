//! `quickthaw serve`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use quickthaw_daemon::Settings;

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
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let mut settings =
            self.config.as_deref().map(Settings::read).transpose()?.unwrap_or_default();
        settings.listen = self.listen.unwrap_or(settings.listen);
        quickthaw_daemon::serve(&super::store()?, settings)?;
        Ok(ExitCode::SUCCESS)
    }
}
