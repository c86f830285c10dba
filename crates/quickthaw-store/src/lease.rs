//! One function's directory, and the locks that let any number of processes share it.
//!
//! `functions/NAME/head.json` names the published versions, and `functions/NAME/N/` holds version
//! N. Whoever builds or uses a version holds a [`Lease`] on it. A version that is neither published
//! nor leased is garbage, whether it was replaced, deleted, or left by a crash.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use quickthaw_prefetch::seals::Seals;
use quickthaw_sys::{OrLog, create_private_dir, remove_unfinished, stored};

use crate::entries::entries;
use crate::error::{Error, Result};
use crate::head::Head;
use crate::head_files::HeadFiles;
use crate::home::Home;
use crate::name::Name;

#[derive(Clone, Debug)]
pub(crate) struct FunctionDir {
    /// The directory of all functions.
    parent: PathBuf,
    path: PathBuf,
}

/// A shared lock on a version's directory. The last one to go takes an unpublished version along.
#[derive(Debug)]
pub(crate) struct Lease {
    function: FunctionDir,
    pub number: u64,
    lock: File,
    /// This lease has made the directory.
    is_new: bool,
}

pub(crate) fn is_at(dir: &File, path: &Path) -> io::Result<bool> {
    Ok(dir.metadata()?.ino() == fs_err::metadata(path)?.ino())
}

impl FunctionDir {
    pub fn new(home: &Home, name: &Name) -> Self {
        let parent = home.functions();
        Self { path: parent.join(name.as_str()), parent }
    }

    fn files(&self) -> HeadFiles<'_> {
        HeadFiles { dir: &self.path }
    }

    pub fn version_path(&self, number: u64) -> PathBuf {
        self.path.join(number.to_string())
    }

    /// Held only for moments, around changes to heads and to the set of directories.
    fn lock(&self) -> io::Result<File> {
        create_private_dir(&self.parent)?;
        let lock = fs_err::File::open(&self.parent)?.into_file();
        lock.lock()?;
        Ok(lock)
    }

    /// The default if the function does not exist.
    pub fn head(&self) -> Result<Head<u64>> {
        self.files().read()
    }

    /// Changes the head in one step. A damaged one is recovered first.
    pub fn update_head<T>(&self, change: impl FnOnce(&mut Head<u64>) -> Result<T>) -> Result<T> {
        let _lock = self.lock()?;
        let loaded = self.files().load()?;
        let mut head = loaded.head.clone();
        let value = change(&mut head)?;
        if head.encode() != loaded.head.encode() || loaded.needs_storing() {
            self.files().store(&loaded, head)?;
        }
        Ok(value)
    }

    /// It writes nothing, so it works on a full disk.
    pub fn delete(&self, name: &Name) -> Result<()> {
        let _lock = self.lock()?;
        if !self.head()?.exists() {
            return Err(Error::NotFound(name.clone()));
        }
        Ok(self.files().mark_deleted()?)
    }

    /// Makes an empty directory under the next number, and leases it.
    pub fn create_version(&self) -> Result<Lease> {
        let _lock = self.lock()?;
        create_private_dir(&self.path)?;
        fs_err::File::open(&self.parent)?.sync_all()?;
        let loaded = self.files().load()?;
        let head = &loaded.head;
        if !head.exists() && !loaded.is_on_disk() {
            self.files().store(&loaded, head.clone())?;
        }
        let published = head.numbers().into_iter().chain([head.reserved()]);
        let highest = entries(&self.path)?.into_iter().chain(published).max().unwrap_or(0_u64);
        let number = highest.saturating_add(1);
        // This fails if the directory exists, so a version is never built over another.
        DirBuilder::new().mode(0o700).create(self.version_path(number))?;
        let lock = self.lock_version(number)?;
        Ok(Lease { function: self.clone(), number, lock, is_new: true })
    }

    fn lock_version(&self, number: u64) -> io::Result<File> {
        let lock = File::open(self.version_path(number))?;
        lock.lock_shared()?;
        Ok(lock)
    }

    /// Leases a published version, or else the current one.
    pub fn lease(&self, name: &Name, wanted: Option<u64>) -> Result<Lease> {
        loop {
            let number = *self.head()?.resolve(name, wanted)?;
            let locked = self.lock_version(number);
            // Before the lock was ours, it may have been collected, and its number even used again.
            if self.head()?.version(number).is_none() {
                continue;
            }
            let lock = locked.map_err(|error| match error.kind() {
                ErrorKind::NotFound => Error::MissingFolder(name.clone(), number),
                _ => stored::Error::from_io(self.version_path(number), error).into(),
            })?;
            if is_at(&lock, &self.version_path(number))? {
                return Ok(Lease { function: self.clone(), number, lock, is_new: false });
            }
        }
    }

    /// What cannot be removed now is tried again by the next collection.
    pub fn collect(&self) {
        self.try_collect().or_log("remove unpublished versions");
    }

    fn try_collect(&self) -> Result<()> {
        let lock = self.lock()?;
        if !self.path.try_exists()? {
            return Ok(());
        }
        let loaded = self.files().load()?;
        let head = &loaded.head;
        if head.exists() && loaded.needs_storing() {
            // On a full disk this fails, and the garbage must go all the more.
            self.files().store(&loaded, head.clone()).or_log("store both copies of a head");
        }
        if head.needs_repair() {
            return Ok(());
        }
        let mut garbage = Vec::new();
        for number in entries(&self.path)? {
            if head.version(number).is_none() {
                let path = self.version_path(number);
                let dir = fs_err::File::open(&path)?.into_file();
                match dir.try_lock() {
                    Ok(()) => garbage.push((path, dir)),
                    Err(TryLockError::WouldBlock) => {}
                    Err(TryLockError::Error(error)) => return Err(error.into()),
                }
            }
        }
        remove_unfinished(&self.path)?;
        drop(lock);
        for (path, _lock) in &garbage {
            fs_err::remove_dir_all(path)?;
        }
        if head.exists() { Ok(()) } else { self.remove_if_empty() }
    }

    fn remove_if_empty(&self) -> Result<()> {
        let _lock = self.lock()?;
        let is_empty = self.path.try_exists()? && entries::<u64>(&self.path)?.is_empty();
        if is_empty && !self.head()?.exists() {
            self.files().remove_copy()?;
            fs_err::remove_dir_all(&self.path)?;
        }
        Ok(())
    }
}

impl Lease {
    pub fn dir(&self) -> PathBuf {
        self.function.version_path(self.number)
    }

    pub fn head_path(&self) -> PathBuf {
        self.function.files().head_path()
    }

    /// A fleet moves a finished directory away, and another draft may then take its place.
    fn is_unsealed(&self) -> io::Result<bool> {
        Ok(is_at(&self.lock, &self.dir())? && !Seals::exist_in(&self.dir())?)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // No head can name what was never sealed, so this needs none that can be read.
        if self.is_new && matches!(self.is_unsealed(), Ok(true)) {
            fs_err::remove_dir_all(self.dir()).or_log("remove an unfinished version");
        }
        self.lock.unlock().or_log("unlock a version");
        if self.function.head().is_ok_and(|head| head.version(self.number).is_none()) {
            self.function.collect();
        }
    }
}
