//! Where what is learnt about a snapshot lives.
//!
//! `record` and `optimize` keep it beside the memory file. A learner may not write there, and in a jail
//! it does not even know where that is. So it uses a directory in Quickthaw's home, which is named
//! after the state file's contents, and so is found again after the files are moved, linked or copied.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

use quickthaw_sys::locate_home;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key(pub [u8; 16]);

impl Key {
    pub fn of(state: blake3::Hash) -> Self {
        Self(std::array::from_fn(|index| state.as_bytes()[index]))
    }

    /// It may not exist, or be a link to a directory elsewhere.
    pub fn dir(self) -> io::Result<PathBuf> {
        Ok(learned_dirs()?.join(self.to_string()))
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

pub fn learned_dirs() -> io::Result<PathBuf> {
    Ok(locate_home().map_err(io::Error::other)?.join("snapshots"))
}

pub fn dir_beside(memory: &Path) -> PathBuf {
    let mut name = memory.as_os_str().to_owned();
    name.push(".quickthaw");
    name.into()
}

/// The directory that has data, or else the one in which `record` would put it.
pub fn find_dir(memory: Option<&Path>, key: Key) -> io::Result<PathBuf> {
    match memory.map(dir_beside) {
        Some(beside) if beside.exists() => Ok(beside),
        Some(beside) => Ok(key.dir().ok().filter(|dir| dir.exists()).unwrap_or(beside)),
        None => key.dir(),
    }
}
