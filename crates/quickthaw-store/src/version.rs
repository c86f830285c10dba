//! One stored version of a function, and its files.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use quickthaw_image::{INITRAMFS, KERNEL};
use quickthaw_prefetch::cache;
use quickthaw_prefetch::seals::{Depth, Seals};
use quickthaw_restore::{Measurements, Snapshot};
use quickthaw_vm::SnapshotFiles;

use crate::error::{Error, Result};
use crate::home::Home;
use crate::lease::Lease;
use crate::manifest::{DERIVED, MANIFEST, MEMORY, Manifest, Origin, STATE};
use crate::name::Name;
use crate::remote::RemoteVersion;

/// Its files stay, even if the function is deleted or replaced, until the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Version {
    pub manifest: Arc<Manifest>,
    home: Home,
    dir: PathBuf,
    guard: Guard,
}

#[derive(Clone, Debug)]
enum Guard {
    Local(Arc<Lease>),
    Remote(Arc<dyn RemoteVersion>),
    /// The saved state of a server, which stays for as long as its volume is held.
    Paused,
}

impl Version {
    pub(crate) fn open(home: &Home, name: &Name, lease: Lease) -> Result<Self> {
        // A function's directory may have been copied under another name.
        let manifest = Manifest { name: name.clone(), ..Manifest::load(&lease.dir())? };
        Ok(Self::local(home, manifest, lease))
    }

    pub(crate) fn local(home: &Home, manifest: Manifest, lease: Lease) -> Self {
        Self::new(home, Arc::new(manifest), lease.dir(), Guard::Local(Arc::new(lease)))
    }

    pub(crate) fn paused(home: &Home, name: &Name, dir: PathBuf) -> Result<Self> {
        let manifest = Manifest { name: name.clone(), ..Manifest::load(&dir)? };
        Ok(Self::new(home, manifest.into(), dir, Guard::Paused))
    }

    pub fn from_remote(
        home: &Home,
        manifest: Arc<Manifest>,
        remote: Arc<dyn RemoteVersion>,
    ) -> Self {
        Self::new(home, manifest, remote.dir(), Guard::Remote(remote))
    }

    fn new(home: &Home, manifest: Arc<Manifest>, dir: PathBuf, guard: Guard) -> Self {
        Self { manifest, home: home.clone(), dir, guard }
    }

    pub fn name(&self) -> &Name {
        &self.manifest.name
    }

    pub fn number(&self) -> u64 {
        self.manifest.version
    }

    pub fn home(&self) -> &Home {
        &self.home
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn remote(&self) -> Option<&Arc<dyn RemoteVersion>> {
        match &self.guard {
            Guard::Local(_) | Guard::Paused => None,
            Guard::Remote(remote) => Some(remote),
        }
    }

    /// The source of the files, while some of them are missing.
    pub fn arriving(&self) -> Option<&Arc<dyn RemoteVersion>> {
        self.remote().filter(|remote| !remote.is_whole())
    }

    /// Blocks until all of the files are on this host.
    pub fn complete(&self) -> Result<()> {
        self.arriving().map_or(Ok(()), |remote| remote.complete())
    }

    /// The way to its files. It blocks like [`Self::complete`].
    pub fn seals(&self) -> Result<Seals> {
        self.complete()?;
        let mut seals = Seals::load(&self.dir)?;
        seals.open(MANIFEST, Depth::Stamp)?;
        Ok(seals)
    }

    /// Reads every byte of every stored file, and checks it.
    pub fn verify(&self) -> Result<()> {
        Ok(self.seals()?.check_all(Depth::Contents)?)
    }

    pub fn origin(&self) -> Result<Origin> {
        if let Some(origin) = self.manifest.origin {
            return Ok(origin);
        }
        let seals = self.seals()?;
        let last = self.manifest.restored_files().last().unwrap_or(STATE);
        let [state, drive] =
            [seals.get(STATE)?, seals.get(last)?].map(|seal| seal.stamp.modified_ns);
        Ok(self.manifest.origin_by_times(state, drive))
    }

    /// The snapshot's files, checked, whether or not this host could restore them.
    pub fn snapshot(&self) -> Result<Snapshot> {
        if self.manifest.has_volume() && !matches!(self.guard, Guard::Paused) {
            return Err(Error::NoClones(self.name().clone()));
        }
        let mut seals = self.seals()?;
        let drives = self.manifest.open_drives(&mut seals)?;
        // The state is small enough to check whole each time.
        let state = Arc::new(seals.open(STATE, Depth::Contents)?);
        let memory = Arc::new(seals.open(MEMORY, Depth::Stamp)?);
        Ok(Snapshot {
            files: SnapshotFiles { state, memory },
            drives,
            memory_seal: seals.get(MEMORY)?.clone(),
            derived: self.dir.join(DERIVED),
            measurements: Measurements::in_home(self.home.path()),
            foreign_drives: None,
            uses_kvm: !self.manifest.platform.kind.is_emulated(),
        })
    }

    /// Held while a derived file is made. Slow work has a lock of its own, and holds up no other.
    pub fn lock_derived(&self, is_slow: bool) -> io::Result<File> {
        let lock = self.open_lock(is_slow)?;
        lock.lock()?;
        Ok(lock)
    }

    /// The lock for slow work, unless someone has it.
    pub fn try_lock_derived(&self) -> io::Result<Option<File>> {
        let lock = self.open_lock(true)?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(lock)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn open_lock(&self, is_slow: bool) -> io::Result<File> {
        Ok(fs_err::File::open(self.dir.join(if is_slow { MANIFEST } else { DERIVED }))?.into_file())
    }

    /// Empties the page cache of every file that a restore reads, and checks that.
    pub fn evict(&self) -> io::Result<()> {
        self.for_each_file(|path, file| {
            // Any function that boots meanwhile keeps these mapped, and no restore reads them.
            let boots = [KERNEL, INITRAMFS].iter().any(|name| path.ends_with(name));
            if boots { cache::release(file) } else { cache::evict(file) }
        })
    }

    /// Like [`Self::evict`], but what running guests use may stay.
    pub fn release(&self) -> io::Result<()> {
        self.for_each_file(|_, file| cache::release(file))
    }

    /// Like [`Self::release`], but the images that other versions share stay too.
    pub fn release_unshared(&self) -> io::Result<()> {
        self.for_each_file(|_, file| match file.metadata()?.nlink() {
            1 => cache::release(file),
            _ => Ok(()),
        })
    }

    fn for_each_file(&self, evict: impl Fn(&Path, &File) -> io::Result<()>) -> io::Result<()> {
        let mut paths = Vec::new();
        let volume =
            self.manifest.has_volume().then(|| self.home.volumes().join(self.name().as_str()));
        for entry in [&self.dir].into_iter().chain(&volume).flat_map(walkdir::WalkDir::new) {
            let entry = unless_gone(entry.map_err(io::Error::from))?;
            paths.extend(entry.filter(|entry| entry.file_type().is_file()).map(|e| e.into_path()));
        }
        if let Guard::Local(lease) = &self.guard {
            paths.push(lease.head_path());
        }
        for path in paths {
            let Some(file) = unless_gone(fs_err::File::open(&path))? else { continue };
            evict(&path, file.file()).map_err(|error| {
                io::Error::other(format!("cannot evict {}: {error}", path.display()))
            })?;
        }
        Ok(())
    }
}

/// Another process may replace or remove a derived file at any time.
fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
