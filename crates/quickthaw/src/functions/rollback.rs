//! `quickthaw rollback`.

use std::process::ExitCode;

use quickthaw_store::Name;

use super::remote::Remote;
use crate::output;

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
