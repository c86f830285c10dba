//! A directory whose files are trusted, because no other user can have put anything into it.

use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::fs::{Mode, OFlags};

use crate::{create_private_dir, path_of};

/// It is opened and checked once, at its first use. Renaming something onto its name changes nothing
/// after that, since all access goes through the descriptor.
#[derive(Debug)]
pub struct PrivateDir {
    name: PathBuf,
    handle: OnceLock<File>,
}

impl PrivateDir {
    /// The directory need not exist yet.
    pub fn at(name: impl Into<PathBuf>) -> Self {
        Self { name: name.into(), handle: OnceLock::new() }
    }

    /// For messages. Never open it.
    pub fn name(&self) -> &Path {
        &self.name
    }

    /// Fails if the directory is missing, is not [ours alone](open_private_dir), or holds a link.
    pub fn handle(&self) -> io::Result<&File> {
        if let Some(handle) = self.handle.get() {
            return Ok(handle);
        }
        let handle = open_private_dir(&self.name)?;
        // Nobody else can add a link later, so callers of `path` need no `O_NOFOLLOW`.
        for entry in path_of(&handle).read_dir()? {
            if entry?.file_type()?.is_symlink() {
                return Err(distrust(&self.name, "it holds a symbolic link"));
            }
        }
        Ok(self.handle.get_or_init(|| handle))
    }

    /// A path that leads to the checked directory for as long as this value lives.
    pub fn path(&self) -> io::Result<PathBuf> {
        self.handle().map(path_of)
    }

    /// [`Self::path`], after making the directory if it is missing.
    pub fn create(&self) -> io::Result<PathBuf> {
        if self.handle().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            create_private_dir(&self.name)?;
        }
        self.path()
    }

    /// Whether the directory was opened, and has been removed since.
    pub fn is_removed(&self) -> bool {
        self.handle.get().is_some_and(|handle| handle.metadata().is_ok_and(|m| m.nlink() == 0))
    }

    pub fn open(&self, name: &str, flags: OFlags) -> io::Result<File> {
        open_in(self.handle()?, name, flags)
    }

    /// Blocks until it has an exclusive `flock` on the directory, which it makes if it is missing.
    pub fn lock(&self) -> io::Result<File> {
        let lock = File::open(self.create()?)?;
        lock.lock().map(|()| lock)
    }
}

/// Opens a directory that belongs to this user or to root, and that nobody else may write to.
///
/// A symbolic link in its place is followed only if that has such an owner too.
pub fn open_private_dir(path: &Path) -> io::Result<File> {
    // Without a trailing slash, which would make the kernel follow a link despite `O_NOFOLLOW`.
    let mut next: PathBuf = path.components().collect();
    for _ in 0..8 {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = File::from(rustix::fs::open(&next, flags, Mode::empty())?);
        let metadata = handle.metadata()?;
        if ![0, rustix::process::geteuid().as_raw()].contains(&metadata.uid()) {
            return Err(distrust(path, "it belongs to another user"));
        }
        if !metadata.is_symlink() {
            return match metadata.mode() & 0o022 {
                0 => open_in(&handle, ".", OFlags::DIRECTORY),
                _ => Err(distrust(path, "other users may write to it")),
            };
        }
        let target = rustix::fs::readlinkat(&handle, "", Vec::new())?;
        next.set_file_name(std::ffi::OsStr::from_bytes(target.as_bytes()));
        next = next.components().collect();
    }
    Err(rustix::io::Errno::LOOP.into())
}

/// Opens a file of `dir`. It follows no link, waits for no FIFO, and creates files for the owner alone.
pub fn open_in(dir: &File, name: &str, flags: OFlags) -> io::Result<File> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(dir, name, flags, Mode::RUSR | Mode::WUSR)?.into())
}

fn distrust(path: &Path, reason: &str) -> io::Error {
    let message = format!("{} is not trusted: {reason}", path.display());
    io::Error::new(io::ErrorKind::PermissionDenied, message)
}

/// Replaces each [`path_of`] in a message by the name of the file, which must still be open.
pub fn with_real_paths(message: &str) -> String {
    const PREFIX: &str = "/proc/self/fd/";
    let mut parts = message.split(PREFIX);
    let mut text = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let rest = part.trim_start_matches(|c: char| c.is_ascii_digit());
        let link = PathBuf::from(format!("{PREFIX}{}", &part[..part.len() - rest.len()]));
        text += &format!("{}{rest}", link.read_link().unwrap_or(link).display());
    }
    text
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn a_directory_that_others_may_write_to_or_that_holds_a_link_is_refused() {
        let parent = tempfile::tempdir().unwrap();
        let name = parent.path().join("data");
        let refusal = || PrivateDir::at(&name).create().unwrap_err().to_string();
        PrivateDir::at(&name).create().unwrap();
        symlink("elsewhere", name.join("link")).unwrap();
        assert!(refusal().contains("holds a symbolic link"));
        fs::set_permissions(&name, fs::Permissions::from_mode(0o1777)).unwrap();
        assert!(refusal().contains("other users may write"));
    }

    #[test]
    fn an_open_directory_is_not_replaced_and_follows_no_later_link() {
        let parent = tempfile::tempdir().unwrap();
        let [name, moved] = ["data", "moved"].map(|name| parent.path().join(name));
        let dir = PrivateDir::at(&name);
        let path = dir.create().unwrap();
        fs::rename(&name, &moved).unwrap();
        fs::create_dir(&name).unwrap();
        dir.open("file", OFlags::CREATE).unwrap();
        assert!(moved.join("file").exists());
        symlink("file", moved.join("link")).unwrap();
        assert!(dir.open("link", OFlags::RDONLY).is_err());
        let message = with_real_paths(&format!("cannot read {}/file", path.display()));
        assert!(message.ends_with("/moved/file"), "{message}");
    }
}
