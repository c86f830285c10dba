//! Lists the folders of learnt data, and keeps them within their bound.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use quickthaw_sys::{OrLog, PrivateDir, envelope, open_in, open_private_dir, open_regular};
use rustix::fs::OFlags;
use serde::Serialize;

use super::digest;
use super::history::{self, History};
use super::location::{LEARNING, root};
use crate::error::During;
use crate::state::{BadFile, State};
use crate::{Result, Snapshot, Step};

/// The bound of all folders in the home together, in MB, and its default.
const BOUND_VARIABLE: &str = "QUICKTHAW_LEARNT_MB";
const DEFAULT_BOUND_MB: u64 = 10_000;
/// Each collection looks at every folder.
const MAX_FOLDERS: usize = 4096;

/// Unless data has been added, at most one restore in this time pays for a collection.
const COLLECT_EVERY: Duration = Duration::from_secs(10);
/// A packed copy whose snapshot cannot be looked for, as in a jail, stays this long after its last restore.
const KEEP_UNSEEN_COPY: Duration = Duration::from_secs(24 * 3600);
/// The profile of a snapshot that is not present stays this long after a descendant has used it.
const KEEP_ORPHAN_PROFILE: Duration = Duration::from_secs(30 * 24 * 3600);

fn bound() -> u64 {
    let given = std::env::var(BOUND_VARIABLE).ok();
    let given = given.and_then(|text| text.parse().or_log("read the bound of learnt data"));
    given.unwrap_or(DEFAULT_BOUND_MB).saturating_mul(1_000_000)
}

/// Fails for a folder that breaks the bound by itself, so that its copy is not built at each restore.
pub(crate) fn check_bound(snapshot: &Snapshot) -> Result<()> {
    match snapshot.key().dir().is_ok_and(|dir| stored_bytes(dir.name()) > bound()) {
        true => Err(Step::Build.failed(format_args!("it is larger than {BOUND_VARIABLE}"))),
        false => Ok(()),
    }
}

/// Removes copies of guest memory that have outlived their snapshot, and then the least recently used
/// folders that are over the bound. `restored` is the snapshot whose learner calls this.
pub(crate) fn collect(restored: &Snapshot, has_grown: bool) -> Result<()> {
    let stamp =
        || open_in(&open_private_dir(&root()?)?, "collected", OFlags::RDWR | OFlags::CREATE);
    let stamp = stamp().during(Step::Collect)?;
    if !has_grown && age(stamp.metadata()) < COLLECT_EVERY {
        return Ok(());
    }
    stamp.set_modified(SystemTime::now()).during(Step::Collect)?;
    let is_unlinked = restored.files.memory.metadata().is_ok_and(|memory| memory.nlink() == 0);
    let (mut room, mut folders) = (bound(), 0);
    for mut learned in Learned::list()? {
        let unrestored = age(learned.folder.join(history::FILE).metadata());
        let keeps_copy = match learned.snapshot {
            Presence::Present => true,
            // Its open file tells more than its path, which may be a jail's or a former one.
            _ if learned.folder == restored.dir.name() => !is_unlinked,
            Presence::Unknown => unrestored < KEEP_UNSEEN_COPY,
            Presence::Gone => false,
        };
        if !keeps_copy || learned.stored_bytes > room {
            learned.remove_packed_copy().or_log("remove a packed copy");
        }
        let is_forgotten = learned.snapshot != Presence::Present
            && learned.unused_seconds > KEEP_ORPHAN_PROFILE.as_secs();
        if is_forgotten || learned.stored_bytes > room || folders == MAX_FOLDERS {
            learned.remove().or_log("remove learnt data");
        } else {
            room -= learned.stored_bytes;
            folders += 1;
        }
    }
    Ok(())
}

fn age(metadata: io::Result<fs::Metadata>) -> Duration {
    let modified = metadata.and_then(|metadata| metadata.modified());
    modified.map_or(Duration::MAX, |at| at.elapsed().unwrap_or_default())
}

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
        let root = root().during(Step::Collect)?;
        let entries = match open_private_dir(&root).and_then(|_| root.read_dir()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.during(Step::Collect)?,
        };
        let is_key = |entry: &fs::DirEntry| {
            let name = entry.file_name();
            name.len() == 32 && name.as_encoded_bytes().iter().all(u8::is_ascii_hexdigit)
        };
        let mut folders: Vec<_> = entries.flatten().filter(is_key).map(|e| e.path()).collect();
        folders.sort_by_cached_key(|folder| {
            std::cmp::Reverse(folder.metadata().and_then(|folder| folder.modified()).ok())
        });
        Ok(folders.into_iter().map(Self::of).collect())
    }

    fn of(folder: PathBuf) -> Self {
        let history = History::in_dir(&PrivateDir::at(&folder));
        let snapshot = match &history {
            Ok(history) => presence(history),
            Err(envelope::Error::Version { .. }) => Presence::Unknown,
            Err(_) if is_in_use(&folder) => Presence::Unknown,
            Err(_) => Presence::Gone,
        };
        let history = history.ok();
        Self {
            memory: history.as_ref().map(|it| it.memory_path.get().display().to_string()),
            snapshot,
            stored_bytes: stored_bytes(&folder),
            unused_seconds: age(folder.metadata()).as_secs(),
            failure: history.and_then(|history| history.failure).map(|failure| failure.reason),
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
                Err(Step::Collect.failed(format_args!("{}: {error}", self.folder.display())))
            }
            _ => Ok(true),
        }
    }

    /// The profile stays, for descendants. Without a digest, the snapshot's next restore builds anew.
    fn remove_packed_copy(&mut self) -> io::Result<()> {
        if self.folder.is_symlink() || is_in_use(&self.folder) {
            return Ok(());
        }
        let dir = PrivateDir::at(&self.folder);
        let used = dir.handle()?.metadata()?.modified()?;
        for entry in dir.path()?.read_dir()?.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            // A killed learner may have left a draft of the copy.
            if ["auto.set", digest::FILE, ".draft-"].iter().any(|start| name.starts_with(start)) {
                fs::remove_file(entry.path())?;
                dir.handle()?.set_modified(used)?;
            }
        }
        self.stored_bytes = stored_bytes(&self.folder);
        Ok(())
    }
}

fn stored_bytes(folder: &Path) -> u64 {
    let files = folder.read_dir().into_iter().flatten().flatten().filter(|_| !folder.is_symlink());
    files.flat_map(|file| file.metadata()).map(|metadata| metadata.blocks() * 512).sum()
}

fn as_text<S: serde::Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&path.display())
}

fn is_in_use(folder: &Path) -> bool {
    let lock = PrivateDir::at(folder).open(LEARNING, OFlags::RDONLY);
    lock.is_ok_and(|lock| lock.try_lock_shared().is_err())
}

fn presence(history: &History) -> Presence {
    let state = || -> Result<State, BadFile> {
        history.memory_path.get().metadata()?;
        State::read(&open_regular(&history.state_path.get())?)
    };
    match history.has_host_paths.then(state) {
        Some(Ok(state)) if state.digest == history.state => Presence::Present,
        Some(Err(BadFile::Io(error))) if error.kind() != io::ErrorKind::NotFound => {
            Presence::Unknown
        }
        Some(_) => Presence::Gone,
        None => Presence::Unknown,
    }
}
