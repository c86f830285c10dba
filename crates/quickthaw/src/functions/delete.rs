//! `quickthaw delete`.

use std::process::ExitCode;

use quickthaw_store::Name;

use super::remote::Remote;
use crate::output;

/// Remove a function; invocations that are running finish first
#[derive(Debug, clap::Args)]
pub struct Delete {
    /// The function's name
    name: Name,
    #[command(flatten)]
    remote: Remote,
}

impl Delete {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        match self.remote.client()? {
            Some(client) => client.delete(&self.name)?,
            None => super::registry()?.delete(&self.name)?,
        }
        output::note(format_args!("Deleted {}", self.name));
        Ok(ExitCode::SUCCESS)
    }
}
