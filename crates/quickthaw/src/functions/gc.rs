//! `quickthaw gc`.

use std::process::ExitCode;
use std::time::Duration;

use quickthaw_sys::Problem;

use crate::output::{self, megabytes};

/// Remove from a fleet's bucket what no version needs; deploys may be running
#[derive(Debug, clap::Args)]
pub struct Gc {
    /// How long a withdrawn version stays, for the guests that still run on it
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    grace: u32,
}

impl Gc {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let lack = Problem::new("there is no bucket, and the local store cleans itself");
        let fleet = super::fleet()?.ok_or(lack.advise("set QUICKTHAW_STORE"))?;
        let collected = fleet.collect_bucket(Duration::from_secs(self.grace.into()))?;
        output::note(format_args!(
            "Removed {} objects with {}, and kept {}",
            collected.removed,
            megabytes(collected.removed_bytes),
            collected.kept,
        ));
        Ok(ExitCode::SUCCESS)
    }
}
