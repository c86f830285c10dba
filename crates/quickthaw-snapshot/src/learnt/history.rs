//! What has happened to a snapshot's learned data so far.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use quickthaw_prefetch::identity::Stamp;
use quickthaw_restore::drift::Drift;
use quickthaw_sys::envelope::{self, Format};
use quickthaw_sys::{OrLog, PrivateDir, open_regular};
use serde::{Deserialize, Serialize};

use crate::error::During;
use crate::{Result, Snapshot, Step};

pub const FILE: &str = "ledger";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    pub state: blake3::Hash,
    pub state_path: StoredPath,
    pub memory_path: StoredPath,
    /// False if those are paths inside a jail.
    pub has_host_paths: bool,
    /// The memory file at that path.
    pub stamp: Stamp,
    /// Whether the packed copy and the plan were made from it, and from the newest profile.
    pub is_built: bool,
    /// A profile from a userfaultfd alone does not tell which pages are written.
    pub lacks_writes: bool,
    /// The recorded VM's drives, for a prefetch that has no VMM to ask.
    pub drives: Vec<StoredPath>,
    pub drift: Drift,
    pub failure: Option<Failure>,
}

/// Of the last attempt to build the packed copy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    pub unix_seconds: u64,
    pub reason: String,
}

/// A path need not be text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredPath(#[serde(with = "serde_bytes")] Vec<u8>);

impl StoredPath {
    pub fn new(path: &Path) -> Self {
        Self(path.as_os_str().as_bytes().to_vec())
    }

    pub fn get(&self) -> PathBuf {
        OsStr::from_bytes(&self.0).into()
    }
}

impl Format for History {
    const NAME: &'static str = "ledger";
    const MAGIC: [u8; 8] = *b"QTLEDGER";
    const VERSION: u32 = 1;
}

impl History {
    pub fn in_dir(dir: &PrivateDir) -> Result<Self, envelope::Error> {
        Self::load(&dir.path()?.join(FILE))
    }

    /// Whether the file that it was last about is still there, unchanged.
    pub fn has_its_file(&self) -> bool {
        let stamp = |file: File| Stamp::read(&file);
        self.has_host_paths
            && open_regular(&self.memory_path.get())
                .and_then(stamp)
                .is_ok_and(|now| now == self.stamp)
    }
}

impl Snapshot {
    pub(crate) fn history(&self) -> Option<History> {
        let history = History::in_dir(&self.dir).or_log("load the history");
        history.filter(|history| history.state == self.state.digest)
    }

    /// Makes the history one of these files, changes it, and stores it if it then differs.
    ///
    /// While the file that the packed copy was built from is still there, a copy does not replace it.
    pub(crate) fn update_history(&self, change: impl FnOnce(&mut History)) -> Result<()> {
        let _lock = self.dir.lock().during(Step::Store)?;
        let stored = self.history();
        let here = History {
            state: self.state.digest,
            state_path: StoredPath::new(&self.state_path),
            memory_path: StoredPath::new(
                &std::path::absolute(&self.memory_path).during(Step::Store)?,
            ),
            has_host_paths: self.has_host_paths,
            stamp: self.stamp()?,
            is_built: false,
            lacks_writes: false,
            drives: Vec::new(),
            drift: Drift::default(),
            failure: None,
        };
        let mut history = match stored.clone() {
            None => here,
            Some(old) if (old.is_built || old.stamp == here.stamp) && old.has_its_file() => old,
            Some(History { stamp, is_built, lacks_writes, drives, drift, failure, .. }) => {
                let is_built = is_built && stamp == here.stamp;
                History { is_built, lacks_writes, drives, drift, failure, ..here }
            }
        };
        change(&mut history);
        if stored.as_ref() != Some(&history) {
            history.save(&self.dir.path().during(Step::Store)?.join(FILE)).during(Step::Store)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        assert_whole("v1/ledger", History::load(&path("v1/ledger")));
        assert_whole("v1/last-restore", crate::Got::load(&path("v1/last-restore")));
    }
}
