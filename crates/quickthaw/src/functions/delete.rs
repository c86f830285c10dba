//! `quickthaw delete`.

use std::process::ExitCode;

use quickthaw_functions::volume::delete_function;
use quickthaw_store::Name;

use super::remote::Remote;
use crate::output;
use crate::progress::Progress;

/// Remove a function; invocations that are running finish first
#[derive(Debug, clap::Args)]
pub struct Delete {
    /// The function's name
    name: Name,
    /// Also delete its volume, with all that it holds
    #[arg(long)]
    volume: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Delete {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let has_volume = match self.remote.client()? {
            Some(client) => {
                client.delete(&self.name, self.volume)?;
                // A fleet has no list of volumes.
                client.volumes().iter().flatten().any(|volume| volume.name == self.name)
            }
            None => {
                let progress = Progress::default();
                let left =
                    delete_function(&*super::registry()?, &self.name, self.volume, &progress)?;
                progress.finish();
                left
            }
        };
        output::note(format_args!("Deleted {}", self.name));
        if has_volume {
            output::note("Its volume stays, until `quickthaw volume delete`.");
        }
        Ok(ExitCode::SUCCESS)
    }
}
