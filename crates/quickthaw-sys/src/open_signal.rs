//! Has the kernel signal a thread when a file is opened, from within that `open`.
//!
//! A tracer can then let the thread run at full speed until it opens the file.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::fs::{OFlags, fcntl_setfl};

use crate::OrLog;

const F_SETSIG: libc::c_int = 10;
const F_SETOWN_EX: libc::c_int = 15;
const F_OWNER_TID: libc::c_int = 0;

/// The signal comes once, for the first opening by any process, unless this is dropped before.
#[derive(Debug)]
pub struct OpenSignal(Option<OwnedFd>);

impl OpenSignal {
    /// A process ignores it by default, while a tracer still sees it.
    pub const SIGNAL: i32 = libc::SIGURG;

    pub fn arm(file: &Path, thread: i32) -> io::Result<Self> {
        let watcher = inotify::init(CreateFlags::CLOEXEC)?;
        let owner = [F_OWNER_TID, thread];
        // SAFETY: the first command reads the two integers of a `struct f_owner_ex`, and the second
        // takes an integer.
        let has_failed = unsafe {
            libc::fcntl(watcher.as_raw_fd(), F_SETOWN_EX, owner.as_ptr()) == -1
                || libc::fcntl(watcher.as_raw_fd(), F_SETSIG, Self::SIGNAL) == -1
        };
        if has_failed {
            return Err(io::Error::last_os_error());
        }
        fcntl_setfl(&watcher, OFlags::ASYNC)?;
        inotify::add_watch(&watcher, file, WatchFlags::OPEN | WatchFlags::ONESHOT)?;
        Ok(Self(Some(watcher)))
    }
}

impl Drop for OpenSignal {
    fn drop(&mut self) {
        let Some(watcher) = self.0.take() else { return };
        fcntl_setfl(&watcher, OFlags::empty()).or_log("disarm a signal");
        // Closing an inotify instance waits for an SRCU grace period, which takes milliseconds.
        let close = std::thread::Builder::new().spawn(move || drop(watcher));
        close.or_log("close an inotify instance in the background");
    }
}
