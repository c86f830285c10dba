//! The checksums of a folder's files, so that a damaged one is named and never used.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Seek;
use std::path::{Path, PathBuf};

use quickthaw_prefetch::envelope::Format;
use quickthaw_prefetch::identity::Seal;
use quickthaw_prefetch::sys::open_regular;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

const FILE: &str = "seals";

#[derive(Debug, Default, Serialize, Deserialize)]
struct Stored(BTreeMap<String, Seal>);

impl Format for Stored {
    const NAME: &'static str = "list of checksums";
    const MAGIC: [u8; 8] = *b"QTSEALS\0";
    const VERSION: u32 = 1;
}

/// How much of a file to read to trust it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Nothing, unless its size, time or inode has changed.
    Stamp,
    Contents,
}

#[derive(Debug)]
pub struct Seals {
    folder: PathBuf,
    stored: Stored,
}

impl Seals {
    pub fn empty(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), stored: Stored::default() }
    }

    pub fn load(folder: &Path) -> Result<Self> {
        let path = folder.join(FILE);
        let stored = Stored::load(&path).map_err(|error| Error::damaged(path, error))?;
        Ok(Self { folder: folder.to_owned(), stored })
    }

    pub fn save(&self) -> Result<()> {
        Ok(self.stored.save(&self.folder.join(FILE))?)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    pub fn names(&self) -> Vec<String> {
        self.stored.0.keys().cloned().collect()
    }

    pub fn get(&self, name: &str) -> Result<&Seal> {
        self.stored
            .0
            .get(name)
            .ok_or_else(|| Error::damaged(self.path(FILE), format_args!("it lacks {name}")))
    }

    /// Syncs and seals a finished file, and closes it to other users.
    pub fn add(&mut self, name: &str) -> Result<()> {
        let file = fs_err::File::open(self.path(name))?;
        file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
        file.sync_all()?;
        self.stored.0.insert(name.to_owned(), Seal::read(file.file())?);
        Ok(())
    }

    /// Links a file that `source` has sealed. It is then stored, and cached, only once.
    pub fn link(&mut self, source: &Self, name: &str) -> Result<()> {
        fs_err::hard_link(source.path(name), self.path(name))?;
        self.stored.0.insert(name.to_owned(), source.get(name)?.clone());
        Ok(())
    }

    pub fn open(&mut self, name: &str, depth: Depth) -> Result<File> {
        let (path, mut seal) = (self.path(name), self.get(name)?.clone());
        let mut file = open_regular(&path).map_err(|error| Error::damaged(&path, error))?;
        let checked = match depth {
            Depth::Stamp => seal.check(&file).map(drop),
            Depth::Contents => seal.verify(&file),
        };
        checked.map_err(|damage| Error::damaged(&path, damage))?;
        if self.get(name)?.stamp != seal.stamp {
            // A store that was copied is read whole once. One that is read-only, every time.
            self.stored.0.insert(name.to_owned(), seal);
            self.save().ok();
        }
        // Looking for holes has moved the position.
        file.rewind()?;
        Ok(file)
    }

    pub fn check_all(&mut self, depth: Depth) -> Result<()> {
        self.names().iter().try_for_each(|name| self.open(name, depth).map(drop))
    }
}

#[cfg(test)]
mod tests {
    use quickthaw_formats::{assert_whole, path};

    use super::*;

    #[test]
    fn version_1_opens() {
        assert_whole("v1/seals", Stored::load(&path("v1/seals")));
    }
}
