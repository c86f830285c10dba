//! Handing a program exactly what this process was given.
//!
//! Before `main`, Rust ignores `SIGPIPE` and opens `/dev/null` in place of closed standard
//! descriptors. Both would outlive `exec`, so the state before that is noted and put back.
#![allow(unsafe_code)]

use std::ffi::{CString, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{io, ptr};

static SIGPIPE_IGNORED: AtomicBool = AtomicBool::new(false);
static CLOSED: [AtomicBool; 3] = [const { AtomicBool::new(false) }; 3];

// SAFETY: the C runtime calls each entry of this section once, before Rust's own start-up.
#[unsafe(link_section = ".init_array")]
#[used]
static BEFORE_MAIN: extern "C" fn() = note;

extern "C" fn note() {
    // SAFETY: both calls only read the process's state, into a structure that may be all zeros.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGPIPE, ptr::null(), &raw mut action);
        SIGPIPE_IGNORED.store(action.sa_sigaction == libc::SIG_IGN, Relaxed);
        for (descriptor, closed) in (0..).zip(&CLOSED) {
            closed.store(libc::fcntl(descriptor, libc::F_GETFD) == -1, Relaxed);
        }
    }
}

/// Replaces this process with `command`, which is searched for as a shell would.
pub fn exec(command: &[OsString]) -> io::Error {
    let words: Result<Vec<_>, _> = command.iter().map(|w| CString::new(w.as_bytes())).collect();
    let Some(words) = words.ok().filter(|words| !words.is_empty()) else {
        return io::ErrorKind::InvalidInput.into();
    };
    let pointers: Vec<_> = words.iter().map(|word| word.as_ptr()).chain([ptr::null()]).collect();
    // SAFETY: no handler is installed, and no descriptor is closed unless the exec succeeds.
    // `pointers` ends in null, and `words` outlives the call.
    unsafe {
        if !SIGPIPE_IGNORED.load(Relaxed) {
            libc::signal(libc::SIGPIPE, libc::SIG_DFL);
        }
        for (descriptor, _) in (0..).zip(&CLOSED).filter(|(_, closed)| closed.load(Relaxed)) {
            libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
        }
        libc::execvp(pointers[0], pointers.as_ptr());
    }
    io::Error::last_os_error()
}
