//! Keeps the cache within its limit: cold sets go first, then loading sets, and nothing in use.
//!
//! A snapshot loses its cold set by losing its `files`. Its loading set stays beside them.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use quickthaw_sys::OrLog;

use super::slots::{Cache, FILES, entries};

/// The disk space of files that may have several links.
#[derive(Default)]
struct Usage {
    /// By inode.
    links: HashMap<u64, usize>,
    bytes: u64,
}

/// The inode and the disk space of each file.
type Files = Vec<(u64, u64)>;

impl Usage {
    fn add(&mut self, dir: &Path, depth: usize) -> Files {
        let entries = walkdir::WalkDir::new(dir).max_depth(depth).into_iter().flatten();
        let files = entries.filter_map(|entry| entry.metadata().ok()).filter(|m| m.is_file());
        let files: Files = files.map(|file| (file.ino(), file.blocks() * 512)).collect();
        for &(inode, bytes) in &files {
            let links = self.links.entry(inode).or_default();
            self.bytes += if *links == 0 { bytes } else { 0 };
            *links += 1;
        }
        files
    }

    fn remove(&mut self, files: Files) {
        for (inode, bytes) in files {
            let Some(links) = self.links.get_mut(&inode) else { continue };
            *links -= 1;
            if *links == 0 {
                self.links.remove(&inode);
                self.bytes = self.bytes.saturating_sub(bytes);
            }
        }
    }
}

/// Returns whether it removed `dir`, which an earlier eviction may have done.
fn remove_dir(dir: &Path) -> bool {
    match fs::remove_dir_all(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => false,
        removed => removed.or_log("evict from the cache").is_some(),
    }
}

struct Snapshot {
    dir: PathBuf,
    used: SystemTime,
    cold: Files,
    loading: Files,
}

impl Snapshot {
    /// `None` if it is in use.
    fn lock(&self) -> Option<File> {
        File::open(&self.dir).ok().filter(|dir| dir.try_lock().is_ok())
    }

    fn drop_cold_set(&mut self, usage: &mut Usage) {
        if let Some(lock) = self.lock()
            && remove_dir(&self.dir.join(FILES))
        {
            lock.set_modified(self.used).or_log("keep the time of a snapshot's last use");
            usage.remove(std::mem::take(&mut self.cold));
        }
    }

    /// Returns whether it is gone.
    fn remove(&mut self, usage: &mut Usage) -> bool {
        let is_gone = self.lock().is_some_and(|_lock| remove_dir(&self.dir));
        if is_gone {
            usage.remove(self.cold.drain(..).chain(self.loading.drain(..)).collect());
        }
        is_gone
    }
}

impl Cache {
    /// Returns whether there is room for `cold_bytes` more. They displace no loading set.
    ///
    /// The slots whose directories are `withdrawn` go even if there is room.
    pub fn make_room(&self, cold_bytes: u64, withdrawn: &dyn Fn(&Path) -> bool) -> bool {
        self.has_changed.store(false, Ordering::Relaxed);
        let mut usage = Usage::default();
        let survey = |dir: PathBuf| {
            let used = dir.metadata().ok()?.modified().ok()?;
            let cold = usage.add(&dir.join(FILES), usize::MAX);
            let loading = usage.add(&dir, 1);
            Some(Snapshot { dir, used, cold, loading })
        };
        let mut snapshots: Vec<_> = self.slots().filter_map(survey).collect();
        snapshots.sort_by_key(|snapshot| snapshot.used);
        snapshots.retain_mut(|snapshot| !(withdrawn(&snapshot.dir) && snapshot.remove(&mut usage)));

        let loading: u64 = snapshots.iter().flat_map(|s| &s.loading).map(|&(_, bytes)| bytes).sum();
        let wanted = if loading + cold_bytes <= self.limit { cold_bytes } else { 0 };
        for snapshot in &mut snapshots {
            if usage.bytes + wanted > self.limit {
                snapshot.drop_cold_set(&mut usage);
            }
        }
        snapshots.retain_mut(|snapshot| !(usage.bytes > self.limit && snapshot.remove(&mut usage)));

        self.remove_orphans(&usage);
        self.bytes.store(usage.bytes, Ordering::Relaxed);
        usage.bytes + cold_bytes <= self.limit
    }

    fn remove_orphans(&self, usage: &Usage) {
        let is_unused = |path: &PathBuf| {
            path.metadata().is_ok_and(|file| !usage.links.contains_key(&file.ino()))
        };
        for orphan in entries(&self.root.join(FILES)).filter(is_unused) {
            fs::remove_file(orphan).or_log("remove an unused cached file");
        }
    }
}
