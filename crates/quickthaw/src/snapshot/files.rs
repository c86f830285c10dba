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

#[derive(Debug, clap::Args)]
pub struct NameOrFiles {
    /// A named snapshot
    #[arg(required_unless_present = "state", conflicts_with_all = ["state", "memory", "data"])]
    pub name: Option<String>,
    /// The snapshot's state file
    #[arg(long, value_name = "FILE", requires = "memory")]
    state: Option<PathBuf>,
    /// The snapshot's memory file
    #[arg(long, value_name = "FILE", requires = "state")]
    memory: Option<PathBuf>,
    /// The folder for the profile and the packed copy [default: MEMORY.quickthaw]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

impl NameOrFiles {
    /// For when there is no name.
    pub fn files(&self) -> Files {
        let [state, memory] = [&self.state, &self.memory].map(|it| it.clone().unwrap_or_default());
        Files { state, memory, data: self.data.clone() }
    }
}
