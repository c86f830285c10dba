//! The process that becomes the program, as its helper sees it. It is not the helper's child.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use quickthaw_sys::pidfd;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, getpid};

#[derive(Debug)]
pub struct Process {
    pub pid: Pid,
    handle: OwnedFd,
}

impl Process {
    pub fn this() -> io::Result<Self> {
        Ok(Self { pid: getpid(), handle: pidfd(std::process::id())? })
    }

    pub fn duplicate(&self) -> io::Result<(Pid, OwnedFd)> {
        Ok((self.pid, self.handle.try_clone()?))
    }

    pub fn ends_within(&self, time: Duration) -> bool {
        let watched = &mut [PollFd::new(&self.handle, PollFlags::IN)];
        poll(watched, time.try_into().ok().as_ref()).is_ok_and(|ready| ready > 0)
    }
}
