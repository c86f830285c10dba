//! Programs, handles of processes, and the limits of this one.

use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Resource, Rlimit, getrlimit, pidfd_open, setrlimit};

use crate::OrLog;

const DESCRIPTORS: u64 = 65536;

/// Looks on `PATH`, and in the `sbin` directories that an ordinary user's `PATH` lacks.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let found = which::which(name).or_else(|_| which::which_in(name, Some("/usr/sbin:/sbin"), "/"));
    std::path::absolute(found.ok()?).ok()
}

/// A handle that never comes to mean a later owner of the id. It is readable once the process has ended.
pub fn pidfd(id: u32) -> io::Result<OwnedFd> {
    let pid = id.try_into().ok().and_then(Pid::from_raw).ok_or(Errno::SRCH)?;
    Ok(pidfd_open(pid, PidfdFlags::empty())?)
}

/// A guest takes about a dozen descriptors, so the usual limit of 1,024 is soon reached.
pub fn raise_descriptor_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = maximum.unwrap_or(u64::MAX).min(DESCRIPTORS);
    if current.is_some_and(|current| current < raised) {
        setrlimit(Resource::Nofile, Rlimit { current: Some(raised), maximum })
            .or_log("raise the limit on open files");
    }
}
