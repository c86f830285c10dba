//! The options that name a snapshot.

use std::path::PathBuf;

use quickthaw_snapshot::Snapshot;

#[derive(Debug, clap::Args)]
pub struct Files {
    /// The snapshot's state file
    #[arg(long, value_name = "FILE")]
    pub state: PathBuf,
    /// The snapshot's memory file
    #[arg(long, value_name = "FILE")]
    pub memory: PathBuf,
    /// The folder for the profile and the packed copy [default: MEMORY.quickthaw]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
}

impl Files {
    pub fn open(&self) -> Result<Snapshot, quickthaw_snapshot::Error> {
        let snapshot = Snapshot::open(&self.state, &self.memory)?;
        Ok(match &self.data {
            Some(dir) => snapshot.with_folder(dir),
            None => snapshot,
        })
    }
}
