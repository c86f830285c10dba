//! The data that learners have left in Quickthaw's home.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use quickthaw_sys::envelope;
use quickthaw_sys::open_regular;
use serde::Serialize;

use crate::Result;
use crate::error::other;
use crate::learn::LEARNING;
use crate::ledger::Ledger;
use crate::place::learned_dirs;
use crate::state::{BadFile, State};

/// Whether a snapshot is still where it was last restored from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Presence {
    /// It is.
    Present,
    /// It was deleted, moved or overwritten.
    Gone,
    /// It was only seen in a jail, or cannot be looked at, or is being recorded for the first time.
    Unknown,
}

/// What was learnt about one snapshot.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Learned {
    /// Where it is kept.
    #[serde(serialize_with = "as_text")]
    pub folder: PathBuf,
    /// The snapshot's memory file.
    pub memory: Option<String>,
    /// Whether the snapshot is still there.
    pub snapshot: Presence,
    /// The disk space that [`remove`](Self::remove) frees.
    pub stored_bytes: u64,
    /// Seconds since the last restore that used it, which may be of a descendant.
    pub unused_seconds: u64,
    /// Why its loading set could not be built.
    pub failure: Option<String>,
}

impl Learned {
    /// All that is in Quickthaw's home, most recently used first.
    ///
    /// # Errors
    /// If that directory cannot be read.
    pub fn list() -> Result<Vec<Self>> {
        let dirs = learned_dirs()?;
        let entries = match dirs.read_dir() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => {
                entries.map_err(|e| other(format_args!("cannot list {}: {e}", dirs.display())))?
            }
        };
        let is_key = |entry: &fs::DirEntry| {
            let name = entry.file_name();
            name.len() == 32 && name.as_encoded_bytes().iter().all(u8::is_ascii_hexdigit)
        };
        let mut all: Vec<_> =
            entries.flatten().filter(is_key).map(|e| Self::of(e.path())).collect();
        all.sort_by_key(|learned| learned.unused_seconds);
        Ok(all)
    }

    fn of(folder: PathBuf) -> Self {
        let ledger = Ledger::in_dir(&folder);
        let snapshot = match &ledger {
            Ok(ledger) => presence(ledger),
            Err(envelope::Error::Version { .. }) => Presence::Unknown,
            Err(_) if is_in_use(&folder) => Presence::Unknown,
            Err(_) => Presence::Gone,
        };
        let files =
            folder.read_dir().into_iter().flatten().flatten().filter(|_| !folder.is_symlink());
        let used = folder.metadata().and_then(|metadata| metadata.modified());
        let ledger = ledger.ok();
        Self {
            memory: ledger.as_ref().map(|ledger| ledger.memory_path.get().display().to_string()),
            snapshot,
            stored_bytes: files.flat_map(|file| file.metadata()).map(|m| m.blocks() * 512).sum(),
            unused_seconds: used.map_or(u64::MAX, |at| at.elapsed().unwrap_or_default().as_secs()),
            failure: ledger.and_then(|ledger| ledger.failure).map(|failure| failure.reason),
            folder,
        }
    }

    /// Returns false, and removes nothing, while a learner is at work on it. Running VMs are not harmed.
    ///
    /// Of a directory that `record` made beside a snapshot, only the link to it is removed.
    ///
    /// # Errors
    /// If it cannot be removed.
    pub fn remove(&self) -> Result<bool> {
        if is_in_use(&self.folder) {
            return Ok(false);
        }
        match fs::remove_dir_all(&self.folder) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(other(format_args!("cannot remove {}: {error}", self.folder.display())))
            }
            _ => Ok(true),
        }
    }
}

fn as_text<S: serde::Serializer>(
    path: &Path,
    serializer: S,
) -> std::result::Result<S::Ok, S::Error> {
    serializer.collect_str(&path.display())
}

fn is_in_use(folder: &Path) -> bool {
    File::open(folder.join(LEARNING)).is_ok_and(|lock| lock.try_lock_shared().is_err())
}

fn presence(ledger: &Ledger) -> Presence {
    let state = || -> std::result::Result<State, BadFile> {
        ledger.memory_path.get().metadata()?;
        State::read(&open_regular(&ledger.state_path.get())?)
    };
    match ledger.has_host_paths.then(state) {
        Some(Ok(state)) if state.digest == ledger.state => Presence::Present,
        Some(Err(BadFile::Io(error))) if error.kind() != io::ErrorKind::NotFound => {
            Presence::Unknown
        }
        Some(_) => Presence::Gone,
        None => Presence::Unknown,
    }
}
