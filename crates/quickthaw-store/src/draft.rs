//! A version that is being built, and that nobody else sees.

use std::io;
use std::path::Path;
use std::sync::Arc;

use quickthaw_prefetch::seals::{Depth, Seals};
use quickthaw_sys::{create_private_dir, stored};
use quickthaw_vm::SnapshotFiles;

use crate::error::Result;
use crate::home::Home;
use crate::lease::Lease;
use crate::manifest::{DERIVED, MANIFEST, MEMORY, Manifest, STATE, sample_file};
use crate::version::Version;

/// Its directory goes when it is dropped, unless it has been sealed and published.
#[derive(Debug)]
pub struct Draft {
    /// The number that the version will have.
    pub number: u64,
    /// The files that are finished.
    pub seals: Seals,
    home: Home,
    lease: Lease,
}

impl Draft {
    pub(crate) fn new(home: &Home, lease: Lease) -> Self {
        Self { number: lease.number, seals: Seals::empty(&lease.dir()), home: home.clone(), lease }
    }

    pub fn home(&self) -> &Home {
        &self.home
    }

    pub fn add_samples<'a>(&mut self, samples: impl Iterator<Item = &'a [u8]>) -> io::Result<()> {
        for (index, sample) in samples.enumerate() {
            fs_err::write(self.seals.path(&sample_file(index)), sample)?;
            self.seals.add(&sample_file(index))?;
        }
        Ok(())
    }

    /// Takes the images and samples of `earlier`, which are then stored only once.
    pub fn link_images(&mut self, earlier: &Version) -> Result<()> {
        let mut source = earlier.seals()?;
        for name in earlier.manifest.image_files() {
            source.open(&name, Depth::Stamp)?;
            self.seals.link(&source, &name)?;
        }
        Ok(())
    }

    /// Takes the images and samples of `manifest` from `dir`, where they have no seals.
    pub fn link_unsealed_images(&mut self, manifest: &Manifest, dir: &Path) -> io::Result<()> {
        for name in manifest.image_files() {
            fs_err::hard_link(dir.join(&name), self.seals.path(&name))?;
            self.seals.add(&name)?;
        }
        Ok(())
    }

    /// Two empty files for a VMM to fill. They take the place of an earlier snapshot.
    pub fn create_snapshot_files(&self) -> io::Result<SnapshotFiles> {
        create_snapshot_files(&self.seals)
    }

    pub fn open_snapshot_files(&self) -> io::Result<SnapshotFiles> {
        snapshot_files(&self.seals, fs_err::OpenOptions::new().read(true))
    }

    /// Completes a draft whose snapshot is written, if it has one. The result is not published yet.
    pub fn seal(mut self, manifest: Manifest) -> Result<Version> {
        seal(&mut self.seals, &manifest, !manifest.has_volume())?;
        Ok(Version::local(&self.home, manifest, self.lease))
    }
}

pub(crate) fn create_snapshot_files(seals: &Seals) -> io::Result<SnapshotFiles> {
    let mut options = fs_err::OpenOptions::new();
    snapshot_files(seals, options.read(true).write(true).create(true).truncate(true))
}

fn snapshot_files(seals: &Seals, options: &fs_err::OpenOptions) -> io::Result<SnapshotFiles> {
    let open = |name| options.open(seals.path(name)).map(fs_err::File::into_file);
    Ok(SnapshotFiles { state: Arc::new(open(STATE)?), memory: Arc::new(open(MEMORY)?) })
}

pub(crate) fn seal(seals: &mut Seals, manifest: &Manifest, has_snapshot: bool) -> io::Result<()> {
    stored::write_json(&seals.path(MANIFEST), manifest)?;
    for name in [STATE, MEMORY].into_iter().filter(|_| has_snapshot).chain([MANIFEST]) {
        seals.add(name)?;
    }
    create_private_dir(&seals.path(DERIVED))?;
    seals.save()
}
