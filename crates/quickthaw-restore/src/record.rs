//! A snapshot's profiles: recording a restore, and storing and loading what was seen.
//!
//! A recorder sees a page when it enters the page cache, so the files must be evicted first. A
//! [`Setup`] sees to it that those are never files that someone else is using.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use quickthaw_prefetch::profile::{FileRecord, Profile};
use quickthaw_prefetch::record::mincore::Scanner;
use quickthaw_prefetch::record::{Recorder, start_best};
use quickthaw_prefetch::{FileId, cache, sparse};
use quickthaw_sys::envelope::{self, Format};
use quickthaw_sys::{OrLog, procfs};
use quickthaw_vm::layout::Layout;
use quickthaw_vm::process::Process;
use quickthaw_vm::uffd::{self, Paging};
use quickthaw_vm::{IdleVmm, Memory, Restored, Vm, inject};
use tempfile::TempPath;

use crate::error::{Error, Result};
use crate::snapshot::{MEMORY, Snapshot};
use crate::written::GuestMemory;

/// The start of the names of private copies, in the snapshot's derived directory.
const COPY_PREFIX: &str = ".recording-";

/// The kinds of profile. Each paper records in its own way, and is given what it would have recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recording {
    /// The touched pages and no others, with readahead off: SnapBPF's way, and the main profile.
    Exact,
    /// FaaSnap's: all that the host caches, readahead included, in groups of this many pages.
    HostPages { group: u64 },
    /// REAP's: the faults that reach a userfaultfd.
    Faults,
}

impl Recording {
    pub fn file_name(self) -> String {
        match self {
            Self::Exact => "profile".into(),
            Self::HostPages { group } => format!("faasnap-{group}.profile"),
            Self::Faults => "reap.profile".into(),
        }
    }
}

/// A profile that a restore has to go without.
#[derive(Debug, thiserror::Error)]
#[error("ignoring the profile {}: {reason}", path.display())]
pub struct ProfileError {
    pub path: PathBuf,
    pub reason: Unusable,
}

/// What is wrong with a profile's file.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error(transparent)]
    Unreadable(#[from] envelope::Error),
    #[error("it was recorded for another snapshot")]
    OtherSnapshot,
    #[error("it cannot be compared with the snapshot: {0}")]
    Unchecked(io::Error),
}

impl Snapshot {
    pub fn profile_path(&self, recording: Recording) -> PathBuf {
        self.derived.join(recording.file_name())
    }

    /// The stored profile of that kind, if it describes this snapshot's files.
    pub fn profile(&self, recording: Recording) -> std::result::Result<Profile, ProfileError> {
        let path = self.profile_path(recording);
        load(self, &path).map_err(|reason| ProfileError { path, reason })
    }
}

fn load(snapshot: &Snapshot, path: &Path) -> std::result::Result<Profile, Unusable> {
    let profile = Profile::load(path)?;
    if !(1..=snapshot.packed_id().index()).contains(&profile.files.len()) {
        return Err(Unusable::OtherSnapshot);
    }
    for (id, file) in FileId::enumerate(snapshot.all_files()).take(profile.files.len()) {
        if !profile.describes(id, file).map_err(Unusable::Unchecked)? {
            return Err(Unusable::OtherSnapshot);
        }
    }
    Ok(profile)
}

/// Merges `runs`, oldest first, into the snapshot's profile of that kind.
///
/// A run lists the files that it watched. What is known of the others stays as it is.
pub fn save(
    snapshot: &Snapshot,
    recording: Recording,
    runs: impl IntoIterator<Item = Profile>,
) -> Result<Profile> {
    let merged = runs.into_iter().reduce(|merged, run| merged.merged_for_listed_files(&run));
    let mut profile = merged.ok_or(Error::NoRuns)?;
    for (id, file) in FileId::enumerate(snapshot.all_files()).take(profile.files.len()) {
        profile.identify(id, file)?;
    }
    profile.save(&snapshot.profile_path(recording))?;
    Ok(profile)
}

/// Records for the first `count` of a snapshot's files.
pub fn file_records(count: usize) -> Vec<FileRecord> {
    let drives = (0..).map(|index| format!("drive{index}"));
    let names = ["memory".to_owned(), "state".to_owned()].into_iter().chain(drives);
    names.take(count).map(FileRecord::named).collect()
}

/// The files that recorded runs restore from, and which of them are watched. One serves many runs.
#[derive(Debug)]
pub struct Setup {
    /// The snapshot, with a private copy in place of each watched file that others may be using.
    snapshot: Snapshot,
    recording: Recording,
    /// How many of the snapshot's first files are watched.
    watched: usize,
    _copies: Vec<TempPath>,
}

impl Setup {
    /// For a snapshot that has no clones yet. Only files that have other names too are copied.
    pub fn unused(snapshot: &Snapshot, recording: Recording) -> Result<Self> {
        Self::new(snapshot, recording, snapshot.all_files().count(), is_shared)
    }

    /// For a snapshot that may have clones. Each watched file is copied.
    pub fn in_use(snapshot: &Snapshot, recording: Recording) -> Result<Self> {
        Self::new(snapshot, recording, snapshot.all_files().count(), |_| Ok(true))
    }

    /// For the cheapest runs that can update `known`, the main profile of a snapshot in use.
    ///
    /// They watch memory alone. Where userfaultfd is allowed they copy nothing, but then cannot
    /// tell which pages are written. So a profile that lacks those is recorded from a copy.
    pub fn refresh(snapshot: &Snapshot, known: &Profile) -> Result<Self> {
        let by_faults = !known.files[MEMORY].written.is_empty()
            && inject::is_allowed()
            && uffd::require_permission().or_log("refresh a profile without a copy").is_some();
        let recording = if by_faults { Recording::Faults } else { Recording::Exact };
        Self::new(snapshot, recording, 1, |_| Ok(true))
    }

    fn new(
        snapshot: &Snapshot,
        recording: Recording,
        files: usize,
        needs_copy: impl Fn(&File) -> io::Result<bool>,
    ) -> Result<Self> {
        let watched = if recording == Recording::Exact { files } else { 1 };
        let evicted = if recording == Recording::Faults { 0 } else { watched };
        remove_abandoned_copies(&snapshot.derived).or_log("remove the copies of a dead recording");
        let mut private = snapshot.clone();
        let mut copies = Vec::new();
        for file in private.all_files_mut().take(evicted) {
            if needs_copy(file)? {
                let (copy, path) =
                    copy_into(&snapshot.derived, file).map_err(Error::CannotRecord)?;
                *file = Arc::new(copy);
                copies.push(path);
            }
        }
        tracing::debug!(?recording, watched, copies = copies.len(), "set up a recording");
        Ok(Self { snapshot: private, recording, watched, _copies: copies })
    }

    /// The snapshot to restore, with its watched files out of the page cache. Where the memory file
    /// cannot be evicted, as on OpenZFS, a fresh copy takes its place for as long as the path is kept.
    fn cold(&self) -> Result<(Snapshot, Option<TempPath>)> {
        let mut snapshot = self.snapshot.clone();
        if self.recording == Recording::Faults {
            return Ok((snapshot, None));
        }
        self.watched_files(&snapshot)?.iter().try_for_each(cache::release)?;
        if cache::evict(&snapshot.files.memory).or_log("evict the memory file").is_some() {
            return Ok((snapshot, None));
        }
        let (copy, path) =
            copy_into(&snapshot.derived, &snapshot.files.memory).map_err(Error::CannotRecord)?;
        cache::evict(&copy).map_err(Error::CannotRecord)?;
        snapshot.files.memory = Arc::new(copy);
        Ok((snapshot, Some(path)))
    }

    fn watched_files(&self, snapshot: &Snapshot) -> io::Result<Vec<File>> {
        let mut files = snapshot.reopen_files()?;
        files.truncate(self.watched);
        Ok(files)
    }
}

/// Versions share a base image through hard links, and so share its pages in the page cache.
fn is_shared(file: &File) -> io::Result<bool> {
    Ok(file.metadata()?.nlink() > 1)
}

/// The copy is locked while it is open. It has a name, because a jail links it again for each run,
/// which a nameless file allows only once.
fn copy_into(dir: &Path, source: &File) -> io::Result<(File, TempPath)> {
    let (copy, path) = tempfile::Builder::new().prefix(COPY_PREFIX).tempfile_in(dir)?.into_parts();
    copy.lock()?;
    if rustix::fs::ioctl_ficlone(&copy, source).or_log("share a copy's blocks").is_none() {
        sparse::copy_sparse(source, &copy)?;
    }
    Ok((copy, path))
}

fn remove_abandoned_copies(dir: &Path) -> io::Result<()> {
    for entry in dir.read_dir()? {
        let entry = entry?;
        // An empty one may be about to get its lock.
        if entry.file_name().as_encoded_bytes().starts_with(COPY_PREFIX.as_bytes())
            && entry.metadata()?.len() > 0
            && File::open(entry.path())?.try_lock().is_ok()
        {
            std::fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}

/// One recorded restore. Use the guest, then call [`Self::finish`].
#[derive(Debug)]
pub struct Session {
    restored: Restored,
    memory: Arc<File>,
    /// `None` if the clone's pager records.
    recorder: Option<Box<dyn Recorder>>,
    watched: usize,
    warnings: Vec<String>,
    _copy: Option<TempPath>,
}

impl Session {
    /// `spawn` must give the VMM the files of the snapshot that it is passed, drives included.
    pub fn start(
        setup: &Setup,
        spawn: impl FnOnce(&Snapshot) -> quickthaw_vm::Result<Box<dyn IdleVmm>>,
    ) -> Result<Self> {
        let (snapshot, copy) = setup.cold()?;
        let snapshot = &snapshot;
        let mut warnings = Vec::new();
        let (recorder, restored): (Option<Box<dyn Recorder>>, _) = match setup.recording {
            Recording::Exact => {
                let recorder = start_best(&setup.watched_files(snapshot)?)?;
                let layout = Layout { no_readahead: true, ..Layout::default() };
                let restored = spawn(snapshot)?.restore(Memory::PreferLayered(layout))?;
                if restored.layered.regions.is_empty() {
                    let warning = "ptrace is not allowed here, so the profile includes the \
                                   kernel's readahead";
                    warnings.push(warning.into());
                }
                (Some(recorder), restored)
            }
            Recording::HostPages { group } => {
                let files = setup.watched_files(snapshot)?;
                let layout = snapshot.fresh_mapping();
                let mut vmm = spawn(snapshot)?;
                vmm.wait_until_idle()?;
                let recorder = Scanner::grouped(&files, vmm.process().id(), group)?;
                (Some(Box::new(recorder)), vmm.restore(Memory::PreferLayered(layout))?)
            }
            Recording::Faults => {
                let memory = snapshot.files.memory.clone();
                let paging = Paging { memory, working_set: None, record: true };
                (None, spawn(snapshot)?.restore(Memory::Faulted(paging))?)
            }
        };
        let memory = snapshot.files.memory.clone();
        Ok(Self { restored, memory, recorder, watched: setup.watched, warnings, _copy: copy })
    }

    pub fn vm(&mut self) -> &mut dyn Vm {
        &mut *self.restored.vm
    }

    pub fn process(&self) -> &Process {
        self.restored.vm.process()
    }

    /// Ends the guest. Returns the run's profile, and warnings about its quality.
    ///
    /// Fails if the VMM has died, since its run was then cut off.
    pub fn finish(mut self) -> Result<(Profile, Vec<String>)> {
        self.stop_recording()
    }

    /// Like [`Self::finish`], but a guest that no pager serves can go on. Call it once.
    pub fn stop_recording(&mut self) -> Result<(Profile, Vec<String>)> {
        let process = self.restored.vm.process();
        let regions = &self.restored.layered.regions;
        let written = GuestMemory::open(process.id(), regions.clone())
            .and_then(|guest| guest.written_after_cold_start(&self.memory));
        // A dying process gives its memory up before it closes its descriptors.
        if procfs::resident_pages(process.id()) == Some(0) || !process.is_running() {
            return Err(process.failure("it ended while it was being recorded").into());
        }
        let mut files = file_records(self.watched);
        files[MEMORY].written = written.or_log("see which pages were written").unwrap_or_default();
        let (name, touches) = match (self.recorder.take(), self.restored.pager.take()) {
            (Some(recorder), _) => {
                let name = recorder.name();
                let trace = recorder.finish()?;
                if trace.lost > 0 {
                    self.warnings.push(format!("the {name} recorder lost {} events", trace.lost));
                }
                (name, trace.touches)
            }
            (None, pager) => {
                let touches = pager.map(|mut pager| pager.recording_after(Duration::ZERO));
                ("userfaultfd", touches.unwrap_or_default())
            }
        };
        let run = Profile::from_run(name, files, touches);
        tracing::debug!(recorder = name, bytes = run.bytes(), "recorded a run");
        Ok((run, std::mem::take(&mut self.warnings)))
    }
}
