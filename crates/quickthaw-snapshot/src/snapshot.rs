//! A snapshot's files, checked, and what Quickthaw has noted about them.

use std::fs::{File, Metadata};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use quickthaw_prefetch::identity::{Seal, Stamp};
use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::recipe::Recipe;
use quickthaw_restore::{ProfileError, Recording, Strategy};
use quickthaw_sys::{Hint, Hinted, OrLog, create_private_dir, open_regular, path_of};
use quickthaw_vm::SnapshotFiles;
use rustix::fs::{Advice, fadvise};

use crate::drives::LateDrives;
use crate::error::other;
use crate::place::{Key, find_dir};
use crate::state::{BadFile, State, check_is_full};
use crate::{ErrorKind, Result};

/// The settings of `auto` that only fill the page cache.
pub(crate) const CACHE_ONLY: &str = "regions=off,packed=off,populate=off,private-huge=off,share=on";

/// The state file and memory file of a full snapshot.
///
/// It is cheap to open, and it holds both files open. Open it again after replacing them.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub(crate) state_path: PathBuf,
    pub(crate) memory_path: PathBuf,
    /// False if those are paths inside a jail.
    pub(crate) has_host_paths: bool,
    pub(crate) state: State,
    pub(crate) files: SnapshotFiles,
    pub(crate) drives: Arc<LateDrives>,
    pub(crate) dir: PathBuf,
    pub(crate) is_dir_chosen: bool,
}

impl Snapshot {
    /// Opens the two files. What is learnt goes into `MEMORY.quickthaw`, unless there is no such
    /// directory and [`Attachment::learn`](crate::Attachment::learn) has made one elsewhere.
    ///
    /// # Errors
    /// [`ErrorKind::BadSnapshot`] if a file is missing or truncated, if the two differ in memory
    /// size, or if the memory file can be told to be a diff.
    pub fn open(state: impl AsRef<Path>, memory: impl AsRef<Path>) -> Result<Self> {
        let state_path = state.as_ref();
        let memory_path = memory.as_ref();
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
        fadvise(&memory, 0, None, Advice::Random).or_log("check one page without readahead");
        check_is_full(&memory).map_err(bad_memory)?;
        fadvise(&memory, 0, None, Advice::Normal).or_log("switch readahead back on");
        let files = SnapshotFiles { state: Arc::new(state_file), memory: Arc::new(memory) };
        Self::new(state, files, std::path::absolute(state_path)?, memory_path.to_owned(), true)
    }

    /// The snapshot of a Firecracker that has mapped the file `memory` links to, after it has `opened`
    /// these. The files are not checked: whatever they hold is what its guest gets.
    pub(crate) fn of_vmm(memory: &Path, opened: &[OwnedFd]) -> Result<Option<Self>> {
        let memory = open_regular(memory)?;
        let memory_metadata = memory.metadata()?;
        let found = opened.iter().find_map(|handle| {
            let file = open_regular(&path_of(handle)).ok()?;
            let metadata = file.metadata().ok()?;
            let may_be_state = metadata.len() > 0 && !is_same_file(&metadata, &memory_metadata);
            Some((may_be_state.then(|| State::read(&file).ok())??, file))
        });
        let Some((state, state_file)) = found else { return Ok(None) };
        let state_path = path_of(&state_file).read_link()?;
        let memory_path = path_of(&memory).read_link()?;
        let has_host_paths =
            memory_path.metadata().is_ok_and(|m| is_same_file(&m, &memory_metadata));
        let files = SnapshotFiles { state: Arc::new(state_file), memory: Arc::new(memory) };
        Self::new(state, files, state_path, memory_path, has_host_paths).map(Some)
    }

    fn new(
        state: State,
        files: SnapshotFiles,
        state_path: PathBuf,
        memory_path: PathBuf,
        has_host_paths: bool,
    ) -> Result<Self> {
        state.warn_if_unknown();
        Ok(Self {
            dir: find_dir(has_host_paths.then_some(&memory_path), Key::of(state.digest))?,
            is_dir_chosen: false,
            state_path,
            memory_path,
            has_host_paths,
            state,
            files,
            drives: Arc::default(),
        })
    }

    /// Keeps what is learnt in `dir`, and not beside the memory file.
    #[must_use]
    pub fn with_folder(self, dir: impl Into<PathBuf>) -> Self {
        Self { dir: dir.into(), is_dir_chosen: true, ..self }
    }

    /// Its recipes then load the drives that this process opens.
    pub(crate) fn restored_by(&self, pid: u32) -> Self {
        let drives = LateDrives::of_vmm(pid, self.files.memory.clone(), self.dir.clone());
        Self { drives: Arc::new(drives), ..self.clone() }
    }

    /// `auto` with these settings.
    pub(crate) fn recipe(&self, settings: &str) -> Result<Recipe> {
        auto(settings)?.recipe(&self.engine()?).map_err(other)
    }

    /// As the engine, `quickthaw_restore`, sees it. Unless the survey is current, every page counts as non-zero.
    pub(crate) fn engine(&self) -> Result<quickthaw_restore::Snapshot> {
        let stamp = Stamp::read(&self.files.memory)?;
        let current =
            self.last_survey().map(|survey| survey.memory).filter(|seal| seal.stamp == stamp);
        if current.is_none() {
            tracing::debug!("the memory file has no current survey, so no page counts as zero");
        }
        Ok(self.engine_with(current.unwrap_or_else(|| Seal::unread(stamp))))
    }

    pub(crate) fn engine_unsurveyed(&self) -> Result<quickthaw_restore::Snapshot> {
        Ok(self.engine_with(Seal::unread(Stamp::read(&self.files.memory)?)))
    }

    pub(crate) fn engine_with(&self, memory_seal: Seal) -> quickthaw_restore::Snapshot {
        quickthaw_restore::Snapshot {
            files: self.files.clone(),
            drives: Vec::new(),
            foreign_drives: Some(self.drives.clone()),
            memory_seal,
            derived: self.dir.clone(),
            measurements: quickthaw_restore::Measurements::locate(),
            uses_kvm: true,
        }
    }

    pub(crate) fn profile(&self) -> Result<Profile> {
        let hint = "record one with `quickthaw snapshot record`, or use `--learn`";
        self.engine_unsurveyed()?.profile(Recording::Exact).map_err(
            |ProfileError { path, reason }| {
                ErrorKind::NoProfile
                    .because(format_args!("cannot use the profile {}: {reason}", path.display()))
                    .hinting(Some(Hint::new(hint)))
            },
        )
    }

    /// Held while the directory's contents change.
    pub(crate) fn lock(&self) -> Result<File> {
        create_private_dir(&self.dir)?;
        let lock = File::open(&self.dir)?;
        lock.lock()?;
        Ok(lock)
    }
}

/// The kernel keeps its own readahead, since the VM outlives us.
pub(crate) fn auto(settings: &str) -> Result<Strategy> {
    format!("auto,follow=off,{settings}").parse().map_err(other)
}

pub(crate) fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}
