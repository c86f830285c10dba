//! A snapshot's files, checked, and what Quickthaw has noted about them.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use quickthaw_prefetch::envelope::Format;
use quickthaw_prefetch::identity::{Seal, Stamp};
use quickthaw_prefetch::loader::Loader;
use quickthaw_prefetch::profile::Profile;
use quickthaw_prefetch::sys::{create_private_folder, open_regular};
use quickthaw_restore::Strategy;
use quickthaw_restore::recipe::Recipe;
use quickthaw_restore::record::Recording;
use quickthaw_vm::SnapshotFiles;
use serde::{Deserialize, Serialize};

use crate::error::other;
use crate::state::{State, check_is_full};
use crate::{ErrorKind, Result};

/// What the memory file held when it was last read whole.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Survey {
    #[serde(with = "serde_bytes")]
    state_path: Vec<u8>,
    state: blake3::Hash,
    pub memory: Seal,
    /// It was dense once, so it is a full snapshot, and its holes mean nothing but zeros.
    pub was_dense: bool,
}

impl Format for Survey {
    const NAME: &'static str = "survey";
    const MAGIC: [u8; 8] = *b"QTSURVEY";
    const VERSION: u32 = 1;
}

/// The state file and memory file of a full snapshot.
///
/// It is cheap to open, and it holds both files open. Open it again after replacing them.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub(crate) state_path: PathBuf,
    pub(crate) memory_path: PathBuf,
    state_digest: blake3::Hash,
    pub(crate) files: SnapshotFiles,
    pub(crate) folder: PathBuf,
}

impl Snapshot {
    /// Opens the two files, with `MEMORY.quickthaw` as the folder for what is learnt.
    ///
    /// # Errors
    /// [`ErrorKind::BadSnapshot`] if a file is missing or truncated, if the two differ in memory
    /// size, or if the memory file can be told to be a diff.
    pub fn open(state: impl AsRef<Path>, memory: impl AsRef<Path>) -> Result<Self> {
        let (state_path, memory_path) = (state.as_ref(), memory.as_ref());
        let refuse = |what, path: &Path, cause: &dyn std::fmt::Display| {
            ErrorKind::BadSnapshot
                .because(format_args!("cannot use the {what} file {}: {cause}", path.display()))
        };
        let state_file =
            open_regular(state_path).map_err(|error| refuse("state", state_path, &error))?;
        let state =
            State::read(&state_file).map_err(|cause| refuse("state", state_path, &cause))?;
        let memory =
            open_regular(memory_path).map_err(|error| refuse("memory", memory_path, &error))?;
        rustix::fs::fadvise(&memory, 0, None, rustix::fs::Advice::Random).ok();
        let checked = state.check_memory(&memory).and_then(|()| check_is_full(&memory));
        checked.map_err(|cause| refuse("memory", memory_path, &cause))?;
        rustix::fs::fadvise(&memory, 0, None, rustix::fs::Advice::Normal).ok();
        Ok(Self {
            state_path: std::path::absolute(state_path)?,
            folder: folder_beside(memory_path),
            memory_path: memory_path.to_owned(),
            state_digest: state.digest,
            files: SnapshotFiles { state: Arc::new(state_file), memory: Arc::new(memory) },
        })
    }

    /// Opens a snapshot that has been recorded, by its memory file alone.
    pub(crate) fn open_by_memory(memory: &Path) -> Result<Self> {
        let survey = Survey::load(&folder_beside(memory).join("survey"));
        let survey = survey.map_err(|_| {
            ErrorKind::NoProfile.because(format_args!("{} has no profile", memory.display()))
        })?;
        Self::open(OsStr::from_bytes(&survey.state_path), memory)
    }

    /// Keeps what is learnt in `folder`, and not beside the memory file.
    #[must_use]
    pub fn with_folder(self, folder: impl Into<PathBuf>) -> Self {
        Self { folder: folder.into(), ..self }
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
            return Ok(Loading { loader: None, bytes: 0 });
        }
        Loading::start(&mut self.recipe("regions=off,packed=off,populate=off")?)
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
        Ok(self.engine_with(current.unwrap_or_else(|| Seal::unread(stamp))))
    }

    pub(crate) fn engine_with(&self, memory_seal: Seal) -> quickthaw_restore::Snapshot {
        quickthaw_restore::Snapshot {
            files: self.files.clone(),
            drives: Vec::new(),
            memory_seal,
            derived: self.folder.clone(),
        }
    }

    pub(crate) fn profile(&self) -> Result<Profile> {
        let engine = self.engine_with(Seal::unread(Stamp::read(&self.files.memory)?));
        let path = engine.profile_path(Recording::Exact);
        engine.load_profile(Recording::Exact).map_err(|cause| {
            let hint = "hint: record one with `quickthaw snapshot record`";
            ErrorKind::NoProfile
                .because(format_args!("cannot use the profile {}: {cause}\n{hint}", path.display()))
        })
    }

    fn last_survey(&self) -> Option<Survey> {
        Survey::load(&self.folder.join("survey"))
            .ok()
            .filter(|survey| survey.state == self.state_digest)
    }

    /// Reads the whole memory file, unless that was done since it last changed.
    pub(crate) fn survey(&self) -> Result<Survey> {
        let memory = &self.files.memory;
        let (last, stamp) = (self.last_survey(), Stamp::read(memory)?);
        let seal = match last.as_ref().filter(|last| last.memory.stamp == stamp) {
            Some(last) => last.memory.clone(),
            None => Seal::read(memory)?,
        };
        let was_dense = last
            .is_some_and(|last| last.was_dense && last.memory.digest == seal.digest)
            || quickthaw_prefetch::sparse::allocated(memory)? == seal.all_pages().into();
        let state_path = self.state_path.as_os_str().as_bytes().to_vec();
        let survey = Survey { state_path, state: self.state_digest, memory: seal, was_dense };
        create_private_folder(&self.folder)?;
        survey.save(&self.folder.join("survey")).map_err(other)?;
        Ok(survey)
    }

    /// Held while the folder's contents change.
    pub(crate) fn lock(&self) -> Result<File> {
        create_private_folder(&self.folder)?;
        let lock = File::open(&self.folder)?;
        lock.lock()?;
        Ok(lock)
    }
}

fn folder_beside(memory: &Path) -> PathBuf {
    let mut name = memory.as_os_str().to_owned();
    name.push(".quickthaw");
    name.into()
}

/// Pages on their way into the page cache. Dropping it stops the loading.
#[derive(Debug)]
#[must_use = "loading stops when this is dropped"]
pub struct Loading {
    pub(crate) loader: Option<Loader>,
    bytes: u64,
}

impl Loading {
    pub(crate) fn start(recipe: &mut Recipe) -> Result<Self> {
        let bytes = recipe.load.as_ref().map_or(0, |load| load.plan.bytes());
        Ok(Self { loader: recipe.load.take().map(|load| load.start()).transpose()?, bytes })
    }

    /// How many bytes will be in the page cache at the end, counting those that already were.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Blocks until everything is loaded.
    pub fn wait(mut self) {
        self.loader.iter_mut().for_each(Loader::wait);
    }
}
