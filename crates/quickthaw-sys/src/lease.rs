//! Holds up whoever opens a file next.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use crate::OrLog;

const F_SETSIG: libc::c_int = 10;

/// Another open of the file waits until this is dropped, or for the kernel's 45 seconds.
#[derive(Debug)]
pub struct Lease(Arc<File>);

impl Lease {
    /// Fails while the file is open elsewhere, and for another user's file.
    pub fn take(file: Arc<File>) -> io::Result<Self> {
        // The kernel tells the holder by a signal. Unlike the default, this one is ignored.
        control(&file, F_SETSIG, libc::SIGURG)?;
        control(&file, libc::F_SETLEASE, libc::F_WRLCK)?;
        Ok(Self(file))
    }

    /// Whether any process has the file open for writing. `file` itself must be open only for reading.
    pub fn has_writer(file: &File) -> io::Result<bool> {
        control(file, F_SETSIG, libc::SIGURG)?;
        match control(file, libc::F_SETLEASE, libc::F_RDLCK) {
            Ok(_) => control(file, libc::F_SETLEASE, libc::F_UNLCK).map(|_| false),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(true),
            Err(error) => Err(error),
        }
    }

    /// The processes that wait, or `None` if nobody has come yet. Some may not be visible from here.
    pub fn waiting(&self) -> io::Result<Option<Vec<u32>>> {
        if control(&self.0, libc::F_GETLEASE, 0)? == libc::F_WRLCK {
            return Ok(None);
        }
        Ok(Some(breakers(&fs::read_to_string("/proc/locks")?, self.0.metadata()?.ino())))
    }
}

/// A lock's line is followed by those of its waiters, which have the same number.
fn breakers(locks: &str, inode: u64) -> Vec<u32> {
    let file = format!(":{inode}");
    let mut ours = None;
    let mut found = Vec::new();
    for line in locks.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [number, "LEASE", _, _, _, place, ..] if place.ends_with(&file) => ours = Some(number),
            [number, "->", "LEASE", _, _, pid, ..] if ours == Some(number) => {
                found.extend(pid.parse::<u32>());
            }
            _ => {}
        }
    }
    found
}

impl Drop for Lease {
    fn drop(&mut self) {
        control(&self.0, libc::F_SETLEASE, libc::F_UNLCK).or_log("give a lease up");
    }
}

fn control(file: &File, command: libc::c_int, argument: libc::c_int) -> io::Result<libc::c_int> {
    // SAFETY: every command used here takes an integer, and none closes the descriptor.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result),
    }
}
