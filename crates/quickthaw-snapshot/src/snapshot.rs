//! A snapshot's files, checked, and what Quickthaw has noted about them.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use quickthaw_prefetch::identity::{Seal, Stamp};
use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::recipe::Recipe;
use quickthaw_restore::{ProfileError, Recording, Strategy};
use quickthaw_sys::{Hint, Hinted, OrLog, create_private_dir, open_regular};
use quickthaw_vm::SnapshotFiles;
use rustix::fs::{Advice, fadvise};

use crate::error::other;
use crate::state::{BadFile, State, check_is_full};
use crate::{ErrorKind, Loading, Result};

/// The state file and memory file of a full snapshot.
///
/// It is cheap to open, and it holds both files open. Open it again after replacing them.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub(crate) state_path: PathBuf,
    pub(crate) memory_path: PathBuf,
    pub(crate) state_digest: blake3::Hash,
    pub(crate) files: SnapshotFiles,
    pub(crate) dir: PathBuf,
}

impl Snapshot {
    /// Opens the two files, with `MEMORY.quickthaw` as the directory for what is learnt.
    ///
    /// # Errors
    /// [`ErrorKind::BadSnapshot`] if a file is missing or truncated, if the two differ in memory
    /// size, or if the memory file can be told to be a diff.
    pub fn open(state: impl AsRef<Path>, memory: impl AsRef<Path>) -> Result<Self> {
        Self::open_unless_surveyed(state.as_ref(), memory.as_ref(), None)
    }

    /// A memory file that still has the stamp of its survey is not read to see that it is no diff.
    pub(crate) fn open_unless_surveyed(
        state_path: &Path,
        memory_path: &Path,
        surveyed: Option<Stamp>,
    ) -> Result<Self> {
        let refuse = |what, path: &Path, cause: BadFile| {
            ErrorKind::BadSnapshot
                .because(format_args!("cannot use the {what} file {}: {cause}", path.display()))
                .hinting(cause.hint())
        };
        let bad_state = |cause| refuse("state", state_path, cause);
        let bad_memory = |cause| refuse("memory", memory_path, cause);
        let state_file = open_regular(state_path).map_err(|error| bad_state(error.into()))?;
        let state = State::read(&state_file).map_err(bad_state)?;
        let memory = open_regular(memory_path).map_err(|error| bad_memory(error.into()))?;
        state.check_memory(&memory).map_err(bad_memory)?;
        if surveyed != Some(Stamp::read(&memory)?) {
            fadvise(&memory, 0, None, Advice::Random).or_log("check one page without readahead");
            check_is_full(&memory).map_err(bad_memory)?;
            fadvise(&memory, 0, None, Advice::Normal).or_log("switch readahead back on");
        }
        Ok(Self {
            state_path: std::path::absolute(state_path)?,
            dir: dir_beside(memory_path),
            memory_path: memory_path.to_owned(),
            state_digest: state.digest,
            files: SnapshotFiles { state: Arc::new(state_file), memory: Arc::new(memory) },
        })
    }

    /// Keeps what is learnt in `dir`, and not beside the memory file.
    #[must_use]
    pub fn with_folder(self, dir: impl Into<PathBuf>) -> Self {
        Self { dir: dir.into(), ..self }
    }

    /// Starts loading the profile's pages into the page cache, on background threads.
    ///
    /// Call it just before `/snapshot/load` with the `File` back end. Loading stops when the result
    /// is dropped.
    ///
    /// # Errors
    /// [`ErrorKind::NoProfile`] if there is none, or it is damaged or of another snapshot.
    pub fn prefetch(&self) -> Result<Loading> {
        self.profile()?;
        // Loading would make a recording believe that the guest needs all of the old profile.
        if self.is_being_recorded() {
            tracing::debug!("loading nothing, because the snapshot is being recorded");
            return Loading::start(&mut Recipe::default());
        }
        Loading::start(
            &mut self.recipe("regions=off,packed=off,populate=off,private-huge=off,share=on")?,
        )
    }

    /// `auto` with these settings. The kernel keeps its own readahead, since the VM outlives us.
    pub(crate) fn recipe(&self, settings: &str) -> Result<Recipe> {
        let strategy: Strategy = format!("auto,follow=off,{settings}").parse().map_err(other)?;
        strategy.recipe(&self.engine()?).map_err(other)
    }

    /// The engine's view. Unless the survey is current, every page counts as non-zero.
    pub(crate) fn engine(&self) -> Result<quickthaw_restore::Snapshot> {
        let stamp = Stamp::read(&self.files.memory)?;
        let current =
            self.last_survey().map(|survey| survey.memory).filter(|seal| seal.stamp == stamp);
        if current.is_none() {
            tracing::debug!("the memory file has no current survey, so no page counts as zero");
        }
        Ok(self.engine_with(current.unwrap_or_else(|| Seal::unread(stamp))))
    }

    pub(crate) fn engine_with(&self, memory_seal: Seal) -> quickthaw_restore::Snapshot {
        quickthaw_restore::Snapshot {
            files: self.files.clone(),
            drives: Vec::new(),
            memory_seal,
            derived: self.dir.clone(),
            uses_kvm: true,
        }
    }

    pub(crate) fn profile(&self) -> Result<Profile> {
        let engine = self.engine_with(Seal::unread(Stamp::read(&self.files.memory)?));
        engine.profile(Recording::Exact).map_err(|ProfileError { path, reason }| {
            ErrorKind::NoProfile
                .because(format_args!("cannot use the profile {}: {reason}", path.display()))
                .hinting(Some(Hint::new("record one with `quickthaw snapshot record`")))
        })
    }

    /// Held while the directory's contents change.
    pub(crate) fn lock(&self) -> Result<File> {
        create_private_dir(&self.dir)?;
        let lock = File::open(&self.dir)?;
        lock.lock()?;
        Ok(lock)
    }
}

pub(crate) fn dir_beside(memory: &Path) -> PathBuf {
    let mut name = memory.as_os_str().to_owned();
    name.push(".quickthaw");
    name.into()
}
