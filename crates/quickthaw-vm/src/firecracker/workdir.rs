//! The directory that one Firecracker process sees.
//!
//! Drive and socket paths are fixed in a snapshot. Ours are relative, so each clone finds its own.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use quickthaw_sys::{OrLog, create_private_dir, path_of};

use super::jail::Jail;

/// Removed when dropped, or by a later one if its process was killed.
#[derive(Debug)]
pub struct Workdir {
    base: PathBuf,
    id: String,
    jail: Option<Jail>,
    root: File,
    /// Held for as long as the directory is in use.
    _lock: File,
}

impl Workdir {
    pub fn create(scratch: &Path, firecracker: &Path, jail: Option<Jail>) -> io::Result<Self> {
        create_private_dir(scratch)?;
        // Keeps a sweep away between making the directory and locking it.
        let guard = File::open(scratch)?;
        guard.lock_shared()?;
        let base =
            tempfile::Builder::new().prefix("vm-").rand_bytes(12).tempdir_in(scratch)?.keep();
        let lock = File::open(&base)?;
        lock.lock()?;
        guard.unlock()?;
        let id = base.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let root = if jail.is_some() { Jail::root(firecracker, &base, &id) } else { base.clone() };
        fs::create_dir_all(&root)?;
        Ok(Self { root: File::open(root)?, base, id, jail, _lock: lock })
    }

    /// A command that runs Firecracker here, with these files under the given names. A jailed one
    /// can write only to the last.
    pub fn command<'a>(
        &self,
        firecracker: &Path,
        files: &[(&str, &'a File)],
        writable: Option<(&str, &'a File)>,
    ) -> io::Result<(Command, Vec<BorrowedFd<'a>>)> {
        if let Some(jail) = &self.jail {
            files.iter().try_for_each(|(name, file)| jail.link(file, 0o640, &self.path(name)))?;
            writable
                .iter()
                .try_for_each(|(name, file)| jail.link(file, 0o660, &self.path(name)))?;
            return Ok((jail.command(firecracker, &self.base, &self.id), Vec::new()));
        }
        let files = files.iter().chain(&writable);
        files.clone().try_for_each(|(name, file)| symlink(path_of(file), self.path(name)))?;
        let mut command = Command::new(firecracker);
        command.current_dir(&self.base);
        Ok((command, files.map(|&(_, file)| file.as_fd()).collect()))
    }

    /// Short enough for a socket address, however long the store's path is.
    pub fn path(&self, name: &str) -> PathBuf {
        path_of(&self.root).join(name)
    }

    /// Opens a file that Firecracker wrote. A link that it left there is not followed out of the jail.
    pub fn open(&self, name: &str) -> io::Result<File> {
        File::options()
            .read(true)
            .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
            .open(self.path(name))
    }

    /// Lets a jailed Firecracker use something that we made here.
    pub fn share(&self, name: &str) -> io::Result<()> {
        self.jail.iter().try_for_each(|jail| jail.hand_over(&self.path(name)))
    }
}

impl Drop for Workdir {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.base).or_log("remove a VM's directory");
        if self.jail.is_some() {
            Jail::remove_cgroups(&self.id);
        }
        self.base.parent().map(sweep);
    }
}

/// Removes the directories whose owners died.
fn sweep(scratch: &Path) -> Option<()> {
    let guard = File::open(scratch).or_log("open the directory of running VMs")?;
    // Whoever holds it is making a VM, and sweeps when that one ends.
    guard.try_lock().ok()?;
    for entry in fs::read_dir(scratch).or_log("list the running VMs")?.flatten() {
        if File::open(entry.path()).is_ok_and(|dir| dir.try_lock().is_ok()) {
            fs::remove_dir_all(entry.path()).or_log("remove a dead VM's directory");
            Jail::remove_cgroups(&entry.file_name().to_string_lossy());
        }
    }
    Some(())
}
