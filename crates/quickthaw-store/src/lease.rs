//! One function's directory, and the locks that let any number of processes share it.
//!
//! `functions/NAME/head.json` names the published versions, and `functions/NAME/N/` holds version
//! N. Whoever builds or uses a version holds a [`Lease`] on it. A version that is neither published
//! nor leased is garbage, whether it was replaced, deleted, or left by a crash.
//!
//! The head is written before the first version's directory and removed after the last one, so a
//! sealed version without a head shows that the head was lost.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use quickthaw_prefetch::seals::Seals;
use quickthaw_sys::{OrLog, create_private_dir, remove_unfinished, stored};

use crate::error::{Error, Result};
use crate::head::{self, Head};
use crate::home::Home;
use crate::name::Name;

const HEAD: &str = "head.json";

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

/// The entries of `dir` whose names are a `T`, sorted. None if there is no such directory.
pub(crate) fn entries<T: FromStr + Ord>(dir: &Path) -> io::Result<Vec<T>> {
    let listed = match fs_err::read_dir(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        listed => listed?,
    };
    let mut found = Vec::new();
    for entry in listed {
        found.extend(entry?.file_name().to_str().and_then(|name| name.parse().ok()));
    }
    found.sort();
    Ok(found)
}

fn is_at(dir: &File, path: &Path) -> io::Result<bool> {
    Ok(dir.metadata()?.ino() == fs_err::metadata(path)?.ino())
}

impl FunctionDir {
    pub fn new(home: &Home, name: &Name) -> Self {
        let parent = home.functions();
        Self { path: parent.join(name.as_str()), parent }
    }

    pub fn exists(&self) -> io::Result<bool> {
        self.path.try_exists()
    }

    pub fn head_path(&self) -> PathBuf {
        self.path.join(HEAD)
    }

    fn version_path(&self, number: u64) -> PathBuf {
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
        let path = self.head_path();
        match stored::read_json::<Head<u64>>(&path, head::FORMAT)? {
            Some(head) => Ok(head.checked(&path)?),
            None if self.sealed_versions()?.is_empty() => Ok(Head::default()),
            None => Err(stored::Error::damaged(path, "it is missing").into()),
        }
    }

    fn sealed_versions(&self) -> io::Result<Vec<u64>> {
        let mut sealed = Vec::new();
        for number in entries(&self.path)? {
            if Seals::exist_in(&self.version_path(number))? {
                sealed.push(number);
            }
        }
        Ok(sealed)
    }

    /// The head, if it can be trusted to name every version that must stay. It has no checksum, so
    /// a number without a directory may be all that shows of damage.
    fn trusted_head(&self) -> Result<Head<u64>> {
        let head = self.head()?;
        let present: Vec<u64> = entries(&self.path)?;
        if let Some(number) = head.versions().iter().find(|number| !present.contains(number)) {
            let cause = format_args!("it names version {number}, which is missing");
            return Err(stored::Error::damaged(self.head_path(), cause).into());
        }
        Ok(head)
    }

    pub fn update_head<T>(&self, change: impl FnOnce(&mut Head<u64>) -> Result<T>) -> Result<T> {
        let _lock = self.lock()?;
        self.store_changed(self.head()?, change)
    }

    /// Like [`Self::update_head`], but nothing is written unless `change` returns `true`.
    pub fn edit_head(&self, change: impl FnOnce(&mut Head<u64>) -> Result<bool>) -> Result<bool> {
        let _lock = self.lock()?;
        let mut head = self.head()?;
        if !change(&mut head)? {
            return Ok(false);
        }
        self.store(&head)?;
        Ok(true)
    }

    /// Like [`Self::update_head`], but a damaged head is recovered from the sealed versions.
    pub fn update_or_recover_head<T>(
        &self,
        change: impl FnOnce(&mut Head<u64>) -> Result<T>,
    ) -> Result<T> {
        let _lock = self.lock()?;
        let head = match self.trusted_head() {
            Err(Error::Stored(error)) if error.is_damage() => {
                tracing::debug!(%error, "recovering the head");
                Head::recovered(self.sealed_versions()?)
            }
            head => head?,
        };
        self.store_changed(head, change)
    }

    fn store_changed<T>(
        &self,
        mut head: Head<u64>,
        change: impl FnOnce(&mut Head<u64>) -> Result<T>,
    ) -> Result<T> {
        let value = change(&mut head)?;
        self.store(&head)?;
        Ok(value)
    }

    fn store(&self, head: &Head<u64>) -> Result<()> {
        Ok(stored::write_json(&self.head_path(), head)?)
    }

    /// Makes an empty directory under the next number, and leases it.
    pub fn create_version(&self) -> Result<Lease> {
        let _lock = self.lock()?;
        create_private_dir(&self.path)?;
        fs_err::File::open(&self.parent)?.sync_all()?;
        let published = match self.head() {
            Ok(head) if head.current().is_none() => {
                self.store(&head)?;
                Vec::new()
            }
            Ok(head) => [head.numbers(), vec![head.reserved()]].concat(),
            // Deploying again is the cure for damage.
            Err(Error::Stored(error)) if error.is_damage() => Vec::new(),
            Err(error) => return Err(error),
        };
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
            let lock =
                locked.map_err(|error| stored::Error::from_io(self.version_path(number), error))?;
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
        if !self.exists()? {
            return Ok(());
        }
        let head = self.trusted_head()?;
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
        if !self.head()?.exists() && entries::<u64>(&self.path)?.is_empty() && self.exists()? {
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
        self.function.head_path()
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
