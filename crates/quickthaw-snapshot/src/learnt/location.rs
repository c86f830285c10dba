//! Where what is learnt lives.
//!
//! `record` and `optimize` keep it beside the memory file. A learner may not write there, and in a jail
//! it does not even know where that is. So it uses a folder in Quickthaw's home, which is named after
//! the state file's contents, and so is found again after the files are moved, linked or copied.

use std::io;
use std::path::{Path, PathBuf};

use quickthaw_sys::{OrLog, PrivateDir, locate_home};

/// Locked by the one process that records or builds.
pub(crate) const LEARNING: &str = "learning";

/// The start of the state file's hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(pub [u8; 16]);

impl Key {
    pub fn of(state: blake3::Hash) -> Self {
        Self(std::array::from_fn(|index| state.as_bytes()[index]))
    }

    /// It may not exist, or be a link to a folder elsewhere.
    pub fn dir(self) -> io::Result<PrivateDir> {
        Ok(PrivateDir::at(root()?.join(format!("{:032x}", u128::from_be_bytes(self.0)))))
    }
}

pub(crate) fn root() -> io::Result<PathBuf> {
    Ok(locate_home().map_err(io::Error::other)?.join("snapshots"))
}

pub(crate) fn dir_beside(memory: &Path) -> PathBuf {
    let mut name = memory.as_os_str().to_owned();
    name.push(".quickthaw");
    name.into()
}

/// The trusted folder that has data, or else the one in which `record` would put it.
pub(crate) fn find_dir(memory: Option<&Path>, key: Key) -> io::Result<PrivateDir> {
    let Some(beside) = memory.map(dir_beside).map(PrivateDir::at) else { return key.dir() };
    if beside.handle().or_log("use the folder beside the memory file").is_some() {
        return Ok(beside);
    }
    Ok(key.dir().ok().filter(|dir| dir.handle().is_ok()).unwrap_or(beside))
}
