//! `quickthaw rollback`.

use std::process::ExitCode;

use quickthaw_store::Name;

use super::remote::Remote;
use crate::output;
use crate::progress::Progress;

/// Make an earlier version of a function the current one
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
        let version = match self.remote.client()? {
            Some(client) => {
                let details = client.roll_back(&self.name, self.version)?;
                details.warnings.iter().for_each(output::warning);
                details.summary.version
            }
            None => super::registry()?.roll_back(&self.name, self.version, &Progress::default())?,
        };
        output::note(format_args!("{} is now at version {version}", self.name));
        Ok(ExitCode::SUCCESS)
    }
}
