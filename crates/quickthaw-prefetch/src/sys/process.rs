//! Handles of processes, and the limits of this one.

use std::io;
use std::os::fd::OwnedFd;

use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Resource, Rlimit, getrlimit, pidfd_open, setrlimit};

const DESCRIPTORS: u64 = 65536;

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
        setrlimit(Resource::Nofile, Rlimit { current: Some(raised), maximum }).ok();
    }
}
