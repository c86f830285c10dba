//! Where profiles are kept.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io};

use quickthaw_replay::key::{ALIAS, FULL, Key, PROFILE};
use quickthaw_sys::envelope::Format;
use quickthaw_sys::{OrLog, create_private_dir};

use crate::lock::{self, ProfileLock};
use crate::profile::ProgramProfile;
use crate::program::as_path;

/// A program gets profiles for this many subcommands. All others share one.
const MAX_SUBCOMMANDS: usize = 16;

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

    pub(crate) fn file_of(&self, key: &Key, extension: &str) -> PathBuf {
        as_path(&key.file(self.dir.as_os_str().as_bytes(), extension)).into()
    }

    /// Also removes what leads to the profile, and lets its program have another.
    pub fn remove(&self, path: &Path) -> io::Result<()> {
        let stored = ProgramProfile::load(path);
        fs::remove_file(path)?;
        if let Ok(ProgramProfile { key, .. }) = stored {
            let key = Key { executable: key.executable, script: Vec::new(), is_subcommand: false };
            fs::remove_file(self.file_of(&key, FULL)).or_log("lift the bound on subcommands");
        }
        self.files_ending(ALIAS)?
            .iter()
            .filter(|alias| !alias.exists())
            .try_for_each(fs::remove_file)
    }

    /// Removes a profile whose program or script is gone.
    pub(crate) fn remove_if_orphaned(&self, path: &Path) {
        let Ok(ProgramProfile { key, .. }) = ProgramProfile::load(path) else { return };
        let script = key.script.iter().position(|&byte| byte == b'/').map(|at| &key.script[at..]);
        if !key.executable().exists() || script.is_some_and(|script| !as_path(script).exists()) {
            self.remove(path).or_log("remove the profile of a folder that is gone");
        }
    }

    pub(crate) fn link(&self, alias: &Path, profile: &Path) -> io::Result<()> {
        let unfinished = profile.with_extension("link");
        fs::remove_file(&unfinished).or_log("remove an unfinished link");
        std::os::unix::fs::symlink(profile.file_name().unwrap_or_default(), &unfinished)?;
        fs::rename(unfinished, alias)
    }

    /// Any first operand may pass for a subcommand, and each new one costs three recordings.
    pub(crate) fn bound_subcommands(&self, key: &Key) -> io::Result<()> {
        let name = key.name();
        let prefix = name.trim_end_matches(|c| c != '-').as_bytes();
        let mut profiles = self.files_ending(PROFILE)?;
        profiles.retain(|path| path.file_name().is_some_and(|n| n.as_bytes().starts_with(prefix)));
        let keys = profiles.iter().filter_map(|path| Some(ProgramProfile::load(path).ok()?.key));
        let uses =
            keys.filter(|other| other.executable == key.executable && other.script().is_some());
        if profiles.len() >= MAX_SUBCOMMANDS && uses.count() >= MAX_SUBCOMMANDS {
            fs::write(self.file_of(&key.general(), FULL), "")?;
        }
        Ok(())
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
