//! The checksums of a directory's files, so that a damaged one is named and never used.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Seek};
use std::path::{Path, PathBuf};

use quickthaw_sys::envelope::Format;
use quickthaw_sys::stored::Error;
use quickthaw_sys::{OrLog, open_regular};
use serde::{Deserialize, Serialize};

use crate::identity::{Damage, Seal};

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
    dir: PathBuf,
    stored: Stored,
    /// Whether a stamp has been renewed, and not yet saved.
    is_renewed: bool,
}

impl Seals {
    pub fn empty(dir: &Path) -> Self {
        Self { dir: dir.to_owned(), stored: Stored::default(), is_renewed: false }
    }

    pub fn load(dir: &Path) -> Result<Self, Error> {
        let path = dir.join(FILE);
        let stored = Stored::load(&path).map_err(|error| Error::from_envelope(path, error))?;
        Ok(Self { dir: dir.to_owned(), stored, is_renewed: false })
    }

    /// Whether `dir` was ever sealed, whatever has become of its files since.
    pub fn exist_in(dir: &Path) -> io::Result<bool> {
        dir.join(FILE).try_exists()
    }

    pub fn save(&self) -> io::Result<()> {
        Ok(self.stored.save(&self.dir.join(FILE))?)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    pub fn names(&self) -> Vec<String> {
        self.stored.0.keys().cloned().collect()
    }

    pub fn get(&self, name: &str) -> Result<&Seal, Error> {
        self.stored
            .0
            .get(name)
            .ok_or_else(|| Error::damaged(self.path(FILE), format_args!("it lacks {name}")))
    }

    /// Syncs and seals a finished file, and closes it to other users.
    pub fn add(&mut self, name: &str) -> io::Result<()> {
        let file = fs_err::File::open(self.path(name))?;
        file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
        file.sync_all()?;
        self.add_as_it_is(name)
    }

    /// Seals a file whose mode matters. The caller syncs it.
    pub fn add_as_it_is(&mut self, name: &str) -> io::Result<()> {
        let file = fs_err::File::open(self.path(name))?;
        self.stored.0.insert(name.to_owned(), Seal::read(file.file())?);
        Ok(())
    }

    /// Links a file that `source` has sealed. It is then stored, and cached, only once.
    pub fn link(&mut self, source: &Self, name: &str) -> io::Result<()> {
        let seal = source.get(name).map_err(io::Error::other)?;
        fs_err::hard_link(source.path(name), self.path(name))?;
        self.stored.0.insert(name.to_owned(), seal.clone());
        Ok(())
    }

    pub fn open(&mut self, name: &str, depth: Depth) -> Result<File, Error> {
        let file = self.check(name, depth)?;
        self.save_renewed();
        Ok(file)
    }

    pub fn check_all(&mut self, depth: Depth) -> Result<(), Error> {
        let checked = self.names().iter().try_for_each(|name| self.check(name, depth).map(drop));
        self.save_renewed();
        checked
    }

    /// A store that was copied is read whole once. One that is read-only, every time.
    fn save_renewed(&mut self) {
        if std::mem::take(&mut self.is_renewed) {
            self.save().or_log("renew the stamps of copied files");
        }
    }

    fn check(&mut self, name: &str, depth: Depth) -> Result<File, Error> {
        let path = self.path(name);
        let mut seal = self.get(name)?.clone();
        let mut file = open_regular(&path).map_err(|error| Error::from_io(&path, error))?;
        let checked = match depth {
            Depth::Stamp => seal.check(&file).map(drop),
            Depth::Contents => seal.verify(&file),
        };
        checked.map_err(|damage| match damage {
            Damage::Unreadable(source) => Error::Unreadable { path: path.clone(), source },
            damage => Error::damaged(&path, damage),
        })?;
        if self.get(name)?.stamp != seal.stamp {
            self.stored.0.insert(name.to_owned(), seal);
            self.is_renewed = true;
        }
        // Looking for holes has moved the position.
        file.rewind().map_err(|source| Error::Unreadable { path, source })?;
        Ok(file)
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
