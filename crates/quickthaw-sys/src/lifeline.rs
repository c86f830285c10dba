//! Ends another process when this one ends, however it ends.
//!
//! A lifeline is a socket pair whose two ends are both held here and both set to signal the other
//! process with `SIGKILL` on I/O. When this process dies, the first end to close hangs the second
//! one up. Unlike `PR_SET_PDEATHSIG`, that survives the jailer's change of user, does not depend on
//! which thread did the spawning, and works for a process that is not our child.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

const F_SETSIG: libc::c_int = 10;

const SECRETS: [&str; 3] = ["QUICKTHAW_TOKEN", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];

/// Dropping it kills the process.
#[derive(Debug)]
pub struct Lifeline([UnixStream; 2]);

impl Lifeline {
    pub fn to(pid: u32) -> io::Result<Self> {
        let lifeline = Self(UnixStream::pair()?.into());
        tie(lifeline.descriptors(), pid)?;
        Ok(lifeline)
    }

    /// Starts `command`, tied from its first instruction, with `inherited` left open in it.
    pub fn spawn(command: &mut Command, inherited: Vec<RawFd>) -> io::Result<(Child, Self)> {
        let lifeline = Self(UnixStream::pair()?.into());
        let ends = lifeline.descriptors();
        // A VMM that a guest has taken over must not find the daemon's secret, or a bucket's.
        for secret in SECRETS {
            command.env_remove(secret);
        }
        let in_child = move || {
            tie(ends, std::process::id())?;
            inherited.iter().try_for_each(|&fd| control(fd, libc::F_SETFD, 0))
        };
        // SAFETY: the closure calls only `getpid` and `fcntl`, which are safe after `fork`.
        let child = unsafe { command.pre_exec(in_child) }.spawn()?;
        Ok((child, lifeline))
    }

    fn descriptors(&self) -> [RawFd; 2] {
        self.0.each_ref().map(AsRawFd::as_raw_fd)
    }
}

fn tie(ends: [RawFd; 2], pid: u32) -> io::Result<()> {
    ends.into_iter().try_for_each(|end| {
        control(end, libc::F_SETOWN, pid.cast_signed())?;
        control(end, F_SETSIG, libc::SIGKILL)?;
        control(end, libc::F_SETFL, libc::O_ASYNC)
    })
}

fn control(fd: RawFd, command: libc::c_int, argument: libc::c_int) -> io::Result<()> {
    // SAFETY: every command used here takes an integer, and none closes the descriptor.
    match unsafe { libc::fcntl(fd, command, argument) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
