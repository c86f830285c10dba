//! The cache's directory, which any number of processes share.
//!
//! ```text
//! snapshots/NAME.ID/index
//! snapshots/NAME.ID/loading-N  the loading set, as it is in the bucket
//! snapshots/NAME.ID/files/     the snapshot's files, with holes where pages have not arrived
//! files/DIGEST                 a link to each of those files, through which snapshots share them
//! ```
//!
//! Nothing here is synced or trusted: whatever is read is checked against the index. Whoever uses a
//! snapshot holds a shared lock on its directory.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::SystemTime;

use quickthaw_sys::envelope::Format;
use quickthaw_sys::{OrLog, create_private_dir};

use crate::error::Result;
use crate::index::{FileEntry, IndexId};
use crate::objects::Objects;

pub const FILES: &str = "files";
pub const SNAPSHOTS: &str = "snapshots";

#[derive(Debug)]
pub struct Cache {
    pub root: PathBuf,
    pub limit: u64,
    /// When it was last measured.
    pub bytes: AtomicU64,
    /// Something may have become removable since then.
    pub has_changed: AtomicBool,
}

/// One snapshot's directory, which stays until this is dropped.
#[derive(Debug)]
pub struct Slot {
    dir: PathBuf,
    lock: File,
}

/// Readers see the old file or all of the new one, unless the host crashes.
pub fn write_whole(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    draft.write_all(bytes)?;
    Ok(draft.persist(path).map(drop)?)
}

/// Most files have no twin to share, and some have their link already.
fn link_unless_taken(original: &Path, link: &Path) {
    let is_usual = |error: &io::Error| {
        matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::AlreadyExists)
    };
    let linked = std::fs::hard_link(original, link);
    if !linked.as_ref().is_err_and(is_usual) {
        linked.or_log("share a cached file");
    }
}

pub fn entries(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

impl Cache {
    /// `limit` is in bytes.
    pub fn open(root: PathBuf, limit: u64) -> io::Result<Self> {
        [SNAPSHOTS, FILES].iter().try_for_each(|name| create_private_dir(&root.join(name)))?;
        Ok(Self { root, limit, bytes: 0.into(), has_changed: true.into() })
    }

    pub fn note_change(&self) {
        self.has_changed.store(true, Ordering::Relaxed);
    }

    /// The directories of all slots.
    pub fn slots(&self) -> impl Iterator<Item = PathBuf> + use<> {
        entries(&self.root.join(SNAPSHOTS))
    }

    pub fn claim(&self, name: &str, id: IndexId) -> io::Result<Slot> {
        let dir = self.root.join(SNAPSHOTS).join(format!("{name}.{id}"));
        loop {
            create_private_dir(&dir)?;
            let lock = match File::open(&dir) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                opened => opened?,
            };
            lock.lock_shared()?;
            // It may have been evicted before the lock was ours.
            if lock.metadata()?.nlink() > 0 {
                return Ok(Slot { dir, lock });
            }
        }
    }

    fn shared_path(&self, entry: &FileEntry) -> PathBuf {
        self.root.join(FILES).join(entry.digest.to_hex().as_str())
    }

    /// Lets later snapshots use the slot's file, unless there is one like it already.
    pub fn offer(&self, slot: &Slot, entry: &FileEntry) {
        link_unless_taken(&slot.files().join(&entry.name), &self.shared_path(entry));
    }

    /// The slot's file, which may hold any part of its contents already.
    pub fn open_file(&self, slot: &Slot, entry: &FileEntry) -> io::Result<File> {
        let path = slot.files().join(&entry.name);
        link_unless_taken(&self.shared_path(entry), &path);
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).mode(0o600).open(path)?;
        if file.metadata()?.len() != entry.size {
            file.set_len(entry.size)?;
        }
        self.offer(slot, entry);
        Ok(file)
    }
}

impl Slot {
    /// The index or overlay `id`, which is kept here unless `objects` are as near.
    pub fn fetch_index<I: Format>(&self, objects: &dyn Objects, id: IndexId) -> Result<I> {
        let kept = std::fs::read(self.index()).ok();
        if let Some(bytes) =
            kept.filter(|bytes| id.verify(bytes).or_log("use a cached index").is_some())
        {
            return id.decode(&bytes);
        }
        let bytes = objects.index_bytes(id)?;
        if !objects.is_local() {
            write_whole(&self.index(), &bytes)?;
        }
        id.decode(&bytes)
    }

    pub fn index(&self) -> PathBuf {
        self.dir.join("index")
    }

    pub fn loading(&self, part: usize) -> PathBuf {
        self.dir.join(format!("loading-{part}"))
    }

    pub fn files(&self) -> PathBuf {
        self.dir.join(FILES)
    }
}

impl Drop for Slot {
    /// The directory's time is that of its last use.
    fn drop(&mut self) {
        self.lock.set_modified(SystemTime::now()).or_log("note the use of a cached snapshot");
    }
}
