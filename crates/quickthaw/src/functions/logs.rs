//! `quickthaw logs`.

use std::process::ExitCode;

use quickthaw_store::Name;

use super::remote::Remote;
use crate::output;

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
