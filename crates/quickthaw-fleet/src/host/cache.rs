//! The cache's directory, which any number of processes share.
//!
//! ```text
//! heads/NAME                   the head as it was last seen
//! snapshots/NAME.ID/index
//! snapshots/NAME.ID/loading-N  the loading set, as it is in the bucket
//! snapshots/NAME.ID/files/     a version's directory, with holes where pages have not arrived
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

use quickthaw_store::Name;
use quickthaw_sys::{OrLog, create_private_dir};

use crate::bucket::head::{self, Head};
use crate::bucket::index::{FileEntry, IndexId};
use crate::settings::Settings;

pub const FILES: &str = "files";
pub const SNAPSHOTS: &str = "snapshots";
pub const HEADS: &str = "heads";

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

/// The snapshot that a directory is for.
pub fn owner(dir: &Path) -> Option<(Name, IndexId)> {
    let (name, id) = dir.file_name()?.to_str()?.split_once('.')?;
    Some((name.parse().ok()?, id.to_owned().try_into().ok()?))
}

impl Cache {
    pub fn open(home: &Path, settings: &Settings) -> io::Result<Self> {
        let root = home.join("fleet").join(&blake3::hash(settings.url().as_bytes()).to_hex()[..16]);
        [HEADS, SNAPSHOTS, FILES]
            .iter()
            .try_for_each(|name| create_private_dir(&root.join(name)))?;
        Ok(Self { root, limit: settings.cache_bytes, bytes: 0.into(), has_changed: true.into() })
    }

    pub fn note_change(&self) {
        self.has_changed.store(true, Ordering::Relaxed);
    }

    pub fn head_path(&self, name: &Name) -> PathBuf {
        self.root.join(HEADS).join(name.as_str())
    }

    pub fn head(&self, name: &Name) -> Option<Head> {
        let bytes = std::fs::read(self.head_path(name)).ok()?;
        head::parse(&head::key(name), &bytes).or_log("use a cached head")
    }

    /// The functions of which something is here, sorted.
    pub fn names(&self) -> Vec<Name> {
        let dirs = entries(&self.root.join(SNAPSHOTS));
        let mut names: Vec<_> = dirs.filter_map(|dir| Some(owner(&dir)?.0)).collect();
        names.sort();
        names.dedup();
        names
    }

    pub fn claim(&self, name: &Name, id: IndexId) -> io::Result<Slot> {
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
