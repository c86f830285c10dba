//! Handing a program exactly what this process was given.
//!
//! Before `main`, Rust ignores `SIGPIPE` and opens `/dev/null` in place of closed standard
//! descriptors. Both would outlive `exec`, so the state before that is noted and put back.
#![allow(unsafe_code)]

use std::ffi::{CString, OsString, c_char};
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{io, ptr};

use quickthaw_sys::capabilities::original_environment;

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
    let arguments = null_terminated(&words);
    let environment = original_environment().map(null_terminated);
    // SAFETY: no handler is installed, and no descriptor is closed unless the exec succeeds.
    // Both lists end in null, and their strings outlive the call.
    unsafe {
        if !SIGPIPE_IGNORED.load(Relaxed) {
            libc::signal(libc::SIGPIPE, libc::SIG_DFL);
        }
        for (descriptor, _) in (0..).zip(&CLOSED).filter(|(_, closed)| closed.load(Relaxed)) {
            libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
        }
        match environment {
            Some(environment) => {
                libc::execvpe(arguments[0], arguments.as_ptr(), environment.as_ptr())
            }
            None => libc::execvp(arguments[0], arguments.as_ptr()),
        };
    }
    io::Error::last_os_error()
}

fn null_terminated(strings: &[CString]) -> Vec<*const c_char> {
    strings.iter().map(|string| string.as_ptr()).chain([ptr::null()]).collect()
}
