//! The right to write one profile: a locked file beside it.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use quickthaw_sys::envelope::{self, Format};
use quickthaw_sys::{OrLog, replace_file};

use crate::plan::{self, Blocks};
use crate::profile::ProgramProfile;

pub const EXTENSION: &str = "recording";

/// The lock keeps a hundred parallel launches from all being recorded. A forked child shares it, so it
/// is given up with [`Self::release`] and not by dropping.
#[derive(Debug)]
pub struct ProfileLock {
    profile: PathBuf,
    lock: File,
}

impl ProfileLock {
    /// `None` if another launch holds it.
    pub fn take(profile: &Path) -> io::Result<Option<Self>> {
        let lock = Self::open(&Self::lock_path(profile), true)?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(Self { profile: profile.to_owned(), lock })),
            Err(fs::TryLockError::WouldBlock) => Ok(None),
            Err(fs::TryLockError::Error(error)) => Err(error),
        }
    }

    /// Waits until nobody is writing `profile`, or until `deadline`.
    pub fn wait_for(profile: &Path, deadline: Instant) {
        Self::wait_for_release(&Self::lock_path(profile), deadline);
    }

    /// Replaces the profile and its plan atomically. Others may read it, as they must in a shipped image.
    pub(crate) fn save(
        &self,
        profile: &ProgramProfile,
        blocks: &[Blocks],
    ) -> Result<(), envelope::Error> {
        let bytes = profile.encode()?;
        // The lock file shows what the umask allows.
        let mode = self.lock.metadata()?.permissions().mode() & 0o644;
        Ok(replace_file(&self.profile, |file| {
            file.set_permissions(Permissions::from_mode(mode))?;
            file.write_all(&bytes)?;
            file.write_all(&plan::encode(profile, blocks, file.metadata()?.ino()))
        })?)
    }

    pub fn release(&self) {
        fs::remove_file(Self::lock_path(&self.profile)).or_log("remove the profile's lock file");
        self.lock.unlock().or_log("unlock the profile");
    }

    pub fn wait_for_release(path: &Path, deadline: Instant) {
        let Ok(lock) = Self::open(path, false) else { return };
        while lock.try_lock_shared().is_err() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    fn lock_path(profile: &Path) -> PathBuf {
        let mut name = std::ffi::OsString::from(".");
        name.extend([profile.file_name().unwrap_or_default(), ".".as_ref(), EXTENSION.as_ref()]);
        profile.with_file_name(name)
    }

    fn open(path: &Path, create: bool) -> io::Result<File> {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        File::options().read(true).write(create).create(create).custom_flags(flags).open(path)
    }
}
