//! Where profiles are kept.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io};

use quickthaw_sys::create_private_dir;

use crate::lock::{self, ProfileLock};

const PROFILE: &str = "profile";

/// The directory of the profiles that nobody named.
#[derive(Clone, Debug)]
pub struct Store {
    dir: PathBuf,
}

impl Store {
    pub fn in_home(home: &Path) -> Self {
        Self { dir: home.join("programs") }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn create(&self) -> io::Result<()> {
        create_private_dir(&self.dir)
    }

    pub fn path_of(&self, name: &str) -> PathBuf {
        self.dir.join(format!("{name}.{PROFILE}"))
    }

    /// Sorted. Gives a recording that has just ended a moment to be saved.
    pub fn names(&self) -> io::Result<Vec<String>> {
        let deadline = Instant::now() + Duration::from_secs(1);
        for lock in self.files_ending(lock::EXTENSION)? {
            ProfileLock::wait_for_release(&lock, deadline);
        }
        let stem = |path: &PathBuf| Some(path.file_stem()?.to_str()?.to_owned());
        let mut names: Vec<_> = self.files_ending(PROFILE)?.iter().filter_map(stem).collect();
        names.sort();
        Ok(names)
    }

    fn files_ending(&self, extension: &str) -> io::Result<Vec<PathBuf>> {
        let entries = match fs::read_dir(&self.dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let paths = entries.flatten().map(|entry| entry.path());
        Ok(paths.filter(|path| path.extension().is_some_and(|end| end == extension)).collect())
    }
}
