//! A snapshot's files, checked, and what Quickthaw has noted about them.

use std::fs::Metadata;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use quickthaw_prefetch::identity::{Seal, Stamp};
use quickthaw_prefetch::profile::Profile;
use quickthaw_restore::{AutoSettings, Measurements, ProfileError, Recording, record};
use quickthaw_sys::{Hint, Hinted, OrLog, PrivateDir, open_regular, path_of};
use quickthaw_vm::SnapshotFiles;
use rustix::fs::{Advice, fadvise};

use crate::error::During;
use crate::learnt::location::{Key, find_dir};
use crate::restore::drives::LateDrives;
use crate::state::{BadFile, State, check_is_full};
use crate::{ErrorKind, Result, Step};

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
    pub(crate) dir: Arc<PrivateDir>,
    pub(crate) is_dir_chosen: bool,
    /// The VM is a sandbox that has run before. What it misses says nothing about this template.
    pub(crate) has_own_pages: bool,
    /// The operator's.
    pub(crate) settings: AutoSettings,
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
            let message = format!("cannot use the {what} file {}: {cause}", path.display());
            Step::Open.error(ErrorKind::BadSnapshot, message).hinting(cause.hint())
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
        let state_path = std::path::absolute(state_path).during(Step::Open)?;
        Self::new(state, files, state_path, memory_path.to_owned(), true).during(Step::Open)
    }

    /// The snapshot of a Firecracker that has mapped the file `memory` links to, after it has `opened`
    /// these. The files are not checked: whatever they hold is what its guest gets.
    pub(crate) fn of_vmm(memory: &Path, opened: &[OwnedFd]) -> io::Result<Option<Self>> {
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
    ) -> io::Result<Self> {
        state.warn_if_unknown();
        Ok(Self {
            dir: Arc::new(find_dir(has_host_paths.then_some(&memory_path), Key::of(state.digest))?),
            settings: AutoSettings::DEFAULT,
            is_dir_chosen: false,
            has_own_pages: false,
            state_path,
            memory_path,
            has_host_paths,
            state,
            files,
            drives: Arc::new(LateDrives::at(Vec::new())),
        })
    }

    /// Keeps what is learnt in `dir`, and not beside the memory file. No other user may own `dir`, or
    /// be allowed to write to it.
    #[must_use]
    pub fn with_folder(self, dir: impl Into<PathBuf>) -> Self {
        Self { dir: Arc::new(PrivateDir::at(dir)), is_dir_chosen: true, ..self }
    }

    /// For files that have no names.
    pub(crate) fn without_paths(self) -> Result<Self> {
        Self::new(self.state, self.files, self.state_path, self.memory_path, false)
            .during(Step::Open)
    }

    /// Takes over a profile that another host has learnt for the same files, and builds on it.
    pub(crate) fn adopt(self, profile: Profile) -> Result<()> {
        let snapshot = Self { dir: Arc::new(self.key().dir().during(Step::Open)?), ..self };
        snapshot.update_history(|history| history.is_built = false)?;
        record::save(&snapshot.engine_without_digest()?, Recording::Exact, [profile])
            .during(Step::Store)?;
        snapshot.optimize()?;
        snapshot.update_history(|history| history.is_built = true)
    }

    /// For one restore. Its recipes load the drives that this process opens.
    pub(crate) fn restored_by(mut self, pid: u32) -> Self {
        if self.dir.is_removed() {
            self.dir = Arc::new(PrivateDir::at(self.dir.name()));
        }
        let drives = LateDrives::of_vmm(pid, self.files.memory.clone(), self.dir.clone());
        Self { drives: Arc::new(drives), ..self }
    }

    pub(crate) fn key(&self) -> Key {
        Key::of(self.state.digest)
    }

    pub(crate) fn stamp(&self) -> Result<Stamp> {
        Stamp::read(&self.files.memory).during(Step::Open)
    }

    /// As `quickthaw_restore` sees it. Without a current digest, no page counts as zero or as packed.
    pub(crate) fn engine(&self) -> Result<quickthaw_restore::Snapshot> {
        match self.current_digest() {
            Some(digest) => self.engine_with(digest.memory),
            None => self.engine_without_digest(),
        }
    }

    pub(crate) fn engine_without_digest(&self) -> Result<quickthaw_restore::Snapshot> {
        self.engine_with(Seal::unread(self.stamp()?))
    }

    pub(crate) fn engine_with(&self, memory_seal: Seal) -> Result<quickthaw_restore::Snapshot> {
        let derived = match self.dir.path() {
            // No descriptor has this name, so nothing is found there, whoever makes the folder now.
            Err(error) if error.kind() == io::ErrorKind::NotFound => "/proc/self/fd/none".into(),
            path => path.during(Step::Open)?,
        };
        Ok(quickthaw_restore::Snapshot {
            files: self.files.clone(),
            drives: Vec::new(),
            foreign_drives: Some(self.drives.clone()),
            memory_seal,
            derived,
            measurements: Measurements::locate(),
            uses_kvm: true,
        })
    }

    pub(crate) fn profile(&self) -> Result<Profile> {
        let refuse = |ProfileError { reason, .. }| {
            let path = self.dir.name().join(Recording::Exact.file_name());
            let message = format!("cannot use the profile {}: {reason}", path.display());
            let hint = Hint::new("record one with `quickthaw snapshot record`, or use `--learn`");
            Step::Plan.error(ErrorKind::NoProfile, message).hinting(Some(hint))
        };
        self.engine_without_digest()?.profile(Recording::Exact).map_err(refuse)
    }

    /// Fails for a profile that is there and cannot be used.
    pub(crate) fn profile_if_any(&self) -> Result<Option<Profile>> {
        let path = self.engine_without_digest()?.profile_path(Recording::Exact);
        path.exists().then(|| self.profile()).transpose()
    }
}

pub(crate) fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}
