//! `quickthaw repair`.

use std::process::ExitCode;

use quickthaw_store::{Name, Repaired};

use super::remote::Remote;
use crate::output;

/// Go on with a function whose list of versions was lost; it removes no version and opens no URL
#[derive(Debug, clap::Args)]
pub struct Repair {
    /// The function's name
    name: Name,
    #[command(flatten)]
    remote: Remote,
}

impl Repair {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let name = &self.name;
        let Repaired { version, versions } = match self.remote.client()? {
            Some(client) => client.repair(name)?,
            None => super::registry()?.repair(name)?,
        };
        output::note(match version {
            Some(version) => format!("{name} is at version {version}, and keeps {versions:?}"),
            None => format!("{name} has no version; deploy it again"),
        });
        Ok(ExitCode::SUCCESS)
    }
}
