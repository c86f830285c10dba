//! What has happened to a snapshot's learned data so far.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use quickthaw_prefetch::identity::Stamp;
use quickthaw_sys::envelope::{self, Format};
use quickthaw_sys::{OrLog, open_regular};
use serde::{Deserialize, Serialize};

use crate::drift::Drift;
use crate::error::other;
use crate::{Result, Snapshot};

const FILE: &str = "ledger";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    pub state: blake3::Hash,
    pub state_path: StoredPath,
    pub memory_path: StoredPath,
    /// False if those are paths inside a jail.
    pub has_host_paths: bool,
    /// The memory file at that path.
    pub stamp: Stamp,
    /// Whether the loading set and the plan were made from it, and from the newest profile.
    pub is_built: bool,
    /// A profile from a userfaultfd alone does not tell which pages are written.
    pub lacks_writes: bool,
    /// The recorded VM's drives, for a prefetch that has no VMM to ask.
    pub drives: Vec<StoredPath>,
    pub drift: Drift,
    pub failure: Option<Failure>,
}

/// Of the last attempt to build the loading set.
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

impl Format for Ledger {
    const NAME: &'static str = "ledger";
    const MAGIC: [u8; 8] = *b"QTLEDGER";
    const VERSION: u32 = 1;
}

impl Ledger {
    pub fn in_dir(dir: &Path) -> std::result::Result<Self, envelope::Error> {
        Self::load(&dir.join(FILE))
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
    pub(crate) fn ledger(&self) -> Option<Ledger> {
        let ledger = Ledger::in_dir(&self.dir).or_log("load the ledger");
        ledger.filter(|ledger| ledger.state == self.state.digest)
    }

    /// Makes the ledger one of these files, changes it, and stores it if it then differs.
    ///
    /// While the file that the loading set was built from is still there, a copy does not replace it.
    pub(crate) fn update_ledger(&self, change: impl FnOnce(&mut Ledger)) -> Result<Ledger> {
        let _lock = self.lock()?;
        let stored = self.ledger();
        let here = Ledger {
            state: self.state.digest,
            state_path: StoredPath::new(&self.state_path),
            memory_path: StoredPath::new(&std::path::absolute(&self.memory_path)?),
            has_host_paths: self.has_host_paths,
            stamp: Stamp::read(&self.files.memory)?,
            is_built: false,
            lacks_writes: false,
            drives: Vec::new(),
            drift: Drift::default(),
            failure: None,
        };
        let mut ledger = match stored.clone() {
            None => here,
            Some(old) if (old.is_built || old.stamp == here.stamp) && old.has_its_file() => old,
            Some(Ledger { stamp, is_built, lacks_writes, drives, drift, failure, .. }) => {
                let is_built = is_built && stamp == here.stamp;
                Ledger { is_built, lacks_writes, drives, drift, failure, ..here }
            }
        };
        change(&mut ledger);
        if stored.as_ref() != Some(&ledger) {
            ledger.save(&self.dir.join(FILE)).map_err(other)?;
        }
        Ok(ledger)
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        assert_whole("v1/ledger", Ledger::load(&path("v1/ledger")));
    }
}
