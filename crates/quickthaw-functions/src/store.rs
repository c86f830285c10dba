//! The folder of functions that any number of processes share.
//!
//! `functions/NAME/head.json` names the published versions, and `functions/NAME/N/` holds version
//! N. Whoever builds or uses a version holds a shared lock on its folder. A folder that is neither
//! published nor locked is garbage, whether it was replaced, deleted, or left by a crash.
//!
//! With a [`Shared`] store, versions are built in such folders, and published there.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use quickthaw_sys::create_private_dir;
use serde::{Deserialize, Serialize};

use crate::json::{self, FORMAT};
use crate::lease::Lease;
use crate::shared::{Shared, Terms};
use crate::{Error, Function, Name, Observer, Result};

const HEAD: &str = "head.json";

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Head {
    format: u32,
    /// The version that answers when none is asked for.
    current: u64,
    /// Every published version, oldest first.
    versions: Vec<u64>,
}

#[derive(Clone, Debug)]
pub struct Store {
    home: PathBuf,
    shared: Option<Arc<dyn Shared>>,
}

impl Store {
    /// Nothing is created until something is deployed.
    pub fn at(home: PathBuf) -> Self {
        Self { home, shared: None }
    }

    pub fn sharing(home: PathBuf, shared: Arc<dyn Shared>) -> Self {
        Self { home, shared: Some(shared) }
    }

    pub fn shared(&self) -> Option<&dyn Shared> {
        self.shared.as_deref()
    }

    pub fn home(&self) -> &Path {
        &self.home
    }

    /// Where running VMs may keep files.
    pub(crate) fn scratch(&self) -> PathBuf {
        self.home.join("run")
    }

    fn functions(&self) -> PathBuf {
        self.home.join("functions")
    }

    fn folder(&self, name: &Name) -> PathBuf {
        self.functions().join(name.as_str())
    }

    fn version_folder(&self, name: &Name, version: u64) -> PathBuf {
        self.folder(name).join(version.to_string())
    }

    pub(crate) fn head_path(&self, name: &Name) -> PathBuf {
        self.folder(name).join(HEAD)
    }

    fn head(&self, name: &Name) -> Result<Option<Head>> {
        json::read(&self.head_path(name))
    }

    fn all_folders(&self) -> Vec<Name> {
        let entries = std::fs::read_dir(self.functions()).into_iter().flatten().flatten();
        let mut names: Vec<Name> =
            entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
        names.sort();
        names
    }

    /// The published functions that this host holds, sorted.
    pub fn names(&self) -> Vec<Name> {
        if let Some(shared) = &self.shared {
            return shared.names();
        }
        self.all_folders().into_iter().filter(|name| self.head_path(name).exists()).collect()
    }

    /// The current version, and all published ones.
    pub fn versions(&self, name: &Name) -> Result<(u64, Vec<u64>)> {
        if let Some(shared) = &self.shared {
            return shared.versions(name);
        }
        let head = self.head(name)?.ok_or_else(|| Error::NotFound(name.clone()))?;
        Ok((head.current, head.versions))
    }

    /// The same as this host last saw them. It never waits for a shared store.
    pub fn known_versions(&self, name: &Name) -> Option<(u64, Vec<u64>)> {
        self.shared().map_or_else(|| self.versions(name).ok(), |shared| shared.known_versions(name))
    }

    /// The current version. Its files stay for as long as the result does.
    pub fn function(&self, name: &Name) -> Result<Function> {
        self.version(name, None)
    }

    pub fn version(&self, name: &Name, wanted: Option<u64>) -> Result<Function> {
        if let Some(shared) = &self.shared {
            return shared.version(self, name, wanted);
        }
        loop {
            let (current, versions) = self.versions(name)?;
            let version = wanted.unwrap_or(current);
            if !versions.contains(&version) {
                return Err(Error::NoSuchVersion(name.clone(), version));
            }
            let folder = self.version_folder(name, version);
            let lease = Lease::take(self, name, version, folder.clone());
            // It may have been replaced, and collected, before the lock was ours.
            if self.versions(name)?.1.contains(&version) {
                let lease = lease.map_err(|error| Error::damaged(folder, error))?;
                if lease.is_in_place() {
                    return Function::open(lease);
                }
            }
        }
    }

    /// Running clones finish, and the files go when the last of them has.
    pub fn delete(&self, name: &Name) -> Result<()> {
        if let Some(shared) = &self.shared {
            return shared.delete(name);
        }
        if !self.head_path(name).exists() {
            return Err(Error::NotFound(name.clone()));
        }
        {
            let _lock = self.lock()?;
            fs_err::remove_file(self.head_path(name))?;
            File::open(self.folder(name))?.sync_all()?;
        }
        self.collect_garbage();
        Ok(())
    }

    /// Makes an earlier published version the current one.
    pub fn make_current(&self, name: &Name, version: u64) -> Result<()> {
        if let Some(shared) = &self.shared {
            return shared.make_current(name, version);
        }
        let _lock = self.lock()?;
        let (_, versions) = self.versions(name)?;
        if !versions.contains(&version) {
            return Err(Error::NoSuchVersion(name.clone(), version));
        }
        json::write(&self.head_path(name), &Head { format: FORMAT, current: version, versions })
    }

    /// Makes an empty folder for a new version, which nobody else sees until it is published.
    pub(crate) fn begin_version(&self, name: &Name) -> Result<Lease> {
        let reserved = self.shared().map(|shared| shared.reserve(name)).transpose()?;
        let mut lease = self.begin_folder(name)?;
        lease.version = reserved.unwrap_or(lease.version);
        Ok(lease)
    }

    pub(crate) fn begin_folder(&self, name: &Name) -> Result<Lease> {
        self.collect_garbage();
        let _lock = self.lock()?;
        create_private_dir(&self.folder(name))?;
        let version = self.version_folders(name).into_iter().max().unwrap_or(0) + 1;
        let folder = self.version_folder(name, version);
        create_private_dir(&folder)?;
        Ok(Lease::take(self, name, version, folder)?)
    }

    /// Makes the version current in one step.
    pub(crate) fn publish(
        &self,
        built: Function,
        terms: Terms,
        observer: &dyn Observer,
    ) -> Result<Function> {
        if let Some(shared) = &self.shared {
            return shared.publish(built, terms, observer);
        }
        let lease = &built.lease;
        {
            let _lock = self.lock()?;
            let earlier = match self.head(&lease.name) {
                // Deploying again is the cure for damage.
                Err(Error::Damaged { .. }) => None,
                head => head?,
            };
            let mut versions = earlier.map(|head| head.versions).unwrap_or_default();
            versions.drain(..versions.len().saturating_sub(terms.keep));
            versions.push(lease.version);
            File::open(&lease.folder)?.sync_all()?;
            File::open(self.functions())?.sync_all()?;
            json::write(
                &self.head_path(&lease.name),
                &Head { format: FORMAT, current: lease.version, versions },
            )?;
        }
        self.collect(&lease.name);
        Ok(built)
    }

    /// Held only for moments, around changes to heads and to the set of folders.
    fn lock(&self) -> Result<File> {
        create_private_dir(&self.functions())?;
        let lock = File::open(self.functions())?;
        lock.lock()?;
        Ok(lock)
    }

    fn version_folders(&self, name: &Name) -> Vec<u64> {
        let entries = std::fs::read_dir(self.folder(name)).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
    }

    pub fn collect_garbage(&self) {
        self.all_folders().iter().for_each(|name| self.collect(name));
    }

    /// What cannot be removed now is tried again by the next collection.
    pub(crate) fn collect(&self, name: &Name) {
        let Ok(lock) = self.lock() else { return };
        // A head that cannot be read may name any of them.
        let Ok(head) = self.head(name) else { return };
        let published = head.map(|head| head.versions).unwrap_or_default();
        let unpublished =
            self.version_folders(name).into_iter().filter(|version| !published.contains(version));
        let garbage: Vec<_> = (unpublished.map(|version| self.version_folder(name, version)))
            .filter_map(|path| {
                Some((File::open(&path).ok().filter(|folder| folder.try_lock().is_ok())?, path))
            })
            .collect();
        drop(lock);
        garbage.iter().for_each(|(_lock, path)| drop(std::fs::remove_dir_all(path)));
        if published.is_empty() {
            let _lock = self.lock();
            std::fs::remove_dir(self.folder(name)).ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        assert_whole("v1/head", json::read::<Head>(&path("v1/head")));
    }
}
