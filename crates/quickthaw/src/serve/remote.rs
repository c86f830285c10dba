//! `--remote`, and the commands that only a daemon can carry out.

use std::process::ExitCode;

use anyhow::Context;
use quickthaw_daemon::client::Client;
use quickthaw_functions::Name;

use crate::{home, output};

#[derive(Debug, clap::Args)]
pub struct Remote {
    /// Use the daemon at this URL, and not the local store
    #[arg(long, value_name = "URL", env = "QUICKTHAW_REMOTE")]
    remote: Option<String>,
}

impl Remote {
    pub fn client(&self) -> anyhow::Result<Option<Client>> {
        let connect = |url: &str| Ok(Client::new(url, &home::locate()?)?);
        self.remote.as_deref().filter(|url| !url.is_empty()).map(connect).transpose()
    }

    fn required(&self) -> anyhow::Result<Client> {
        self.client()?.context("this needs a daemon\nhint: give --remote, or set QUICKTHAW_REMOTE")
    }
}

/// Make an earlier version of a daemon's function the current one
#[derive(Debug, clap::Args)]
pub struct Rollback {
    /// The function's name
    name: Name,
    /// The version [default: the one before the current one]
    #[arg(id = "number", value_name = "VERSION")]
    version: Option<u64>,
    #[command(flatten)]
    remote: Remote,
}

impl Rollback {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let version = self.remote.required()?.roll_back(&self.name, self.version)?.summary.version;
        output::note(format_args!("{} is now at version {version}", self.name));
        Ok(ExitCode::SUCCESS)
    }
}

/// Show what a daemon's function has printed lately
#[derive(Debug, clap::Args)]
pub struct Logs {
    /// The function's name
    name: Name,
    #[command(flatten)]
    remote: Remote,
}

impl Logs {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        for entry in self.remote.required()?.logs(&self.name)? {
            for line in entry.text.split(['\n', '\r']).filter(|line| !line.is_empty()) {
                output::line(output::inert(&format!(
                    "{} {} {line}",
                    entry.time, entry.request_id
                )))?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
